"""The outlier test. Each sample is compared with its prediction from the others, given that prediction's variance."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.readings.patches import Patches
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

#: The number of neighbours with which a sample is compared: those round a node of a plane grid.
NEIGHBOURS = 8
# Outliers follow Student's t with this many degrees of freedom, which gives heavy tails.
_OUTLIER_DEGREES_OF_FREEDOM = 3.0
# A sample is more precise than its neighbours if its noise is this many times smaller.
_MORE_PRECISE = 2.0
# If outliers are less than this fraction of the samples, a cluster of them is unlikely to be chance.
_RARE = 0.1
# The most outliers that are tried as a feature of the field. A larger feature passes the test by itself, and a larger
# block of wrong vectors would predict itself as a feature does.
_LARGEST_FEATURE = 12
# Squared distances in a patch are rounded to this many steps. With a power of two, those of a grid never lie halfway
# between steps.
_DISTANCE_STEPS = 1 << 30


class LeaveOneOut(NamedTuple):
    """Leave-one-out residuals: each reading minus its prediction from other samples, and the variance of that.

    Both are (..., rows, n). They are 0 and ∞ where there is no reading.
    """

    values: Array
    variances: Array

    def squares(self) -> Array:
        """(..., n): χ² for each sample, over its median under the model. NaN where there is no reading."""
        counts = np.isfinite(self.variances).sum(axis=-2)
        medians = special.chdtri(np.arange(self.values.shape[-2] + 1), 0.5)
        medians[0] = np.nan
        return np.asarray(np.sum(self.values**2 / self.variances, axis=-2) / medians[counts])

    def suspect(self) -> Array:
        """(n,): whether a sample is predicted far worse than the typical one."""
        squares = np.nan_to_num(self.squares())
        return np.asarray(squares > TUNING.suspect_chi_square * np.median(squares[squares > 0] if squares.any() else 0))

    def score(self, sizes: Array) -> float:
        """−2 Σ log p(sample | the others), where each sample may be an inlier or an outlier."""
        as_inlier = _student_log_density(self.values, self.variances, TUNING.inlier_degrees_of_freedom)
        as_outlier = outlier_log_density(self, sizes) + np.log(TUNING.outlier_share)
        return float(-2 * np.logaddexp(as_inlier, as_outlier).sum())


def _student_log_density(values: Array, variances: Array, freedom: float) -> Array:
    """(..., n): the log density of the multivariate Student's t, for residuals (..., rows, n)."""
    present = np.isfinite(variances)
    counts, rows = present.sum(axis=-2), np.arange(present.shape[-2] + 1)
    variances = np.where(present, variances, 1)
    heights = special.gammaln((freedom + rows) / 2) - special.gammaln(freedom / 2) - rows / 2 * np.log(freedom * np.pi)
    tail = np.log1p(np.sum(values**2 / variances, axis=-2) / freedom)
    return np.asarray(heights[counts] - np.log(variances).sum(axis=-2) / 2 - (freedom + counts) / 2 * tail)


def outlier_log_density(loo: LeaveOneOut, sizes: Array) -> Array:
    """(..., n): the log density of the residuals if they are outliers, which spread twice as widely as the field."""
    return _student_log_density(loo.values, (2 * sizes[:, None]) ** 2 + loo.variances, _OUTLIER_DEGREES_OF_FREEDOM)


def is_outlier(loo: LeaveOneOut, scales: Array, outlier_shares: Array, sizes: Array, least_variances: Array) -> Array:
    """(..., n): whether a sample is more probably an outlier than an inlier.

    `scales` (..., n) are the factors by which the squared residuals nearby exceed their variances. `outlier_shares` are
    the prior probabilities.
    """
    variances = np.maximum(loo.variances * np.maximum(scales, ROUND_OFF)[..., None, :], least_variances)
    as_inlier = _student_log_density(loo.values, variances, TUNING.inlier_degrees_of_freedom)
    as_outlier = outlier_log_density(LeaveOneOut(loo.values, variances), sizes)
    harmful = (abs(loo.values) > TUNING.negligible_residual * sizes[:, None]).any(axis=-2)
    return np.asarray(harmful & (as_outlier - as_inlier + special.logit(outlier_shares) > 0))


def finite_median(values: Array) -> Array:
    """The median along the last axis, ignoring NaN. It is 0 if all values are NaN."""
    middle = np.maximum(np.isfinite(values).sum(axis=-1, keepdims=True) - 1, 0) // 2
    median = np.take_along_axis(np.sort(values), middle, axis=-1)[..., 0]
    return np.where(np.isnan(median), 0, median)


def leave_one_out(inverse: Array, values: Array, outliers: Array) -> LeaveOneOut:
    """Predicts each sample from the other inliers of its patch.

    `inverse` is the inverse covariance of all the patch's readings, including those of the `outliers`.
    """
    batch, rows, count = values.shape
    diagonal = np.einsum("bii->bi", inverse)
    flat = values.reshape(batch, -1)
    out = np.tile(outliers, rows) & (diagonal > 0)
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
    loo = weights * np.where(diagonal > 0, variances, 0)
    loo[out], variances[out] = flat[out] - predicted[real], abs(np.einsum("bkk->bk", covariance))[real]
    return LeaveOneOut(loo.reshape(batch, rows, count), variances.reshape(batch, rows, count))


def tested(
    inverse: Array,
    patches: Patches,
    metric: Array,
    outliers: Array,
    trusted: Array,
    sizes: Array,
    noise: Array,
    shared: float,
) -> tuple[Array, LeaveOneOut]:
    """Returns which samples (batch, n) are outliers, and the leave-one-out residuals.

    The test starts from the given `outliers`, and adds no `trusted` sample to them. `noise` holds the readings'
    variances, and the fraction `shared` of it is correlated.
    """
    nearest = _nearest(patches.points / metric, patches.weights.sum(axis=1) > 0)
    around = nearest + outliers.shape[1] * np.arange(len(outliers))[:, None, None]
    # A residual's variance counts as at least that of the noise which neighbours share. Far noisier neighbours may
    # share all of their noise.
    nearby = np.stack([row.take(around).mean(axis=-1) for row in noise.swapaxes(0, 1)], axis=1)
    least = np.where(nearby > _MORE_PRECISE**2 * noise, nearby, noise * shared)
    loo = leave_one_out(inverse, patches.values, outliers)
    tried = outliers | trusted
    left_out = outliers.copy()

    def leave_out(samples: Array) -> None:
        changed = np.flatnonzero((samples != left_out).any(axis=1))
        loo.values[changed], loo.variances[changed] = leave_one_out(
            inverse[changed], patches.values[changed], samples[changed]
        )
        left_out[:] = samples

    while True:
        squares = np.where(outliers, np.nan, loo.squares())
        # An outlier spoils its neighbours' predictions, so each round tries only the worst candidate in a
        # neighbourhood.
        # Outliers come in clusters, so their prior probability is their share among the neighbours.
        shares = np.clip(outliers.take(around).mean(axis=-1), TUNING.outlier_share, 1 - TUNING.outlier_share)
        candidates = is_outlier(loo, finite_median(squares)[:, None], shares, sizes, least) & ~tried & ~outliers
        worst = np.where(candidates, squares, 0)
        suspects = worst > worst.take(around).max(axis=-1)
        tried |= suspects
        if suspects.any():
            leave_out(outliers | suspects)
            squares = np.where(outliers | suspects, np.nan, loo.squares())
        # The variance is scaled by the neighbours' residuals, since in a vortex core those are large too.
        scales = np.maximum(finite_median(squares.take(around)), finite_median(squares)[:, None])
        confirmed = (outliers | suspects) & is_outlier(loo, scales, shares, sizes, least)
        readmitted = (confirmed != (outliers | suspects)).any()
        outliers = confirmed
        if readmitted:
            leave_out(outliers)
        elif not suspects.any():
            return outliers, loo


def _nearest(coordinates: Array, sampled: Array) -> Array:
    """(batch, n, NEIGHBOURS): the indices of each sample's nearest neighbours in its patch."""
    offsets = coordinates - coordinates[:, :1]
    lengths, size = np.vecdot(offsets, offsets), offsets.shape[1]
    squares = offsets @ (-2 * offsets.swapaxes(1, 2))
    squares += lengths[:, None]
    # Integer keys break ties in the same way in any units. Each key ends in the sample's index, so a sort suffices.
    keys = np.rint(squares * (_DISTANCE_STEPS / (lengths.max(axis=1) + 1e-300))[:, None, None]).astype(np.int64)
    keys += np.where(sampled, 0, 8 * _DISTANCE_STEPS)[:, None]
    np.einsum("bii->bi", keys)[...] = 16 * _DISTANCE_STEPS
    keys *= size
    keys += np.arange(size)
    keys.sort()
    return np.asarray(keys[..., : min(NEIGHBOURS, size - 1)] % size)


def lone_clusters(points: Array, outliers: Array) -> Array:
    """(n,): the outliers that lie in clusters, if outliers are few and mostly clustered.

    They may be a small feature.
    """
    indices, clustered = np.flatnonzero(outliers), np.zeros_like(outliers)
    if not 2 < len(indices) <= min(len(outliers) * _RARE, _LARGEST_FEATURE):
        return clustered
    scaled = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max()).round(9)
    nearest = spatial.KDTree(scaled, balanced_tree=False).query(scaled[indices], np.arange(2, NEIGHBOURS + 2))[1]
    clustered[indices] = outliers[nearest].sum(axis=1) > 1
    return np.asarray(clustered & (clustered.sum() > len(indices) / 2))


def islands(neighbourhood: Neighbourhood, readings: Readings) -> Array:
    """(n,): the samples in small groups that jumps cut off from all others.

    They start as outliers, because a model that was learnt with them would explain them.
    """
    members = neighbourhood.members
    flags = np.zeros(readings.values.shape[1], bool)
    pairs = neighbourhood.pairs
    first, second, distances = map(np.concatenate, zip(*pairs, strict=True))
    # Readings along different directions differ from one to the next even in a smooth field.
    if readings.directions is not None or len(first) < len(members):
        return flags
    values = np.where(readings.weights > 0, readings.values, np.nan)[:, members]
    steps = abs(values[:, first] - values[:, second]) / np.maximum(distances, 1)
    units = np.maximum(finite_median(steps), TUNING.negligible_residual * finite_median(steps).max())
    if not units.any():
        units = np.ones(len(units))
    jumps = np.sqrt(np.nansum((steps / units[:, None]) ** 2, axis=0))
    # A parallel flow does not change along itself, so the typical jump is taken from the roughest axis.
    along_axes = np.full((len(pairs), len(members)), np.nan)
    axis_of_pair = np.repeat(np.arange(len(pairs)), [len(firsts) for firsts, _, _ in pairs])
    along_axes[axis_of_pair, first] = jumps
    local = np.full(len(members), finite_median(along_axes).max())
    # Jumps are compared with those nearby: round a vortex core all are large, and round an island they are not.
    steep = np.unique(np.array([first, second])[:, jumps > TUNING.island_jump * local[0]])
    nearby = finite_median(along_axes[:, neighbourhood.nearest(steep, NEIGHBOURS * len(neighbourhood.metric))])
    local[steep] = np.maximum(local[steep], nearby.max(axis=0))
    # A jump between unusually distant neighbours does not separate them.
    joined = (jumps <= TUNING.island_jump * np.maximum(local[first], local[second])) | (distances > 2)
    graph = sparse.coo_array((np.ones(joined.sum()), (first[joined], second[joined])), (len(members),) * 2)
    groups = connected_components(graph, directed=False)[1]
    inner, outer = np.concatenate([first, second]), np.concatenate([second, first])
    across = groups[inner] != groups[outer]
    cut_off = _stands_out(values, groups, inner[across], outer[across])[groups]
    flags[members] = cut_off & (np.bincount(groups)[groups] <= min(4 * TUNING.tile_samples, len(members) / 20))
    return flags if 2 * flags.sum() < len(members) else np.zeros_like(flags)


def _stands_out(values: Array, groups: Array, inner: Array, outer: Array) -> Array:
    """For each group, whether a value on its rim lies outside the range of the values next to the group.

    That is not so for a group on a steep slope.
    """
    lowest, highest = np.full((2, groups.max() + 1, len(values)), np.nan)
    np.fmin.at(lowest, groups[inner], values.T[outer])
    np.fmax.at(highest, groups[inner], values.T[outer])
    own = values.T[inner]
    is_beyond = (own < lowest[groups[inner]]) | (own > highest[groups[inner]])
    return np.bincount(groups[inner], is_beyond.any(axis=1), len(lowest)) > 0
