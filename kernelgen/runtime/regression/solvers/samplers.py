"""Maps the amplitudes of a potential W to the field A(D) W at the readings' places, and back by the transpose.

Several problems are solved at once, as a batch. Amplitudes are (batch, P, *modes), and values are (batch, m, n).
"""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array, map_axis, multiply_axis, row_products
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import bspline, threads
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.solvers.spaces import Space

# From this many products of a point and a coefficient on, the compiled loops are worth loading.
_COMPILED_PRODUCTS = 400_000
# Frames are sampled one by one only if they average this many points. With fewer, the calls cost more than they save.
_FRAME_POINTS = 100


class Sampler(Protocol):
    """`sample` maps amplitudes to values, and `spread` is its transpose."""

    def sample(self, amplitudes: Array) -> Array: ...

    def spread(self, values: Array) -> Array: ...


def sampler_for(space: Space, operator: Operator, places: Places) -> Sampler:
    if places.axes is not None:
        return _GridSampler(space, operator, places.axes)
    if len(space.shape) > 1 and not any(orders[-1] for orders in operator.orders):
        times, frames = np.unique(places.points[:, -1], return_inverse=True)
        if len(frames) >= _FRAME_POINTS * len(times):
            return _FrameSampler(space, operator, places.points[:, :-1], times, frames)
    if len(places.points) * (space.knots.degree + 1) ** len(space.shape) >= _COMPILED_PRODUCTS:
        from kernelgen.runtime.numerics import jit
        from kernelgen.runtime.regression.solvers.compiled import CompiledSampler

        if jit.available():
            return CompiledSampler(space, operator, places.points)
    return _SparseSampler(space, operator, places.points)


class _GridSampler:
    def __init__(self, space: Space, operator: Operator, axes: Sequence[Array]) -> None:
        self._modes = space.shape
        self._shape = tuple(map(len, axes))
        self._size = operator.shape
        matrix = functools.cache(lambda axis, order: space.on_axis(axis, order, axes[axis]))
        #: (component, potential, one matrix for each axis). The first matrix holds the term's coefficient.
        self._terms: list[tuple[int, int, list[Array]]] = []
        for orders, coefficient in zip(operator.orders, operator.coefficients, strict=True):
            first, *others = (matrix(axis, order) for axis, order in enumerate(orders))
            for row, column in np.argwhere(coefficient):
                self._terms.append((row, column, [first * coefficient[row, column], *others]))

    def sample(self, amplitudes: Array) -> Array:
        values = np.zeros((len(amplitudes), self._size[0], *self._shape))

        def fill(batch: slice) -> None:
            for row, column, matrices in self._terms:
                term = amplitudes[batch, column]
                for axis, matrix in reversed(list(enumerate(matrices, 1))):
                    term = multiply_axis(matrix, term, axis)
                values[batch, row] += term

        threads.each(fill, threads.equal_parts(len(values), values.size))
        return values.reshape(*values.shape[:2], -1)

    def spread(self, values: Array) -> Array:
        amplitudes = np.zeros((len(values), self._size[1], *self._modes))

        def fill(batch: slice) -> None:
            for row, column, matrices in self._terms:
                term = values[batch, row].reshape(-1, *self._shape)
                for axis, matrix in enumerate(matrices, 1):
                    term = multiply_axis(matrix.T, term, axis)
                amplitudes[batch, column] += term

        threads.each(fill, threads.equal_parts(len(values), values.size))
        return amplitudes


class _FrameSampler:
    """The sampler for points in frames. It sums over time first, so it never forms a spline over space and time."""

    def __init__(self, space: Space, operator: Operator, points: Array, times: Array, frames: Array) -> None:
        self._in_time = space.on_axis(-1, 0, times)
        self._shape = (operator.shape[0], len(points))
        self._members = np.split(np.argsort(frames, kind="stable"), np.cumsum(np.bincount(frames))[:-1])
        in_space = space.without_last_axis()
        spatial = operator.over(points.shape[1])
        self._samplers = [
            sampler_for(in_space, spatial, Places(scattered=points[members])) for members in self._members
        ]

    def sample(self, amplitudes: Array) -> Array:
        by_frame = map_axis(self._in_time, np.moveaxis(amplitudes, -1, 0), 0)
        values = np.empty((len(amplitudes), *self._shape))

        def fill(frame: int) -> None:
            values[..., self._members[frame]] = self._samplers[frame].sample(by_frame[frame])

        threads.each(fill, range(len(by_frame)))
        return values

    def spread(self, values: Array) -> Array:
        by_frame = threads.each(
            lambda frame: self._samplers[frame].spread(values[..., self._members[frame]]), range(len(self._members))
        )
        return np.moveaxis(map_axis(self._in_time.T, np.array(by_frame), 0), 0, -1)


class _SparseSampler:
    def __init__(self, space: Space, operator: Operator, points: Array) -> None:
        self._space, self._operator, knots = space, operator, space.knots
        starts, fractions = knots.locate_points(points)
        window = np.indices((knots.degree + 1,) * len(fractions)).reshape(len(fractions), -1)
        taps = np.asarray(np.ravel_multi_index(tuple(window), knots.sizes))
        blocks = [
            scale
            * row_products(bspline.weights(knots.degree, *on_axis) for on_axis in zip(orders, fractions, strict=True))
            for orders, scale in zip(operator.orders, knots.per_cell(operator.orders), strict=True)
        ]
        rows = len(points) * len(blocks)
        columns = np.tile((starts[:, None] + taps).ravel(), len(blocks))
        self._matrix = sparse.csr_array(
            (np.ravel(blocks), columns, np.arange(rows + 1) * len(taps)), (rows, math.prod(knots.sizes))
        )
        self._transposed = self._matrix.T

    def sample(self, amplitudes: Array) -> Array:
        field_count, count = amplitudes.shape[:2]
        coefficients = self._space.coefficients(amplitudes.reshape(field_count * count, *amplitudes.shape[2:]))
        derivatives = self._matrix @ coefficients.reshape(-1, field_count * count)
        by_field = derivatives.reshape(len(self._operator.orders), -1, field_count, count).transpose(2, 0, 3, 1)
        return np.asarray(self._operator.stacked @ by_field.reshape(field_count, -1, by_field.shape[-1]))

    def spread(self, values: Array) -> Array:
        field_count, count = len(values), self._operator.shape[1]
        by_field = (self._operator.stacked.T @ values).reshape(field_count, -1, count, values.shape[2])
        coefficients = self._transposed @ by_field.transpose(1, 3, 0, 2).reshape(-1, field_count * count)
        amplitudes = self._space.amplitudes(coefficients.reshape(*self._space.knots.sizes, -1))
        return amplitudes.reshape(field_count, count, *self._space.shape)
