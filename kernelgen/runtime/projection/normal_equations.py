"""The normal equations of min ‖A(D) W − u‖ over the box, for the amplitudes of the potential W. u is a given field."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.projection.axis_bases import AxisBasis, Derivative
from kernelgen.runtime.projection.axis_maps import TensorMap


class Term(NamedTuple):
    """One term of A: it adds weight · D^orders W[column] to the field's component `row`. Lengths are in cells."""

    row: int
    column: int
    orders: Orders
    weight: float


class Summand(NamedTuple):
    """The part of the field's component `row` that lies in one spline space, given by its level along each axis."""

    row: int
    levels: Orders


class Product(NamedTuple):
    """A term of the normal matrix, which couples the potential's columns `left` and `right`.

    It is the weight times, for each axis, the integral of the product of two derivatives of the basis functions.
    """

    left: int
    right: int
    weight: float
    derivatives: list[tuple[Derivative, Derivative]]


def column_levels(terms: Sequence[Term]) -> list[Orders]:
    """The level of each column along each axis, which is the highest order of its derivatives along that axis.

    So no term of the field has a degree below that of level 0.
    """
    columns = range(1 + max(term.column for term in terms))
    return [tuple(np.max([one.orders for one in terms if one.column == n], axis=0).tolist()) for n in columns]


def summand_of(term: Term, levels: Sequence[Orders]) -> Summand:
    return Summand(term.row, tuple(a - b for a, b in zip(levels[term.column], term.orders, strict=True)))


class NormalEquations:
    """The matrix is applied as Aᵀ G A, with the Gram matrices G of the field's functions, and is never formed."""

    def __init__(self, terms: Sequence[Term], axes: Sequence[AxisBasis]) -> None:
        self.terms, self.axes, self.levels = terms, axes, column_levels(terms)
        self.shape = (len(self.levels), *(axis.size for axis in axes))
        self._forward: dict[Summand, list[tuple[int, TensorMap]]] = defaultdict(list)
        self._transposed: dict[Summand, list[tuple[int, TensorMap]]] = defaultdict(list)
        for term in terms:
            steps = list(zip(axes, self.levels[term.column], term.orders, strict=True))
            for maps, transposed in ((self._forward, False), (self._transposed, True)):
                derivatives = [axis.derivative(level, order, transposed) for axis, level, order in steps]
                maps[summand_of(term, self.levels)].append((term.column, TensorMap(derivatives, term.weight)))
        #: The summands of each row.
        self.rows = [list(row) for _, row in itertools.groupby(sorted(self._forward), lambda one: one.row)]
        self._grams = {left: [self._gram(left, right) for right in row] for row in self.rows for left in row}

    def _gram(self, left: Summand, right: Summand) -> TensorMap:
        return TensorMap([axis.gram(a, b) for axis, a, b in zip(self.axes, left.levels, right.levels, strict=True)])

    def right_side(self, moments: Iterable[tuple[Summand, Array]]) -> Array:
        """Applies Aᵀ to a field's moments. To save memory, each array is released before the next is computed."""
        result = np.zeros(self.shape)
        for summand, array in moments:
            for column, one in self._transposed[summand]:
                one.add_to(result[column], array)
            del array
        return result

    def __call__(self, amplitudes: Array) -> Array:
        def moments(row: list[Summand]) -> Iterator[tuple[Summand, Array]]:
            field = [_sum_of_images((one, amplitudes[column]) for column, one in self._forward[n]) for n in row]
            return ((left, _sum_of_images(zip(self._grams[left], field, strict=True))) for left in row)

        return self.right_side(itertools.chain.from_iterable(map(moments, self.rows)))

    def couples_modes(self, axes: Iterable[int]) -> bool:
        """Whether any Gram matrix along these axes is other than the identity."""
        coupled = {axis for grams in self._grams.values() for gram in grams for axis, _ in gram.matrices}
        return not coupled.isdisjoint(axes)

    def squared_terms(self) -> list[Array]:
        """Arrays that broadcast together, and whose sum is the trace of AᵀA at each mode."""
        squares = sorted((one.factor**2 for maps in self._forward.values() for _, one in maps), key=np.shape)
        return [np.asarray(sum(alike)) for _, alike in itertools.groupby(squares, np.shape)]

    def products(self) -> Iterator[Product]:
        for left, right in itertools.product(self.terms, repeat=2):
            if left.row == right.row:
                derivatives = (zip(self.levels[one.column], one.orders, strict=True) for one in (left, right))
                yield Product(left.column, right.column, left.weight * right.weight, [*zip(*derivatives, strict=True)])

    def weakest_terms(self) -> Array:
        """For each column, the squared size of its smallest term, for a unit potential on the scale of the box."""
        weakest = np.full(len(self.levels), np.inf)
        for _, column, orders, weight in self.terms:
            size = weight / math.prod(float(axis.cells) ** n for axis, n in zip(self.axes, orders, strict=True))
            weakest[column] = min(weakest[column], size**2)
        return weakest


def _sum_of_images(pairs: Iterable[tuple[TensorMap, Array]]) -> Array:
    """Σ map(array). No array is changed, but the result may be one of them."""
    (first, array), *others = sorted(pairs, key=lambda pair: not pair[0].matrices)
    total = first(array)
    if others and total is array:
        total = total.copy()
    for one, array in others:
        one.add_to(total, array)
    return total
