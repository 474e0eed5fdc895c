"""Continues samples to a few ghost nodes past each end of an axis, so that their interpolant needs no end condition.

The outermost layers are modelled as a straight line, plus waves up to a cutoff, plus white noise. The cutoff and the
noise are chosen by maximum likelihood, and the continuation is the posterior mean (universal kriging). Smooth data
are thus continued like a polynomial of high degree, short waves as waves, and noise not at all.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array, as_lines

# More layers would resolve short waves better, but let features far from the face spoil the continuation.
_LAYERS = 14
# The candidate models: cutoffs in radians per cell, and ratios of the noise's variance to that of the waves.
_CUTOFFS = np.pi / 1.15 ** np.arange(36)
_NOISES = 10.0 ** np.arange(-30, 2)
# The waves' spectrum is flat up to the cutoff, or falls by this many e-folds on the way there.
_FALLS = (0.0, 12.0)
# The QR factors of this many lines at a time stay in cache.
_LINES_IN_A_BLOCK = 2048

#: For the first and the last end, the (ghost nodes, layers) matrix from the outermost samples to the ghost nodes. Its
#: rows and columns both run in the direction of the axis.
Ends = tuple[Array, Array]


def continuations(components: Sequence[Array], axis: int, ghosts: int) -> Ends:
    """One model for each end is chosen from all lines of all components, so a rough one is not continued as smooth."""
    layers = min(components[0].shape[axis], _LAYERS)
    first, last = (
        _likeliest([as_lines(one, axis)[:, outermost] for one in components], ghosts)
        for outermost in (slice(layers - 1, None, -1), slice(-layers, None))
    )
    return first[::-1, ::-1], last


class _Models(NamedTuple):
    """For each candidate spectrum, the principal components of the layers after a straight line is removed."""

    #: The (ghosts, layers) matrix that extrapolates the straight line.
    line: Array
    #: The principal components, with shape (spectra, layers, components).
    vectors: Array
    #: Their standard deviations, with shape (spectra, components).
    deviations: Array
    #: The value of each at the ghost nodes, per standard deviation, with shape (spectra, ghosts, components).
    continued: Array


def _likeliest(blocks: Sequence[Array], ghosts: int) -> Array:
    """The (ghosts, layers) matrix that continues the samples under the model of maximum likelihood.

    `blocks` have the layers along their middle axis, with the outermost last.
    """
    layers = blocks[0].shape[1]
    lines = np.concatenate([one.swapaxes(0, 1).reshape(layers, -1) for one in blocks], axis=1).T
    # The choice depends on the smallest variances. QR keeps them, while a covariance matrix loses them to round-off.
    while len(lines) > layers:
        starts = range(0, len(lines), _LINES_IN_A_BLOCK)
        lines = np.vstack([np.linalg.qr(lines[start : start + _LINES_IN_A_BLOCK], mode="r") for start in starts])
    line, vectors, deviations, continued = _models(layers, ghosts)
    observed = np.sum((lines / (abs(lines).max() or 1) @ vectors) ** 2, axis=1) + _NOISES[0] ** 2
    expected = deviations[:, None] ** 2 + _NOISES[:, None]
    # −2 log likelihood, minimised over the amplitude. A tie goes to the lowest cutoff, and then to the least noise.
    costs = observed.shape[1] * np.log(np.sum(observed[:, None] / expected, axis=2)) + np.log(expected).sum(axis=2)
    spectrum, noise = np.argwhere(costs <= costs.min() + 1e-6)[0]
    gains = deviations[spectrum] / expected[spectrum, noise]
    return np.asarray(line + continued[spectrum] * gains @ vectors[spectrum].T)


@functools.lru_cache(maxsize=32)
def _models(layers: int, ghosts: int) -> _Models:
    places = np.arange(layers + ghosts) - (layers - 1) / 2
    # Gauss's quadrature turns each spectrum into a finite sum of waves with independent amplitudes.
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
