"""A potential that is a tensor B-spline. The field is A(D) applied to it, so it obeys the constraints."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from kernelgen.common.tensors import Array, Shape, map_axis
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.spline_plan import Knots, Plan, build_plan
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.numerics import bspline, threads

#: From this many points on, the compiled evaluator is worth loading.
MANY_POINTS = 30_000
_NUMBERS_IN_A_BLOCK = 1 << 18


def spline_degree(kernel: Kernel, part: Part) -> int:
    """The lowest odd degree with order 5, the kernel's order less one, and every derivative that is promised."""
    derivatives = max(2, kernel.parts.constrained.constraints.degree, kernel.smoothness)
    return (part.from_potential.degree + max(4, 2 * kernel.k - 2, derivatives + 1)) | 1


class Spline(Evaluator):
    residual_points = 256

    def __init__(
        self, kernel: Kernel, part: Part, grid: Grid, bounds: Array | None, knots: Knots, coefficients: Array
    ) -> None:
        """`coefficients` has shape (*(cells + degree), the potential's components)."""
        super().__init__(kernel, part, grid, bounds)
        self.knots, self.coefficients = knots, np.ascontiguousarray(coefficients)
        self.periodic = knots.periodic
        self._plans: dict[tuple[Quantity, ...], Plan] = {}
        self._axes = list(
            zip(*self.bounds.tolist(), grid.origin.tolist(), grid.spacing.tolist(), self.knots.cells, strict=True)
        )

    def require_derivative(self, order: int) -> None:
        if order + self.part.from_potential.degree >= self.knots.degree:
            super().require_derivative(order)

    def at(self, points: Array, quantities: tuple[Quantity, ...], trend: Array) -> tuple[Array, Array]:
        if len(points) >= MANY_POINTS:
            from kernelgen.runtime.fields import spline_compiled

            if spline_compiled.available():
                return spline_compiled.evaluate(
                    self.knots, self.bounds, self.coefficients, self._plan(quantities), points, trend
                )
        return super().at(points, quantities, trend)

    def at_one(self, point: list[float], quantities: tuple[Quantity, ...], trend: Array) -> Array | None:
        """`at` for one point, in as few array operations as possible. None if it is out of bounds."""
        plan, size = self._plan(quantities), self.knots.degree + 1
        window, fractions, affine = [], [], [1.0]
        for x, (low, high, origin, step, cells) in zip(point, self._axes, strict=True):
            if not low <= x <= high:
                return None
            affine.append(x - origin)
            position = affine[-1] / step % cells if self.knots.periodic else affine[-1] / step + self.knots.margin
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
        plan, size = self._plan(tuple(quantities)), self.knots.degree + 1
        positions = (
            offsets / self.grid.spacing % self.knots.cells
            if self.knots.periodic
            else offsets / self.grid.spacing + self.knots.margin
        )
        cells = np.minimum(positions.astype(int), np.array(self.knots.cells) - 1)
        strides = self.coefficients.strides
        shape = (*self.knots.cells, *(size,) * len(self.knots.cells), self.coefficients.shape[-1])
        windows = as_strided(self.coefficients, shape, strides[:-1] + strides, writeable=False)

        def contract(here: slice) -> Array:
            block, done = windows[*cells[here].T], 1
            for fractions in (positions[here] - cells[here]).T:
                weights = (np.vander(fractions, size, increasing=True) @ plan.basis).reshape(len(block), 1, -1, size)
                block = weights @ block.reshape(len(block), done, size, -1)
                done *= weights.shape[2]
            return np.asarray(block.reshape(len(block), -1) @ plan.dense_mixing.T)

        blocks = threads.blocks(len(offsets), _NUMBERS_IN_A_BLOCK // math.prod(shape[len(self.knots.cells) :]))
        return np.vstack(threads.each(contract, blocks))

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        plan = self._plan((quantity,))
        result = np.zeros((*counts, len(plan.mixing)))

        def add_derivative(index: int, slab: slice) -> None:
            values = self.coefficients
            for axis, order in enumerate(plan.orders[index]):
                nodes = np.arange(counts[axis])[slab if axis == 0 else slice(None)] + self.knots.margin * refine
                cells = np.minimum(nodes // refine, self.knots.cells[axis] - 1)
                matrix = bspline.sampling_matrix(
                    self.knots.degree, order, cells, (nodes - cells * refine) / refine, values.shape[axis]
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
            self._plans[quantities] = build_plan(self.part.from_potential, self.knots, quantities)
        return self._plans[quantities]


@functools.cache
def _exponents(size: int) -> Array:
    return np.arange(float(size))
