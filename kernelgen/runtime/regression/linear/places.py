"""Where readings were taken: on a tensor grid, or at a list of points."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array, Shape, mesh
from kernelgen.runtime.regression.linear.modes import Space

# Along each axis, the density of scattered points is taken at this many places a mode.
_BINS = 3


@dataclass(frozen=True, eq=False)
class Places:
    """A grid's nodes are numbered in C order."""

    axes: Sequence[Array] | None = None
    scattered: Array | None = None

    @functools.cached_property
    def points(self) -> Array:
        return self.scattered if self.scattered is not None else mesh(self.axes).reshape(-1, len(self.shape))

    @property
    def shape(self) -> Shape:
        return (len(self.points),) if self.axes is None else tuple(map(len, self.axes))

    def marginal(self, weights: Array, space: Space, axis: int) -> tuple[Array, Array]:
        """(coordinates, the weight at each), summed over the other axes."""
        if self.axes is not None:
            others = tuple(other for other in range(len(self.axes)) if other != axis)
            return self.axes[axis], weights.reshape(self.shape).sum(axis=others)
        low, length, count = space.domain.low[axis], space.domain.lengths[axis], _BINS * space.shape[axis] + 8
        positions = np.clip((self.points[:, axis] - low) / length * count, 0, count * (1 - 1e-12))
        cells = positions.astype(int)
        upper = weights * (positions - cells)
        totals = np.bincount(cells, weights - upper, count + 1) + np.bincount(cells + 1, upper, count + 1)
        return low + np.linspace(0, length, count + 1), totals
