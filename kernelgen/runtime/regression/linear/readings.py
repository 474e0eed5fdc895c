"""Linear readings of a field. Samples, a radar's line of sight and a wall differ only in these numbers."""

import functools
from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.linear.places import Places


@dataclass(frozen=True, eq=False)
class Readings:
    places: Places
    #: (lanes, rows, n), or one lane for all. There is a row for each component, or one along `directions`.
    values: Array
    #: Likewise. The inverse variances, and 0 where there is no reading.
    weights: Array
    #: (m, n).
    directions: Array | None = None

    def of(self, components: Array) -> Array:
        """(lanes, m, n) -> (lanes, rows, n)."""
        return components if self.directions is None else np.einsum("lmn,mn->ln", components, self.directions)[:, None]

    def as_components(self, rows: Array) -> Array:
        """The transpose of `of`."""
        return rows if self.directions is None else rows * self.directions

    @functools.cached_property
    def component_weights(self) -> Array:
        """(m, n): the mean over the lanes."""
        mean: Array = self.weights.mean(axis=0)
        return mean if self.directions is None else mean * self.directions**2
