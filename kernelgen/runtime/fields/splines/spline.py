"""A field u = A(D) W whose potential W is a tensor B-spline. It obeys the constraints for any coefficients."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import continuous_derivatives
from kernelgen.common.tensors import Array, map_axis
from kernelgen.errors import KernelgenError
from kernelgen.runtime.c_code.program import Program
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity, Setting
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.splines.c_code import spline_function, spline_tables
from kernelgen.runtime.fields.splines.plan import Column, Knots, Plan, build_plan
from kernelgen.runtime.fields.splines.stored import read_components, read_knots
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.numerics import bspline, threads
from kernelgen.runtime.storage import kernel_records
from kernelgen.runtime.storage.archive import Record
from kernelgen.runtime.storage.records import Reader, Writer

#: From this many points on, the compiled evaluator is worth loading.
MANY_POINTS = 30_000
_NUMBERS_IN_A_BLOCK = 1 << 18


def spline_degree(kernel: Kernel, part: Part) -> int:
    """The lowest odd degree of the potential that makes the field accurate and smooth enough.

    The field must have an order of accuracy of at least 5 and at least 2k − 1. It must have two continuous derivatives,
    those that the constraints take, and those that the kernel has.
    """
    derivatives = max(
        2, kernel.parts.constrained.constraints.degree, continuous_derivatives(kernel.ell, kernel.dimension)
    )
    return (part.from_potential.degree + max(4, 2 * kernel.k - 2, derivatives + 1)) | 1


class Spline(Evaluator):
    kind = "spline"
    residual_points = 256

    def __init__(
        self,
        kernel: Kernel,
        part: Part,
        grid: Grid,
        bounds: Array | None,
        knots: Knots,
        components: Iterable[Array] | None,
    ) -> None:
        """`components` are the coefficients of each component of the potential.

        An axis has cells + degree of them, so their shape sets that component's degrees. With None, all components have
        the knots' degree, and the caller writes them into `coefficients`, which saves a copy.
        """
        super().__init__(kernel, part, grid, bounds)
        self.knots = knots
        #: The degree of each component along each axis, (components, d).
        self.degrees = np.full((part.from_potential.shape[1], len(knots.cells)), knots.degree)
        #: The flat `coefficients`, padded with zeros because compiled code reads whole SIMD vectors.
        self.table = np.zeros(len(self.degrees) * math.prod(knots.sizes) + bspline.WIDEST_VECTOR)
        if components is not None:
            self._store(iter(components))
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

    def _store(self, components: Iterator[Array]) -> None:
        for degrees, stored in zip(self.degrees, self.coefficients, strict=True):
            given = next(components)
            degrees[:] = np.subtract(given.shape, self.knots.cells)
            stored[tuple(map(slice, given.shape))] = given
            del given  # frees the memory before a generator computes the next component

    @property
    def coefficients(self) -> Array:
        """The coefficients (components, *knots.sizes). Along an axis of lower degree, a component ends in zeros."""
        return self.table[: -bspline.WIDEST_VECTOR].reshape(len(self.degrees), *self.knots.sizes)

    @property
    def components(self) -> list[Array]:
        """Each component's coefficients without those zeros, as the constructor takes them."""
        sizes = self.degrees + self.knots.cells
        return [one[tuple(map(slice, shape))] for one, shape in zip(self.coefficients, sizes, strict=True)]

    def of_potential(self) -> Evaluator:
        other = super().of_potential()
        assert isinstance(other, Spline)
        other._plans = {}
        return other

    def require_derivative(self, order: int) -> None:
        if order + self.part.from_potential.degree >= self.knots.degree:
            super().require_derivative(order)
            raise KernelgenError(f"the spline has no derivative of order {order}", Option("method", "sum", "use {}"))

    def at(self, points: Array, quantities: tuple[Quantity, ...], trend: Array) -> tuple[Array, Array]:
        if len(points) >= MANY_POINTS:
            return self.for_many_calls(quantities, trend)(points)
        return super().at(points, quantities, trend)

    def for_many_calls(self, quantities: tuple[Quantity, ...], trend: Array) -> Callable[[Array], tuple[Array, Array]]:
        from kernelgen.runtime.fields.splines import compiled
        from kernelgen.runtime.numerics import jit

        if not jit.available() or not self._plan(quantities).columns:
            return functools.partial(super().at, quantities=quantities, trend=trend)
        return compiled.evaluator(self.knots, self.bounds, self.table, self._plan(quantities), trend)

    def at_one(self, point: list[float], quantities: tuple[Quantity, ...], trend: Array) -> Array | None:
        """`at` for one point, in as few array operations as possible. None if it is out of bounds."""
        plan, size = self._plan(quantities), self.knots.degree + 1
        if not plan.columns:
            return None
        window, fractions, affine = [slice(None)], [], [1.0]
        for x, (low, high, origin, step, margin, cells, periodic) in zip(point, self._axes, strict=True):
            if not low <= x <= high:
                return None
            affine.append(x - origin)
            position = (affine[-1] / step + margin) % cells if periodic else affine[-1] / step + margin
            cell = min(int(position), cells - 1)
            window.append(slice(cell, cell + size))
            fractions.append(position - cell)
        powers = np.power.outer(fractions, _exponents(size))
        block, count, combinations = self.coefficients[tuple(window)], len(self.degrees), 1
        for weights in (powers[:, None] @ plan.basis).reshape(len(point), count, 1, -1, size):
            block = weights @ block.reshape(count, combinations, size, -1)
            combinations *= weights.shape[2]
        values: Array = plan.dense_mixing.dot(block.ravel()) + trend.dot(affine)
        return values

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        plan = self._plan(tuple(quantities))
        located = [self.knots.locate(column, axis) for axis, column in enumerate(offsets.T)]
        values = np.zeros((len(offsets), plan.outputs))

        def fill(here: slice) -> None:
            @functools.cache
            def weights(axis: int, degree: int, order: int) -> Array:
                return bspline.weights(degree, order, located[axis][1][here])[:, None]

            for column in plan.columns:
                windows = sliding_window_view(self.coefficients[column.index], np.add(column.degrees, 1))
                sums: dict[Orders, Array] = {(): windows[*(cells[here] for cells, _ in located)]}
                for axis, degree in enumerate(column.degrees):
                    sums = {
                        start: weights(axis, degree, start[-1])
                        @ sums[start[:-1]].reshape(here.stop - here.start, degree + 1, -1)
                        for start in {orders[: axis + 1] for orders in column.orders}
                    }
                values[here] += np.hstack([sums[orders][:, 0] for orders in column.orders]) @ column.mixing.T

        threads.each(fill, threads.blocks(len(offsets), _NUMBERS_IN_A_BLOCK // (self.knots.degree + 1) ** len(located)))
        return values

    def on_axes(self, offsets: Sequence[Array], quantity: Quantity) -> Array:
        plan = self._plan((quantity,))
        counts = tuple(map(len, offsets))
        result = np.zeros((*counts, plan.outputs))
        located = [self.knots.locate(places, axis) for axis, places in enumerate(offsets)]

        @functools.cache
        def matrix(axis: int, degree: int, order: int) -> Any:
            sampling = bspline.sampling_matrix(degree, order, *located[axis], self.knots.sizes[axis])
            return bspline.bands(sampling) if axis else sampling

        def derivatives(column: Column, slab: slice) -> list[Array]:
            """Sums one axis at a time. Derivatives with the same leading orders share their first sums."""
            sums: dict[Orders, Array] = {(): self.coefficients[column.index]}
            for axis, degree in enumerate(column.degrees):
                sums = {
                    start: bspline.banded_product(matrix(axis, degree, start[-1]), sums[start[:-1]], axis)
                    if axis
                    else map_axis(matrix(0, degree, start[0])[slab], sums[()], 0)
                    for start in {orders[: axis + 1] for orders in column.orders}
                }
            return [sums[orders].ravel() for orders in column.orders]

        def fill(slab: slice) -> None:
            terms = np.array([one for column in plan.columns for one in derivatives(column, slab)])
            np.matmul(terms.T, plan.mixing.T, out=result[slab].reshape(-1, plan.outputs))

        size = max(math.prod(counts[1:]), math.prod(self.knots.sizes[1:]))
        if plan.columns:
            threads.each(fill, threads.blocks(counts[0], _NUMBERS_IN_A_BLOCK // 4 // size), "evaluating")
        return result

    def record(self, writer: Writer) -> Record:
        record = super().record(writer) | {
            "knots": vars(self.knots),
            "operator": kernel_records.operator_record(self.part.from_potential),
            "coefficients": np.moveaxis(self.coefficients, 0, -1),
        }
        if (self.degrees != self.knots.degree).any():
            record["degrees"] = self.degrees
            writer.needs(2)
        return record

    @classmethod
    def from_record(cls, record: Record, reader: Reader) -> Self:
        kernel, part, grid, bounds = Setting.from_record(record, reader)
        knots = read_knots(record["knots"], grid, bounds, kernel.time_axis)
        operator = kernel_records.read_operator(record["operator"], kernel.dimension)
        if operator.shape[0] != len(kernel.components):
            raise ValueError("a spline has too few or too many components")
        part = part if operator.equals(part.from_potential) else replace(part, from_potential=operator)
        return cls(kernel, part, grid, bounds, knots, read_components(record, knots, operator))

    def add_to_c(self, program: Program, weight: float) -> None:
        knots = self.knots
        program.periods = knots.spacing * knots.cells * knots.periodic
        if not (weight and self.coefficients.any()):
            return
        name, operator = program.new_name("spline"), program.operator or self.part.from_potential
        if id(self.table) not in program.shared_tables:
            program.shared_tables[id(self.table)] = name
            program.tables += spline_tables(name, self.table, self.degrees, operator)
        tables = {"tables": program.shared_tables[id(self.table)]}
        program.add_term(
            name,
            lambda output: spline_function(knots, self.degrees, self.grid.origin, operator, weight, output) | tables,
        )

    def _plan(self, quantities: tuple[Quantity, ...]) -> Plan:
        if quantities not in self._plans:
            self._plans[quantities] = build_plan(self.part.from_potential, self.knots, self.degrees, quantities)
        return self._plans[quantities]


@functools.cache
def _exponents(size: int) -> Array:
    return np.arange(float(size))
