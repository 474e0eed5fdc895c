"""The size that a field may have where it has no samples."""

import numpy as np

from kernelgen.common.tensors import Array

# A value may be _SIZE_RATIO times as large as the largest sample, and _SPREAD_RATIO times as far from the samples' mean
# as any of them. The second leaves room for the singular flow inside a masked cylinder.
_SIZE_RATIO, _SPREAD_RATIO = 1.7, 4.5


class SampleRange:
    def __init__(self, samples: Array) -> None:
        """`samples` has shape (m, n)."""
        self.mean = samples.mean(axis=1)
        self._scale = float(abs(samples).max()) or 1.0
        ratios = [_SIZE_RATIO, _SIZE_RATIO, _SPREAD_RATIO]
        self._limits = self._sizes(samples) * ratios + 1e-9

    def holds(self, values: Array) -> bool:
        """Whether all `values`, of shape (m, ...), lie within the range."""
        return bool(np.all(self._sizes(values.reshape(len(values), -1)) <= self._limits))

    def _sizes(self, vectors: Array) -> Array:
        """The vectors' largest component, largest length, and largest distance from the samples' mean."""
        scaled = vectors / self._scale
        centre = self.mean[:, None] / self._scale
        sizes = abs(scaled), np.linalg.norm(scaled, axis=0), np.linalg.norm(scaled - centre, axis=0)
        return np.array([size.max(initial=0) for size in sizes])
