"""The fit as a low-pass filter: the wavelength whose amplitude it halves, and a prior that halves a given one."""

from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.inputs.determinacy import balanced_rank
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.readings.readings import Readings

# A given smoothing is the filter 1 / (1 + (k / cutoff)^p) on the wave number k, with this power p.
_POWER = 8


def densities(readings: Readings, noise: Noise, volume: float) -> Array:
    """(m,): the sum of the inverse variances of each component's readings per unit volume, as long waves see it."""
    weights = readings.weights / noise.variances[:, None]
    squares = weights if readings.directions is None else weights * readings.directions**2
    return np.asarray(squares.sum(axis=1) / volume / noise.long_wave_gain)


def signal_to_noise(prior: LevelPrior, part: int, densities: Array, wave_numbers: Array) -> Array:
    """(waves, levels): the signal-to-noise ratio of waves along the diagonal. Their numbers are in 1 / `prior.lengths`.

    On evenly spread samples the fit multiplies a wave by r / (1 + r), with r the sum over the levels.
    """
    dimension, operator = len(prior.lengths), prior.operators[part]
    omega = np.outer(wave_numbers, 1 / prior.lengths) / np.sqrt(dimension)
    rank = balanced_rank(operator.generic_symbol(prior.lengths))
    gains = densities @ abs(operator.symbol(omega)) ** 2 @ prior.columns[part] / rank
    widths = np.where(prior.is_constant, prior.domain.lengths, np.sqrt(2 * np.pi) * prior.level_lengths)
    heights = prior.variances[part] * np.prod(widths, axis=1)
    return np.asarray(gains[:, None] * heights * np.exp(-(np.outer(wave_numbers, prior.scales) ** 2) / 2))


def halved_wavelength(prior: LevelPrior, densities: Array) -> float:
    """The wavelength whose amplitude the fit halves, as a geometric mean over the axes along which the field varies.

    If the fit damps every wave by more, the result is the prior's longest wavelength.
    """
    wave_numbers = np.geomspace(1 / prior.scales[0], 10 / prior.scales[-1], 500)
    kept = signal_to_noise(prior, 0, densities, wave_numbers).sum(axis=1) >= 1
    cutoff = wave_numbers[np.flatnonzero(kept).max(initial=0)]
    space = prior.domain.space
    return float(2 * np.pi / cutoff * np.exp(np.log(prior.lengths[space][~prior.is_constant[space]]).mean()))


def halving(prior: LevelPrior, densities: Array, wavelength: float) -> LevelPrior:
    """A prior with a power-law spectrum, for which the fit halves this wavelength along every axis.

    The complement is weakened to the variance, or the share of the variance, that it has in the learnt `prior`.
    """
    space = prior.domain.space
    longest = 2 * prior.domain.lengths[space].max()
    lengths = prior.lengths / np.exp(np.log(prior.lengths[space]).mean())
    lengths[space] = 1
    wavelength = min(wavelength, 10 * longest)
    scales = 2 ** (np.arange(max(np.ceil(2 * np.log2(longest / wavelength)), 2), -6, -1) / 2) / np.pi
    unit = replace(
        prior,
        lengths=wavelength * lengths,
        scales=scales,
        variances=np.ones((len(prior.operators), len(scales))),
        local=None,
    )
    variances = []
    for part in range(len(prior.operators)):
        # At wavelengths above the cutoff the power law is flattened, so that the field does not overshoot in gaps.
        ratios = np.minimum(scales, 1) ** _POWER * np.maximum(scales, 1) ** len(prior.lengths)
        shares = ratios / np.diag(signal_to_noise(unit, part, densities, 2 / scales))
        shares /= signal_to_noise(unit, part, densities, np.array([2 * np.pi]))[0] @ shares
        learnt = prior.component_variances(part).sum() / (shares @ unit.component_variances(part).sum(axis=1))
        share = prior.component_variances(part).sum() / prior.component_variances(0).sum()
        variances.append(shares * (min(max(learnt, share), 1) if part else 1))
    return replace(unit, variances=np.array(variances))


def time_scale(prior: LevelPrior, noise: Noise) -> float:
    """The time lag at which the field's correlation has fallen to a half.

    Levels as wide as the box act as the mean, so they count for little. The noise counts as part of the variance, so
    changes that are smaller than the noise do not shorten the result.
    """
    variances = prior.component_variances(0).sum(axis=1)
    variances = variances * np.minimum(1 / (2 * prior.scales), 1) ** 4
    durations = prior.level_lengths[:, -1]
    lags = np.geomspace(durations[-1] / 2, 2 * durations[0], 200)
    changes = -np.expm1(-((lags[:, None] / durations) ** 2) / 2) @ variances
    return float(np.min(lags[changes >= (variances.sum() + noise.variances.sum()) / 2], initial=lags[-1]))
