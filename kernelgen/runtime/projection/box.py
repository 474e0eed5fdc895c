"""The least-squares projection onto the fields A(D) W over a box, with a tensor spline W."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.kernels.kernel import null_space
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import cache
from kernelgen.runtime.projection import smoothing
from kernelgen.runtime.projection.axis_bases import AxisBasis, BSplines, Modes, interpolation_degree
from kernelgen.runtime.projection.axis_maps import TensorMap
from kernelgen.runtime.projection.ends import continuations
from kernelgen.runtime.projection.normal_equations import NormalEquations, Summand, Term, column_levels, summand_of
from kernelgen.runtime.projection.preconditioners import preconditioner_entries
from kernelgen.runtime.projection.solvers import is_direct, solver_for
from kernelgen.runtime.projection.spline_spaces import ghost_nodes

# An axis is expanded in modes if their table has at most this many entries for each node of the grid.
_MODE_ENTRIES_PER_NODE = 4
# Computing the modes takes this many tables for each level.
_TABLES_PER_LEVEL = 4
# A step's scratch memory is this many arrays of one component's size, plus this many numbers on any grid.
_SCRATCH_ARRAYS, _SCRATCH_NUMBERS = 5, 1 << 17
# An iteration may stop when its rms error is below this share of the spline's own error, or this share of the noise.
# The shares are small because its error in the corners is up to fifty times the rms.
_SHARE_OF_SPLINE_ERROR, _SHARE_OF_NOISE = 0.02, 2e-3
# Samples of a size between 1 / _SAFE_SIZE and _SAFE_SIZE can be squared and summed without rescaling.
_SAFE_SIZE = 1e50


class Projected(NamedTuple):
    #: The coefficients of the potential's components, as a `Spline` takes them. They are computed one at a time.
    components: Iterator[Array]
    #: The relative change of the field in the last steps if the iteration stalled, and otherwise 0.
    last_change: float


class BoxProjection:
    """Finds the spline W on `knots` whose field A(D) W is nearest to a given field. `operator` is A.

    The field's polynomial pieces have at least the degree of `knots` minus the order of A.
    """

    def __init__(self, operator: Operator, knots: Knots) -> None:
        self._columns = operator.shape[1]
        self._systems = [_System(operator, knots, *part) for part in _independent_parts(operator)]

    @property
    def converges(self) -> bool:
        """Whether the splines can represent the gauge exactly: the potentials W with A(D) W = 0.

        If they cannot, many spline potentials have almost no field, and the iteration converges too slowly. They can
        if the highest-order terms of each row of A lie in one spline space, as those of a curl do.
        """
        return all(system.represents_its_gauge() for system in self._systems)

    @property
    def has_one_degree(self) -> bool:
        """Whether every component of the potential has the knots' full degree along every axis."""
        return all(system.has_one_degree() for system in self._systems)

    def bytes_needed(self) -> float:
        """An estimate of the peak memory, including the result but not the samples."""
        return sum(system.bytes_needed() for system in self._systems)

    def of_samples(self, values: Array) -> Projected:
        """Projects samples of shape (m, *nodes), which lie on the knots of an open box and have no gaps."""
        return self._joined([system.of_samples([values[row] for row in system.rows]) for system in self._systems])

    def of_spline(self, operator: Operator, components: Sequence[Array]) -> Projected:
        """Projects the field operator(D) V, where V is a spline on the same knots, with coefficients `components`."""
        return self._joined([system.of_spline(operator, components) for system in self._systems])

    def _joined(self, found: Sequence[Projected]) -> Projected:
        owners = {column: one for system, one in zip(self._systems, found, strict=True) for column in system.columns}
        components = (next(owners[column].components) for column in range(self._columns))
        return Projected(components, max((one.last_change for one in found), default=0.0))


class _System:
    """One independent block of A: components of the field (rows) and of the potential (columns) that couple."""

    def __init__(self, operator: Operator, knots: Knots, rows: list[int], columns: list[int]) -> None:
        self.rows, self.columns, self._knots = rows, columns, knots
        weights = operator.coefficients[:, rows][:, :, columns] * knots.per_cell(operator.orders)[:, None, None]
        self._largest_weight = float(abs(weights).max())
        self._terms = tuple(
            Term(row, column, operator.orders[n], float(weights[n, row, column]) / self._largest_weight)
            for n, row, column in np.argwhere(weights).tolist()
        )
        symbol = operator.generic_symbol(knots.spacing)[np.ix_(rows, columns)]
        self._has_gauge = null_space(symbol / abs(symbol).max(axis=0), 1e-12).size > 0
        self._field_degree = knots.degree - operator.degree
        self._axes = _bases(knots, self._field_degree, np.max(column_levels(self._terms), axis=0))

    @functools.cached_property
    def _equations(self) -> NormalEquations:
        return NormalEquations(self._terms, self._axes)

    def of_samples(self, values: Sequence[Array]) -> Projected:
        # Squares of the samples must stay within the range of float64.
        peak = max(max(one.max(), -one.min()) for one in values)
        is_safe = peak == 0 or 1 / _SAFE_SIZE < peak < _SAFE_SIZE
        unit = 1.0 if is_safe else float(peak)
        values = [one if unit == 1 else one / unit for one in values]
        variances = [smoothing.noise_variance(one) for one in values]
        return self._solved(self._sample_moments(values, variances), lambda: self._tolerance(values, variances), unit)

    def of_spline(self, operator: Operator, components: Sequence[Array]) -> Projected:
        weights = operator.coefficients * self._knots.per_cell(operator.orders)[:, None, None]

        def moments(summand: Summand) -> Array:
            total, of_row = np.zeros(self._equations.shape[1:]), weights[:, self.rows[summand.row]]
            for n, column in np.argwhere(of_row).tolist():
                degrees = np.subtract(components[column].shape, self._knots.cells).tolist()
                steps = zip(self._axes, summand.levels, degrees, operator.orders[n], strict=True)
                matrices = [axis.spline_moments(level, degree, order) for axis, level, degree, order in steps]
                TensorMap(matrices, of_row[n, column]).add_to(total, components[column])
            return total

        return self._solved(((one, moments(one)) for row in self._equations.rows for one in row), lambda: 0.0, 1.0)

    def _solved(
        self, moments: Iterable[tuple[Summand, Array]], tolerance: Callable[[], float], unit: float
    ) -> Projected:
        equations, lengths = self._equations, self._knots.spacing * self._knots.cells
        key = "projection", self._terms, *self._axes, *(lengths / lengths.max())
        solver = cache.cached(key, lambda: solver_for(equations, lengths))
        amplitudes, last_change = solver.solve(equations.right_side(moments), tolerance)

        def coefficients(column: Array, levels: Orders) -> Array:
            matrices = [axis.coefficients(level) for axis, level in zip(self._axes, levels, strict=True)]
            return TensorMap(matrices, unit / self._largest_weight)(column)

        return Projected(map(coefficients, amplitudes, equations.levels), last_change)

    def _sample_moments(self, values: Sequence[Array], variances: Sequence[float]) -> Iterator[tuple[Summand, Array]]:
        """Yields the moments ∫ B ũ for each summand's basis functions B.

        ũ interpolates the samples, after they have been smoothed and continued past the ends.
        """
        ghosts = ghost_nodes(interpolation_degree(self._field_degree))
        ends = [continuations(values, axis, ghosts) for axis in range(len(self._axes))]
        matrix = functools.cache(lambda axis, level: self._axes[axis].moments(level, ends[axis]))
        for samples, variance, summands in zip(values, variances, self._equations.rows, strict=True):
            smooth = smoothing.without_noise(samples, variance)
            for summand in summands:
                yield summand, TensorMap(list(itertools.starmap(matrix, enumerate(summand.levels))))(smooth)

    def _tolerance(self, values: Sequence[Array], variances: Sequence[float]) -> float:
        """The error at which an iteration may stop, as an L² norm over the box with lengths in cells."""
        pieces = math.hypot(*(smoothing.spline_error(one, self._field_degree) for one in values))
        rms = max(_SHARE_OF_SPLINE_ERROR * pieces, _SHARE_OF_NOISE * math.sqrt(sum(variances)))
        return rms * math.sqrt(math.prod(self._knots.cells))

    def has_one_degree(self) -> bool:
        return bool(self._field_degree + np.min(column_levels(self._terms)) == self._knots.degree)

    def represents_its_gauge(self) -> bool:
        if not self._has_gauge:
            return True
        levels = column_levels(self._terms)
        highest = [max(sum(one.orders) for one in self._terms if one.column == n) for n in range(len(levels))]
        leading = {summand_of(one, levels) for one in self._terms if sum(one.orders) == highest[one.column]}
        return len(leading) == len({one.row for one in leading})

    def bytes_needed(self) -> float:
        columns, size = len(self.columns), math.prod(axis.size for axis in self._axes)
        tables = sum(_TABLES_PER_LEVEL * (one.top + 1) * one.size**2 for one in {*self._axes} if isinstance(one, Modes))
        arrays = 2 * columns + _SCRATCH_ARRAYS
        lengths = self._knots.spacing * self._knots.cells
        if not is_direct(self._terms, self._axes):
            arrays += 4 * columns + _SCRATCH_ARRAYS
            tables += preconditioner_entries(self._axes, columns, lengths)
        return 8.0 * (arrays * size + tables + _SCRATCH_NUMBERS)


def _independent_parts(operator: Operator) -> Iterator[tuple[list[int], list[int]]]:
    """Yields (rows, columns) for each block of the operator that is not coupled to the others."""
    coupled = sparse.csr_array(operator.coefficients.any(axis=0).astype(float))
    if not operator.shape[1]:
        return
    count, labels = csgraph.connected_components(coupled.T @ coupled)
    for label in range(count):
        columns = np.flatnonzero(labels == label)
        yield np.flatnonzero(coupled[:, columns].sum(axis=1)).tolist(), columns.tolist()


def _bases(knots: Knots, field_degree: int, tops: Array) -> list[AxisBasis]:
    """Modes for each axis, or B-splines for an open one that is too long for them. At most one axis can be so long."""
    nodes = math.prod(cells + 1 for cells in knots.cells)
    bases: list[AxisBasis] = []
    for cells, periodic, top in zip(knots.cells, knots.periodic, tops.tolist(), strict=True):
        has_modes = periodic or cells**2 <= _MODE_ENTRIES_PER_NODE * nodes
        kind = Modes if has_modes else BSplines
        bases.append(kind(cells, periodic, field_degree, max(top, 1)))
    return bases
