"""Conjugate gradients for several right-hand sides at once, as a batch. The preconditioner may vary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array, Shape

# Earlier search directions are stored, up to this many numbers in all.
_KEPT_NUMBERS = 1 << 24


#: A linear map of arrays of the shape (batch, unknowns).
LinearMap = Callable[[Array], Array]


class Iterate(NamedTuple):
    unknowns: Array
    #: The gain of the last fifth of the steps, in the slowest problem of the batch, or else the residual's `size`.
    remaining: float


def conjugate_gradients(
    matrix: LinearMap,
    right: Array,
    preconditioner: LinearMap,
    tolerance: float,
    steps: int,
    size: Callable[[Array], float] | None = None,
) -> Iterate:
    """Minimises x · matrix(x) − 2 x · right, until `Iterate.remaining` is below the tolerance or the steps run out."""
    unknowns = np.zeros_like(right)
    residual = right.copy()
    history = _History(right.shape, steps)
    gains, remaining = [], math.inf
    for _ in progress(range(steps), "solving", None):
        direction = history.conjugate(preconditioner(residual))
        image = matrix(direction)
        curvature, slopes = np.vecdot(direction, image), np.vecdot(residual, direction)
        inverse = np.divide(1, curvature, out=np.zeros(len(curvature)), where=curvature > 1e-290)
        unknowns += (slopes * inverse)[:, None] * direction
        residual -= (slopes * inverse)[:, None] * image
        history.add(direction, image * inverse[:, None])
        gains.append(slopes**2 * inverse)
        remaining = size(residual) if size else float(np.sum(gains[-1 - len(gains) // 5 :], axis=0).max())
        if remaining < tolerance:
            break
    return Iterate(unknowns, remaining)


class _History:
    """Earlier search directions, to which each new one is made conjugate.

    Otherwise round-off makes the iteration find the same directions again, and it stalls if the samples have gaps.
    """

    def __init__(self, shape: Shape, most_steps: int) -> None:
        capacity = max(min(most_steps, _KEPT_NUMBERS // (2 * math.prod(shape))), 1)
        self._directions, self._duals = (np.empty((shape[0], capacity, shape[1])) for _ in range(2))
        self._count = 0

    def conjugate(self, direction: Array) -> Array:
        """Makes a direction conjugate to the last one, and to as many of the first ones as are stored."""
        overlaps = self._duals[:, : self._count] @ direction[..., None]
        return np.asarray(direction - (overlaps.swapaxes(1, 2) @ self._directions[:, : self._count])[:, 0])

    def add(self, direction: Array, dual: Array) -> None:
        slot = min(self._count, self._directions.shape[1] - 1)
        self._directions[:, slot], self._duals[:, slot], self._count = direction, dual, slot + 1
