"""Sources round a region, as harmonics with a spectrum that is learnt.

The singular vectors of a shell's fields are its harmonics, and independent strengths give the j-th the amplitude σ_j.
A shell that is p times as far away would give it about σ_jᵖ. So one set of sources holds a level for each p.
"""

import copy
import math

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.beliefs import Beliefs
from kernelgen.runtime.regression.priors.sources import SourceLayers
from kernelgen.runtime.regression.priors.terms import Contribution, Term

#: The levels' distances, over the sources' own.
_POWERS = 1.6 ** np.arange(-2, 5)
# Which of them is 1.
_OWN = 2
# A harmonic that is weaker than this share of the strongest is round-off.
_WEAKEST = 1e-15
# Of the floor. Weaker harmonics add nothing to the error bars either.
_NEGLIGIBLE = 1e-4
# A far level gives a high harmonic only at a variance that is far above the data's.
_MOST_LOG = 12.0
# In tolls, on the levels that are nearer than the sources. Their many harmonics can pass for noise.
_NEAR_PENALTY = 1 / 4


class Shell(Term):
    """The amplitudes are the harmonics', each of which is a field of the data's size."""

    def __init__(self, sources: SourceLayers, probes: Array, sizes: Array) -> None:
        """`probes` fill the region, and give more readings than there are sources."""
        self._sources = sources
        fields = (sources(probes) / sizes[:, None]).reshape(sources.size, -1)
        vectors, singular, _ = linalg.svd(linalg.qr(fields.T, mode="r", overwrite_a=True)[0][: len(fields)].T)
        singular /= math.sqrt(fields.shape[1])
        kept = np.flatnonzero(singular > _WEAKEST * singular[0])
        #: (sources, harmonics).
        self._mixing = vectors[:, kept] / singular[kept]
        #: Of each harmonic, its wave number times the sources' distance.
        self._decays = np.log(singular[0] / singular[kept])
        self.profiles = np.exp(-2 * np.outer(_POWERS, self._decays))
        self.profiles /= self.profiles.sum(axis=1, keepdims=True)
        self.beliefs = Beliefs.of_variances(np.minimum(4 * np.log(_POWERS) - 2, -2), _NEAR_PENALTY * (_POWERS < 1))
        self.beliefs.highest[:] = _MOST_LOG

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        return np.moveaxis(self._sources.times(points, self._mixing, nu), -1, 0)

    def contribution(self, amplitudes: Array) -> Contribution:
        return self._sources.contribution(self._mixing @ amplitudes)

    def times(self, points: Array, amplitudes: Array, nu: Orders | None = None) -> Array:
        if amplitudes.ndim > 1 and amplitudes.shape[1] > self.size / 2:
            return super().times(points, amplitudes, nu)
        return self._sources.times(points, self._mixing @ amplitudes, nu)

    def is_too_far(self, variances: Array) -> bool:
        """Whether the level that stands for the nearest sources holds most of the field."""
        return bool(variances.argmax() == 0)

    def above(self, variances: Array, floor: float) -> "Shell":
        kept = slice(max(np.count_nonzero(variances @ self.profiles > _NEGLIGIBLE * floor), 1))
        smaller = copy.copy(self)
        smaller._mixing = np.ascontiguousarray(self._mixing[:, kept])
        smaller._decays, smaller.profiles = self._decays[kept], self.profiles[:, kept]
        return smaller

    def wavelength(self, variances: Array, floor: float) -> float:
        decay = np.max(self._decays[variances @ self.profiles > floor], initial=1)
        return float(2 * np.pi * self._sources.layers[0].distance / decay)

    def halving(self, variances: Array, floor: float) -> Array:
        """The wavelength that is halved is the sources' distance."""
        return np.asarray((np.arange(len(_POWERS)) == _OWN) * floor * math.exp(4 * np.pi) / self.profiles[_OWN, 0])
