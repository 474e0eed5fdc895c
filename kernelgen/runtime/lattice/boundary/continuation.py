"""Continues samples past the faces of a box, into a collar of extra nodes that makes the grid periodic.

A Gaussian process on the outermost layers predicts into the collar from each end, and the two predictions are blended.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from kernelgen.common.tensors import Array, along, map_axis
from kernelgen.runtime.lattice.boundary.tuning import TUNING


@dataclass(frozen=True)
class Process:
    """A Gaussian process with the covariance exp(−s² / (2 length²)) + noise · δ(s), at a distance of s cells."""

    length: float
    noise: float


@dataclass(frozen=True)
class Collar:
    """The `width` extra nodes that follow the `nodes` samples of an axis. The period is nodes + width."""

    nodes: int
    width: int

    @property
    def layers(self) -> int:
        """How many of the outermost samples each prediction uses."""
        return min(self.nodes, max(TUNING.fewest_layers, int(TUNING.layer_share * self.width)))

    def extend(self, lines: Array, process: Process) -> Array:
        """Continue a 3-D array along its middle axis, from both ends, with one given process."""
        if not self.width:
            return lines
        predictor = _predictor(self, process)
        ends = np.concatenate([lines[:, : self.layers], lines[:, -self.layers :]], axis=1)
        return np.concatenate([lines, map_axis(np.hstack([predictor[::-1, ::-1], predictor]), ends, 1)], axis=1)


def continue_samples(values: Array, collars: Sequence[Collar], least_noise: float) -> tuple[Array, float]:
    """Continues the samples past every face, edge and corner. Each face uses its maximum-likelihood process.

    Returns the values on the whole period, and the median of those processes' relative noise variances.
    """
    ends = [
        [_End(collar, axis, last, values, least_noise) for last in (False, True) if collar.width]
        for axis, collar in enumerate(collars, 1)
    ]
    lattice = np.zeros((len(values), *(collar.nodes + collar.width for collar in collars)))
    for choice in itertools.product(*([None, *pair] for pair in ends)):
        crossed = [end for end in choice if end is not None]
        block = values
        for end in crossed:
            block = end.outermost(block)
        if len(crossed) > 1:
            block = _without_noise(block, crossed)
        for end in crossed:
            block = end.predict(block)
        region = (slice(c.nodes, None) if end else slice(c.nodes) for c, end in zip(collars, choice, strict=True))
        lattice[:, *region] += block
    noises = [end.process.noise for pair in ends for end in pair]
    return lattice, float(np.median(noises or [0.0]))


class _End:
    """One end of one axis."""

    def __init__(self, collar: Collar, axis: int, last: bool, values: Array, least_noise: float) -> None:
        self.collar, self.axis, self._last = collar, axis, last
        noises = TUNING.process_noises[least_noise <= TUNING.process_noises]
        self.process = _likeliest(np.moveaxis(self.outermost(values), axis, 0), noises)

    def outermost(self, values: Array) -> Array:
        layers = slice(-self.collar.layers, None) if self._last else slice(self.collar.layers)
        return values[*(slice(None),) * self.axis, layers]

    def predict(self, layers: Array) -> Array:
        predictor = _predictor(self.collar, self.process)
        return map_axis(predictor if self._last else predictor[::-1, ::-1], layers, self.axis)


def _without_noise(corner: Array, ends: Sequence[_End]) -> Array:
    """The Wiener filter of the product of the ends' processes. Without it a corner amplifies noise once per axis."""
    variance, bases = np.ones(1), []
    for end in ends:
        variances, modes = _modes(end.collar.layers, end.process.length)
        variance = variance * along(variances + end.process.noise, end.axis, corner.ndim)
        corner = map_axis(modes.T, corner, end.axis)
        bases.append(modes)
    corner = corner * variance / (variance + min(end.process.noise for end in ends))
    for end, modes in zip(ends, bases, strict=True):
        corner = map_axis(modes, corner, end.axis)
    return corner


def _covariance(rows: Array, columns: Array, length: float) -> Array:
    covariance: Array = np.exp(-0.5 * (np.subtract.outer(rows, columns) / length) ** 2)
    return covariance


@functools.lru_cache(maxsize=256)
def _modes(layers: int, length: float) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the covariance of the layers, without noise."""
    variances, modes = np.linalg.eigh(_covariance(np.arange(layers), np.arange(layers), length))
    return np.maximum(variances, 0), modes


@functools.lru_cache(maxsize=128)
def _predictor(collar: Collar, process: Process) -> Array:
    """The (width, layers) matrix from the last layers to the posterior mean in the collar, which tapers to 0."""
    ahead = np.arange(1, collar.width + 1)
    known = np.arange(1 - collar.layers, 1)
    system = _covariance(known, known, process.length) + process.noise * np.eye(collar.layers)
    taper = special.erfc(TUNING.blend_steepness * (ahead / (collar.width + 1) - 0.5)) / 2
    predictor: Array = (taper * np.linalg.solve(system, _covariance(known, ahead, process.length))).T
    return predictor


def _likeliest(layers: Array, noises: Array) -> Process:
    """The process of maximum likelihood for `layers`, each of whose lines along the first axis is one realisation."""
    count = len(layers)
    # The choice depends on the smallest variances. QR keeps them, while a covariance matrix loses them to round-off.
    factor = np.linalg.qr(layers.reshape(count, -1).T, mode="r")
    costs = []
    for length in TUNING.process_lengths:
        variances, modes = _modes(count, length)
        expected = variances + noises[:, None]
        observed = np.sum((factor @ modes) ** 2, axis=0) + 1e-100
        # −2 log likelihood, minimised over the process's amplitude.
        costs.append(count * np.log(np.sum(observed / expected, axis=1)) + np.log(expected).sum(axis=1))
    length_index, noise_index = np.unravel_index(np.argmin(costs), np.shape(costs))
    return Process(TUNING.process_lengths[length_index], noises[noise_index])
