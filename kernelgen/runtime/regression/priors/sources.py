"""Sources at given places, with independent strengths."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.priors.terms import Contribution, Term

# The size of a layer's fields is measured at about this many points.
_PROBES = 100
# The upper bound on a layer's log variance, relative to the data's. It is high, since strengths that nearly cancel give
# a small field.
_MOST_LOG = 25.0


class SourceLayers(Term):
    """Each layer has one variance. The sources' strengths are the amplitudes times `scales`."""

    def __init__(self, kernel: Kernel, layers: Sequence[Layer], points: Array, sizes: Array) -> None:
        """`points` are where the field is wanted, and `sizes` are the components' scales."""
        self.kernel, self.layers = kernel, list(layers)
        probes, zero = points[:: len(points) // _PROBES + 1], (0,) * kernel.dimension
        #: For each layer, the scale of each column of its strengths. The columns may differ in their units.
        self.column_scales = []
        for layer in layers:
            squares = np.mean((layer.fields(kernel, probes, zero) / sizes[:, None, None]) ** 2, axis=(0, 1))
            self.column_scales.append((squares.reshape(layer.shape).sum(axis=1) + 1e-300) ** -0.5)
        self.beliefs = Beliefs.of_variances(np.full(len(layers), -1.0))
        self.beliefs.highest[:] = _MOST_LOG
        self._index_amplitudes()

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        nu = nu or (0,) * self.kernel.dimension
        occupied = [layer for layer in self.layers if len(layer.positions)]
        fields = np.concatenate([layer.fields(self.kernel, points, nu) for layer in occupied], axis=2)
        fields *= self.scales
        return np.moveaxis(fields, -1, 0)

    def contribution(self, amplitudes: Array) -> Contribution:
        strengths = np.split((amplitudes.T * self.scales).T, self._ends[:-1])
        return Contribution([pair for pair in zip(self.layers, strengths, strict=True) if len(pair[1])])

    def times(self, points: Array, amplitudes: Array, nu: Orders | None = None) -> Array:
        nu = nu or (0,) * self.kernel.dimension
        layers = self.contribution(amplitudes).sources
        return np.asarray(sum(layer.total(self.kernel, points, nu, strengths) for layer, strengths in layers))

    def wavelength(self, variances: Array, floor: float) -> float:
        """On its way from the sources to the samples, a wave of number k decays by exp(−k · distance)."""
        decays = np.maximum(np.log(np.maximum(variances, floor) / floor) / 2, 1)
        return float(2 * np.pi * np.min([layer.distance for layer in self.layers] / decays))

    def _index_amplitudes(self) -> None:
        """Sets `profiles` and `scales`, which have an entry for each amplitude, from the layers."""
        counts = [math.prod(layer.shape) for layer in self.layers]
        self._ends = np.cumsum(counts)
        self.profiles = linalg.block_diag(*(np.ones((1, count)) for count in counts))
        pairs = zip(self.column_scales, self.layers, strict=True)
        self.scales: Array = np.concatenate([np.repeat(scales, layer.shape[1]) for scales, layer in pairs])
