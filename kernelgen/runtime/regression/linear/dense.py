"""The normal matrix itself, factorised. With few modes it finishes a solve that gaps, walls or clusters make slow."""

import functools
import itertools
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array, multiply_axis, row_products
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.linear.modes import Space
from kernelgen.runtime.regression.linear.penalty import Penalty
from kernelgen.runtime.regression.linear.readings import Readings

_MOST_UNKNOWNS = 3200
_MOST_OPERATIONS = 4e10
_ROWS_AT_ONCE = 2000


def price(space: Space, operator: Operator, readings: Sequence[Readings]) -> int | None:
    """In about as many steps of the solver, or None if it is too dear."""
    unknowns = operator.shape[1] * math.prod(space.shape)
    rows = sum(one.weights[0].size for one in readings if not _is_separable(one))
    longest = max(
        (
            n * modes**2
            for one in readings
            if _is_separable(one)
            for n, modes in zip(one.places.shape, space.shape, strict=True)
        ),
        default=0,
    )
    operations = (rows + unknowns / 2) * unknowns**2
    affordable = unknowns <= _MOST_UNKNOWNS and longest <= _MOST_UNKNOWNS**2 and operations <= _MOST_OPERATIONS
    return int(operations / 1e9) if affordable else None


class DensePreconditioner:
    def __init__(self, space: Space, operator: Operator, penalty: Penalty, readings: Sequence[Readings]) -> None:
        matrix = np.diag(penalty.diagonal.ravel())
        for one in readings:
            (_add_grid if _is_separable(one) else _add_points)(matrix, space, operator, one)
        self._scale = np.diag(matrix) ** -0.5
        matrix *= self._scale
        matrix *= self._scale[:, None]
        for shift in (1e-13, 1e-11, 1e-8, 1e-4):  # round-off may leave it short of positive
            matrix[np.diag_indices(len(matrix))] = 1 + shift
            with suppress(linalg.LinAlgError):
                self._factor = linalg.cho_factor(matrix.T, lower=True, check_finite=False)
                break

    def __call__(self, amplitudes: Array) -> Array:
        scaled = amplitudes.reshape(len(amplitudes), -1) * self._scale
        return np.asarray(linalg.cho_solve(self._factor, scaled.T, check_finite=False).T * self._scale).reshape(
            amplitudes.shape
        )


def _is_separable(readings: Readings) -> bool:
    return readings.places.axes is not None and readings.directions is None


def _add_grid(matrix: Array, space: Space, operator: Operator, readings: Readings) -> None:
    axes, dimension, size = readings.places.axes or (), len(space.shape), math.prod(space.shape)
    modes = functools.cache(lambda axis, order: space.on_axis(axis, order, axes[axis]))
    blocks = matrix.reshape(operator.shape[1], size, operator.shape[1], size)
    for row, weights in enumerate(readings.component_weights):
        terms = [
            (operator.orders[a], j, operator.coefficients[a, row, j])
            for a, j in np.argwhere(operator.coefficients[:, row])
        ]
        for (left, i, a), (right, j, b) in itertools.product(terms, repeat=2):
            gram = a * b * weights.reshape(readings.places.shape)
            for axis in np.argsort(space.shape):
                pairs = modes(axis, left[axis])[:, :, None] * modes(axis, right[axis])[:, None]
                gram = multiply_axis(pairs.reshape(len(pairs), -1).T, gram, axis)
            gram = gram.reshape(np.repeat(space.shape, 2)).transpose(
                *range(0, 2 * dimension, 2), *range(1, 2 * dimension, 2)
            )
            blocks[i, :, j] += gram.reshape(size, size)


def _add_points(matrix: Array, space: Space, operator: Operator, readings: Readings) -> None:
    points, roots = readings.places.points, np.sqrt(readings.weights.mean(axis=0))
    for block in threads.blocks(len(points), _ROWS_AT_ONCE // len(roots)):
        design = np.zeros((len(roots), block.stop - block.start, operator.shape[1], math.prod(space.shape)))
        for orders, own in zip(operator.orders, operator.coefficients, strict=True):
            products = row_products(
                space.on_axis(axis, order, points[block, axis]) for axis, order in enumerate(orders)
            )
            factors = own[:, None] if readings.directions is None else (readings.directions[:, block].T @ own)[None]
            factors = factors * roots[:, block, None]
            for row, column in np.argwhere(factors.any(axis=1)):
                design[row, :, column] += factors[row, :, column, None] * products
        rows = design.reshape(-1, len(matrix))
        matrix += rows.T @ rows
