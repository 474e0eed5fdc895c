"""The spline at many points: compiled by numba, with explicit vectors, visiting points tile by tile.

numba invalidates its disk cache by this file's date alone, so all compiled code lives here.
"""

import functools
import json
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.spline_plan import Knots, Plan
from kernelgen.runtime.numerics import jit, threads

# Coefficients of up to this size stay in cache, and sorting would cost more than it saves.
_CACHED_BYTES = 4 << 20
_POINTS_IN_A_BLOCK = 1 << 19
_MOST_TILES = 4096
# The rows of `geometry`, which has a column for each axis.
_LOW, _HIGH, _ORIGIN, _INVERSE_STEP, _MARGIN, _CELLS = range(6)


def available() -> bool:
    """False under NUMBA_DISABLE_JIT, where the vector code cannot run."""
    return not numba.config.DISABLE_JIT


def evaluate(
    knots: Knots, bounds: Array, coefficients: Array, plan: Plan, points: Array, trend: Array
) -> tuple[Array, Array]:
    """As `Evaluator.at`."""
    cells = np.array(knots.cells)
    sort = coefficients.nbytes > _CACHED_BYTES
    layout = json.dumps([knots.degree, coefficients.shape[-1], plan.orders, plan.basis.tolist()])
    function = _compiled(layout, len(cells), len(trend), knots.periodic, sort)
    shift = 2
    while np.prod((cells >> shift) + 1) > _MOST_TILES:
        shift += 1
    geometry = np.array([*bounds, knots.origin, 1 / knots.spacing, np.full(len(cells), knots.margin), cells])
    strides = np.array(coefficients.strides[:-1]) // coefficients.itemsize
    mixing = np.hstack([plan.mixing.reshape(len(trend), -1), trend])
    points = np.ascontiguousarray(points)
    values, outside = np.empty((len(points), len(trend))), np.zeros(len(points), bool)

    def fill(block: slice) -> None:
        function(
            points[block].ravel(),
            geometry,
            shift,
            coefficients.ravel(),
            strides,
            mixing.ravel(),
            values[block].ravel(),
            outside[block],
        )

    rounds = -(-len(points) // (_POINTS_IN_A_BLOCK * threads.count()))
    threads.each(fill, threads.blocks(len(points), -(-len(points) // (rounds * threads.count()))), "evaluating")
    return values, np.flatnonzero(outside)


@functools.cache
def _compiled(layout: str, dimension: int, outputs: int, periodic: bool, sort: bool) -> Any:
    """The evaluator for one shape of problem. Its arguments are constants to the compiler."""
    _, components, orders, _ = json.loads(layout)
    derivatives = len(orders) * components
    width = derivatives + 1 + dimension

    def at_points(
        points: Any,
        geometry: Any,
        shift: Any,
        coefficients: Any,
        strides: Any,
        mixing: Any,
        values: Any,
        outside: Any,
    ) -> None:
        count = len(outside)
        tiles = np.empty(count if sort else 0, np.uint16)
        starts = np.zeros(_MOST_TILES + 2, np.int64)
        queue = np.empty(count * (dimension + 1) if sort else 0)
        if sort:  # a counting sort; each entry of the queue is a point and its index
            for point in range(count):
                tile = 0
                for axis in range(dimension):
                    x = points[np.uint64(point * dimension + axis)]
                    cell, _, _ = _locate(x, geometry, axis, periodic)
                    tile = tile * ((int(geometry[_CELLS, axis]) >> shift) + 1) + (cell >> shift)
                tiles[point] = tile
                starts[np.uint64(tile + 1)] += 1
            starts = np.cumsum(starts)
            for point in range(count):
                slot = starts[tiles[point]] * (dimension + 1)
                starts[tiles[point]] += 1
                for axis in range(dimension):
                    queue[np.uint64(slot + axis)] = points[np.uint64(point * dimension + axis)]
                queue[np.uint64(slot + dimension)] = point
        fractions, terms = np.empty(dimension), np.ones(width)
        for turn in range(count):
            point = int(queue[np.uint64(turn * (dimension + 1) + dimension)]) if sort else turn
            start = 0
            for axis in range(dimension):
                x = (
                    queue[np.uint64(turn * (dimension + 1) + axis)]
                    if sort
                    else points[np.uint64(turn * dimension + axis)]
                )
                cell, fractions[axis], inside = _locate(x, geometry, axis, periodic)
                if not inside:
                    outside[point] = True
                start += cell * strides[axis]
                terms[derivatives + 1 + axis] = x - geometry[_ORIGIN, axis]
            _contract(layout, coefficients, start, strides, fractions, terms)
            for output in range(outputs):
                total = 0.0
                for term in range(width):
                    total += mixing[output * width + term] * terms[term]
                values[np.uint64(point * outputs + output)] = total

    vector, given = types.float64[::1], types.Array(types.float64, 1, "C", readonly=True)
    signature = types.void(
        given, types.float64[:, ::1], types.int64, given, types.int64[::1], vector, vector, types.boolean[::1]
    )
    return jit.compile_cached(at_points, signature, key=(layout, dimension, outputs, periodic, sort))


@jit.inline
def _locate(x: float, geometry: Any, axis: int, periodic: bool) -> tuple[int, float, bool]:
    """(cell, fraction, inside)."""
    inside = (x >= geometry[_LOW, axis]) & (x <= geometry[_HIGH, axis])
    position = (
        (x - geometry[_ORIGIN, axis]) * geometry[_INVERSE_STEP, axis] + geometry[_MARGIN, axis] if inside else 0.0
    )
    if periodic:
        position -= np.floor(position / geometry[_CELLS, axis]) * geometry[_CELLS, axis]
    cell = int(min(max(position, 0.0), geometry[_CELLS, axis] - 1))
    return cell, position - cell, inside


def _contraction(
    _context: Any, layout: Any, coefficients: Any, start: Any, strides: Any, fractions: Any, terms: Any
) -> Any:
    """Writes the spline's derivatives to `terms`. A row along the last axis is one vector, components and all."""
    if not isinstance(layout, types.StringLiteral):
        return None
    degree, components, orders, basis = json.loads(layout.literal_value)
    size, last = degree + 1, len(orders[0]) - 1
    polynomials = np.array(basis).reshape(size, -1, size)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = _Vectors(builder)
        data, steps, offsets, output = (
            context.make_array(signature.args[index])(context, builder, arguments[index]).data for index in (1, 3, 4, 5)
        )

        @functools.cache
        def weights(axis: int, derivative: int) -> Any:
            return code.horner(polynomials[: size - derivative, derivative], code.element(offsets, axis))

        def partial_sums(axis: int, pointer: Any) -> dict[tuple[int, ...], Any]:
            """Rows summed over the axes from `axis` to the last but one, for each wanted derivative along them."""
            if axis == last:
                return {(): code.load(pointer, size * components)}
            sums: dict[tuple[int, ...], Any] = {}
            stride = code.element(steps, axis)
            for tap in range(size):
                inner = partial_sums(axis + 1, pointer)
                for own in sorted({tuple(one[axis:last]) for one in orders}):
                    weight = code.pick(weights(axis, own[0]), [tap] * (size * components))
                    sums[own] = code.multiply_add(weight, inner[own[1:]], sums.get(own))
                pointer = builder.gep(pointer, [stride])
            return sums

        rows = partial_sums(0, builder.gep(data, [arguments[2]]))
        for index, one in enumerate(orders):
            spread = code.pick(weights(last, one[last]), [tap for tap in range(size) for _ in range(components)])
            row = code.multiply_add(spread, rows[tuple(one[:last])], None)
            for component, value in enumerate(code.fold(row, components)):
                builder.store(value, cgutils.gep_inbounds(builder, output, index * components + component))
        return context.get_dummy_value()

    return types.void(layout, coefficients, start, strides, fractions, terms), generate


_contract = intrinsic(prefer_literal=True)(_contraction)


class _Vectors:
    """LLVM vectors of any length, which LLVM splits into the registers that the machine has."""

    _FUSE = ("contract",)

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def element(self, pointer: Any, index: int) -> Any:
        return self._builder.load(cgutils.gep_inbounds(self._builder, pointer, index))

    def load(self, pointer: Any, length: int) -> Any:
        kind = ir.VectorType(ir.DoubleType(), length)
        return self._builder.load(self._builder.bitcast(pointer, kind.as_pointer()), align=8)

    def pick(self, vector: Any, lanes: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return self._builder.shuffle_vector(vector, vector, mask)

    def multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        product = self._builder.fmul(left, right, flags=self._FUSE)
        return product if addend is None else self._builder.fadd(product, addend, flags=self._FUSE)

    def horner(self, rows: Array, scalar: Any) -> Any:
        """Σ_power rows[power] · scalar^power."""
        kind = ir.VectorType(ir.DoubleType(), rows.shape[1])
        single = self._builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, ir.IntType(32)(0))
        variable, total = self.pick(single, [0] * rows.shape[1]), ir.Constant(kind, rows[-1].tolist())
        for row in rows[-2::-1]:
            total = self.multiply_add(total, variable, ir.Constant(kind, row.tolist()))
        return total

    def fold(self, vector: Any, length: int) -> list[Any]:
        """The sum of the vector's consecutive pieces of `length` lanes, as scalars."""
        half = vector.type.count // 2
        vector = self._builder.fadd(
            self.pick(vector, list(range(half))), self.pick(vector, list(range(half, 2 * half)))
        )
        lanes = [self._builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(half)]
        return [functools.reduce(self._builder.fadd, lanes[first::length]) for first in range(length)]
