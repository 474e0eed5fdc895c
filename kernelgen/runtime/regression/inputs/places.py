"""Where readings were taken, and the box that holds them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array, Shape, mesh


@dataclass(frozen=True, eq=False)
class Domain:
    low: Array
    high: Array
    periodic: tuple[bool, ...]

    @property
    def lengths(self) -> Array:
        return np.asarray(self.high - self.low)


@dataclass(frozen=True, eq=False)
class Places:
    """A tensor grid, whose nodes are numbered in C order, or a list of points."""

    axes: Sequence[Array] | None = None
    scattered: Array | None = None

    @functools.cached_property
    def points(self) -> Array:
        return self.scattered if self.scattered is not None else mesh(self.axes).reshape(-1, len(self.shape))

    @property
    def shape(self) -> Shape:
        return (len(self.points),) if self.axes is None else tuple(map(len, self.axes))


def round_up(value: float) -> int:
    """In a way that round-off from a change of units cannot tip."""
    return math.ceil(value - 1e-6)
