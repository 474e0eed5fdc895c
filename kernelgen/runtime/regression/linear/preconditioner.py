"""An approximate inverse of the normal matrix: exact along one axis at a time, and diagonal along the others.

The modes are nearly orthogonal over the samples, but for the few at each end that live mostly outside the box. The
solves along lines take care of those.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.linear.modes import Space
from kernelgen.runtime.regression.linear.penalty import Penalty
from kernelgen.runtime.regression.linear.readings import Readings

# With more modes than this an axis is taken as diagonal, since its ends hardly count.
_LONGEST_LINE = 500
# Similar lines share a matrix, so that each axis holds about this many numbers.
_NUMBERS, _FEWEST_MATRICES = 300_000, 12


class _Lines(NamedTuple):
    #: The lines of each group, and each line's place among those.
    members: Array
    places: Array
    #: The inverse of each group's typical line, and what fits it to the others.
    inverses: Array
    scales: Array


class LinePreconditioner:
    def __init__(self, space: Space, operator: Operator, penalty: Penalty, samples: Readings) -> None:
        weights, dimension = samples.component_weights, len(space.shape)
        totals = weights.sum(axis=1)
        grams = []
        for axis in range(dimension):
            coordinates, shares = samples.places.marginal((1 / np.maximum(totals, 1e-300)) @ weights, space, axis)
            roots = np.sqrt(shares / shares.sum())[:, None]
            modes = {
                order: roots * space.on_axis(axis, order, coordinates)
                for order in {own[axis] for own in operator.orders}
            }
            grams.append(
                {
                    order: own.T @ own if own.shape[1] <= _LONGEST_LINE else np.sum(own**2, axis=0)
                    for order, own in modes.items()
                }
            )
        # (orders, P): the weight of each derivative of each potential.
        strengths = np.einsum("c,acj->aj", totals, operator.coefficients**2)
        # With a gauge, as for the curl, the matrix is taken as if that were fixed: the gauge's own modes need no steps.
        for members, rank in penalty.groups:
            if rank < len(members):
                scales = penalty.scales[members].reshape(len(members), -1).mean(axis=1)
                strengths[:, members] = np.outer(np.sum(strengths[:, members] / scales, axis=1), scales) / rank
        self._terms = [
            (own, [grams[a][order] for a, order in enumerate(orders)])
            for orders, own in zip(operator.orders, strengths, strict=True)
        ]
        self._diagonal: Any = sum(_outer([own, *map(_diagonal, matrices)]) for own, matrices in self._terms)
        self._roughness = penalty.diagonal
        self._lines = {
            axis: self._along(axis, penalty.squares) for axis in range(dimension) if space.shape[axis] <= _LONGEST_LINE
        }

    def __call__(self, amplitudes: Array) -> Array:
        if not self._lines:
            return np.asarray(amplitudes / (self._diagonal + self._roughness))
        total = np.zeros_like(amplitudes)
        for axis, own in self._lines.items():
            moved = np.moveaxis(amplitudes, (0, axis + 2), (-2, -1))
            lines = moved.reshape(len(moved), -1, *moved.shape[-2:])[:, own.members] * own.scales
            solved = (lines.reshape(*own.inverses.shape[:2], -1, lines.shape[-1]) @ own.inverses).reshape(lines.shape)
            solved = (solved * own.scales).reshape(len(moved), -1, *moved.shape[-2:])[:, own.places]
            total += np.moveaxis(solved.reshape(moved.shape), (-2, -1), (0, axis + 2))
        return total

    def _along(self, axis: int, squares: Array) -> _Lines:
        length = squares.shape[axis]
        order = np.argsort(np.take(squares, 0, axis).ravel().round(9), kind="stable")
        size = -(-len(order) // max(_NUMBERS // length**2, _FEWEST_MATRICES))
        members = order[np.minimum(np.arange(-(-len(order) // size) * size), len(order) - 1)].reshape(-1, size)
        typical, index = members[:, size // 2], np.arange(length)
        matrices: Any = sum(
            np.multiply.outer(
                _outer([own, *map(_diagonal, grams[:axis] + grams[axis + 1 :])]).reshape(len(own), -1)[:, typical],
                grams[axis],
            )
            for own, grams in self._terms
        )
        roughness, data = (
            np.moveaxis(own, axis + 1, -1).reshape(len(own), -1, length) for own in (self._roughness, self._diagonal)
        )
        matrices[..., index, index] += roughness[:, typical]
        diagonal = matrices[..., index, index]
        outer = diagonal[..., None] ** -0.5 * diagonal[..., None, :] ** -0.5
        inverses = np.linalg.inv(matrices * outer + 1e-13 * np.eye(length)) * outer
        # A line's data count as its group's times one number. Scaling each mode would bend the nearly null directions.
        sums = data.sum(axis=-1) + 1e-300
        own = (sums[:, members] / sums[:, typical, None])[..., None] * data[:, typical, None] + roughness[:, members]
        return _Lines(members, np.argsort(order), inverses, np.sqrt(diagonal[:, :, None] / own)[..., None, :])


def _diagonal(gram: Array) -> Array:
    return np.diag(gram) if gram.ndim == 2 else gram


def _outer(vectors: Sequence[Array]) -> Array:
    return np.asarray(functools.reduce(np.multiply.outer, vectors))
