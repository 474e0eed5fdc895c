"""A tensor B-spline through the sum's potential. The field is A(D) applied to it, so it obeys the constraints."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape, along, block_index, map_axis
from kernelgen.runtime.fields.evaluator import Field, Quantity
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.numerics import bspline, threads

#: From this many points on, the compiled evaluator is worth loading.
MANY_POINTS = 30_000
_NUMBERS_IN_A_BLOCK = 1 << 18


def spline_degree(kernel: Kernel, part: Part) -> int:
    """The lowest odd degree with order 5, the kernel's order less one, and every derivative that is promised."""
    derivatives = max(2, kernel.parts[0].constraints.degree, kernel.smoothness)
    return (part.from_potential.degree + max(4, 2 * kernel.k - 2, derivatives + 1)) | 1


@dataclass(frozen=True)
class Plan:
    """Quantities as mixing[output, index, component] times the derivative orders[index] of the spline, in cells."""

    orders: tuple[Orders, ...]
    mixing: Array
    #: [power, derivative · tap]: the weights of every derivative up to the highest along any axis.
    basis: Array
    #: `mixing` for all combinations of those derivatives.
    dense_mixing: Array


class Spline(Field):
    def __init__(
        self,
        kernel: Kernel,
        part: Part,
        grid: Grid,
        bounds: Array | None,
        potential: Array,
        shape: Shape,
        margin: int,
    ) -> None:
        """`potential` is the transform on a period of `shape`, and is overwritten. No bounds means periodic."""
        super().__init__(kernel, part, grid, bounds)
        self.degree, self.periodic, self.margin = spline_degree(kernel, part), bounds is None, margin
        self.cells = tuple(n if self.periodic else n - 1 + 2 * margin for n in grid.shape)
        for axis, (k, n) in enumerate(zip(fourier.wave_numbers(shape), shape, strict=True)):
            # The direction of a wave at the Nyquist frequency is unknown, so it is dropped.
            potential *= along((2 * abs(k) < n) / bspline.node_symbol(self.degree, 2 * np.pi * k / n), axis, len(shape))
        nodes = (
            (np.arange(cells + self.degree) - margin - self.degree // 2) % n
            for cells, n in zip(self.cells, shape, strict=True)
        )
        #: (*nodes, components): the B-spline coefficients.
        self.coefficients = np.ascontiguousarray(
            np.moveaxis(fourier.backward(potential, shape)[block_index(nodes)], 0, -1)
        )
        self._plans: dict[tuple[Quantity, ...], Plan] = {}
        self._axes = list(
            zip(*self.bounds.tolist(), grid.origin.tolist(), grid.spacing.tolist(), self.cells, strict=True)
        )

    def require_derivative(self, order: int) -> None:
        if order + self.part.from_potential.degree >= self.degree:
            super().require_derivative(order)

    def at(self, points: Array, quantities: tuple[Quantity, ...], trend: Array) -> tuple[Array, Array]:
        if len(points) >= MANY_POINTS:
            from kernelgen.runtime.fields import spline_compiled

            return spline_compiled.evaluate(self, self._plan(quantities), points, trend)
        return super().at(points, quantities, trend)

    def at_one(self, point: list[float], quantities: tuple[Quantity, ...], trend: Array) -> Array | None:
        """`at` for one point, in as few array operations as possible. None if it is out of bounds."""
        plan, size = self._plan(quantities), self.degree + 1
        window, fractions, affine = [], [], [1.0]
        for x, (low, high, origin, step, cells) in zip(point, self._axes, strict=True):
            if not low <= x <= high:
                return None
            affine.append(x - origin)
            position = affine[-1] / step % cells if self.periodic else affine[-1] / step + self.margin
            cell = min(int(position), cells - 1)
            window.append(slice(cell, cell + size))
            fractions.append(position - cell)
        weights = np.power.outer(fractions, _exponents(size)).dot(plan.basis).reshape(len(point), -1, size)
        block, done = self.coefficients[tuple(window)], 1
        for own in weights:
            block = own @ block.reshape(done, size, -1)
            done *= len(own)
        values: Array = plan.dense_mixing.dot(block.ravel()) + trend.dot(affine)
        return values

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        plan, size = self._plan(tuple(quantities)), self.degree + 1
        positions = (
            offsets / self.grid.spacing % self.cells if self.periodic else offsets / self.grid.spacing + self.margin
        )
        cells = np.minimum(positions.astype(int), np.array(self.cells) - 1)
        strides = self.coefficients.strides
        shape = (*self.cells, *(size,) * len(self.cells), self.coefficients.shape[-1])
        windows = as_strided(self.coefficients, shape, strides[:-1] + strides, writeable=False)

        def contract(here: slice) -> Array:
            block, done = windows[*cells[here].T], 1
            for fractions in (positions[here] - cells[here]).T:
                weights = (np.vander(fractions, size, increasing=True) @ plan.basis).reshape(len(block), 1, -1, size)
                block = weights @ block.reshape(len(block), done, size, -1)
                done *= weights.shape[2]
            return np.asarray(block.reshape(len(block), -1) @ plan.dense_mixing.T)

        blocks = threads.blocks(len(offsets), _NUMBERS_IN_A_BLOCK // math.prod(shape[len(self.cells) :]))
        return np.vstack(threads.each(contract, blocks))

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        plan = self._plan((quantity,))
        result = np.zeros((*counts, len(plan.mixing)))

        def add_derivative(index: int, slab: slice) -> None:
            values = self.coefficients
            for axis, order in enumerate(plan.orders[index]):
                nodes = np.arange(counts[axis])[slab if axis == 0 else slice(None)] + self.margin * refine
                cells = np.minimum(nodes // refine, self.cells[axis] - 1)
                matrix = bspline.sampling_matrix(
                    self.degree, order, cells, (nodes - cells * refine) / refine, values.shape[axis]
                )
                values = map_axis(matrix, values, axis)
            result[slab] += values @ plan.mixing[:, index].T

        def fill(slab: slice) -> None:
            for index in range(len(plan.orders)):
                add_derivative(index, slab)

        threads.each(fill, threads.blocks(counts[0], _NUMBERS_IN_A_BLOCK // math.prod(counts[1:])), "evaluating")
        return result

    def _plan(self, quantities: tuple[Quantity, ...]) -> Plan:
        if quantities not in self._plans:
            self._plans[quantities] = self._build_plan(quantities)
        return self._plans[quantities]

    def _build_plan(self, quantities: tuple[Quantity, ...]) -> Plan:
        operator, dimension = self.part.from_potential, len(self.cells)
        terms = [
            {(0,) * dimension: np.eye(operator.shape[1])}
            if quantity is None
            else dict(zip(operator.differentiated(quantity), operator.coefficients, strict=True))
            for quantity in quantities
        ]
        orders = tuple(sorted(set().union(*terms)))
        per_cell = np.prod(self.grid.spacing ** -np.array(orders), axis=1)
        mixing = (
            np.concatenate(
                [
                    np.stack([term.get(own, np.zeros_like(next(iter(term.values())))) for own in orders], axis=1)
                    for term in terms
                ]
            )
            * per_cell[:, None]
        )
        count = max(map(max, orders)) + 1
        dense = np.zeros((len(mixing), *(count,) * dimension, operator.shape[1]))
        for index, own in enumerate(orders):
            np.moveaxis(dense, 0, -2)[own] = mixing[:, index]
        basis = np.hstack([bspline.basis(self.degree, derivative) for derivative in range(count)])
        return Plan(orders, mixing, basis, dense.reshape(len(mixing), -1))


@functools.cache
def _exponents(size: int) -> Array:
    return np.arange(float(size))
