"""Estimates how a variance changes over the box, by local means of squares whose width is cross-validated."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array

# Squares are first added up in bins that are this many sample spacings wide. Nearer samples may share their noise.
_BIN = 2.5
# The standard deviation of the narrowest Gaussian weights, in bins. Each further one that is tried is twice as wide.
_NARROWEST = 0.6
#: A local mean is shrunk toward the mean of the whole box, which counts as this many readings.
PRIOR_READINGS = 3.0


class Unevenness(NamedTuple):
    #: (n,): the local mean square.
    ratios: Array
    #: The gain in −2 log likelihood over a single mean, when each bin is predicted from the others.
    gain: float


def unevenness(places: Array, squares: Array, freedoms: Array, refining: bool) -> Unevenness:
    """`places` (n, d) are in sample spacings. Each of the `squares` (n,) is a χ² with these degrees of freedom.

    For `refining` a variance that is known to be uneven, the bins are half as wide, so that its edges become sharp.
    """
    extents = np.ptp(places, axis=0)
    width = _BIN / 2 if refining else _BIN
    # Clustered samples get no more bins than there are samples.
    width *= max(np.prod(extents / width + 1) / len(places), 1) ** (1 / max(int(np.sum(extents > width)), 1))
    shape = tuple(np.floor(extents / width + 1e-6).astype(int) + 1)
    bins = np.ravel_multi_index(tuple(np.floor((places - places.min(axis=0)) / width + 1e-6).astype(int).T), shape)
    totals = np.array([np.bincount(bins, one, int(np.prod(shape))).reshape(shape) for one in (squares, freedoms)])
    mean = totals[0].sum() / (totals[1].sum() or 1) or 1.0
    prior = PRIOR_READINGS * np.reshape([mean, 1], (2,) + (1,) * len(shape))

    def score(ratios: Array | float) -> float:
        return float(np.sum(totals[1] * np.log(ratios) + totals[0] / ratios))

    best = Unevenness(np.full(len(places), mean), 0.0)
    for deviation in _NARROWEST * 2.0 ** np.arange(max(np.log2(max(shape) / _NARROWEST) - 1, 1)):
        sums = weighted_sums(totals, deviation)
        without_own_bin = np.maximum(sums - totals, 0) + prior
        gain = score(mean) - score(np.divide(*without_own_bin))
        if gain > best.gain:
            best = Unevenness(np.divide(*(sums + prior)).ravel()[bins], gain)
    return best


def weighted_sums(totals: Array, deviation: float) -> Array:
    """Sums of `totals` (k, *bins) round each bin, with Gaussian weights that are 1 at that bin."""
    lags = np.arange(-int(3 * deviation + 1), int(3 * deviation + 1) + 1)
    for axis in range(1, totals.ndim):
        totals = ndimage.correlate1d(totals, np.exp(-((lags / deviation) ** 2) / 2), axis, mode="constant")
    return totals
