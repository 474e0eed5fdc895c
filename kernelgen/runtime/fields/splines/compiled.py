"""Evaluates a spline at many points, in a loop that numba compiles with explicit SIMD vectors.

If the coefficients do not fit in the cache, the points are first sorted into tiles, and visited tile by tile.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.splines.plan import Knots, Plan
from kernelgen.runtime.numerics import jit, threads, vectors

# Coefficients of up to this size stay in cache, and sorting would cost more than it saves.
_CACHED_BYTES = 4 << 20
_POINTS_IN_A_BLOCK = 1 << 19
_MOST_TILES = 4096
# Fewer points than this are not worth starting threads.
_FEW_POINTS = 10_000
# The rows of `geometry`, which has a column for each axis.
_LOW, _HIGH, _ORIGIN, _INVERSE_STEP, _MARGIN, _CELLS, _PERIODIC = range(7)


def evaluator(
    knots: Knots, bounds: Array, table: Array, plan: Plan, trend: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """Returns a function that does what `Evaluator.at` does."""
    cells = np.array(knots.cells)
    sort = table.nbytes > _CACHED_BYTES
    layout = vectors.layout([vectors.Block(one.index, one.degrees, 1, one.orders, True) for one in plan.columns])
    function = _compiled(layout, len(cells), len(trend), any(knots.periodic), sort)
    shift = 2  # a tile is 2**shift cells wide
    while np.prod((cells >> shift) + 1) > _MOST_TILES:
        shift += 1
    geometry = np.array([*bounds, knots.origin, 1 / knots.spacing, knots.margin, cells, knots.periodic])
    strides = np.array([math.prod(knots.sizes[axis:]) for axis in range(len(cells) + 1)])
    mixing = np.hstack([plan.mixing, trend])
    fixed = geometry, shift, table, strides, mixing.ravel()

    def at(points: Array) -> tuple[Array, Array]:
        points = np.ascontiguousarray(points)
        values = np.empty((len(points), len(trend)))
        outside = np.zeros(len(points), bool)

        def fill(block: slice) -> None:
            function(points[block].ravel(), *fixed, values[block].ravel(), outside[block])

        if len(points) < _FEW_POINTS:
            fill(slice(None))
        else:
            # Every thread gets the same number of equal blocks.
            rounds = math.ceil(len(points) / (_POINTS_IN_A_BLOCK * threads.count()))
            block_size = math.ceil(len(points) / (rounds * threads.count()))
            threads.each(fill, threads.blocks(len(points), block_size), "evaluating")
        return values, np.flatnonzero(outside)

    return at


@functools.cache
def _compiled(layout: str, dimension: int, outputs: int, periodic: bool, sort: bool) -> Any:
    """The compiled loop for one shape of problem. numba treats these arguments as constants."""
    derivatives = sum(len(block.orders) for block in vectors.blocks_of(layout))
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
                start += cell * strides[axis + 1]
                terms[derivatives + 1 + axis] = x - geometry[_ORIGIN, axis]
            vectors.contract(layout, coefficients, start, strides, fractions, terms)
            for output in range(outputs):
                total = 0.0
                for term in range(width):
                    total += mixing[output * width + term] * terms[term]
                values[np.uint64(point * outputs + output)] = total

    vector = types.float64[::1]
    given = types.Array(types.float64, 1, "C", readonly=True)
    signature = types.void(
        given, types.float64[:, ::1], types.int64, given, types.int64[::1], vector, vector, types.boolean[::1]
    )
    return jit.compile_cached(at_points, signature, key=(layout, dimension, outputs, periodic, sort, vectors.VERSION))


@jit.inline
def _locate(x: float, geometry: Any, axis: int, periodic: bool) -> tuple[int, float, bool]:
    """(the cell that holds x along this axis, x's position in it from 0 to 1, whether x is within the bounds)."""
    inside = (x >= geometry[_LOW, axis]) & (x <= geometry[_HIGH, axis])
    position = (
        (x - geometry[_ORIGIN, axis]) * geometry[_INVERSE_STEP, axis] + geometry[_MARGIN, axis] if inside else 0.0
    )
    if periodic and geometry[_PERIODIC, axis]:
        position -= np.floor(position / geometry[_CELLS, axis]) * geometry[_CELLS, axis]
    cell = int(min(max(position, 0.0), geometry[_CELLS, axis] - 1))
    return cell, position - cell, inside
