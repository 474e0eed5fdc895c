"""Conjugate gradients for several right-hand sides at once, as a batch. The preconditioner may vary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array, Shape

# Earlier directions are kept, up to this many numbers.
_KEPT_NUMBERS = 1 << 24


#: From (batch, unknowns) to the same.
LinearMap = Callable[[Array], Array]


class Iterate(NamedTuple):
    unknowns: Array
    #: What the last fifth of the steps still gained, in the slowest of the batch.
    remaining: float


def conjugate_gradients(
    matrix: LinearMap,
    right: Array,
    preconditioner: LinearMap,
    tolerance: float,
    steps: int,
    size: Callable[[Array], float] | None = None,
) -> Iterate:
    """Minimises x · matrix(x) − 2 x · right, until little is gained, or until the residual has a small `size`."""
    unknowns = np.zeros_like(right)
    residual = right.copy()
    history = _History(right.shape, steps)
    gains, remaining = [], math.inf
    for _ in progress(range(steps), "solving", None):
        direction = history.conjugate(preconditioner(residual))
        image = matrix(direction)
        stiffness, slopes = np.vecdot(direction, image), np.vecdot(residual, direction)
        inverse = np.divide(1, stiffness, out=np.zeros(len(stiffness)), where=stiffness > 1e-290)
        unknowns += (slopes * inverse)[:, None] * direction
        residual -= (slopes * inverse)[:, None] * image
        history.add(direction, image * inverse[:, None])
        gains.append(slopes**2 * inverse)
        remaining = size(residual) if size else float(np.sum(gains[-1 - len(gains) // 5 :], axis=0).max())
        if remaining < tolerance:
            break
    return Iterate(unknowns, remaining)


class _History:
    """Round-off makes conjugate gradients find the same directions again, which is what stalls them beside gaps."""

    def __init__(self, shape: Shape, most_steps: int) -> None:
        room = max(min(most_steps, _KEPT_NUMBERS // (2 * math.prod(shape))), 1)
        self._directions, self._duals = (np.empty((shape[0], room, shape[1])) for _ in range(2))
        self._count = 0

    def conjugate(self, direction: Array) -> Array:
        """To the last direction, and to as many of the first as are kept."""
        overlaps = self._duals[:, : self._count] @ direction[..., None]
        return np.asarray(direction - (overlaps.swapaxes(1, 2) @ self._directions[:, : self._count])[:, 0])

    def add(self, direction: Array, dual: Array) -> None:
        slot = min(self._count, self._directions.shape[1] - 1)
        self._directions[:, slot], self._duals[:, slot], self._count = direction, dual, slot + 1
