"""A spline's knots, and the matrices that combine its derivatives into the quantities that are asked for."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.fields.evaluator import Quantity
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import bspline


@dataclass(frozen=True)
class Knots:
    """Evenly spaced knots along each axis. The first lies `margin` cells below `origin`."""

    #: The degree of the splines. A component of a potential may have a lower degree along some axes.
    degree: int
    origin: Array
    spacing: Array
    cells: Shape
    periodic: tuple[bool, ...]
    margin: Array

    @property
    def sizes(self) -> Shape:
        """The number of coefficients along each axis."""
        return tuple(cells + self.degree for cells in self.cells)

    def along(self, axes: slice) -> "Knots":
        return Knots(
            self.degree, self.origin[axes], self.spacing[axes], self.cells[axes], self.periodic[axes], self.margin[axes]
        )

    def per_cell(self, orders: Sequence[Orders]) -> Array:
        """For each derivative, the factor Π spacing^(−order) that converts it from cells to the coordinates' units."""
        return np.asarray(np.prod(self.spacing ** -np.array(orders), axis=1))

    def locate_points(self, points: Array) -> tuple[Array, list[Array]]:
        """(the flat index of each point's first coefficient, for each axis the points' positions in their cells)."""
        cells, fractions = zip(
            *(self.locate(x - self.origin[axis], axis) for axis, x in enumerate(points.T)), strict=True
        )
        return np.asarray(np.ravel_multi_index(cells, self.sizes)), list(fractions)

    def locate(self, offsets: Array, axis: int) -> tuple[Array, Array]:
        """(the cell of each offset from the origin along one axis, its position in that cell from 0 to 1)."""
        positions = offsets / self.spacing[axis] + self.margin[axis]
        if self.periodic[axis]:
            positions %= self.cells[axis]
        cells = np.clip(positions.astype(int), 0, self.cells[axis] - 1)
        return cells, positions - cells


@dataclass(frozen=True)
class Column:
    """What the potential's component `index` adds to each output: Σₖ mixing[output, k] · its derivative orders[k].

    The derivatives are taken with respect to positions in cells.
    """

    index: int
    degrees: Orders
    orders: tuple[Orders, ...]
    mixing: Array


@dataclass(frozen=True)
class Plan:
    """The quantities that are asked for, as linear combinations of derivatives of the potential's components."""

    columns: tuple[Column, ...]
    outputs: int
    #: These two are for a single point, where few large array operations beat many small ones. `basis` holds the
    #: B-splines' polynomials and all their derivatives up to the highest, indexed [axis, power, component · derivative
    #: · B-spline]. `dense_mixing` combines all their tensor products into the outputs.
    basis: Array
    dense_mixing: Array

    @property
    def mixing(self) -> Array:
        """The columns' mixing matrices side by side, (outputs, the derivatives of all columns)."""
        return np.hstack([column.mixing for column in self.columns])


def build_plan(operator: Operator, knots: Knots, degrees: Array, quantities: tuple[Quantity, ...]) -> Plan:
    """`degrees` (components, d) are the degrees of the potential on which `operator` acts."""
    dimension, size = len(knots.cells), knots.degree + 1
    terms = [
        {(0,) * dimension: np.eye(operator.shape[1])}
        if quantity is None
        else dict(zip(operator.differentiated(quantity), operator.coefficients, strict=True))
        for quantity in quantities
    ]
    orders = tuple(sorted(set().union(*terms)))
    blocks = []
    for term in terms:
        zero = np.zeros_like(next(iter(term.values())))
        blocks.append(np.stack([term.get(derivative, zero) for derivative in orders], axis=1))
    mixing = np.concatenate(blocks) * knots.per_cell(orders)[:, None]
    count = max(map(max, orders)) + 1
    dense = np.zeros((len(mixing), len(degrees), *(count,) * dimension))
    for index, taken_orders in enumerate(orders):
        np.moveaxis(dense, (0, 1), (-2, -1))[taken_orders] = mixing[:, index]
    basis = np.zeros((dimension, size, len(degrees), count, size))
    columns = []
    for index, along_axes in enumerate(degrees.tolist()):
        for (axis, degree), derivative in itertools.product(enumerate(along_axes), range(count)):
            basis[axis, : degree + 1, index, derivative, : degree + 1] = bspline.basis(degree, derivative)
        used = np.flatnonzero(mixing[..., index].any(axis=0))
        if len(used):
            columns.append(Column(index, tuple(along_axes), tuple(orders[n] for n in used), mixing[:, used, index]))
    return Plan(tuple(columns), len(mixing), basis.reshape(dimension, size, -1), dense.reshape(len(mixing), -1))
