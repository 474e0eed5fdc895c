"""The pressure of an incompressible flow: the potential that is nearest to ∇p = −ρ (∂u/∂t + u·∇u) + μ Δu."""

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
from kernelgen.common.tensors import Array, map_axis, mesh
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
from kernelgen.runtime.storage.records import (
    Reader,
    Writer,
    finite_numbers,
)

# Their spread gives a standard error within a fifth.
_DRAWS = 16
# The grid has at least so many nodes, or as many as the velocity has coefficients, up to the second number.
_NODES = {2: (10_000, 300_000), 3: (27_000, 300_000)}
# The weight outside the samples, over the least among them. It continues the pressure into a body.
_UNSAMPLED = 1e-2
# The weights are found so many times, from variances that are smoothed over so many nodes.
_REWEIGHTINGS, _BLUR = 4, 1.0
# The gradient is far from curl-free if this share of it is left over, and so many times what its errors would leave.
_FAR, _BEYOND_ERRORS = 0.05, 2.0
# That is judged by means over this share of the box.
_BROAD = 0.06


class Pressure(Deliverable):
    """A pressure with mean zero over the sampled region. Within bodies and masks it is a smooth continuation.

    `misfit` is the share of the momentum equation's right-hand side, in rms, that is no gradient.
    """

    _can_save_error_bars = True

    def __init__(self, gradient: ConstrainedField, axes: Sequence[Array], errors: Array, misfit: float) -> None:
        self._field, self._axes, self._errors, self.misfit = gradient, axes, errors, misfit

    def __repr__(self) -> str:
        return f"<Pressure on {self._errors.shape} nodes, misfit {self.misfit:.2%}>"

    def __call__(self, points: ArrayLike) -> Array:
        """The pressure at (..., d) points, as (...)."""
        return self._field.potential(points)[..., 0]

    def gradient(self, points: ArrayLike) -> Array:
        """∇p: (..., d) -> (..., d)."""
        return self._field(points)

    def std(self, points: ArrayLike) -> Array:
        """The standard error that the velocity's own leaves in the pressure: (..., d) -> (...)."""
        values = self(points)
        flat, shape = self._field._points(points)
        errors = RegularGridInterpolator(self._axes, self._errors, bounds_error=False, fill_value=None)(flat)
        return np.where(self._field._answers(points), errors.reshape(shape), values)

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
    """The pressure of an incompressible Newtonian flow, from its velocity. Gravity's share is left out.

    Each place counts by how well the momentum equation is known there, so walls and edges do little harm.

    Args:
        f: A fitted velocity, steady or `series.at(t)`, or a `QuasiInterpolant`.
        density: ρ.
        viscosity: The dynamic viscosity μ. Lengths, times and these two must be in consistent units.

    Examples:
        >>> import numpy as np, kernelgen
        >>> axes = (np.linspace(0, 1, 9),) * 2
        >>> x, y = np.meshgrid(*axes, indexing="ij")
        >>> rotation = kernelgen.QuasiInterpolant("div_free_2d", axes, np.dstack([-y, x]))
        >>> kernelgen.pressure(rotation, density=1000).gradient([0.5, 0.2]).round()
        array([500., 200.])
    """
    found, said = pressure_quietly(f, density, viscosity)
    for warning in said:
        warnings.warn(warning, stacklevel=2)
    return found


def pressure_quietly(
    f: ConstrainedField, density: float, viscosity: float
) -> tuple[Pressure, tuple[KernelgenWarning, ...]]:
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
        known = np.sum(deviations**2, axis=0).mean(axis=-1) / _DRAWS
        integration, (earlier, values), rest = _reweighted(axes, vectors, known, sampled)
        # What is left over beyond the velocity's own errors is an error too, and so is the choice of the weights.
        local = ndimage.gaussian_filter(np.mean(rest**2, axis=-1), _BLUR)
        excess = rest * np.sqrt(np.maximum(1 - known / np.maximum(local, 1e-300), 0))[..., None]
        drawn, turned = ([along_edges(axes, field) for field in fields] for fields in (deviations, _turned(excess)))
        errors = [integration(drawn), integration(turned), (values - earlier)[None]]
        drawn_rests = [integration.rest(slopes, error) for slopes, error in zip(drawn, errors[0], strict=True)]
        weights = integration.node_weights * sampled
        left, total, *drawn_sizes = (_broad_size(part, weights) for part in (rest, vectors, *drawn_rests))
    variances = sum(
        np.mean([(draw - draw[sampled].mean()) ** 2 for draw in draws], axis=0) for draws in errors if len(draws)
    )
    misfit = left / (total or 1)
    found = Pressure(_as_field(f, axes, values - values[sampled].mean()), axes, np.sqrt(variances), misfit)
    found.labels = replace(f.labels, component_units=())
    expected = math.hypot(*drawn_sizes) / math.sqrt(_DRAWS)
    far = _not_a_gradient(misfit) if misfit > _FAR and left > _BEYOND_ERRORS * expected else None
    return found, tuple(filter(None, [f._rate_warning, f.labels.momentum_warning(), unweighted, far]))


def _draws_of(f: ConstrainedField) -> tuple[Sequence[ConstrainedField], KernelgenWarning | None]:
    try:
        return f.draws(_DRAWS) if isinstance(f, ErrorBars) else [], None
    except NoErrorBarsError:
        return [], None
    except NotStoredError as error:
        cause = f"{error.message.cause}, so the pressure is not weighted by them, and its own are too small"
        return [], KernelgenWarning(cause, *error.message.remedies)


def _broad_size(vectors: Array, weights: Array) -> float:
    """The weighted rms of local means. Noise, which second derivatives raise, would else hide a wrong equation."""
    widths = np.array(weights.shape) * _BROAD
    sums = ndimage.gaussian_filter(vectors * weights[..., None], (*widths, 0))
    return math.sqrt(np.sum(sums**2 / np.maximum(ndimage.gaussian_filter(weights, widths), 1e-300)[..., None]))


def _reweighted(
    axes: Sequence[Array], vectors: Array, variances: Array, sampled: Array
) -> tuple[Integration, list[Array], Array]:
    """(the integration, the last two results, what is left of the vectors).

    A place counts less where more is left than its variance allows, as beside a body that the fit does not resolve.
    """
    rest = np.zeros_like(vectors)
    slopes = along_edges(axes, vectors)
    results = []
    for _ in range(_REWEIGHTINGS):
        total = ndimage.gaussian_filter((variances + np.mean(rest**2, axis=-1)) * sampled, _BLUR)
        total += 1e-2 * np.median(total[sampled]) + 1e-24 * np.mean(vectors**2) + 1e-300
        weights = np.median(total[sampled]) / np.where(sampled, total, total[sampled].max() / _UNSAMPLED)
        integration = Integration(axes, np.maximum(weights, 1e-10))
        results.append(integration([slopes])[0])
        rest = integration.rest(slopes, results[-1]) * sampled[..., None]
    return integration, results[-2:], rest


def _not_a_gradient(misfit: float) -> MisfitWarning:
    return MisfitWarning(
        f"{misfit:.0%} of what should be the pressure's gradient is none, so the pressure and its error bars may be "
        "far off, as for one frame of an unsteady flow, a plane through a 3D one, or a wrong viscosity",
        "fit the frames in time",
        "check the viscosity, the density and their units",
    )


def _axes(f: ConstrainedField) -> list[Array]:
    evaluator, grid = f._solution.evaluator, f._grid
    cells = np.array(evaluator.knots.cells if isinstance(evaluator, Spline) else grid.shape, float)
    cells = np.maximum(cells, grid.shape)
    cells *= (np.clip(np.prod(cells), *_NODES[len(cells)]) / np.prod(cells)) ** (1 / len(cells))
    ends = grid.end + grid.spacing * (evaluator.periodic and f.method != "fit")
    return [np.linspace(low, high, max(round(n), 8) + 1) for low, high, n in zip(grid.origin, ends, cells, strict=True)]


def _momentum(f: ConstrainedField, axes: Sequence[Array], density: float, viscosity: float) -> Array:
    """(*nodes, d)."""
    velocity = f.on_axes(axes)
    units = [multiindex.unit(len(axes), axis) for axis in range(len(axes))]
    acceleration: Any = sum(velocity[..., axis, None] * f.on_axes(axes, nu) for axis, nu in enumerate(units))
    if f._rate is not None:
        acceleration = acceleration + f._rate.on_axes(axes, (0,) * len(axes))
    friction = sum(f.on_axes(axes, multiindex.plus(nu, nu)) for nu in units if viscosity)
    return np.asarray(viscosity * friction - density * acceleration)


def _turned(rest: Array) -> Array:
    """Errors have no direction, so the gradient among them is about as large as the rest, which has none."""
    turns = Rotation.random(4, np.random.default_rng(0)).as_matrix() if rest.ndim > 3 else np.array([[[0, -1], [1, 0]]])
    return np.asarray(np.einsum("kij,...j->k...i", turns, rest))


def _as_field(f: ConstrainedField, axes: Sequence[Array], values: Array) -> ConstrainedField:
    kernel, low, high = load(f"curl_free_{len(axes)}d"), *np.transpose([x[[0, -1]] for x in axes])
    knots = knots_over(Domain(low, high, (False,) * len(axes)), tuple(len(x) - 1 for x in axes), 5)
    for axis, x in enumerate(axes):
        interpolation: Any = Interpolation(knots, axis)
        values = map_axis(interpolation, make_interp_spline(x, values, 5, axis=axis)(interpolation.coordinates), axis)
    box = Grid(low, high, tuple(map(len, axes)), rounding=f._grid.rounding, units=f._grid.units)
    spline = Spline(kernel, kernel.parts.constrained, box, box.bounds(1e-4), knots, [values])
    solution = Solution(spline, Trend(box, np.zeros((len(axes), 1 + len(axes)))))
    return ConstrainedField(solution, FitReport(0, 0, 0, box.size, None), f.fill_value, f.workers)
