"""Variances that differ from place to place: local factors on the levels, or a map of the noise."""

import copy
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.learner import MOST_ROUNDS, Learner, Learnt
from kernelgen.runtime.regression.learning.local_search import best_local_factors
from kernelgen.runtime.regression.learning.outliers import LeaveOneOut, lone_clusters
from kernelgen.runtime.regression.learning.search import Optimum
from kernelgen.runtime.regression.learning.testing import OutlierTest, TestResult
from kernelgen.runtime.regression.noise.uneven import unevenness
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

# Local factors are sought if the tiles' roughness is uneven. With fewer tiles than this, that cannot be told, so they
# are sought anyway.
_FEWEST_TILES = 8
# They are not sought if the mean squared leave-one-out residual is within this factor of round-off.
_NEAR_ROUND_OFF = 1e4
# With local factors, the noise is at least this fraction of the rms leave-one-out residual. At 0.03 the fit overshot at
# clean kinks, and at 0.3 a smooth jet lost a digit.
_UNRESOLVED = 0.1
# In that rms, an outlier's residual is capped at this many times the inliers' rms. It may be a true sample at a kink.
_LARGEST_RESIDUAL = 100.0
# A reading's χ² is capped at this when the sources' local variances are found, so that no outlier dominates them.
_LARGEST_CHI_SQUARE = 100.0
# Two sums of squared leave-one-out residuals count as equal within this ratio. The second applies to a noise map
# together with local factors, where tiles predict their noisiest samples less well than the whole fit does.
_SAME_SQUARES, _SAME_SQUARES_WITH_BOTH = 1.05, 1.2
# A cluster of outliers is a feature of the field if keeping it removes this fraction of its squared residuals. Blocks
# of wrong vectors reached 0.4, and vortices 0.9.
_EXPLAINED = 0.5
# The noise gets a map if that lowers the score by this much, plus this much for each reading. Chance gains less.
_MAP_GAIN, _MAP_GAIN_FOR_EACH_READING = 15.0, 0.02
# The map describes the field and not the noise if its logarithm has this correlation with that of the local energy.
_FOLLOWS_THE_ENERGY = 0.6
# Refining a map needs only this gain for each reading, since the map's edges are a small part of the box.
_REFINING_GAIN = 0.005


def with_uneven_variances(learner: Learner) -> Learnt:
    """Lets the noise or the field be stronger in some places. The `learner` must have settled, and is not changed."""
    learnt = _best_of_uneven(learner)
    cluster = lone_clusters(learnt.readings.places.points / learnt.model.prior.metric, learnt.outliers)
    if not cluster.any():
        return learnt
    # With uniform variances, a small feature looks like outliers. Unlike outliers, its samples predict each other.
    trusting = copy.copy(learner)
    trusting.trust(cluster)
    other = _best_of_uneven(trusting)
    without, with_it = (np.sum((one.loo.values / learnt.layout.sizes[:, None]) ** 2, axis=0) for one in (learnt, other))
    gain = np.sum((without - with_it)[cluster | ~learnt.outliers])
    return other if gain > _EXPLAINED * without[cluster].sum() else learnt


def _best_of_uneven(learner: Learner) -> Learnt:
    """Chooses among local variances of sources, an envelope of waves, a map of the noise, and local factors."""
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
    if _is_better(noisy.learnt(), local, _SAME_SQUARES):
        return noisy.learnt()
    # The noise is uneven, but its map has also absorbed a feature, whose levels then died out.
    noisy.logs = noisy.parameters.revived(noisy.logs)
    noisy.optimum = noisy.optimum._replace(logs=noisy.logs)
    both = _with_local_factors(noisy)
    return both if _is_better(both, local, _SAME_SQUARES_WITH_BOTH) else local


def _with_local_sources(learner: Learner) -> Learnt | None:
    """Scales the sources' variances and the noise by the local mean squared residual. None if no term allows that.

    Where sources are as dense as the samples, the noise is mostly detail that they lack, so it grows with them.
    """
    learnt, (values, variances) = learner.learnt(), learner.loo
    freedoms = np.isfinite(variances) * 1.0
    squares = np.sum(np.minimum(values**2 / variances, _LARGEST_CHI_SQUARE), axis=0)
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
        loo=LeaveOneOut(values, variances * (shares * of_noise + (1 - shares) * ratios)),
    )


def _with_envelope(learner: Learner) -> Learnt | None:
    """Puts one smooth factor on the variances of both the waves and the noise, or returns None.

    It applies if waves are hard to predict just where they are strong, as in an echo. Such a factor leaves the field as
    it is, and scales its error bars.
    """
    if not learner.task.is_oscillating:
        return None
    learnt, (values, variances) = learner.learnt(), learner.loo
    freedoms = np.isfinite(variances) * ~learner.outliers
    if (ratios := _significant_map(learner, freedoms, refining=False)) is None:
        return None
    readings, sampled = learnt.readings, freedoms.any(axis=0)
    energies = np.sum(freedoms * (readings.values / learnt.layout.sizes[:, None]) ** 2, axis=0)
    places, counts = readings.places.points / learnt.layout.spacing, freedoms.sum(axis=0)
    local_energy = unevenness(places, energies * counts.sum() / energies.sum(), counts, False).ratios
    envelope = ratios.mean(axis=0)
    if (
        not np.ptp(local_energy)
        or np.corrcoef(np.log([local_energy, envelope])[:, sampled])[0, 1] < _FOLLOWS_THE_ENERGY
    ):
        return None
    return replace(learnt, loo=LeaveOneOut(values, variances * envelope), envelope=envelope)


def _has_free_noise(learner: Learner) -> Array:
    """(rows, 1): whether a row's noise may get a map. A given noise may not, and rounding is the same everywhere."""
    return np.asarray(learner.parameters.beliefs.free[learner.parameters.rows] & (learner.rounding == 0))[:, None]


def _is_better(one: Learnt, other: Learnt, ratio: float) -> bool:
    """Whether `one` has the better leave-one-out score, and squared residuals below `ratio` times the other's."""
    sizes, inliers = one.layout.sizes, ~(one.outliers & other.outliers)
    squares = [np.sum((fit.loo.values[:, inliers] / sizes[:, None]) ** 2) for fit in (one, other)]
    return one.loo.score(sizes) < other.loo.score(sizes) and bool(squares[0] < ratio * squares[1])


def _is_roughness_uneven(learner: Learner) -> bool:
    # In a parallel flow, samples along a streamline predict each other to round-off, however rough the profile is.
    levels = learner.parameters.layout.levels
    if _loo_rms(learner) ** 2 < ROUND_OFF * _NEAR_ROUND_OFF and not (levels and levels.constant):
        return False
    tiling, known = learner.tiling, TestResult(learner.outliers, learner.loo, learner.roughness)
    if tiling.is_complete:  # its tiles are too large to tell where a feature lies
        tiling = tiling.with_small_tiles()
        known = OutlierTest(learner.model(), learner.readings, tiling, None, None, learner.trusted)(known, None)
    return len(tiling.tiles) < _FEWEST_TILES or tiling.is_uneven(known.roughness)


def _loo_rms(learner: Learner) -> float:
    """The rms leave-one-out residual, over the rows' fluctuations. Outliers count, but their residuals are capped."""
    relative = abs(learner.loo.values) / learner.parameters.layout.sizes[:, None]
    present = np.isfinite(learner.loo.variances)
    if not (inliers := present & ~learner.outliers).any():
        return 0.0
    largest = _LARGEST_RESIDUAL * np.sqrt(np.mean(relative[inliers] ** 2))
    return float(np.sqrt(np.mean(np.minimum(relative[present], largest) ** 2)))


def _allow_for_unresolved_detail(learner: Learner) -> None:
    """Bounds the noise from below.

    Otherwise the evidence would trade a kink for more digits in the smooth field round it, and overshoot at the kink.
    """
    least = min(_UNRESOLVED * _loo_rms(learner), TUNING.negligible_residual)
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
            # Uniform levels cannot be strong at a wall and weak at the samples, so they may have stopped the flow
            # instead.
            starts.append(Optimum(parameters.with_flat_levels(learner.logs), np.inf, np.zeros(len(learner.logs))))
        found = [best_local_factors(parameters, *patches, start, learner.local, steps) for start in starts]
        learner.optimum, learner.local = min(found, key=lambda pair: pair[0].score)
        learner.logs = learner.optimum.logs
        if learner.predict() and not tiling.has_rough_tiles_beside(learner.roughness, learner.rough):
            break
    return learner.learnt()


def _settle_noise_map(learner: Learner) -> bool:
    """Learns a map of the noise and the variances in turn. Returns whether the noise needed a map."""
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
    """(1 or rows, n): the local means of the leave-one-out χ², or None if chance explains their variation.

    Each reading is weighted by its degrees of freedom, `freedoms` (rows, n).
    """
    # With correlated noise, `shared` samples count as one independent sample.
    shared, places = max(learner.model().noise.long_wave_gain, 1), learner.readings.places.points
    places = places / learner.parameters.layout.spacing / shared ** (1 / places.shape[1])
    squares, counts = freedoms * learner.loo.values**2 / learner.loo.variances / shared, freedoms / shared
    found = unevenness(places, squares.sum(axis=0), counts.sum(axis=0), refining)
    least_gain = _MAP_GAIN + (_REFINING_GAIN if refining else _MAP_GAIN_FOR_EACH_READING) * freedoms.sum()
    if found.gain <= least_gain:
        return None
    # Noise that grows with each component's own value needs a map for each row.
    by_row = [unevenness(places, *row, refining) for row in zip(squares, counts, strict=True)]
    differs_by_row = sum(one.gain for one in by_row) > found.gain + least_gain
    return np.array([one.ratios for one in (by_row if differs_by_row else [found])])


def _rescale_noise(learner: Learner) -> None:
    """Corrects the noise by one fixed-point step over all samples. A few patches give it only to some percent."""
    parameters = learner.parameters
    if learner.tiling.thorough or not learner.tested_all or len(parameters.correlations):
        return
    shares, (values, variances) = learner.learnt().noise_shares, learner.loo
    ratios = (np.sum(shares * values**2 / variances, axis=1) + 1) / (shares.sum(axis=1) + 1)
    learner.logs = learner.logs.copy()
    learner.logs[parameters.rows] += parameters.beliefs.free[parameters.rows] * np.log(ratios)
