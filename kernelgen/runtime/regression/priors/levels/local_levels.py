"""Levels with local factors, written as a sum of even levels and of local ones.

Gaussian bumps exp(−|x − c|² / ℓ²) on a lattice, with independent amplitudes, have a level's bell as their covariance.
So where a factor raises a level, bumps can carry the excess, and they are needed nowhere else.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.readings.places import Domain, round_up
from kernelgen.runtime.regression.tuning import TUNING

# Bumps are so many of their lengths apart. Their sum's variance then ripples by a few percent.
_PITCH = 0.75
# A level's even part is this quantile of its variance over the box. Bumps stand where it is at least twice that.
_EVEN_QUANTILE = 0.25
# The most sites that a lattice may have, and the most that all the levels' sites may span together.
_MOST_SITES = 1 << 21


class LocalLevel(NamedTuple):
    lengths: Array
    #: Along each axis, the sites' coordinates and their distance.
    sites: list[Array]
    pitches: Array
    #: (d, bumps): each one's site along each axis.
    indices: Array
    #: (bumps,): what each adds to the potential's variance there.
    variances: Array

    def bumps(self, domain: Domain, axis: int, coordinates: Array) -> Array:
        """(coordinates, sites): their factors along one axis, whose squares add up to 1."""
        length, pitch, period = self.lengths[axis], self.pitches[axis], domain.lengths[axis]
        offsets = np.subtract.outer(coordinates, self.sites[axis])
        reach = math.ceil(6 * length / period) * domain.periodic[axis]

        def images(offsets: Array) -> Array:
            return np.asarray(sum(np.exp(-(((offsets + n * period) / length) ** 2)) for n in range(-reach, reach + 1)))

        lattice = pitch * (np.arange(round(period / pitch)) if reach else np.arange(-8, 9))
        return np.asarray(images(offsets) / np.linalg.norm(images(lattice)))


def even_and_local(prior: LevelPrior, densities: Array) -> tuple[LevelPrior, list[list[LocalLevel]]]:
    """(the prior without its factors, each part's local levels).

    `densities` (m,) are the inverse variances of each component's readings in a unit of volume.
    """
    found: list[list[LocalLevel]] = [[] for _ in prior.operators]
    if prior.local is None:
        return prior, found
    even = prior.variances.copy()
    for level in np.flatnonzero(prior.variances.any(axis=0)).tolist():
        lengths = prior.level_lengths[level]
        sites, pitches = _lattice(prior.domain, lengths)
        if math.prod(map(len, sites)) > _MOST_SITES:
            break
        within = [x.clip(low, high) for x, low, high in zip(sites, prior.domain.low, prior.domain.high, strict=True)]
        squares = prior.local.of_level(level, within) ** 2
        least = np.quantile(squares, _EVEN_QUANTILE)
        volume = np.prod(np.minimum(np.sqrt(2 * np.pi) * pitches, prior.domain.lengths))
        for part, levels in enumerate(found):
            strengths = squares * (prior.component_variances(part)[level] @ densities * volume)
            is_raised = (squares > 2 * least) & (strengths > TUNING.numerical_error)
            even[part, level] *= np.where(is_raised, least, squares).mean()
            if not is_raised.any():
                continue
            used, indices = zip(*(np.unique(on, return_inverse=True) for on in np.nonzero(is_raised)), strict=True)
            own_sites = [x[chosen] for x, chosen in zip(sites, used, strict=True)]
            excess = prior.variances[part, level] * (squares[is_raised] - least)
            local = LocalLevel(lengths, own_sites, pitches, np.array(indices), excess)
            if math.prod(_span([*levels, local])) <= 2 * _MOST_SITES:
                levels.append(local)
    return replace(prior, variances=even, local=None), found


def _lattice(domain: Domain, lengths: Array) -> tuple[list[Array], Array]:
    """(each axis's sites, their distances). Along an open axis two more lie beyond each end."""
    sites, pitches = [], []
    for axis, (length, extent, periodic) in enumerate(zip(lengths, domain.lengths, domain.periodic, strict=True)):
        wanted = max(_PITCH * length, domain.frame_step(axis))
        count = max(round_up(extent / wanted), 1)
        pitches.append(pitch := extent / count if periodic or domain.frame_step(axis) > length else wanted)
        steps = np.arange(count) if periodic else np.arange(-2, count + 3) + (extent / pitch - count) / 2
        sites.append(domain.low[axis] + pitch * steps)
    return sites, np.array(pitches)


def _span(levels: Sequence[LocalLevel]) -> list[int]:
    return [sum(len(level.sites[axis]) for level in levels) for axis in range(len(levels[0].sites))]
