"""The value of each wave at fixed sensors. Every step of the learning needs these, so they are cached if they fit."""

import threading

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.exponentials.waves import Waves, distinct_rows
from kernelgen.runtime.numerics import threads

# The values are cached if there are at most this many, and are otherwise computed each time.
_KEPT_NUMBERS = 1 << 27
_NUMBERS_IN_A_BLOCK = 1 << 16


class SensorFields:
    def __init__(self, waves: Waves, sensors: Array) -> None:
        """`sensors` (n, d) holds a point for each sensor. Its time is ignored."""
        self.waves = waves
        self.places = self.distinct_places(sensors)[0]
        self._kept: Array | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[Waves, Array]]:
        return SensorFields, (self.waves, self.places)

    def distinct_places(self, points: Array) -> tuple[Array, Array]:
        """(the points' distinct positions, sorted and with the time set to 0; each point's index among them)."""
        places = np.where(np.arange(points.shape[1]) == self.waves.time_axis, 0.0, points)
        first, numbers = distinct_rows(places)
        return places[first], numbers

    def __call__(self, places: Array, members: Array) -> Array:
        """(members, m, places): the waves with the indices `members` at the box's first time, as `Waves.at_start`."""
        shape = len(self.waves), self.waves.polarisations.shape[2], len(places)
        if np.prod(shape) > _KEPT_NUMBERS or not np.array_equal(places, self.places):
            return self.waves.at_start(places, members)
        with self._lock:
            if self._kept is None:
                self._kept = np.empty(shape, complex)
                for block in threads.blocks(len(self.waves), _NUMBERS_IN_A_BLOCK // len(places)):
                    self._kept[block] = self.waves.at_start(places, block)
        return self._kept[members]

    def forget(self) -> None:
        self._kept = None
