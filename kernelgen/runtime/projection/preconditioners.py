"""Two preconditioners. One inverts the normal matrix for each mode alone, and one for the smoothest functions together.

Both keep the coupling between the potential's columns. If an axis has B-splines in place of modes (the banded axis),
both also keep the whole band along it.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array, Shape, multiply_axis
from kernelgen.runtime.projection.axis_bases import AxisBasis, BSplines, Derivative, Modes
from kernelgen.runtime.projection.axis_maps import MODEL_CELLS, TensorMap, slabs
from kernelgen.runtime.projection.normal_equations import NormalEquations

# A potential's gauge makes the matrices singular, so this share of the diagonal is added. Much less would let round-off
# grow in the gauge, and much more would cost steps.
_RIDGE = 1e-9
# The smooth functions' matrix has at most this many entries for each amplitude, so that it costs less than a step's
# transforms. It has at most this many rows, so that it is factorised in a few hundredths of a second.
_ENTRIES_PER_AMPLITUDE, _MOST_SMOOTH = 8, 1100
# Across a thin box, bending needs a constant, a slope and a curvature.
_FEWEST_POLYNOMIALS = 3

#: Takes a pair of derivatives for each axis that has modes. Returns the integrals of their products over those axes,
#: with shape (batch, n, n) for a batch of independent sets of n functions.
Across = Callable[[list[tuple[Derivative, Derivative]]], Array]


class BandedFactors:
    """The Cholesky factors of a batch of independent banded matrices.

    The unknowns of each are ordered by place along the banded axis, then by column of the potential, and then by
    function across that axis.
    """

    def __init__(self, equations: NormalEquations, across: Across) -> None:
        banded = banded_axis(equations.axes)
        axis = next((one for one in equations.axes if isinstance(one, BSplines)), None)
        alike = defaultdict(list)
        for left, right, weight, derivatives in equations.products():
            along_band = None if banded is None else derivatives.pop(banded)
            alike[left, right, along_band].append((weight, derivatives))
        matrix: Array | None = None
        for (left, right, along_band), products in alike.items():
            band = np.ones((1, 1)) if axis is None or along_band is None else axis.band(*along_band)
            blocks = np.asarray(sum(weight * across(derivatives) for weight, derivatives in products))
            if matrix is None:  # [batch, place, unknown of the column, offset of the row's place, unknown of the row]
                unknowns = (len(equations.levels), blocks.shape[1])
                matrix = np.zeros((len(blocks), len(band), *unknowns, band.shape[1], *unknowns))
            if blocks.any():
                matrix[:, :, right, :, :, left] += band[:, None, :, None] * blocks.swapaxes(1, 2)[:, None, :, None]
        assert matrix is not None
        least = np.repeat(equations.weakest_terms(), matrix.shape[3])
        matrix = matrix.reshape(*matrix.shape[:2], len(least), -1)
        for unknown in range(1, len(least)):  # LAPACK wants each column from its diagonal on
            matrix[..., unknown, :-unknown] = matrix[..., unknown, unknown:]
            matrix[..., unknown, -unknown:] = 0
        matrix[..., 0] += _RIDGE * (matrix[..., 0] + least)
        while not matrix[..., -1].any():
            matrix = matrix[..., :-1]
        stored = (matrix if axis is None else np.repeat(matrix, axis.repeats(), axis=1)).reshape(-1, matrix.shape[-1])
        self._factors = linalg.cholesky_banded(stored.T, overwrite_ab=True, lower=True, check_finite=False)

    @property
    def nbytes(self) -> int:
        return int(self._factors.nbytes)

    def solve(self, right: Array) -> Array:
        if len(self._factors) == 1:
            return np.asarray(right / self._factors.reshape(right.shape) ** 2)
        solution = linalg.cho_solve_banded((self._factors, True), right.ravel(), check_finite=False)
        return np.asarray(solution).reshape(right.shape)


class ModeByMode:
    """Neglects the coupling between modes. It is exact if they are orthogonal at every level that the field has."""

    def __init__(self, equations: NormalEquations) -> None:
        modal, banded = _modal_axes(equations.axes), banded_axis(equations.axes)

        def across(derivatives: list[tuple[Derivative, Derivative]]) -> Array:
            diagonals = (axis.diagonal(*pair) for axis, pair in zip(modal.values(), derivatives, strict=True))
            return np.asarray(functools.reduce(np.multiply.outer, diagonals, np.ones(1))).reshape(-1, 1, 1)

        self._order = [*(1 + axis for axis in modal), *([] if banded is None else [1 + banded]), 0]
        self._factors: BandedFactors | None = BandedFactors(equations, across)
        self.nbytes = self._factors.nbytes
        #: Without a band each mode's matrix is small, and its inverse is far quicker to apply than its factors. This
        #: holds the inverse's lower triangle.
        self._inverse: dict[tuple[int, int], Array] = {}
        if banded is None:
            for column in range(equations.shape[0]):
                unit = np.zeros(equations.shape)
                unit[column] = 1
                rows = enumerate(self(unit)[column:], column)
                self._inverse |= {(row, column): entries.copy() for row, entries in rows if entries.any()}
            self._factors = None

    def __call__(self, residual: Array) -> Array:
        if self._factors:
            solved = self._factors.solve(residual.transpose(self._order))
            return np.ascontiguousarray(solved.transpose(np.argsort(self._order)))
        guess = np.zeros_like(residual)
        for slab, ((row, column), entries) in itertools.product(slabs(residual.shape[1:]), self._inverse.items()):
            for target, source in {(row, column), (column, row)}:
                guess[target, slab] += entries[slab] * residual[source, slab]
        return guess


class SmoothFields:
    """Solves exactly among the polynomials of low degree, or along a period among the longest waves.

    These hold the fields for which `ModeByMode` is worst, such as a thin plate's bending, whose large terms cancel.
    """

    def __init__(self, equations: NormalEquations, lengths: Array) -> None:
        """`lengths` are the side lengths of the box."""
        self._equations, self._modal = equations, _modal_axes(equations.axes)
        counts = smooth_counts(equations.axes, len(equations.levels), lengths)
        self._counts = dict(zip(self._modal, counts, strict=True))

        @functools.cache
        def along_axis(axis: int, left: Derivative, right: Derivative) -> Array:
            basis = self._modal[axis]
            first, second = (
                TensorMap([basis.derivative(*one), None])(basis.smooth_functions(one[0], self._counts[axis]))
                for one in (left, right)
            )
            return np.asarray(first.T @ TensorMap([basis.gram(left[0] - left[1], right[0] - right[1]), None])(second))

        def across(derivatives: list[tuple[Derivative, Derivative]]) -> Array:
            matrices = (along_axis(axis, *pair) for axis, pair in zip(self._modal, derivatives, strict=True))
            return functools.reduce(np.kron, matrices)[None]

        self._factors = BandedFactors(equations, across)
        self.nbytes = self._factors.nbytes
        self._functions = [
            {axis: basis.smooth_functions(levels[axis], self._counts[axis]) for axis, basis in self._modal.items()}
            for levels in equations.levels
        ]

    def add(self, residual: Array, amplitudes: Array) -> None:
        """Adds the smooth solution for this residual to `amplitudes`."""
        moments = []
        for column, functions in zip(residual, self._functions, strict=True):
            for axis, matrix in functions.items():
                column = multiply_axis(matrix.T, column, axis)
            moments.append(column)
        banded = banded_axis(self._equations.axes)
        place = 0 if banded is None else 1 + banded
        solution = np.moveaxis(self._factors.solve(np.moveaxis(np.array(moments), place, 0)), 0, place)
        for target, column, functions in zip(amplitudes, solution, self._functions, strict=True):
            for axis, matrix in reversed(functions.items()):
                column = multiply_axis(matrix, column, axis)
            target += column


def banded_axis(axes: Sequence[AxisBasis]) -> int | None:
    return next((index for index, axis in enumerate(axes) if isinstance(axis, BSplines)), None)


def smooth_counts(axes: Sequence[AxisBasis], columns: int, lengths: Array) -> Shape:
    """The number of smooth functions along each axis that has modes.

    They resolve about the same length along every axis, and are as many as the limits on the matrix's size allow.
    """
    modal = _modal_axes(axes)
    entries = _ENTRIES_PER_AMPLITUDE * columns * math.prod(axis.size for axis in modal.values())
    most = min(math.sqrt(entries / band_blocks(axes)), _MOST_SMOOTH) / columns
    # Polynomials of higher degree than about 3 √cells oscillate near the ends faster than the splines can.
    limits = {index: min(axis.size, int(3 * math.sqrt(axis.cells)) + axis.top) for index, axis in modal.items()}
    counts = {index: min(_FEWEST_POLYNOMIALS + axis.top - 1, limits[index]) for index, axis in modal.items()}

    def can_grow(index: int) -> bool:
        count = counts[index]
        return count < limits[index] and math.prod(counts.values()) * (count + 1) / count <= most

    while growing := list(filter(can_grow, counts)):
        coarsest = max(growing, key=lambda index: lengths[index] / (counts[index] - _FEWEST_POLYNOMIALS + 1))
        counts[coarsest] += 1
    return tuple(counts.values())


def preconditioner_entries(axes: Sequence[AxisBasis], columns: int, lengths: Array) -> int:
    """How many numbers the two preconditioners store, counting both the assembled matrices and their factors."""
    banded, modes = banded_axis(axes), math.prod(axis.size for axis in _modal_axes(axes).values())
    places = 2 if banded is None else axes[banded].size + 2 * min(axes[banded].size, MODEL_CELLS)
    return places * band_blocks(axes) * columns**2 * (modes + math.prod(smooth_counts(axes, columns, lengths)) ** 2)


def band_blocks(axes: Sequence[AxisBasis]) -> int:
    """The band's width: how many places along the banded axis each is coupled to, counting itself and later ones."""
    banded = banded_axis(axes)
    return 1 if banded is None else axes[banded].field_degree + axes[banded].top + 1


def _modal_axes(axes: Sequence[AxisBasis]) -> dict[int, Modes]:
    return {index: axis for index, axis in enumerate(axes) if isinstance(axis, Modes)}
