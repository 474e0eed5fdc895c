"""The default on an open box: the samples' least-squares projection onto a trend plus the fields A(D) W."""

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
_UNSETTLED = 3e-4
# A trend of which the projection leaves less than this share is one of the potential's fields.
_HELD = 1e-6


class _OtherTrend(NamedTuple):
    """One that no potential gives, such as a uniform pressure."""

    matrix: Array
    projection: Spline
    left_over: Array


class OpenBox:
    def __init__(self, kernel: Kernel, part: Part, grid: Grid) -> None:
        self._kernel, self._part, self._grid = kernel, part, grid
        cells, axes = tuple(count - 1 for count in grid.shape), len(grid.shape)
        degree = spline_degree(kernel, part)
        self._knots = Knots(degree, grid.origin, grid.spacing, cells, (False,) * axes, np.zeros(axes))
        self.projection = BoxProjection(part.from_potential, self._knots)

    def solutions(self, values: Array, valid: Array) -> Iterator[tuple[Solution, tuple[ConvergenceWarning, ...]]]:
        """With ever tamer fills of any drop-outs, for the caller to take the first whose field stays in range."""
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
        components, unsettled = self.projection.of_samples(damped(rest, self._kernel, self._grid.spacing))
        del rest
        spline = self._spline(components)
        if self._other_trends:  # they join the least squares through what the projection leaves of them
            left_over = self._left_over(values - self._trends.on_nodes(trend), spline)
            weights = np.linalg.lstsq(np.transpose([one.left_over for one in self._other_trends]), left_over)[0]
            for weight, other in zip(weights, self._other_trends, strict=True):
                trend = trend + weight * other.matrix
                spline.table -= weight * other.projection.table
        return Solution(spline, Trend(self._grid, trend)), self._warnings(unsettled)

    @functools.cached_property
    def _trends(self) -> TrendFit:
        return TrendFit(self._part, self._grid, np.ones(self._grid.shape, bool), 1)

    @functools.cached_property
    def _other_trends(self) -> list[_OtherTrend]:
        """One that is zero in all rows of A needs no more than its own fit, which it has had."""
        found, rows = [], self._part.from_potential.coefficients.any(axis=(0, 2))
        for matrix in _trends_without_potential(self._part, self._grid):
            if abs(matrix[rows]).max(initial=0) > _HELD:
                values = self._trends.on_nodes(matrix)
                projection = self._spline(self.projection.of_samples(values).components)
                left_over = self._left_over(values, projection)
                if linalg.norm(left_over) > _HELD * linalg.norm(values):
                    found.append(_OtherTrend(matrix, projection, left_over))
        return found

    def _left_over(self, values: Array, spline: Spline) -> Array:
        """Weighted by the roots of the trapezoidal rule."""
        rest = values - np.moveaxis(spline.on_grid(self._grid.shape, 1, (0,) * len(self._grid.shape)), -1, 0)
        for axis in range(1, rest.ndim):
            np.moveaxis(rest, axis, 0)[[0, -1]] *= 0.5**0.5
        return np.asarray(rest.ravel())

    def _spline(self, components: Iterable[Array]) -> Spline:
        return Spline(self._kernel, self._part, self._grid, self._grid.bounds(), self._knots, components)

    def _warnings(self, unsettled: float) -> tuple[ConvergenceWarning, ...]:
        if unsettled <= _UNSETTLED:
            return ()
        cause = (
            f"the projection converges slowly for {self._kernel.name} on this grid, and its last steps still changed "
            f"the field by {unsettled:.1e} of its size"
        )
        return (ConvergenceWarning(cause, Option("method", "fit", "use {}"), "use a coarser grid"),)


def _trends_without_potential(part: Part, grid: Grid) -> Array:
    """(count, m, 1 + d): those that obey the constraints, but are A(D) of no polynomial of the degree that it needs."""
    operator, dimension, size = part.from_potential, len(grid.shape), centred_frame(grid)[1]
    count, powers = operator.shape[0], up_to(dimension, operator.degree + 1)
    obeying = obeying_trends(part.constraints, count, size, [True] * dimension)
    polynomials = np.zeros((count, len(powers), obeying.shape[1]))
    polynomials[:, : 1 + dimension] = obeying.reshape(count, 1 + dimension, obeying.shape[1])
    unreached = null_space(on_polynomials(operator, powers, size).T, _HELD**2)
    overlaps = unreached.T @ polynomials.reshape(len(unreached), obeying.shape[1])
    _, sizes, combinations = np.linalg.svd(overlaps, full_matrices=False)
    return np.asarray(combinations[sizes > _HELD] @ obeying.T).reshape(-1, count, 1 + dimension)
