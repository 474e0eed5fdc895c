"""The noise of the readings: a white share, and correlated shares of known shape."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.readings.patches import Patches


@dataclass(frozen=True, eq=False)
class Correlation:
    """A term of the noise with variance 1 at each sample: `factor` times independent standard normal numbers."""

    factor: sparse.csr_array
    #: The share by which PIV windows overlap, if that is the cause of this term.
    overlap: float = 0.0
    #: An offset adds to a sample's own noise, and does not scale with the sample's weight.
    is_offset: bool = False
    #: A drift along lines that were only guessed can mimic narrow anomalies. Where it is most of the noise, it is kept
    #: only if the lines also show offsets.
    needs_offsets: bool = False

    def within(self, patches: Patches) -> Array:
        """(batch, n, n): its covariance between the places of each patch, relative to the variance of white noise."""
        batch, count, size = patches.members.shape
        gains = np.sqrt(patches.shares) * (patches.members >= 0)
        if self.is_offset:
            gains *= np.sqrt(patches.shares * patches.weights.max(axis=1)[..., None])
        pattern = np.maximum(patches.members, 0).ravel(), np.arange(batch * count + 1) * size
        factor = sparse.csr_array((gains.ravel(), *pattern), (batch * count, self.factor.shape[0])) @ self.factor
        # Each patch gets columns of its own, so that one sparse product gives all the covariances.
        patch = np.repeat(np.arange(batch), np.diff(factor.indptr[::count]))
        used, columns = np.unique(patch * factor.shape[1] + factor.indices, return_inverse=True)
        apart = sparse.csr_array((factor.data, columns, factor.indptr), (batch * count, len(used)))
        product = (apart @ apart.T).tocoo()
        result = np.zeros((batch * count, count))
        result[product.row, product.col % count] = product.data
        return result.reshape(batch, count, count)


@dataclass(frozen=True, eq=False)
class Noise:
    #: (rows,): the variance of a reading of weight 1.
    variances: Array
    correlations: tuple[Correlation, ...]
    #: The shares of that variance: the white one, then each correlation's. Those that are not offsets add up to 1.
    shares: Array
    #: (n,): a further white share, for detail that the prior does not resolve.
    unresolved: Array | float = 0.0

    @classmethod
    def white(cls, variances: Array) -> "Noise":
        return cls(variances, (), np.ones(1))

    @property
    def overlap(self) -> float:
        """The overlap of the PIV windows whose term has the largest share, or 0 if there is none."""
        windows = [(share, one.overlap) for share, one in zip(self.shares[1:], self.correlations, strict=True)]
        return max((pair for pair in windows if pair[1]), default=(0.0, 0.0))[1]

    @functools.cached_property
    def long_wave_gain(self) -> float:
        """The variance of a mean of many samples, over what it would be for white noise. Offsets do not count."""
        gains = [
            0 if one.is_offset else np.sum(one.factor.sum(axis=0) ** 2) / one.factor.shape[0]
            for one in self.correlations
        ]
        return float(self.shares @ [1, *gains])

    def deviations(self, weights: Array) -> Array:
        """(..., rows, n): the standard deviation of readings with these weights, and 0 where there is no reading."""
        return np.asarray(np.sqrt(self.variances[:, None] / np.where(weights > 0, weights, np.inf)))

    def with_variances(self, variances: Array) -> "Noise":
        """The noise with other variances. The offsets' shares are rescaled, so that the offsets keep their size."""
        is_offset = [False, *(one.is_offset for one in self.correlations)]
        factor = np.exp(np.mean(np.log(variances / self.variances)))
        return replace(self, variances=variances, shares=self.shares / np.where(is_offset, factor, 1))
