"""Linear readings of a field. Samples, a radar's line-of-sight velocities and walls all take this one form."""

from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.readings.places import Places


@dataclass(frozen=True, eq=False)
class Readings:
    places: Places
    #: (rows, n). There is a row for each component, or a single row of readings along `directions`.
    values: Array
    #: (rows, n): proportional to the inverse variances, and 0 where there is no reading.
    weights: Array
    #: (m, n): the unit vector along which each reading was taken.
    directions: Array | None = None

    def of(self, components: Array) -> Array:
        """The readings (..., rows, n) that a field with these components (..., m, n) gives."""
        return components if self.directions is None else np.sum(components * self.directions, axis=-2, keepdims=True)

    def subset(self, chosen: Array | slice) -> "Readings":
        directions = None if self.directions is None else self.directions[:, chosen]
        places = Places(scattered=self.places.points[chosen])
        return Readings(places, self.values[:, chosen], self.weights[:, chosen], directions)

    def as_components(self, rows: Array) -> Array:
        """The transpose of `of`."""
        return rows if self.directions is None else rows * self.directions
