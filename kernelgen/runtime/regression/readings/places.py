"""Where readings were taken, and the box that holds them."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.regular import is_even
from kernelgen.common.tensors import Array, Shape, mesh


class Clock(NamedTuple):
    """Turns time into a last coordinate, speed · (t − origin), in which frames lie as far apart as samples in space."""

    origin: float
    speed: float
    #: The samples' spacing in that coordinate, and whether they come in frames that share one time.
    step: float
    framed: bool
    #: The velocity at which the spatial coordinates move. A pattern that the flow carries changes far less in them.
    drift: Array

    def coordinate(self, times: Array | float) -> Array:
        return np.asarray(self.speed * (times - self.origin))

    def places(self, points: Array, times: Array | float) -> Array:
        """(n, d + 1): the points in the moving coordinates, with the time coordinate last."""
        times = np.broadcast_to(times, len(points))
        return np.column_stack([points - np.outer(times - self.origin, self.drift), self.coordinate(times)])

    def as_given(self, places: Array) -> Array:
        """The inverse of `places`, with the times last."""
        elapsed = places[:, -1] / self.speed
        return np.column_stack([places[:, :-1] + np.outer(elapsed, self.drift), self.origin + elapsed])


@dataclass(frozen=True, eq=False)
class Domain:
    """The box on which the prior is defined."""

    low: Array
    high: Array
    periodic: tuple[bool, ...]
    clock: Clock | None = None

    @property
    def space(self) -> slice:
        """The axes that are not time."""
        return slice(-1 if self.clock else None)

    def frame_step(self, axis: int) -> float:
        """The step between frames if this axis is the time of a series of frames, and otherwise 0."""
        return self.clock.step if self.clock and self.clock.framed and axis == len(self.low) - 1 else 0.0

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

    def is_regular(self, along: slice) -> bool:
        return self.axes is not None and all(map(is_even, self.axes[along]))

    @property
    def shape(self) -> Shape:
        return (len(self.points),) if self.axes is None else tuple(map(len, self.axes))


def round_up(value: float) -> int:
    """The ceiling, with a tolerance so that round-off from a change of units cannot add 1."""
    return math.ceil(value - 1e-6)
