"""Samples continued a few nodes past each end of an axis, so that their interpolant needs no end condition.

The outermost layers are taken for a straight line, plus waves up to a cutoff, plus white noise. The cutoff and the
noise are those of the highest likelihood, and the continuation is the posterior mean (universal kriging). Smooth data
are thus continued like a polynomial of high degree, short waves as waves, and noise not at all.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array, as_lines

# More layers would tell short waves better, but let features far from the face spoil the continuation.
_LAYERS = 14
# The models among which the likeliest is chosen: cutoffs in radians a cell, and the noise's variance over the waves'.
_CUTOFFS = np.pi / 1.15 ** np.arange(36)
_NOISES = 10.0 ** np.arange(-30, 2)
# The waves' spectrum is flat up to the cutoff, or falls by this many e-folds on the way there.
_FALLS = (0.0, 12.0)
# The QR factors of so many lines at a time stay in cache.
_LINES_IN_A_BLOCK = 2048

#: For the first and the last end, (ghost nodes, layers): the weights of the outermost samples, all in the axis's order.
Ends = tuple[Array, Array]


def continuations(components: Sequence[Array], axis: int, ghosts: int) -> Ends:
    """All lines of all components have their say, so that a rough one is never continued as if it were smooth."""
    layers = min(components[0].shape[axis], _LAYERS)
    first, last = (
        _likeliest([as_lines(one, axis)[:, outermost] for one in components], ghosts)
        for outermost in (slice(layers - 1, None, -1), slice(-layers, None))
    )
    return first[::-1, ::-1], last


class _Models(NamedTuple):
    """For each spectrum, the principal components of what a straight line leaves of the layers."""

    #: (ghosts, layers): the straight line's own continuation.
    line: Array
    #: (spectra, layers, components), (spectra, components) and (spectra, ghosts, components).
    vectors: Array
    deviations: Array
    continued: Array


def _likeliest(blocks: Sequence[Array], ghosts: int) -> Array:
    """`blocks` have the layers along their middle axis, with the outermost last."""
    layers = blocks[0].shape[1]
    lines = np.concatenate([one.swapaxes(0, 1).reshape(layers, -1) for one in blocks], axis=1).T
    # QR, as the covariance of the layers would square away the small variances that decide.
    while len(lines) > layers:
        starts = range(0, len(lines), _LINES_IN_A_BLOCK)
        lines = np.vstack([np.linalg.qr(lines[start : start + _LINES_IN_A_BLOCK], mode="r") for start in starts])
    line, vectors, deviations, continued = _models(layers, ghosts)
    observed = np.sum((lines / (abs(lines).max() or 1) @ vectors) ** 2, axis=1) + _NOISES[0] ** 2
    expected = deviations[:, None] ** 2 + _NOISES[:, None]
    # −2 log likelihood, with the amplitude at its best. Among equals the smoothest model without noise is taken.
    costs = observed.shape[1] * np.log(np.sum(observed[:, None] / expected, axis=2)) + np.log(expected).sum(axis=2)
    spectrum, noise = np.argwhere(costs <= costs.min() + 1e-6)[0]
    gains = deviations[spectrum] / expected[spectrum, noise]
    return np.asarray(line + continued[spectrum] * gains @ vectors[spectrum].T)


@functools.lru_cache(maxsize=32)
def _models(layers: int, ghosts: int) -> _Models:
    places = np.arange(layers + ghosts) - (layers - 1) / 2
    # Gauss's rule turns each spectrum into so many waves with independent amplitudes.
    shares, weights = (one[len(places) :] for one in np.polynomial.legendre.leggauss(2 * len(places)))
    spectra = weights * np.exp(-np.outer(_FALLS, shares**2))
    amplitudes = np.sqrt(spectra / spectra.sum(axis=1, keepdims=True))[:, None]
    phases = _CUTOFFS[::-1, None, None, None] * places[:, None] * shares
    waves = np.concatenate([np.cos(phases) * amplitudes, np.sin(phases) * amplitudes], axis=-1)
    waves = waves.reshape(-1, *waves.shape[2:])
    straight = np.vander(places, 2)
    line, rest = straight[layers:] @ np.linalg.pinv(straight[:layers]), linalg.null_space(straight[:layers].T)
    left, deviations, right = np.linalg.svd(rest.T @ waves[:, :layers], full_matrices=False)
    return _Models(line, rest @ left, deviations, (waves[:, layers:] - line @ waves[:, :layers]) @ right.swapaxes(1, 2))
