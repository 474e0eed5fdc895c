"""A potential that is a tensor B-spline. The field is A(D) applied to it, so it obeys the constraints."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import continuous_derivatives
from kernelgen.common.tensors import Array, Shape, map_axis
from kernelgen.errors import KernelgenError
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
    derivatives = max(
        2, kernel.parts.constrained.constraints.degree, continuous_derivatives(kernel.ell, kernel.dimension)
    )
    return (part.from_potential.degree + max(4, 2 * kernel.k - 2, derivatives + 1)) | 1


class Spline(Evaluator):
    residual_points = 256

    def __init__(
        self, kernel: Kernel, part: Part, grid: Grid, bounds: Array | None, knots: Knots, coefficients: Array
    ) -> None:
        """`coefficients` has shape (*(cells + degree), the potential's components)."""
        super().__init__(kernel, part, grid, bounds)
        self.knots = knots
        self.coefficients = np.ascontiguousarray(coefficients)
        self.periodic = all(knots.periodic)
        self._plans: dict[tuple[Quantity, ...], Plan] = {}
        self._axes = list(
            zip(
                *np.array([*self.bounds, knots.origin, knots.spacing, knots.margin]).tolist(),
                knots.cells,
                knots.periodic,
                strict=True,
            )
        )

    def require_derivative(self, order: int) -> None:
        if order + self.part.from_potential.degree >= self.knots.degree:
            super().require_derivative(order)
            raise KernelgenError(f"the spline has no derivative of order {order}", Option("method", "sum", "use {}"))

    def at(self, points: Array, quantities: tuple[Quantity, ...], trend: Array) -> tuple[Array, Array]:
        if len(points) >= MANY_POINTS:
            return self.for_many_calls(quantities, trend)(points)
        return super().at(points, quantities, trend)

    def for_many_calls(self, quantities: tuple[Quantity, ...], trend: Array) -> Callable[[Array], tuple[Array, Array]]:
        from kernelgen.runtime.fields import spline_compiled
        from kernelgen.runtime.numerics import jit

        if not jit.available():
            return functools.partial(super().at, quantities=quantities, trend=trend)
        return spline_compiled.evaluator(self.knots, self.bounds, self.coefficients, self._plan(quantities), trend)

    def at_one(self, point: list[float], quantities: tuple[Quantity, ...], trend: Array) -> Array | None:
        """`at` for one point, in as few array operations as possible. None if it is out of bounds."""
        plan, size = self._plan(quantities), self.knots.degree + 1
        window, fractions, affine = [], [], [1.0]
        for x, (low, high, origin, step, margin, cells, periodic) in zip(point, self._axes, strict=True):
            if not low <= x <= high:
                return None
            affine.append(x - origin)
            position = (affine[-1] / step + margin) % cells if periodic else affine[-1] / step + margin
            cell = min(int(position), cells - 1)
            window.append(slice(cell, cell + size))
            fractions.append(position - cell)
        weights = np.power.outer(fractions, _exponents(size)).dot(plan.basis).reshape(len(point), -1, size)
        block, done = self.coefficients[tuple(window)], 1
        for axis_weights in weights:
            block = axis_weights @ block.reshape(done, size, -1)
            done *= len(axis_weights)
        values: Array = plan.dense_mixing.dot(block.ravel()) + trend.dot(affine)
        return values

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        plan = self._plan(tuple(quantities))
        size = self.knots.degree + 1
        located = [self.knots.locate(column, axis) for axis, column in enumerate(offsets.T)]
        strides = self.coefficients.strides
        shape = (*self.knots.cells, *(size,) * len(self.knots.cells), self.coefficients.shape[-1])
        windows = as_strided(self.coefficients, shape, strides[:-1] + strides, writeable=False)

        def contract(here: slice) -> Array:
            block = windows[*(cells[here] for cells, _ in located)]
            done = 1
            for _, fractions in located:
                weights = (np.vander(fractions[here], size, increasing=True) @ plan.basis).reshape(
                    len(block), 1, -1, size
                )
                block = weights @ block.reshape(len(block), done, size, -1)
                done *= weights.shape[2]
            return np.asarray(block.reshape(len(block), -1) @ plan.dense_mixing.T)

        blocks = threads.blocks(len(offsets), _NUMBERS_IN_A_BLOCK // math.prod(shape[len(self.knots.cells) :]))
        return np.vstack(threads.each(contract, blocks))

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        steps = self.grid.spacing / refine
        return self.on_axes([step * np.arange(count) for step, count in zip(steps, counts, strict=True)], quantity)

    def on_axes(self, offsets: Sequence[Array], quantity: Quantity) -> Array:
        plan = self._plan((quantity,))
        counts = tuple(map(len, offsets))
        result = np.empty((*counts, len(plan.mixing)))

        @functools.cache
        def matrix(axis: int, order: int) -> Any:
            located = self.knots.locate(offsets[axis], axis)
            sampling = bspline.sampling_matrix(self.knots.degree, order, *located, self.coefficients.shape[axis])
            return bspline.bands(sampling) if axis else sampling

        def fill(slab: slice) -> None:
            @functools.cache
            def derivative(orders: Orders) -> Array:
                """Along the leading axes, with the components first."""
                axis = len(orders) - 1
                if axis:
                    return bspline.banded_product(matrix(axis, orders[-1]), derivative(orders[:-1]), axis + 1)
                return np.ascontiguousarray(
                    np.moveaxis(map_axis(matrix(0, orders[0])[slab], self.coefficients, 0), -1, 0)
                )

            mixed = sum(
                np.tensordot(plan.mixing[:, index], derivative(orders), 1) for index, orders in enumerate(plan.orders)
            )
            result[slab] = np.moveaxis(np.asarray(mixed), 0, -1)
            derivative.cache_clear()

        size = max(math.prod(counts[1:]), math.prod(self.coefficients.shape[1:-1]))
        threads.each(fill, threads.blocks(counts[0], _NUMBERS_IN_A_BLOCK // 4 // size), "evaluating")
        return result

    def _plan(self, quantities: tuple[Quantity, ...]) -> Plan:
        if quantities not in self._plans:
            self._plans[quantities] = build_plan(self.part.from_potential, self.knots, quantities)
        return self._plans[quantities]


@functools.cache
def _exponents(size: int) -> Array:
    return np.arange(float(size))
