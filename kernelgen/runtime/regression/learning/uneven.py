"""Variances that differ from place to place: local factors on the levels, or a map of the noise."""

import copy
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.learner import MOST_ROUNDS, Learner, Learnt
from kernelgen.runtime.regression.learning.local_search import best_local_factors
from kernelgen.runtime.regression.learning.outliers import HeldOut, lone_clusters
from kernelgen.runtime.regression.learning.search import Optimum
from kernelgen.runtime.regression.learning.testing import Tested, Tester
from kernelgen.runtime.regression.noise.uneven import unevenness
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

# Local factors are sought if the tiles' roughness is uneven, or if there are fewer tiles than these to tell.
_FEWEST_TILES = 8
# They are not sought where the squared held-out residuals are within this factor of round-off.
_NEAR_ROUND_OFF = 1e4
# With local factors, the noise counts as at least this share of the held-out residuals' rms. At 0.03 clean kinks
# overshot, and at 0.3 a smooth jet lost a digit.
_UNRESOLVED = 0.1
# In the residuals' rms, an outlier counts as at most so many times the inliers'. It may be a sample at a kink.
_LARGEST_RESIDUAL = 100.0
# Two sums of squared held-out residuals within this ratio count as equal. The second is for a map beside local
# factors, whose tiles predict their noisiest samples less well than the whole fit does.
_AS_GOOD, _AS_GOOD_WITH_BOTH = 1.05, 1.2
# A cluster of outliers is a feature if its samples predict this share of each other's squared residuals.
# Blocks of wild vectors reached 0.4, and vortices 0.9.
_EXPLAINED = 0.5
# The noise gets a map if that gains this much, and this much more for each reading. Chance gains less.
_UNEVEN_NOISE = 15.0, 0.02
# Above this correlation between the logarithms of the local energy and of that map, the map is the field's own.
_LOUD_AND_ROUGH = 0.6
# A map is refined for a smaller gain for each reading, since its edges are a small part of the box.
_REFINING_GAIN = 0.005


def with_uneven_variances(learner: Learner) -> Learnt:
    """The noise or the field may be stronger in some places. The learner has settled, and is left as it is."""
    learnt = _best_of_uneven(learner)
    cluster = lone_clusters(learnt.readings.places.points / learnt.model.prior.metric, learnt.outliers)
    if not cluster.any():
        return learnt
    # Even variances take a small feature for outliers. It shows in that its samples predict each other.
    trusting = copy.copy(learner)
    trusting.trust(cluster)
    other = _best_of_uneven(trusting)
    without, with_it = (
        np.sum((one.held_out.values / learnt.layout.sizes[:, None]) ** 2, axis=0) for one in (learnt, other)
    )
    gain = np.sum((without - with_it)[cluster | ~learnt.outliers])
    return other if gain > _EXPLAINED * without[cluster].sum() else learnt


def _best_of_uneven(learner: Learner) -> Learnt:
    if learnt := _with_local_sources(learner):
        return learnt
    if learnt := _with_envelope(learner):
        return learnt
    noisy = copy.copy(learner)
    has_noise_map = _settle_noise_map(noisy)
    if not learner.model().prior.levels or learner.task.is_stationary or not _is_roughness_uneven(learner):
        _rescale_noise(noisy)
        return noisy.learnt()
    local = _with_local_factors(learner)
    if not has_noise_map or not _is_better(noisy.learnt(), local, np.inf):
        return local
    if _is_better(noisy.learnt(), local, _AS_GOOD):
        return noisy.learnt()
    # The noise is uneven, but its map has also swallowed a feature, and the levels that held it.
    noisy.logs = noisy.parameters.revived(noisy.logs)
    noisy.optimum = noisy.optimum._replace(logs=noisy.logs)
    both = _with_local_factors(noisy)
    return both if _is_better(both, local, _AS_GOOD_WITH_BOTH) else local


def _with_local_sources(learner: Learner) -> Learnt | None:
    """Where sources are as dense as the samples, the noise is mostly detail that they lack, and grows with them."""
    learnt, (values, variances) = learner.learnt(), learner.held_out
    freedoms = np.isfinite(variances) * 1.0
    squares = np.sum(np.minimum(values**2 / variances, _LARGEST_RESIDUAL), axis=0)
    sampled = freedoms.sum(axis=0) > 0
    points, prior = learnt.readings.places.points[sampled], learnt.model.prior
    if not (found := prior.terms.with_local_variances(points, squares[sampled], freedoms.sum(axis=0)[sampled])):
        return None
    if _significant_map(learner, freedoms * ~learner.outliers, refining=False) is None:
        return learnt
    terms, ratios = found[0], np.ones(len(sampled))
    ratios[sampled] = found[1]
    of_noise = np.where(_has_free_noise(learner), ratios, 1)
    shares = np.minimum(learnt.noise_shares, 1)
    return replace(
        learnt,
        model=replace(learnt.model, prior=replace(prior, terms=terms)),
        readings=replace(learnt.readings, weights=learnt.readings.weights / of_noise),
        held_out=HeldOut(values, variances * (shares * of_noise + (1 - shares) * ratios)),
    )


def _with_envelope(learner: Learner) -> Learnt | None:
    """If waves are hard to predict just where they are loud, as in an echo, it is not the noise that is uneven.

    A smooth factor on both the field's variance and the noise's leaves the field as it is, and scales its errors.
    """
    if not learner.task.is_oscillating:
        return None
    learnt, (values, variances) = learner.learnt(), learner.held_out
    freedoms = np.isfinite(variances) * ~learner.outliers
    if (ratios := _significant_map(learner, freedoms, refining=False)) is None:
        return None
    readings, sampled = learnt.readings, freedoms.any(axis=0)
    energies = np.sum(freedoms * (readings.values / learnt.layout.sizes[:, None]) ** 2, axis=0)
    places, counts = readings.places.points / learnt.layout.spacing, freedoms.sum(axis=0)
    loudness = unevenness(places, energies * counts.sum() / energies.sum(), counts, False).ratios
    envelope = ratios.mean(axis=0)
    if not np.ptp(loudness) or np.corrcoef(np.log([loudness, envelope])[:, sampled])[0, 1] < _LOUD_AND_ROUGH:
        return None
    return replace(learnt, held_out=HeldOut(values, variances * envelope), envelope=envelope)


def _has_free_noise(learner: Learner) -> Array:
    """(rows, 1). A stated noise is believed, and rounding is the same everywhere."""
    return np.asarray(learner.parameters.beliefs.free[learner.parameters.rows] & (learner.rounding == 0))[:, None]


def _is_better(one: Learnt, other: Learnt, ratio: float) -> bool:
    """Whether it makes the held-out samples likelier, with squared residuals within this ratio of the other's."""
    sizes, inliers = one.layout.sizes, ~(one.outliers & other.outliers)
    squares = [np.sum((fit.held_out.values[:, inliers] / sizes[:, None]) ** 2) for fit in (one, other)]
    return one.held_out.score(sizes) < other.held_out.score(sizes) and bool(squares[0] < ratio * squares[1])


def _is_roughness_uneven(learner: Learner) -> bool:
    # The samples of a parallel field may be predicted to round-off from their copies, however rough its profile is.
    levels = learner.parameters.layout.levels
    if _held_out_size(learner) ** 2 < ROUND_OFF * _NEAR_ROUND_OFF and not (levels and levels.constant):
        return False
    tiling, known = learner.tiling, Tested(learner.outliers, learner.held_out, learner.roughness)
    if tiling.is_complete:  # its tiles are too large to tell where a feature lies
        tiling = tiling.with_small_tiles()
        known = Tester(learner.model(), learner.readings, tiling, None, None, learner.trusted)(known, None)
    return len(tiling.tiles) < _FEWEST_TILES or tiling.is_uneven(known.roughness)


def _held_out_size(learner: Learner) -> float:
    """The rms of the held-out residuals, in the rows' fluctuations. An outlier counts, but not without bound."""
    relative = abs(learner.held_out.values) / learner.parameters.layout.sizes[:, None]
    present = np.isfinite(learner.held_out.variances)
    if not (inliers := present & ~learner.outliers).any():
        return 0.0
    largest = _LARGEST_RESIDUAL * np.sqrt(np.mean(relative[inliers] ** 2))
    return float(np.sqrt(np.mean(np.minimum(relative[present], largest) ** 2)))


def _allow_for_unresolved_detail(learner: Learner) -> None:
    """The evidence would else give up a kink for more digits in the calm round it, and overshoot there."""
    least = min(_UNRESOLVED * _held_out_size(learner), TUNING.negligible_residual)
    if learner.parameters.layout.relative(learner.model().noise) < least / 2:
        learner.least_noise = np.maximum(learner.least_noise, least**2)
        learner.start_again()
    else:
        learner.parameters = learner.parameters.with_least_noise(np.maximum(learner.least_noise, least**2 / 4))


def _with_local_factors(settled: Learner) -> Learnt:
    learner = copy.copy(settled)
    _allow_for_unresolved_detail(learner)
    if not learner.tiling.thorough:
        learner.tiling = learner.tiled(learner.tile_metric, thorough=True)
    tiling, parameters = learner.tiling, learner.parameters
    for steps in (TUNING.local_steps, TUNING.local_steps // 2):
        earlier = learner.rough
        learner.rough = tiling.rough_samples(learner.roughness, earlier)
        rough, calm = tiling.rough_and_calm(learner.rough)
        patches = learner.patches(rough, with_walls=learner.has_walls), learner.patches(calm, without=learner.rough)
        starts = [learner.optimum]
        if learner.has_walls and earlier is None:
            # Even levels cannot be strong at a wall and weak at the samples, and may have stopped the flow instead.
            starts.append(Optimum(parameters.with_flat_levels(learner.logs), np.inf, np.zeros(len(learner.logs))))
        found = [best_local_factors(parameters, *patches, start, learner.local, steps) for start in starts]
        learner.optimum, learner.local = min(found, key=lambda pair: pair[0].score)
        learner.logs = learner.optimum.logs
        if learner.predict() and not tiling.has_rough_tiles_beside(learner.roughness, learner.rough):
            break
    return learner.learnt()


def _settle_noise_map(learner: Learner) -> bool:
    """Returns whether the noise has got one."""
    for done in range(MOST_ROUNDS):
        is_free = _has_free_noise(learner)
        ratios = _significant_map(learner, np.minimum(learner.learnt().noise_shares, 1) * is_free, refining=done > 0)
        if ratios is None:
            return done > 0
        # The typical sample keeps the weight 1, and the search starts from its noise.
        weights = learner.readings.weights / np.where(is_free, ratios, 1)
        typical = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in weights])
        learner.readings = replace(learner.readings, weights=weights / typical[:, None])
        parameters, logs = learner.unpruned[0], learner.unpruned[1].copy()
        logs[parameters.rows] -= np.log(typical) * is_free[:, 0]
        logs[parameters.correlations] -= np.log(typical).mean()
        learner.unpruned = parameters, logs
        learner.refine_spectrum()
    return True


def _significant_map(learner: Learner, freedoms: Array, refining: bool) -> Array | None:
    """(1 or rows, n): local means of the squared held-out residuals, which count for their `freedoms` (rows, n)."""
    # Where neighbours share their noise, so many samples count as one.
    shared, places = max(learner.model().noise.long_wave_gain, 1), learner.readings.places.points
    places = places / learner.parameters.layout.spacing / shared ** (1 / places.shape[1])
    squares, counts = freedoms * learner.held_out.values**2 / learner.held_out.variances / shared, freedoms / shared
    found = unevenness(places, squares.sum(axis=0), counts.sum(axis=0), refining)
    least_gain = _UNEVEN_NOISE[0] + (_REFINING_GAIN if refining else _UNEVEN_NOISE[1]) * freedoms.sum()
    if found.gain <= least_gain:
        return None
    # A noise that grows with each component's own value differs from row to row.
    by_row = [unevenness(places, *row, refining) for row in zip(squares, counts, strict=True)]
    is_own = sum(one.gain for one in by_row) > found.gain + least_gain
    return np.array([one.ratios for one in (by_row if is_own else [found])])


def _rescale_noise(learner: Learner) -> None:
    """One fixed-point step over all the samples. A few patches know white noise only within some percent."""
    parameters = learner.parameters
    if learner.tiling.thorough or not learner.tested_all or len(parameters.correlations):
        return
    shares, (values, variances) = learner.learnt().noise_shares, learner.held_out
    ratios = (np.sum(shares * values**2 / variances, axis=1) + 1) / (shares.sum(axis=1) + 1)
    learner.logs = learner.logs.copy()
    learner.logs[parameters.rows] += parameters.beliefs.free[parameters.rows] * np.log(ratios)
