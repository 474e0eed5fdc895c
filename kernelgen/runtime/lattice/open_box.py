"""The default on an open box: the samples' least-squares projection onto a trend plus the fields A(D) W.

W is the potential, a spline, and A(D) is the differential operator that gives a constrained field from it.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import up_to
from kernelgen.common.tensors import Array
from kernelgen.errors import ConvergenceWarning
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.fields.splines.spline import Spline, spline_degree
from kernelgen.runtime.fields.trend import Trend, centred_frame, obeying_trends, on_polynomials
from kernelgen.runtime.kernels.kernel import Kernel, Part, null_space
from kernelgen.runtime.lattice.boundary.gaps import fills_about_mean
from kernelgen.runtime.lattice.boundary.trend_fit import TrendFit
from kernelgen.runtime.lattice.damping import damped
from kernelgen.runtime.projection.box import BoxProjection

# A solve that stops while its last steps still change the field by this share of its size draws a warning.
_LARGEST_LAST_CHANGE = 3e-4
# A trend counts as a field A(D) W if less than this share of it lies outside those fields.
_TREND_TOLERANCE = 1e-6


class _ExtraTrend(NamedTuple):
    """A trend that obeys the constraints but that no potential gives, such as a uniform pressure."""

    matrix: Array
    #: Its projection onto the fields A(D) W, and the trend minus that projection at the nodes.
    projection: Spline
    residual: Array


class OpenBox:
    def __init__(self, kernel: Kernel, part: Part, grid: Grid) -> None:
        self._kernel, self._part, self._grid = kernel, part, grid
        cells, axes = tuple(count - 1 for count in grid.shape), len(grid.shape)
        degree = spline_degree(kernel, part)
        self._knots = Knots(degree, grid.origin, grid.spacing, cells, (False,) * axes, np.zeros(axes))
        self.projection = BoxProjection(part.from_potential, self._knots)

    def solutions(self, values: Array, valid: Array) -> Iterator[tuple[Solution, tuple[ConvergenceWarning, ...]]]:
        """Yields candidates, each with its warnings, that fill any drop-outs more and more cautiously.

        The caller takes the first whose field stays within the samples' range.
        """
        if valid.all():
            yield self._projected(values)
            return
        rest, trends = values.copy(), TrendFit(self._part, self._grid, valid, 1)
        trend = trends.on_nodes(trends.remove(rest))
        for filled in fills_about_mean(rest, valid):
            yield self._projected(filled + trend)

    def _projected(self, values: Array) -> tuple[Solution, tuple[ConvergenceWarning, ...]]:
        rest = np.array(values, order="C")
        trend = self._trends.remove(rest)
        components, last_change = self.projection.of_samples(damped(rest, self._kernel, self._grid.spacing))
        del rest
        spline = self._spline(components)
        if self._extra_trends:
            # Their residuals are orthogonal to the fields A(D) W, so a second, small least squares finds their weights.
            residual = self._weighted_residual(values - self._trends.on_nodes(trend), spline)
            weights = np.linalg.lstsq(np.transpose([one.residual for one in self._extra_trends]), residual)[0]
            for weight, extra in zip(weights, self._extra_trends, strict=True):
                trend = trend + weight * extra.matrix
                spline.table -= weight * extra.projection.table
        return Solution(spline, Trend(self._grid, trend)), self._warnings(last_change)

    @functools.cached_property
    def _trends(self) -> TrendFit:
        return TrendFit(self._part, self._grid, np.ones(self._grid.shape, bool), 1)

    @functools.cached_property
    def _extra_trends(self) -> list[_ExtraTrend]:
        """The trends without a potential that must be fitted together with the fields A(D) W.

        A trend that lies only in components where A is zero is orthogonal to those fields, so `TrendFit` suffices.
        """
        found, rows = [], self._part.from_potential.coefficients.any(axis=(0, 2))
        for matrix in _trends_without_potential(self._part, self._grid):
            if abs(matrix[rows]).max(initial=0) > _TREND_TOLERANCE:
                values = self._trends.on_nodes(matrix)
                projection = self._spline(self.projection.of_samples(values).components)
                residual = self._weighted_residual(values, projection)
                if linalg.norm(residual) > _TREND_TOLERANCE * linalg.norm(values):
                    found.append(_ExtraTrend(matrix, projection, residual))
        return found

    def _weighted_residual(self, values: Array, spline: Spline) -> Array:
        """`values` minus the spline at the nodes, flattened, times the square roots of the trapezoidal weights."""
        rest = values - np.moveaxis(spline.on_grid(self._grid.shape, 1, (0,) * len(self._grid.shape)), -1, 0)
        for axis in range(1, rest.ndim):
            np.moveaxis(rest, axis, 0)[[0, -1]] *= 0.5**0.5
        return np.asarray(rest.ravel())

    def _spline(self, components: Iterable[Array]) -> Spline:
        return Spline(self._kernel, self._part, self._grid, self._grid.bounds(), self._knots, components)

    def _warnings(self, last_change: float) -> tuple[ConvergenceWarning, ...]:
        if last_change <= _LARGEST_LAST_CHANGE:
            return ()
        cause = (
            f"the projection converges slowly for {self._kernel.name} on this grid, and its last steps still changed "
            f"the field by {last_change:.1e} of its size"
        )
        return (ConvergenceWarning(cause, Option("method", "fit", "use {}"), "use a coarser grid"),)


def _trends_without_potential(part: Part, grid: Grid) -> Array:
    """The trends that obey the constraints but are not A(D) W for any polynomial W of degree up to A's order + 1.

    Returns their matrices, with shape (trends, m, 1 + d).
    """
    operator, dimension, size = part.from_potential, len(grid.shape), centred_frame(grid)[1]
    count, powers = operator.shape[0], up_to(dimension, operator.degree + 1)
    obeying = obeying_trends(part.constraints, count, size, [True] * dimension)
    polynomials = np.zeros((count, len(powers), obeying.shape[1]))
    polynomials[:, : 1 + dimension] = obeying.reshape(count, 1 + dimension, obeying.shape[1])
    outside_range = null_space(on_polynomials(operator, powers, size).T, _TREND_TOLERANCE**2)
    overlaps = outside_range.T @ polynomials.reshape(len(outside_range), obeying.shape[1])
    _, sizes, combinations = np.linalg.svd(overlaps, full_matrices=False)
    return np.asarray(combinations[sizes > _TREND_TOLERANCE] @ obeying.T).reshape(-1, count, 1 + dimension)
