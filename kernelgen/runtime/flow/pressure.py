"""The pressure of an incompressible flow.

The momentum equation says ∇p = b, with b = −ρ (∂u/∂t + u·∇u) + μ Δu. A measured b is not exactly a gradient, so p
minimises Σ w |∇p − b|² on a grid, where w is the inverse of b's local variance. The residual is b − ∇p.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from scipy.spatial.transform import Rotation

from kernelgen.common import multiindex
from kernelgen.common.tensors import Array, Shape, along, map_axis, mesh
from kernelgen.errors import KernelgenError, KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.deliverable import Deliverable
from kernelgen.runtime.fields.error_bars import ErrorBars, NoErrorBarsError
from kernelgen.runtime.fields.export import Exported
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.splines.spline import Spline
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.flow.integration import Integration, along_edges
from kernelgen.runtime.flow.shear import coefficient, require_flow
from kernelgen.runtime.inference import NotStoredError
from kernelgen.runtime.kernels.loader import load
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.readings.places import Domain
from kernelgen.runtime.regression.solvers.knots import Interpolation, knots_over
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer, finite_numbers

# The spread of this many draws gives a standard error to about 20%.
_DRAWS = 16
# The grid has about as many nodes as the velocity has coefficients, within these limits for 2D and for 3D.
_NODES = {2: (10_000, 300_000), 3: (27_000, 300_000)}
# Nodes away from the samples get this fraction of the lowest weight near them. That continues the pressure into bodies.
_UNSAMPLED_WEIGHT = 1e-2
# The weights and the pressure are computed in turn this many times.
_REWEIGHTINGS = 4
# Variances are smoothed by a Gaussian with a standard deviation of this many nodes.
_BLUR = 1.0
# This fraction of the median variance is added to all, so that no node gets an unbounded weight.
_VARIANCE_FLOOR = 1e-2
# There is a warning if the residual exceeds this fraction of b, and this multiple of what b's errors would leave.
_LARGE_MISFIT, _BEYOND_ERRORS = 0.05, 2.0
# For that test, b and the residual are averaged by a Gaussian whose standard deviation is this fraction of the box.
_AVERAGING_WIDTH = 0.06


class Pressure(Deliverable):
    """The pressure field that `kernelgen.pressure` returns. Call it in the velocity's box, or in its first period.

    A velocity determines the pressure only up to a constant, so its mean over the sampled region is set to zero. Inside
    bodies and masked regions it is a smooth continuation, without physical meaning.

    Attributes:
        misfit: The rms of b − ∇p divided by that of b, where b is the right-hand side of the momentum equation. Both
            are averaged locally first, to suppress noise. It is small if the flow obeys that equation.
    """

    _can_save_error_bars = True

    def __init__(self, gradient: ConstrainedField, axes: Sequence[Array], errors: Array, misfit: float) -> None:
        self._field, self._axes, self._errors, self.misfit = gradient, axes, errors, misfit

    def __repr__(self) -> str:
        return f"<Pressure on {self._errors.shape} nodes, misfit {self.misfit:.2%}>"

    def __call__(self, points: ArrayLike) -> Array:
        """The pressure at (..., d) points, as an array of the shape (...)."""
        return self._field.potential(points)[..., 0]

    def gradient(self, points: ArrayLike) -> Array:
        """The pressure gradient ∇p at (..., d) points, as (..., d)."""
        return self._field(points)

    def std(self, points: ArrayLike) -> Array:
        """The standard error of the pressure at (..., d) points, as an array of the shape (...).

        It includes the effect of the velocity's errors, and an allowance for the part of the momentum equation's
        right-hand side that is not a gradient.
        """
        values = self(points)
        flat, shape = self._field._points(points)
        errors = RegularGridInterpolator(self._axes, self._errors, bounds_error=False, fill_value=None)(flat)
        return np.where(self._field._has_value(points), errors.reshape(shape), values)

    def _exported(self) -> Exported:
        scalar = "p", "A pressure, with mean zero over the sampled region."
        return replace(self._field._exported(), labels=self.labels, scalar=scalar)

    def _record(self, writer: Writer) -> Record:
        errors = {"axes": self._axes, "errors": self._errors, "misfit": self.misfit}
        return {"kind": "pressure", "gradient": self._field._record(writer), **errors}

    @classmethod
    def _from_record(cls, record: Record, reader: Reader) -> Pressure:
        errors = finite_numbers(record["errors"], *map(len, record["axes"]))
        return cls(reader.field(record["gradient"]), record["axes"], errors, float(record["misfit"]))


def pressure(f: ConstrainedField, density: float = 1.0, viscosity: float = 0.0) -> Pressure:
    """The pressure of an incompressible Newtonian flow, from its velocity. The hydrostatic part is left out.

    It is the least-squares solution of the momentum equation ∇p = −ρ (∂u/∂t + u·∇u) + μ Δu, so it needs no boundary
    conditions. Each place is weighted by how well the right-hand side is known there, so the poorly known derivatives
    near walls and edges do little harm. A `MisfitWarning` says if the right-hand side is far from a gradient.

    Args:
        f: The velocity in a plane or a volume: a fitted field, a `QuasiInterpolant`, or `series.at(t)`. Only the last
            has a ∂u/∂t; the others are taken as steady.
        density: The density ρ.
        viscosity: The dynamic viscosity μ. The coordinates, the times, the velocity, ρ and μ must be in consistent
            units, such as SI.

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 9),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> rotation = kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([-y, x]))
        >>> kernelgen.pressure(rotation, density=1000).gradient([0.5, 0.2]).round()
        array([500., 200.])
    """
    result, found = pressure_quietly(f, density, viscosity)
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return result


def pressure_quietly(
    f: ConstrainedField, density: float, viscosity: float
) -> tuple[Pressure, tuple[KernelgenWarning, ...]]:
    """As `pressure`, but it returns the warnings instead of issuing them."""
    require_flow(f)
    if f.kernel.dimension == 1 or not f._solution.evaluator.fills_its_box:
        raise KernelgenError(
            f"{f.kernel.name} gives no velocity in a whole plane or volume", "fit it with div_free_2d or div_free_3d"
        )
    coefficients = (coefficient(density, "density"), coefficient(viscosity, "viscosity"))
    axes = _axes(f)
    shape = tuple(map(len, axes))
    with threads.limit(f.workers):
        sampled = f._reach(mesh(axes).reshape(-1, len(axes))).reshape(shape)
        vectors = _momentum(f, axes, *coefficients)
        draws, unweighted = _draws_of(f)
        deviations = np.reshape([_momentum(one, axes, *coefficients) - vectors for one in draws], (-1, *vectors.shape))
        drawn_variances = np.sum(deviations**2, axis=0).mean(axis=-1) / _DRAWS
        integration, (previous, values), residual = _reweighted(axes, vectors, drawn_variances, sampled)
        # The error has three parts: the velocity's, that from any larger residual, and that from the choice of weights.
        drawn_slopes = [along_edges(axes, one) for one in deviations]
        drawn_errors = integration(drawn_slopes)
        rotated = _rotated(_excess(residual, drawn_variances))
        errors = [drawn_errors, integration([along_edges(axes, one) for one in rotated]), (values - previous)[None]]
        weights = integration.node_weights * sampled
        residual_size, total_size = _averaged_size(residual, weights), _averaged_size(vectors, weights)
        drawn_sizes = [
            _averaged_size(integration.residual(slopes, error), weights)
            for slopes, error in zip(drawn_slopes, drawn_errors, strict=True)
        ]
    volumes = sampled * _trapezoidal_weights(shape)

    def centred(on_nodes: Array) -> Array:
        return np.asarray(on_nodes - np.average(on_nodes, weights=volumes))

    variances = sum(np.mean([centred(error) ** 2 for error in part], axis=0) for part in errors if len(part))
    misfit = residual_size / (total_size or 1)
    result = Pressure(_as_field(f, axes, centred(values)), axes, np.sqrt(variances), misfit)
    result.labels = replace(f.labels, component_units=())
    found = [f._rate_warning, f.labels.momentum_warning(), unweighted]
    expected_size = math.hypot(*drawn_sizes) / math.sqrt(_DRAWS)
    if misfit > _LARGE_MISFIT and residual_size > _BEYOND_ERRORS * expected_size:
        found.append(_not_a_gradient(misfit))
    return result, tuple(filter(None, found))


def _trapezoidal_weights(shape: Shape) -> Array:
    """Each node's share of a cell's volume. A node on a face has half of one."""
    lines = (np.r_[0.5, np.ones(count - 2), 0.5] for count in shape)
    return np.asarray(math.prod(along(line, axis, len(shape)) for axis, line in enumerate(lines)))


def _excess(residual: Array, variances: Array) -> Array:
    """The residual, scaled down to the part of its local mean square that these variances do not explain."""
    local = ndimage.gaussian_filter(np.mean(residual**2, axis=-1), _BLUR)
    return np.asarray(residual * np.sqrt(np.maximum(1 - variances / np.maximum(local, 1e-300), 0))[..., None])


def _draws_of(f: ConstrainedField) -> tuple[Sequence[ConstrainedField], KernelgenWarning | None]:
    """The velocity's posterior draws, if it has any, and a warning if they were lost in saving it."""
    try:
        return f.draws(_DRAWS) if isinstance(f, ErrorBars) else [], None
    except NoErrorBarsError:
        return [], None
    except NotStoredError as error:
        cause = f"{error.message.cause}, so the pressure is not weighted by them, and its own error bars are too small"
        return [], KernelgenWarning(cause, *error.message.remedies)


def _averaged_size(vectors: Array, weights: Array) -> float:
    """The weighted norm of local means. Without averaging, noise in the derivatives would hide a wrong equation."""
    widths = np.array(weights.shape) * _AVERAGING_WIDTH
    sums = ndimage.gaussian_filter(vectors * weights[..., None], (*widths, 0))
    return math.sqrt(np.sum(sums**2 / np.maximum(ndimage.gaussian_filter(weights, widths), 1e-300)[..., None]))


def _reweighted(
    axes: Sequence[Array], vectors: Array, variances: Array, sampled: Array
) -> tuple[Integration, list[Array], Array]:
    """Iteratively reweighted least squares. Returns (the integration, the last two pressures, the residual).

    A node's weight falls where the residual exceeds its variance, as beside a body that the fit does not resolve.
    """
    residual = np.zeros_like(vectors)
    slopes = along_edges(axes, vectors)
    results = []
    for _ in range(_REWEIGHTINGS):
        total = ndimage.gaussian_filter((variances + np.mean(residual**2, axis=-1)) * sampled, _BLUR)
        total += _VARIANCE_FLOOR * np.median(total[sampled]) + 1e-24 * np.mean(vectors**2) + 1e-300
        weights = np.median(total[sampled]) / np.where(sampled, total, total[sampled].max() / _UNSAMPLED_WEIGHT)
        integration = Integration(axes, np.maximum(weights, 1e-10))
        results.append(integration([slopes])[0])
        residual = integration.residual(slopes, results[-1]) * sampled[..., None]
    return integration, results[-2:], residual


def _not_a_gradient(misfit: float) -> MisfitWarning:
    return MisfitWarning(
        f"{misfit:.0%} of the momentum equation's right-hand side is not a gradient, so the pressure and its error "
        "bars may be far off, as for one frame of an unsteady flow, a plane through a 3D one, or a wrong viscosity",
        "fit the frames in time",
        "check the viscosity, the density and their units",
    )


def _axes(f: ConstrainedField) -> list[Array]:
    """The axes of the grid on which the pressure is solved for."""
    evaluator, grid = f._solution.evaluator, f._grid
    cells = np.array(evaluator.knots.cells if isinstance(evaluator, Spline) else grid.shape, float)
    cells = np.maximum(cells, grid.shape)
    cells *= (np.clip(np.prod(cells), *_NODES[len(cells)]) / np.prod(cells)) ** (1 / len(cells))
    # A periodic interpolant's grid lacks the last cell of the period, but a fit's includes it.
    ends = grid.end + grid.spacing if evaluator.periodic and f.method != "fit" else grid.end
    return [np.linspace(low, high, max(round(n), 8) + 1) for low, high, n in zip(grid.origin, ends, cells, strict=True)]


def _momentum(f: ConstrainedField, axes: Sequence[Array], density: float, viscosity: float) -> Array:
    """b = −ρ (∂u/∂t + u·∇u) + μ Δu at the nodes, (*nodes, d)."""
    velocity = f.on_axes(axes)
    units = [multiindex.unit(len(axes), axis) for axis in range(len(axes))]
    acceleration: Any = sum(velocity[..., axis, None] * f.on_axes(axes, nu) for axis, nu in enumerate(units))
    if f._rate is not None:
        acceleration = acceleration + f._rate.on_axes(axes, (0,) * len(axes))
    laplacian = sum(f.on_axes(axes, multiindex.plus(nu, nu)) for nu in units) if viscosity else 0
    return np.asarray(viscosity * laplacian - density * acceleration)


def _rotated(residual: Array) -> Array:
    """The residual's vectors, rotated by 90° in a plane, or by four random rotations in space.

    The residual shows only that part of b's error which is not a gradient. An isotropic error has a gradient part of
    about the same size, which passes into the pressure unseen. The rotated residual simulates that part.
    """
    if residual.shape[-1] == 2:
        rotations = np.array([[[0, -1], [1, 0]]])
    else:
        rotations = Rotation.random(4, np.random.default_rng(0)).as_matrix()
    return np.asarray(np.einsum("kij,...j->k...i", rotations, residual))


def _as_field(f: ConstrainedField, axes: Sequence[Array], values: Array) -> ConstrainedField:
    """∇p as a curl-free field, whose potential is the quintic spline through the pressure at the nodes."""
    kernel = load(f"curl_free_{len(axes)}d")
    low, high = np.transpose([x[[0, -1]] for x in axes])
    knots = knots_over(Domain(low, high, (False,) * len(axes)), tuple(len(x) - 1 for x in axes), 5)
    for axis, x in enumerate(axes):
        interpolation: Any = Interpolation(knots, axis)
        values = map_axis(interpolation, make_interp_spline(x, values, 5, axis=axis)(interpolation.coordinates), axis)
    box = Grid(low, high, tuple(map(len, axes)), rounding=f._grid.rounding, units=f._grid.units)
    spline = Spline(kernel, kernel.parts.constrained, box, box.bounds(1e-4), knots, [values])
    solution = Solution(spline, Trend(box, np.zeros((len(axes), 1 + len(axes)))))
    return ConstrainedField(solution, FitReport(0, 0, 0, box.size, None), f.fill_value, f.workers)
