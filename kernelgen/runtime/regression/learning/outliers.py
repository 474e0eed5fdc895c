"""Which samples are wild: each is judged against its prediction from the others, by that prediction's variance."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.readings.patches import Patches
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

#: A sample is compared with those round it in a plane grid.
NEIGHBOURS = 8
# Of Student's t for wild values.
_OUTLIER_DEGREES_OF_FREEDOM = 3.0
# A sample is more precise than those round it if its noise is so many times less.
_MORE_PRECISE = 2.0
# Below this share of the samples, outliers are rare enough for a cluster of them to be no chance.
_RARE = 0.1
# A feature with more samples holds its own against the test, and a larger block of wrong vectors predicts itself.
_LARGEST_FEATURE = 12
# Squared distances within a patch are rounded to so many steps. With a power of two, a grid's never lie halfway.
_DISTANCE_STEPS = 1 << 30


class HeldOut(NamedTuple):
    """(..., rows, n): each reading less its prediction, and the variance of that. 0 and ∞ where there is none."""

    values: Array
    variances: Array

    def squares(self) -> Array:
        """(..., n): χ² for each sample, over its median under the model. NaN where there is no reading."""
        counts = np.isfinite(self.variances).sum(axis=-2)
        medians = special.chdtri(np.arange(self.values.shape[-2] + 1), 0.5)
        medians[0] = np.nan
        return np.asarray(np.sum(self.values**2 / self.variances, axis=-2) / medians[counts])

    def doubtful(self) -> Array:
        """(n,): whether a sample is predicted far worse than the typical one."""
        squares = np.nan_to_num(self.squares())
        return np.asarray(squares > TUNING.doubtful * np.median(squares[squares > 0] if squares.any() else 0))

    def score(self, sizes: Array) -> float:
        """−2 log of the probability of each sample given the others, be it good or wild."""
        good = _student_log_density(self.values, self.variances, TUNING.inlier_degrees_of_freedom)
        return float(-2 * np.logaddexp(good, outlier_log_density(self, sizes) + np.log(TUNING.outlier_share)).sum())


def _student_log_density(values: Array, variances: Array, freedom: float) -> Array:
    """(..., rows, n) -> (..., n)."""
    present = np.isfinite(variances)
    counts, rows = present.sum(axis=-2), np.arange(present.shape[-2] + 1)
    variances = np.where(present, variances, 1)
    heights = special.gammaln((freedom + rows) / 2) - special.gammaln(freedom / 2) - rows / 2 * np.log(freedom * np.pi)
    tail = np.log1p(np.sum(values**2 / variances, axis=-2) / freedom)
    return np.asarray(heights[counts] - np.log(variances).sum(axis=-2) / 2 - (freedom + counts) / 2 * tail)


def outlier_log_density(held_out: HeldOut, sizes: Array) -> Array:
    """(..., n). Wild values spread twice as widely as the field, with heavy tails."""
    return _student_log_density(
        held_out.values, (2 * sizes[:, None]) ** 2 + held_out.variances, _OUTLIER_DEGREES_OF_FREEDOM
    )


def is_outlier(held_out: HeldOut, scales: Array, outlier_shares: Array, sizes: Array, least_variances: Array) -> Array:
    """(..., n): whether a residual is likelier among wild values.

    `scales` (..., n) say by how much the residuals nearby exceed their variances.
    """
    variances = np.maximum(held_out.variances * np.maximum(scales, ROUND_OFF)[..., None, :], least_variances)
    good = _student_log_density(held_out.values, variances, TUNING.inlier_degrees_of_freedom)
    wild = outlier_log_density(HeldOut(held_out.values, variances), sizes)
    harmful = (abs(held_out.values) > TUNING.negligible_residual * sizes[:, None]).any(axis=-2)
    return np.asarray(harmful & (wild - good + special.logit(outlier_shares) > 0))


def finite_median(values: Array) -> Array:
    """Along the last axis, leaving NaN out. It is 0 if nothing else is there."""
    middle = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    median = np.take_along_axis(np.sort(values), middle, axis=-1)[..., 0]
    return np.where(np.isnan(median), 0, median)


def leave_one_out(inverse: Array, values: Array, wild: Array) -> HeldOut:
    """From all the samples of its patch that are not wild, but for itself. `inverse` is of their whole covariance."""
    batch, rows, count = values.shape
    diagonal = np.einsum("bii->bi", inverse)
    flat = values.reshape(batch, -1)
    out = np.tile(wild, rows) & (diagonal > 0)
    weights = (inverse @ np.where(out, 0, flat)[..., None])[..., 0]
    chosen = np.argsort(~out, axis=1, kind="stable")[:, : out.sum(axis=1).max()]
    real = np.take_along_axis(out, chosen, axis=1)
    coupling = inverse[np.arange(batch)[:, None], chosen] * real[..., None]
    among = np.take_along_axis(coupling, chosen[:, None], axis=2) * real[:, None]
    covariance = np.linalg.inv(among + np.eye(chosen.shape[1]) * ~real[:, None])
    gains = covariance @ coupling
    predicted = -(covariance @ (np.take_along_axis(weights, chosen, axis=1) * real)[..., None])[..., 0]
    weights += (predicted[:, None] @ coupling)[:, 0]
    precisions = np.maximum(diagonal - np.einsum("bki,bki->bi", gains, coupling), ROUND_OFF * diagonal)
    variances = np.divide(1, precisions, out=np.full_like(precisions, np.inf), where=diagonal > 0)
    held_out = weights * np.where(diagonal > 0, variances, 0)
    held_out[out], variances[out] = flat[out] - predicted[real], abs(np.einsum("bkk->bk", covariance))[real]
    return HeldOut(held_out.reshape(batch, rows, count), variances.reshape(batch, rows, count))


def tested(
    inverse: Array,
    patches: Patches,
    metric: Array,
    wild: Array,
    trusted: Array,
    sizes: Array,
    noise: Array,
    shared: float,
) -> tuple[Array, HeldOut]:
    """Which samples (batch, n) are wild, starting from those that were taken to be. `trusted` ones are not.

    `noise` is the readings' variance, of which the share `shared` is correlated.
    """
    nearest = _nearest(patches.points / metric, patches.weights.sum(axis=1) > 0)
    around = nearest + wild.shape[1] * np.arange(len(wild))[:, None, None]
    # No sample is wild by less than the noise that neighbours share. Less precise ones may share all of theirs.
    nearby = np.stack([row.take(around).mean(axis=-1) for row in noise.swapaxes(0, 1)], axis=1)
    least = np.where(nearby > _MORE_PRECISE**2 * noise, nearby, noise * shared)
    held_out = leave_one_out(inverse, patches.values, wild)
    tried = wild | trusted
    left_out = wild.copy()

    def leave_out(samples: Array) -> None:
        changed = np.flatnonzero((samples != left_out).any(axis=1))
        held_out.values[changed], held_out.variances[changed] = leave_one_out(
            inverse[changed], patches.values[changed], samples[changed]
        )
        left_out[:] = samples

    while True:
        squares = np.where(wild, np.nan, held_out.squares())
        # A wild sample spoils the predictions round it, so only the worst of those is tried in one round.
        shares = np.clip(wild.take(around).mean(axis=-1), TUNING.outlier_share, 1 - TUNING.outlier_share)
        candidates = is_outlier(held_out, finite_median(squares)[:, None], shares, sizes, least) & ~tried & ~wild
        worst = np.where(candidates, squares, 0)
        suspects = worst > worst.take(around).max(axis=-1)
        tried |= suspects
        if suspects.any():
            leave_out(wild | suspects)
            squares = np.where(wild | suspects, np.nan, held_out.squares())
        # In a vortex core the neighbours are hard to predict too, and wild samples come in clusters.
        scales = np.maximum(finite_median(squares.take(around)), finite_median(squares)[:, None])
        confirmed = (wild | suspects) & is_outlier(held_out, scales, shares, sizes, least)
        readmitted = (confirmed != (wild | suspects)).any()
        wild = confirmed
        if readmitted:
            leave_out(wild)
        elif not suspects.any():
            return wild, held_out


def _nearest(coordinates: Array, sampled: Array) -> Array:
    """(batch, n, NEIGHBOURS): other samples of the same patch."""
    offsets = coordinates - coordinates[:, :1]
    lengths, size = np.vecdot(offsets, offsets), offsets.shape[1]
    squares = offsets @ (-2 * offsets.swapaxes(1, 2))
    squares += lengths[:, None]
    # Whole numbers, so that ties fall the same way in any units, and with the sample's own number as their last digit.
    keys = np.rint(squares * (_DISTANCE_STEPS / (lengths.max(axis=1) + 1e-300))[:, None, None]).astype(np.int64)
    keys += np.where(sampled, 0, 8 * _DISTANCE_STEPS)[:, None]
    np.einsum("bii->bi", keys)[...] = 16 * _DISTANCE_STEPS
    keys *= size
    keys += np.arange(size)
    keys.sort()
    return np.asarray(keys[..., : min(NEIGHBOURS, size - 1)] % size)


def lone_clusters(points: Array, outliers: Array) -> Array:
    """(n,): outliers that lie together, if hardly any others do occur. They may be a small feature of the field."""
    wild, clustered = np.flatnonzero(outliers), np.zeros_like(outliers)
    if not 2 < len(wild) <= min(len(outliers) * _RARE, _LARGEST_FEATURE):
        return clustered
    scaled = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max()).round(9)
    nearest = spatial.KDTree(scaled, balanced_tree=False).query(scaled[wild], np.arange(2, NEIGHBOURS + 2))[1]
    clustered[wild] = outliers[nearest].sum(axis=1) > 1
    return np.asarray(clustered & (clustered.sum() > len(wild) / 2))


def islands(neighbourhood: Neighbourhood, readings: Readings) -> Array:
    """Small groups that jumps cut off from all else. A model that was learnt with one would explain it."""
    members = neighbourhood.members
    flags = np.zeros(readings.values.shape[1], bool)
    pairs = neighbourhood.pairs
    first, second, distances = map(np.concatenate, zip(*pairs, strict=True))
    # Readings along different directions jump from one to the next.
    if readings.directions is not None or len(first) < len(members):
        return flags
    values = np.where(readings.weights > 0, readings.values, np.nan)[:, members]
    steps = abs(values[:, first] - values[:, second]) / np.maximum(distances, 1)
    units = np.maximum(finite_median(steps), TUNING.negligible_residual * finite_median(steps).max())
    if not units.any():
        units = np.ones(len(units))
    jumps = np.sqrt(np.nansum((steps / units[:, None]) ** 2, axis=0))
    # A parallel flow has no jumps at all along itself, so the usual one is that of the roughest axis.
    along_axes = np.full((len(pairs), len(members)), np.nan)
    axis_of_pair = np.repeat(np.arange(len(pairs)), [len(firsts) for firsts, _, _ in pairs])
    along_axes[axis_of_pair, first] = jumps
    local = np.full(len(members), finite_median(along_axes).max())
    # The steps round a vortex core are all large, and those round an island are not.
    steep = np.unique(np.array([first, second])[:, jumps > TUNING.island_jump * local[0]])
    nearby = finite_median(along_axes[:, neighbourhood.nearest(steep, NEIGHBOURS * len(neighbourhood.metric))])
    local[steep] = np.maximum(local[steep], nearby.max(axis=0))
    # Across an unusually long step, anything may happen.
    joined = (jumps <= TUNING.island_jump * np.maximum(local[first], local[second])) | (distances > 2)
    graph = sparse.coo_array((np.ones(joined.sum()), (first[joined], second[joined])), (len(members),) * 2)
    groups = connected_components(graph, directed=False)[1]
    inner, outer = np.concatenate([first, second]), np.concatenate([second, first])
    across = groups[inner] != groups[outer]
    cut_off = _stands_out(values, groups, inner[across], outer[across])[groups]
    flags[members] = cut_off & (np.bincount(groups)[groups] <= min(4 * TUNING.tile_samples, len(members) / 20))
    return flags if 2 * flags.sum() < len(members) else np.zeros_like(flags)


def _stands_out(values: Array, groups: Array, inner: Array, outer: Array) -> Array:
    """For each group, whether a value on its rim lies beyond all those next to it. One on a steep slope does not."""
    lowest, highest = np.full((2, groups.max() + 1, len(values)), np.nan)
    np.fmin.at(lowest, groups[inner], values.T[outer])
    np.fmax.at(highest, groups[inner], values.T[outer])
    own = values.T[inner]
    is_beyond = (own < lowest[groups[inner]]) | (own > highest[groups[inner]])
    return np.bincount(groups[inner], is_beyond.any(axis=1), len(lowest)) > 0
