"""Rewrites levels with local factors as the sum of stationary ("even") levels and of local ones.

Gaussian bumps exp(−|x − c|² / ℓ²) at the sites c of a lattice, with independent amplitudes, have the covariance of a
level of length ℓ. So where a factor raises a level's variance, bumps can carry the excess, and they are needed nowhere
else.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior, spectral_margin
from kernelgen.runtime.regression.readings.places import Domain, round_up
from kernelgen.runtime.regression.tuning import TUNING

# A level's even part is this quantile of its variance over the box. Bumps go where the variance is over twice that.
_EVEN_QUANTILE = 0.25
# The most sites that one level's lattice may have. The joint lattice of all levels may have twice as many.
_MOST_SITES = 1 << 21
# The power in `_narrowed_share`. At 1, a vortex's error bars were 1.5 times those of the exact covariance. At 2, those
# of a thin layer were too narrow.
_NARROWING_POWER = 1.8


class LocalLevel(NamedTuple):
    lengths: Array
    #: Along each axis, the sites' coordinates and their spacing.
    sites: list[Array]
    pitches: Array
    #: (d, bumps): the index of each bump's site along each axis.
    indices: Array
    #: (bumps,): what each bump adds to the potential's variance at its site.
    variances: Array

    def bumps(self, domain: Domain, axis: int, coordinates: Array) -> Array:
        """(coordinates, sites): the bumps' factors along one axis. On a full lattice their squares add up to 1."""
        length, pitch, period = self.lengths[axis], self.pitches[axis], domain.lengths[axis]
        offsets = np.subtract.outer(coordinates, self.sites[axis])
        reach = math.ceil(6 * length / period) if domain.periodic[axis] else 0

        def images(offsets: Array) -> Array:
            return np.asarray(sum(np.exp(-(((offsets + n * period) / length) ** 2)) for n in range(-reach, reach + 1)))

        lattice = pitch * (np.arange(round(period / pitch)) if reach else np.arange(-16, 17))
        return np.asarray(images(offsets) / np.linalg.norm(images(lattice)))


def even_and_local(prior: LevelPrior, densities: Array) -> tuple[LevelPrior, list[list[LocalLevel]]]:
    """(the prior without its factors, each part's local levels).

    `densities` (m,) are the sums of the inverse variances of each component's readings, per unit volume.
    """
    found: list[list[LocalLevel]] = [[] for _ in prior.operators]
    if prior.local is None:
        return prior, found
    even = prior.variances.copy()
    for level, pitch in _pitches(prior, densities).items():
        lengths = prior.level_lengths[level]
        sites, pitches = _lattice(prior.domain, pitch * lengths)
        if math.prod(map(len, sites)) > _MOST_SITES:
            break
        variances = _variances(prior, level, sites, pitches)
        for part, levels in enumerate(found):
            least = np.quantile(variances[part], _EVEN_QUANTILE)
            strengths = variances[part] * _unit_strengths(prior, part, densities)[level]
            is_raised = (variances[part] > 2 * least) & (strengths > TUNING.numerical_error)
            even[part, level] = np.where(is_raised, least, variances[part]).mean()
            if not is_raised.any():
                continue
            used, indices = zip(*(np.unique(on, return_inverse=True) for on in np.nonzero(is_raised)), strict=True)
            own_sites = [x[chosen] for x, chosen in zip(sites, used, strict=True)]
            local = LocalLevel(lengths, own_sites, pitches, np.array(indices), variances[part][is_raised] - least)
            if math.prod(_span([*levels, local])) <= 2 * _MOST_SITES:
                levels.append(local)
    return replace(prior, variances=even, local=None), found


def _unit_strengths(prior: LevelPrior, part: int, densities: Array) -> Array:
    """(levels,): the signal-to-noise ratio within each level's correlation volume, for a potential of variance 1."""
    volumes = np.prod(np.minimum(np.sqrt(2 * np.pi) * prior.level_lengths, prior.domain.lengths), axis=1)
    unit = replace(prior, variances=np.ones_like(prior.variances))
    return np.asarray(unit.component_variances(part) @ densities * volumes)


def _pitches(prior: LevelPrior, densities: Array) -> dict[int, float]:
    """For each level that may need bumps, their spacing over the level's length.

    They must resolve its spectrum out to the wave number at which the noise, or a finer level, takes over.
    """
    is_active = np.asarray(prior.variances.any(axis=0))
    is_active[1:] |= is_active[:-1].copy()
    peaks = np.zeros(len(is_active) + 1)
    for level in np.flatnonzero(is_active).tolist():
        sites, pitches = _lattice(prior.domain, prior.level_lengths[level])
        if math.prod(map(len, sites)) <= _MOST_SITES:
            parts = enumerate(_variances(prior, level, sites, pitches))
            peaks[level] = max(own.max() * _unit_strengths(prior, part, densities)[level] for part, own in parts)
    ratios = np.maximum(peaks[:-1] / (1 + peaks[1:]), 1)
    reaches = np.sqrt(2 * np.log(ratios) + spectral_margin(prior.operators[0]))
    return {int(level): float(np.pi / reaches[level]) for level in np.flatnonzero(peaks > TUNING.numerical_error)}


def _variances(prior: LevelPrior, level: int, sites: Sequence[Array], pitches: Array) -> Array:
    """(parts, *sites): the variances of a level's bumps.

    A sharp peak of a factor shortens its level's correlation length. So a share of the variance there moves to the next
    finer level.
    """
    assert prior.local
    domain, total = prior.domain, np.zeros((len(prior.variances), *map(len, sites)))
    within = [
        x if periodic else x.clip(low, high)
        for x, low, high, periodic in zip(sites, domain.low, domain.high, domain.periodic, strict=True)
    ]
    for source in range(max(level - 1, 0), level + 1):
        if not prior.variances[:, source].any():
            continue
        logs = 2 * np.log(prior.local.of_level(source, within))
        has_finer_level = source + 1 < len(prior.scales)
        moved = _narrowed_share(logs, prior.level_lengths[source] / pitches) if has_finer_level else 0.0
        squares = np.exp(_sharpened(logs, prior.level_lengths[level] / pitches))
        total += np.multiply.outer(prior.variances[:, source], (1 - moved if source == level else moved) * squares)
    return total


def _narrowed_share(logs: Array, lengths: Array) -> Array:
    """The share of a level's variance that moves to the next finer level, at each site.

    `logs` is the logarithm of the squared factor on the lattice, and `lengths` are the level's ℓ in lattice steps. A
    peak raises 1 / ℓ² by −logs″ / 4. The share is a power of that rise over the rise to the next level.
    """
    rises = [
        -ndimage.correlate1d(logs, [1, -2, 1], axis, mode="nearest") * length**2 / 4
        for axis, length in enumerate(lengths)
    ]
    step = 4 ** (1 / TUNING.levels_an_octave) - 1
    return np.asarray(np.clip(np.max(rises, axis=0) / step, 0, 1) ** _NARROWING_POWER)


def _sharpened(logs: Array, lengths: Array) -> Array:
    """The log variances, lowered until no bump's tail gives another site more variance than that site should have."""
    for axis, length in enumerate(lengths):
        reach = math.ceil(2 * length)
        parabola = -2 * (np.arange(-reach, reach + 1) / length) ** 2
        along_axis = np.expand_dims(parabola, [other for other in range(logs.ndim) if other != axis])
        logs = ndimage.grey_erosion(logs, structure=along_axis, mode="nearest")
    return logs


def _lattice(domain: Domain, distances: Array) -> tuple[list[Array], Array]:
    """(each axis's sites, their actual spacings). Along an open axis, three more sites lie beyond each end."""
    sites, pitches = [], []
    for axis, (distance, extent, periodic) in enumerate(zip(distances, domain.lengths, domain.periodic, strict=True)):
        wanted = max(distance, domain.frame_step(axis))
        count = max(round_up(extent / wanted), 1)
        pitch = extent / count if periodic or domain.frame_step(axis) > distance else wanted
        pitches.append(pitch)
        steps = np.arange(count) if periodic else np.arange(-3, count + 4) + (extent / pitch - count) / 2
        sites.append(domain.low[axis] + pitch * steps)
    return sites, np.array(pitches)


def _span(levels: Sequence[LocalLevel]) -> list[int]:
    return [sum(len(level.sites[axis]) for level in levels) for axis in range(len(levels[0].sites))]
