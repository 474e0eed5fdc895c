"""The size that a field may have where it has no samples."""

import numpy as np

from kernelgen.common.tensors import Array

# So many times the largest sample, and so many times the samples' largest distance from their mean. The second leaves
# room for the singular flow inside a masked cylinder.
_SIZE_RATIO, _SPREAD_RATIO = 1.7, 4.5


class SampleRange:
    def __init__(self, samples: Array) -> None:
        """`samples` has shape (m, n)."""
        self.mean = samples.mean(axis=1)
        self._scale = float(abs(samples).max()) or 1.0
        ratios = [_SIZE_RATIO, _SIZE_RATIO, _SPREAD_RATIO]
        self._limits = self._sizes(samples) * ratios + 1e-9

    def holds(self, values: Array) -> bool:
        """`values` has shape (m, ...)."""
        return bool(np.all(self._sizes(values.reshape(len(values), -1)) <= self._limits))

    def _sizes(self, vectors: Array) -> Array:
        """The largest entry, length, and distance from the mean."""
        scaled = vectors / self._scale
        centre = self.mean[:, None] / self._scale
        sizes = abs(scaled), np.linalg.norm(scaled, axis=0), np.linalg.norm(scaled - centre, axis=0)
        return np.array([size.max(initial=0) for size in sizes])
