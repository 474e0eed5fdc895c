"""The pressure of an incompressible flow: the potential that is nearest to ∇p = −ρ (∂u/∂t + u·∇u) + μ Δu."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from scipy.spatial.transform import Rotation

from kernelgen.common import multiindex
from kernelgen.common.tensors import Array, map_axis, mesh
from kernelgen.errors import KernelgenError, KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.flow.integration import Integration, along_edges, at_ends
from kernelgen.runtime.flow.shear import coefficient, require_flow
from kernelgen.runtime.kernels.loader import load
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.places import Domain
from kernelgen.runtime.regression.solvers.knots import Interpolation, knots_over

# Their spread gives a standard error within a fifth.
_DRAWS = 16
# The grid has at least so many nodes, or as many as the velocity has coefficients, up to the second number.
_NODES = {2: (10_000, 300_000), 3: (27_000, 300_000)}
# Of an edge outside the samples. It carries the pressure on into a body, and nothing across it.
_UNSAMPLED = 1e-4
# The gradient is far from curl-free if this share of it is left over, and so many times what its errors would leave.
_FAR, _BEYOND_CHANCE = 0.1, 2.5


class Pressure:
    """A pressure with mean zero over the sampled region. Within bodies and masks it is a smooth continuation.

    `misfit` is the share of the momentum equation's right-hand side, in rms, that is no gradient.
    """

    def __init__(self, gradient: ConstrainedField, axes: Sequence[Array], errors: Array, misfit: float) -> None:
        self._field, self._axes, self._errors, self.misfit = gradient, axes, errors, misfit

    def __repr__(self) -> str:
        return f"<Pressure on {self._errors.shape} nodes, misfit {self.misfit:.2%}>"

    def __call__(self, points: ArrayLike) -> Array:
        """(..., d) -> (...)."""
        return self._field.potential(points)[..., 0]

    def gradient(self, points: ArrayLike) -> Array:
        """∇p: (..., d) -> (..., d)."""
        return self._field(points)

    def std(self, points: ArrayLike) -> Array:
        """The standard error that the velocity's own leaves in the pressure: (..., d) -> (...)."""
        values, (flat, shape) = self(points), self._field._points(points)
        errors = RegularGridInterpolator(self._axes, self._errors, bounds_error=False, fill_value=None)(flat)
        return np.where(self._field._answers(points), errors.reshape(shape), values)


def pressure(f: ConstrainedField, density: float = 1.0, viscosity: float = 0.0) -> Pressure:
    """The pressure of an incompressible Newtonian flow, from its velocity. Gravity's share is left out.

    Each place counts by how well the momentum equation is known there, so walls and edges do little harm.

    Args:
        f: A fitted velocity, steady or `series.at(t)`, or a `QuasiInterpolant`.
        density: ρ.
        viscosity: The dynamic viscosity μ. Lengths, times and these two must be in consistent units.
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
    coefficients, axes = (coefficient(density, "density"), coefficient(viscosity, "viscosity")), _axes(f)
    shape = tuple(map(len, axes))
    with threads.limit(f.workers):
        sampled = f._reach(mesh(axes).reshape(-1, len(axes))).reshape(shape)
        inside = np.asarray(at_ends(sampled).all(axis=0))
        vectors = _momentum(f, axes, *coefficients)
        slopes = along_edges(axes, vectors)
        if isinstance(f, FittedField):
            deviations = np.array([_momentum(one, axes, *coefficients) - vectors for one in f.draws(_DRAWS)])
        else:
            deviations = _like_the_misfit(axes, vectors, slopes, inside)
        variances = ndimage.gaussian_filter(np.mean(deviations**2, axis=(0, -1)), 1)
        variances += 1e-4 * np.median(variances[sampled]) + 1e-24 * np.mean(vectors**2) + 1e-300
        weights = np.where(inside, 1, _UNSAMPLED) / (at_ends(variances).mean(axis=0) / np.median(variances[sampled]))
        integration = Integration(axes, weights := np.maximum(weights, 1e-10))
        lanes = np.array([slopes, *(along_edges(axes, own) for own in deviations)])
        values = integration(lanes)
    values -= values[:, sampled.ravel()].mean(axis=1, keepdims=True)
    left = np.sqrt((lanes - (integration.gradient @ values.T).T) ** 2 @ weights)
    misfit, chance = float(left[0] / (np.sqrt(slopes**2 @ weights) or 1)), float(np.sqrt(np.mean(left[1:] ** 2)))
    errors = np.sqrt(np.mean(values[1:] ** 2, axis=0)).reshape(shape)
    found = Pressure(_as_field(f, axes, values[0].reshape(shape)), axes, errors, misfit)
    far = misfit > _FAR and (left[0] > _BEYOND_CHANCE * chance or not isinstance(f, FittedField))
    return found, (*filter(None, [f._rate_warning]), *[_not_a_gradient(misfit)] * far)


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
    velocity, units = f.on_axes(axes), [multiindex.unit(len(axes), axis) for axis in range(len(axes))]
    acceleration: Any = sum(velocity[..., axis, None] * f.on_axes(axes, nu) for axis, nu in enumerate(units))
    if f._rate is not None:
        acceleration = acceleration + f._rate.on_axes(axes, (0,) * len(axes))
    friction = sum(f.on_axes(axes, multiindex.plus(nu, nu)) for nu in units if viscosity)
    return np.asarray(viscosity * friction - density * acceleration)


def _like_the_misfit(axes: Sequence[Array], vectors: Array, slopes: Array, inside: Array) -> Array:
    """Errors for a field without a posterior. They have no direction, so their gradient is as large as the rest."""
    plain = Integration(axes, np.where(inside, 1, _UNSAMPLED))
    values = plain(slopes[None]).reshape(plain.shape)
    gradient = [make_interp_spline(x, values, 5, axis=axis)(x, 1) for axis, x in enumerate(axes)]
    rest = vectors - np.stack(gradient, axis=-1)
    turns = (
        Rotation.random(_DRAWS, np.random.default_rng(0)).as_matrix()
        if len(axes) == 3
        else np.array([[[0, -1], [1, 0]]])
    )
    return np.asarray(np.einsum("kij,...j->k...i", turns, rest))


def _as_field(f: ConstrainedField, axes: Sequence[Array], values: Array) -> ConstrainedField:
    kernel, low, high = load(f"curl_free_{len(axes)}d"), *np.transpose([x[[0, -1]] for x in axes])
    knots = knots_over(Domain(low, high, (False,) * len(axes)), tuple(len(x) - 1 for x in axes), 5)
    for axis, x in enumerate(axes):
        interpolation: Any = Interpolation(knots, axis)
        values = map_axis(interpolation, make_interp_spline(x, values, 5, axis=axis)(interpolation.coordinates), axis)
    box = Grid(low, high, tuple(map(len, axes)), rounding=f._grid.rounding, units=f._grid.units)
    spline = Spline(kernel, kernel.parts.constrained, box, box.bounds(1e-4), knots, values[..., None])
    solution = Solution(spline, Trend(box, np.zeros((len(axes), 1 + len(axes)))))
    return ConstrainedField(solution, FitReport(0, 0, 0, box.size, None), f.fill_value, f.workers)
