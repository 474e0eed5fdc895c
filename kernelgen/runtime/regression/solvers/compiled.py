"""The sampler for many scattered points. It uses compiled, threaded loops, and stores no matrix."""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import jit, threads, vectors
from kernelgen.runtime.regression.solvers.spaces import Space

# The loops take the fields of a batch in groups, with up to this many numbers for each spline coefficient.
_WIDTH = 8


class CompiledSampler:
    def __init__(self, space: Space, operator: Operator, points: Array) -> None:
        self._space, self._operator, knots = space, operator, space.knots
        self._starts, fractions = knots.locate_points(points)
        self._fractions = np.stack(fractions, axis=1).ravel()
        self._strides = np.array([math.prod(knots.sizes[axis:]) for axis in range(len(fractions))])
        self._mixing = (operator.coefficients * knots.per_cell(operator.orders)[:, None, None]).ravel()

    @property
    def _parts(self) -> list[slice]:
        return threads.blocks(len(self._starts), -(-len(self._starts) // threads.count()))

    def sample(self, amplitudes: Array) -> Array:
        values = np.empty((len(amplitudes), self._operator.shape[0], len(self._starts)))
        for batch in self._groups(len(values)):
            coefficients = self._space.coefficients(amplitudes[batch].reshape(-1, *self._space.shape))
            threads.each(functools.partial(self._run, False, values[batch], coefficients), self._parts)
        return values

    def spread(self, values: Array) -> Array:
        amplitudes = np.empty((len(values), self._operator.shape[1], *self._space.shape))
        for batch in self._groups(len(values)):
            parts = threads.each(functools.partial(self._spread, np.ascontiguousarray(values[batch])), self._parts)
            amplitudes[batch] = sum(parts).reshape(-1, *amplitudes.shape[1:])  # type: ignore[union-attr]
        return amplitudes

    def _spread(self, values: Array, part: slice) -> Array:
        coefficients = np.zeros((*self._space.knots.sizes, len(values) * self._operator.shape[1]))
        self._run(True, values, coefficients, part)
        return self._space.amplitudes(coefficients)

    def _groups(self, field_count: int) -> list[slice]:
        """Splits a batch into groups of equal size, so that only one variant of the loop must be compiled."""
        fitting = [
            size
            for size in range(1, field_count + 1)
            if field_count % size == 0 and size * self._operator.shape[1] <= _WIDTH
        ]
        return threads.blocks(field_count, max(fitting, default=1))

    def _run(self, transposed: bool, values: Array, coefficients: Array, part: slice) -> None:
        width = coefficients.shape[-1]
        degrees = (self._space.knots.degree,) * len(self._strides)
        layout = vectors.layout([vectors.Block(0, degrees, width, self._operator.orders)])
        loop = _compiled(layout, *self._operator.shape, transposed)
        arrays = (
            self._starts,
            self._fractions,
            self._strides * width,
            self._mixing,
            coefficients.ravel(),
            values.ravel(),
        )
        loop(part.start, part.stop, *arrays)


@functools.cache
def _compiled(layout: str, components: int, potentials: int, transposed: bool) -> Any:
    ((_, _, width, orders, _),) = vectors.blocks_of(layout)
    field_count = width // potentials
    derivatives, dimension = len(orders), len(orders[0])

    def loop(
        first: Any, stop: Any, starts: Any, fractions: Any, strides: Any, mixing: Any, coefficients: Any, values: Any
    ) -> None:
        count = len(starts)
        location = np.empty(dimension)
        terms = np.empty(derivatives * width)
        for point in range(first, stop):
            for axis in range(dimension):
                location[axis] = fractions[np.uint64(point * dimension + axis)]
            start = starts[np.uint64(point)] * width
            if transposed:
                for field in range(field_count):
                    for index in range(derivatives):
                        for column in range(potentials):
                            total = 0.0
                            for row in range(components):
                                value = values[np.uint64((field * components + row) * count + point)]
                                total += mixing[(index * components + row) * potentials + column] * value
                            terms[index * width + field * potentials + column] = total
                vectors.spread(layout, coefficients, start, strides, location, terms)
            else:
                vectors.contract(layout, coefficients, start, strides, location, terms)
                for field in range(field_count):
                    for row in range(components):
                        total = 0.0
                        for index in range(derivatives):
                            for column in range(potentials):
                                term = terms[index * width + field * potentials + column]
                                total += mixing[(index * components + row) * potentials + column] * term
                        values[np.uint64((field * components + row) * count + point)] = total

    integer, real = types.int64[::1], types.float64[::1]
    signature = types.void(types.int64, types.int64, integer, real, integer, real, real, real)
    return jit.compile_cached(loop, signature, key=(layout, components, potentials, transposed, vectors.VERSION))
