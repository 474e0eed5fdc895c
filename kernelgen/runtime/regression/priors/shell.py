"""Sources round a region, as harmonics with a spectrum that is learnt.

The singular vectors of a shell's fields are its harmonics. Independent strengths give harmonic j an amplitude that is
proportional to its singular value σ_j. A shell that is p times as far away would give it about σ_jᵖ. So one set of
sources can imitate shells at several distances, and each p is one level of the prior.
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

#: Each level's p: the distance of the shell that it imitates, over that of the actual sources.
_POWERS = 1.6 ** np.arange(-2, 5)
# The index of the level with p = 1.
_OWN_LEVEL = 2
# A harmonic that is weaker than this share of the strongest is round-off.
_WEAKEST = 1e-15
# A harmonic whose variance is below this share of the floor is dropped. It adds nothing even to the error bars.
_NEGLIGIBLE = 1e-4
# The upper bound on a level's log variance. A far level needs far more than the data's to give a high harmonic.
_MOST_LOG = 12.0
# The penalty slope for levels with p < 1, in units of `Tuning.log_variance_penalty`. Their many harmonics mimic noise.
_NEAR_PENALTY = 1 / 4


class Shell(Term):
    """There is one amplitude for each harmonic. The harmonics are normalised to the data's size."""

    def __init__(self, sources: SourceLayers, probes: Array, sizes: Array) -> None:
        """`probes` fill the region, and give more readings than there are sources."""
        self._sources = sources
        fields = (sources(probes) / sizes[:, None]).reshape(sources.size, -1)
        vectors, singular, _ = linalg.svd(linalg.qr(fields.T, mode="r", overwrite_a=True)[0][: len(fields)].T)
        singular /= math.sqrt(fields.shape[1])
        kept = np.flatnonzero(singular > _WEAKEST * singular[0])
        #: (sources, harmonics): the sources' amplitudes that give each harmonic.
        self._mixing = vectors[:, kept] / singular[kept]
        #: log(σ_0 / σ_j), which is about each harmonic's wave number times the sources' distance.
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
        """Whether the level that imitates the nearest sources has the largest variance."""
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
        """Keeps only the level with p = 1, at the variance that halves a wavelength equal to the sources' distance."""
        return np.asarray(
            (np.arange(len(_POWERS)) == _OWN_LEVEL) * floor * math.exp(4 * np.pi) / self.profiles[_OWN_LEVEL, 0]
        )
