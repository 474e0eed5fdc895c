"""The generalized Helmholtz–Hodge decomposition."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.runtime.complex_field import ComplexField
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.requirements import check_fill_value
from kernelgen.runtime.fitting import fit_real_or_complex
from kernelgen.runtime.given_kernel import KernelLike, as_kernel
from kernelgen.runtime.lattice.interpolant import InterpolatedPart
from kernelgen.runtime.lattice.problem import LatticeProblem
from kernelgen.runtime.numerics.arguments import as_axes
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.walls.wall import Wall


class Decomposition(NamedTuple):
    """The two parts of a generalized Helmholtz–Hodge decomposition. Each is a field, and their sum follows the samples.

    Attributes:
        constrained: The part that obeys the constraints. For div u = 0 it is the divergence-free part.
        complement: The part that breaks them. For div u = 0 it is the curl-free part.
    """

    constrained: ConstrainedField | ComplexField
    complement: ConstrainedField | ComplexField


def decompose(
    kernel: KernelLike,
    axes: Sequence[ArrayLike],
    values: ArrayLike,
    boundary: str = "open",
    method: str = "spline",
    *,
    fill_value: float | None = None,
    workers: int | None = None,
    noise: ArrayLike | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    directions: ArrayLike | None = None,
    walls: Sequence[Wall] | str = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    tracks: ArrayLike | bool | None = None,
    sources: str | ArrayLike = "around",
    currents: Any = None,
    groups: ArrayLike | None = None,
    estimate: str | Sequence[str] = (),
    convention: str = "exp(-iwt)",
    mirror: Mapping[str, Sequence[str]] | None = None,
    wrap: ArrayLike | None = None,
) -> Decomposition:
    """Split a sampled field into the part that obeys the constraints and the part that breaks them.

    For div u = 0 this is the Helmholtz–Hodge decomposition into a divergence-free and a curl-free part. A uniform or
    harmonic flow is both, so the samples cannot say to which part it belongs. It is put in the constrained part.

    Args:
        kernel: The constraints: the name of a built-in spec, a `Spec` or the path of its YAML file, a `Kernel`, or a
            generated module.
        axes: One evenly spaced axis for each of the d coordinates. With method="fit" the axes may be uneven, or be
            replaced by an (n, d) array of scattered points.
        values: The m components at the samples: (nx, ny, ..., m), or (n, m) at scattered points. With method="fit" they
            may be complex.
        boundary: "open", "periodic" or "zero", as for `QuasiInterpolant`. The fit refuses "zero", and for periodic
            scattered samples it needs `period`.
        method: "spline" or "sum" for a clean regular grid, as for `QuasiInterpolant`. "fit" for measurements: both
            parts then have error bars. The keywords from `noise` on mean what they do for `fit`, and the other two
            methods refuse them.
        fill_value: The value that the parts return at points outside their region. By default such points raise a
            `DataError`.
        workers: The largest number of threads to use. By default, every core.

    Returns:
        The named pair (constrained, complement).

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 33),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> parts = kernelgen.decompose("div_free_2d", axes, np.dstack([x - y, x + y]))
        >>> parts.complement.jacobian([0.5, 0.5]).trace().round(1).item()  # the divergence
        2.0
    """
    require_choice("method", method, choices.METHODS)
    options = FitOptions(
        noise=noise,
        smoothing=smoothing,
        outliers=outliers,
        directions=directions,
        walls=walls,
        box=box,
        period=period,
        overlap=overlap,
        tracks=tracks,
        sources=sources,
        currents=currents,
        groups=groups,
        estimate=estimate,
        convention=convention,
        mirror=mirror,
        wrap=wrap,
    )
    if method == "fit":
        compiled = as_kernel(kernel)
        is_periodic_grid = (
            boundary == "periodic" and np.ndim(values) == compiled.dimension + 1 and isinstance(axes, tuple | list)
        )
        options = options.with_boundary(boundary, as_axes(axes, compiled.coordinates) if is_periodic_grid else None)
        fitted, found = fit_real_or_complex(compiled, axes, values, options, fill_value, workers, split=True)
        for warning in found:
            warnings.warn(warning, stacklevel=2)
        return Decomposition(fitted, fitted.complement)
    options.require_unused(method)
    check_fill_value(fill_value)
    problem = LatticeProblem(as_kernel(kernel), axes, boundary, method, workers)
    parts = problem.solve(values, split=True)
    for warning in parts[0].warnings:
        warnings.warn(warning, stacklevel=2)
    return Decomposition(*(InterpolatedPart.of(problem, part, fill_value) for part in parts))
