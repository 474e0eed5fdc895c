"""The noise of the readings: a white share, and correlated shares of known shape."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.numerics import bspline
from kernelgen.runtime.regression.inputs.places import round_up
from kernelgen.runtime.regression.inputs.request import Request

_USUAL_OVERLAPS = 0.5, 0.75


@dataclass(frozen=True, eq=False)
class Correlation:
    """Noise of variance 1 at each sample: `factor` times independent standard normal numbers."""

    factor: sparse.csr_array
    #: The share by which windows overlap, or 0 for drift along tracks.
    overlap: float = 0.0


@dataclass(frozen=True, eq=False)
class Noise:
    #: Each row's, for a reading of weight 1.
    variances: Array
    correlations: tuple[Correlation, ...]
    #: Of the variance: the white share, then each correlation's.
    shares: Array

    @classmethod
    def white(cls, variances: Array) -> "Noise":
        return cls(variances, (), np.ones(1))

    @property
    def overlap(self) -> float:
        """That of the windows with the largest share, or 0."""
        windows = [(share, one.overlap) for share, one in zip(self.shares[1:], self.correlations, strict=True)]
        return max((pair for pair in windows if pair[1]), default=(0.0, 0.0))[1]

    @functools.cached_property
    def long_wave_gain(self) -> float:
        """How many times more a mean of many samples varies than under white noise."""
        gains = [np.sum(one.factor.sum(axis=0) ** 2) / one.factor.shape[0] for one in self.correlations]
        return float(self.shares @ [1, *gains])

    def draw(self, weights: Array, rng: np.random.Generator, unresolved: Array | float = 0.0) -> Array:
        """(rows, n), and 0 where there is no reading. `unresolved` (n,) is a further white share."""
        total = np.sqrt(self.shares[0] + unresolved) * rng.normal(size=weights.shape)
        for share, one in zip(self.shares[1:], self.correlations, strict=True):
            total += math.sqrt(share) * (one.factor @ rng.normal(size=(one.factor.shape[1], len(weights)))).T
        return np.asarray(total * self.deviations(weights))

    def deviations(self, weights: Array) -> Array:
        """(rows, n), and 0 where there is no reading."""
        return np.asarray(np.sqrt(self.variances[:, None] / np.where(weights > 0, weights, np.inf)))

    @functools.cached_property
    def factor(self) -> sparse.csr_array:
        """Of all the correlated shares together."""
        pairs = zip(self.shares[1:], self.correlations, strict=True)
        return sparse.hstack([math.sqrt(share) * one.factor for share, one in pairs], format="csr")


def possible_correlations(request: Request) -> tuple[Correlation, ...]:
    """The evidence says how much there is of each."""
    samples, found = request.samples, []
    if samples.noise is not None and not samples.noise.any():
        return ()
    space = request.region.domain.space
    if samples.places.is_regular(space) and request.overlap != 0:
        overlaps = _USUAL_OVERLAPS if request.overlap is None else [request.overlap]
        found += [overlapping_windows(samples.places.shape, overlap, space) for overlap in overlaps]
    if samples.tracks is not None:
        labels, steps = samples.tracks
        lengths = 2.0 ** np.arange(1 + np.log2(steps.max() + 1))
        found += [drift(labels, steps, length) for length in lengths]
    return tuple(found)


def overlapping_windows(shape: Shape, overlap: float, space: slice = slice(None)) -> Correlation:
    """Each node's noise is the mean of white noise over a window that is 1 / (1 − overlap) nodes wide."""
    width = 1 / (1 - overlap)
    taps = np.minimum(width - np.arange(round_up(width)), 1)
    taps /= np.linalg.norm(taps)
    axes = [
        sparse.diags_array(list(taps), offsets=range(len(taps)), shape=(n, n + len(taps) - 1)) for n in shape[space]
    ]
    axes += [sparse.eye_array(frames) for frames in shape[len(axes) :]]
    return Correlation(sparse.csr_array(functools.reduce(sparse.kron, axes)), overlap)


def drift(tracks: Array, steps: Array, length: float) -> Correlation:
    """A random cubic spline along each track, with a knot every `length` of the steps along it."""
    cells, fractions = np.divmod(steps / length, 1)
    sizes = np.zeros(tracks.max() + 1, int)
    np.maximum.at(sizes, tracks, cells.astype(int) + 4)
    starts = (np.cumsum(sizes) - sizes)[tracks] + cells.astype(int)
    splines = bspline.sampling_matrix(3, 0, starts, fractions, int(sizes.sum()))
    return Correlation(sparse.csr_array(sparse.diags_array(splines.power(2).sum(axis=1) ** -0.5) @ splines))
