"""The sampler for many scattered points: compiled and threaded, with no matrix stored."""

import functools
import json
import math
from typing import Any

import numpy as np
from numba import types

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import jit, threads, vectors
from kernelgen.runtime.regression.solvers.modes import Space

# Lanes go through the loops in groups of up to this many numbers a coefficient.
_WIDTH = 8


class CompiledSampler:
    def __init__(self, space: Space, operator: Operator, points: Array) -> None:
        self._space, self._operator, knots = space, operator, space.knots
        self._starts, fractions = knots.locate_points(points)
        self._fractions = np.stack(fractions, axis=1).ravel()
        self._strides = np.array([math.prod(knots.sizes[axis + 1 :]) for axis in range(len(fractions))])
        self._mixing = (operator.coefficients * knots.per_cell(operator.orders)[:, None, None]).ravel()

    @property
    def _parts(self) -> list[slice]:
        return threads.blocks(len(self._starts), -(-len(self._starts) // threads.count()))

    def sample(self, amplitudes: Array) -> Array:
        values = np.empty((len(amplitudes), self._operator.shape[0], len(self._starts)))
        for lanes in self._groups(len(values)):
            coefficients = self._space.coefficients(amplitudes[lanes].reshape(-1, *self._space.shape))
            threads.each(functools.partial(self._run, False, values[lanes], coefficients), self._parts)
        return values

    def spread(self, values: Array) -> Array:
        amplitudes = np.empty((len(values), self._operator.shape[1], *self._space.shape))
        for lanes in self._groups(len(values)):
            parts = threads.each(functools.partial(self._spread, np.ascontiguousarray(values[lanes])), self._parts)
            amplitudes[lanes] = sum(parts).reshape(-1, *amplitudes.shape[1:])  # type: ignore[union-attr]
        return amplitudes

    def _spread(self, values: Array, part: slice) -> Array:
        coefficients = np.zeros((*self._space.knots.sizes, len(values) * self._operator.shape[1]))
        self._run(True, values, coefficients, part)
        return self._space.amplitudes(coefficients)

    def _groups(self, lanes: int) -> list[slice]:
        """Of one size, so that one compiled variant serves."""
        fitting = [
            size for size in range(1, lanes + 1) if lanes % size == 0 and size * self._operator.shape[1] <= _WIDTH
        ]
        return threads.blocks(lanes, max(fitting, default=1))

    def _run(self, transposed: bool, values: Array, coefficients: Array, part: slice) -> None:
        width = coefficients.shape[-1]
        layout = vectors.layout(self._space.knots.degree, width, self._operator.orders)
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
    _, width, orders = json.loads(layout)
    lanes, derivatives, dimension = width // potentials, len(orders), len(orders[0])

    def loop(
        first: Any, stop: Any, starts: Any, fractions: Any, strides: Any, mixing: Any, coefficients: Any, values: Any
    ) -> None:
        count, own, terms = len(starts), np.empty(dimension), np.empty(derivatives * width)
        for point in range(first, stop):
            for axis in range(dimension):
                own[axis] = fractions[np.uint64(point * dimension + axis)]
            start = starts[np.uint64(point)] * width
            if transposed:
                for lane in range(lanes):
                    for index in range(derivatives):
                        for column in range(potentials):
                            total = 0.0
                            for row in range(components):
                                value = values[np.uint64((lane * components + row) * count + point)]
                                total += mixing[(index * components + row) * potentials + column] * value
                            terms[index * width + lane * potentials + column] = total
                vectors.spread(layout, coefficients, start, strides, own, terms)
            else:
                vectors.contract(layout, coefficients, start, strides, own, terms)
                for lane in range(lanes):
                    for row in range(components):
                        total = 0.0
                        for index in range(derivatives):
                            for column in range(potentials):
                                term = terms[index * width + lane * potentials + column]
                                total += mixing[(index * components + row) * potentials + column] * term
                        values[np.uint64((lane * components + row) * count + point)] = total

    whole, real = types.int64[::1], types.float64[::1]
    signature = types.void(types.int64, types.int64, whole, real, whole, real, real, real)
    return jit.compile_cached(loop, signature, key=(layout, components, potentials, transposed, vectors.VERSION))
