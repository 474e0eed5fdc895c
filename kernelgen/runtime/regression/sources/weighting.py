"""The noise by which a sum over sources weights each row of the samples."""

import numpy as np

from kernelgen.common.tensors import Array

#: Data whose noise is below this share of their fluctuations count as clean.
CLEAN = 2e-3
#: Noise below this share of the signal is round-off of the solve.
LEAST_NOISE = 3e-8
# No row counts for more than the noisiest with this many times less noise.
_WIDEST_RATIO = 100.0


def balanced_noise(noise: Array, sizes: Array) -> Array:
    """The noise that each row is weighted by. What is left of clean data is no noise, and tells nothing of rows."""
    shares = noise / sizes
    worst = max(float(shares.max()), LEAST_NOISE)
    if worst < CLEAN:
        return np.asarray(worst * np.maximum(sizes, np.where(sizes > sizes.max() / 5, sizes.max(), 0)))
    return np.asarray(sizes * np.maximum(shares, worst / _WIDEST_RATIO))


def weighting_noise(given: Array | None, found: Array, sizes: Array) -> Array:
    """The given noise where there is any to speak of."""
    if given is not None and given.all() and np.max(given / sizes) >= CLEAN:
        return given
    return balanced_noise(given if given is not None and given.any() else found, sizes)
