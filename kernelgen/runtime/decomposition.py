"""The generalized Helmholtz–Hodge decomposition."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import ArrayLike

from kernelgen.runtime.fields.field import check_fill_value
from kernelgen.runtime.kernels.loader import KernelLike, as_kernel
from kernelgen.runtime.lattice.interpolant import InterpolatedPart, QuasiInterpolant
from kernelgen.runtime.lattice.problem import LatticeProblem


class Decomposition(NamedTuple):
    """The generalized Helmholtz–Hodge parts of a field."""

    constrained: QuasiInterpolant
    complement: QuasiInterpolant


def decompose(
    kernel: KernelLike,
    axes: Sequence[ArrayLike],
    values: ArrayLike,
    boundary: str = "open",
    method: str = "spline",
    *,
    fill_value: float | None = None,
    workers: int | None = None,
) -> Decomposition:
    """Split samples into the part that obeys the constraints and the rest. Arguments as for QuasiInterpolant.

    A mean or harmonic flow that obeys the constraints stays in the constrained part.
    """
    check_fill_value(fill_value)
    problem = LatticeProblem(as_kernel(kernel), axes, boundary, method, workers)
    parts = problem.solve(values, split=True)
    for warning in parts[0].warnings:
        warnings.warn(warning, stacklevel=2)
    return Decomposition(*(InterpolatedPart(problem, part, fill_value) for part in parts))
