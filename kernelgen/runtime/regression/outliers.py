"""Which samples are wild, judged by their residuals beside those of their neighbours."""

import math
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning, MisfitWarning
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.request import Request

# The chance that a good sample with normal noise is taken for an outlier.
_FALSE_ALARMS = 3e-4
# The noise may vary by region, so it is measured on tiles of so many samples: enough to outvote a cluster of outliers.
_TILE = 96
# It is read from this quantile of the residuals, which holds until nearly two thirds are outliers.
_QUANTILE = 0.35
# Up to this many times the limit, a sample is also compared with its nearest neighbours.
_DOUBTFUL = 2.5
# No outlier is nearer to the fit than this share of the component's fluctuations.
_LEAST_MISS = 0.01
# Nor is it nearer than this share of its neighbours' differences, since short waves are hard to predict at edges.
_LEAST_JUMP = 0.35
# A residual that is aligned with a good neighbour's, and at most this many times larger, belongs to a smooth feature.
_STEEPEST, _ALIGNED = 3.0, 0.8
# So does a group whose rim is below this share of its core, and whose neighbours have this mean cosine.
_TAPER, _COHERENT = 0.5, 0.6
# Neighbours are cut apart where they differ by so many times the usual. An island has at most so many samples.
_CUT, _LARGEST_ISLAND = 3.5, 150


class OutlierTest:
    def __init__(self, neighbourhood: Neighbourhood, values: Array, present: Array) -> None:
        self._values = np.where(present, values, np.nan)[:, neighbourhood.members]
        self._neighbourhood, self._members = neighbourhood, neighbourhood.members
        self._present, self._tiles = present[:, self._members], neighbourhood.tiles(_TILE)
        counts, table = self._present.sum(axis=0), np.arange(1, len(present) + 1)
        self._typical = np.sqrt(special.chdtri(table, 1 - _QUANTILE))[counts - 1]
        self._limit = np.sqrt(special.chdtri(table, _FALSE_ALARMS))[counts - 1]

    def __call__(self, residuals: Array, sizes: Array, islands: Array, hold_islands: bool) -> Array:
        """`residuals` (rows, n) are those of predictions that did not use the sample. `sizes` are the rows'."""
        own = residuals[:, self._members] * self._present
        deviation = math.sqrt(special.chdtri(1, 1 - _QUANTILE))
        scales = [_quantile(abs(row[present])) / deviation for row, present in zip(own, self._present, strict=True)]
        units = np.maximum(scales, _LEAST_MISS * sizes / self._limit.max())[:, None]
        own = own / units
        lengths = np.linalg.norm(own, axis=0)
        local = np.ones(len(lengths))
        local[self._tiles] = np.maximum(_quantile((lengths / self._typical)[self._tiles]), 1)[:, None]
        wild = lengths > self._limit * local
        # The noise of real data changes within a tile too. Only an island's members cannot vouch for each other.
        suspects = np.flatnonzero(wild & ~islands[self._members] & (lengths < _DOUBTFUL * self._limit * local))
        around = self._neighbourhood.nearest(suspects, 8 * len(self._neighbourhood.metric))
        wild[suspects] = lengths[suspects] > self._limit[suspects] * _quantile((lengths / self._typical)[around])
        suspects = np.flatnonzero(wild)
        wild[suspects] = lengths[suspects] > _LEAST_JUMP * self._variation(suspects, units)
        wild |= islands[self._members] & hold_islands
        flags = np.zeros(residuals.shape[1], bool)
        flags[self._members[self._without_smooth_features(wild, own, lengths)]] = True
        return flags

    def islands(self, sizes: Array) -> Array:
        """Small groups that jumps cut off from all else. A fit would bend to one before it stood out."""
        pairs = self._neighbourhood.pairs()
        first, second, distances = map(np.concatenate, zip(*pairs, strict=True))
        flags, count = np.zeros(len(self._neighbourhood.region.sampled), bool), len(self._members)
        if count < 4 * _TILE or len(first) < count:
            return flags
        steps = abs(self._values[:, first] - self._values[:, second]) / np.maximum(distances, 1)
        units = np.maximum([_quantile(row[~np.isnan(row)]) for row in steps], 1e-3 * _LEAST_MISS * sizes)
        jumps = np.sqrt(np.nansum((steps / units[:, None]) ** 2, axis=0))
        # A parallel flow has no jumps at all along itself, so the usual one is that of the roughest axis.
        local = np.zeros(count)
        for along_axis in np.split(np.arange(len(first)), np.cumsum([len(own) for own, _, _ in pairs[:-1]], dtype=int)):
            if len(along_axis):
                own, usual = np.zeros(count), np.zeros(count)
                own[first[along_axis]] = jumps[along_axis]
                usual[self._tiles] = np.median(own[self._tiles], axis=1, keepdims=True)
                local = np.maximum(local, np.maximum(usual, np.median(jumps[along_axis])))
        joined = ~(jumps > _CUT * np.maximum(local[first], local[second]))
        graph = sparse.coo_array((np.ones(joined.sum()), (first[joined], second[joined])), (count, count))
        groups = connected_components(graph, directed=False)[1]
        cut_off = np.isin(groups, groups[np.concatenate([first[~joined], second[~joined]])])
        flags[self._members] = cut_off & (np.bincount(groups)[groups] <= min(_LARGEST_ISLAND, count / 20))
        return flags if flags.sum() < 0.8 * count else np.zeros_like(flags)

    def _variation(self, suspects: Array, units: Array) -> Array:
        """How much the samples round each suspect differ among themselves."""
        around = (
            self._values[:, self._neighbourhood.nearest(suspects, 4 * len(self._neighbourhood.metric))]
            / units[..., None]
        )
        steps = np.sqrt(np.nansum((around - np.roll(around, 1, axis=-1)) ** 2, axis=0))
        return np.asarray(np.quantile(steps, _QUANTILE, axis=-1))

    def _without_smooth_features(self, wild: Array, residuals: Array, lengths: Array) -> Array:
        """A vortex core or a thin layer also stands out from a smooth fit, but is reached by small steps."""
        suspects = np.flatnonzero(wild)
        neighbours = self._neighbourhood.nearest(suspects, 2 * len(self._neighbourhood.metric))
        products = np.einsum("rs,rsk->sk", residuals[:, suspects], residuals[:, neighbours])
        own, theirs = lengths[suspects, None], lengths[neighbours]
        linked = (
            (products > _ALIGNED * own * theirs) & (own < _STEEPEST * theirs) & (theirs > 0.6 * self._limit[neighbours])
        )
        wild[suspects[self._tapering(suspects, neighbours, wild, lengths, products / (own * theirs + 1e-300))]] = False
        while (reached := wild[suspects] & (linked & ~wild[neighbours]).any(axis=1)).any():
            wild[suspects[reached]] = False
        return wild

    def _tapering(self, suspects: Array, neighbours: Array, wild: Array, lengths: Array, cosines: Array) -> Array:
        """Which suspects are in a group that is coherent within, and falls away toward its rim."""
        inner, count = wild[neighbours], len(suspects)
        rows, columns = np.nonzero(inner)
        graph = sparse.coo_array(
            (np.ones(len(rows)), (rows, np.searchsorted(suspects, neighbours[rows, columns]))), (count, count)
        )
        total, groups = connected_components(graph, directed=False)

        def mean(values: Array, among: Array) -> Array:
            return np.asarray(np.bincount(among, values, total) / np.maximum(np.bincount(among, minlength=total), 1))

        on_rim = ~inner.all(axis=1)
        rim, core = (mean(lengths[suspects][side], groups[side]) for side in (on_rim, ~on_rim))
        return np.asarray(((rim < _TAPER * core) & (mean(cosines[rows, columns], groups[rows]) > _COHERENT))[groups])


def _quantile(values: Array) -> Any:
    """Along the last axis."""
    index = int(_QUANTILE * values.shape[-1])
    return np.partition(values, index, axis=-1)[..., index] if values.shape[-1] else 0.0


def outlier_warnings(outliers: Array, region: Region) -> tuple[KernelgenWarning, ...]:
    share = outliers.sum() / region.sampled.sum()
    cause = f"{share:.0%} of the samples were left out as outliers, which is too many to be sure of the rest"
    return (MisfitWarning(cause, "check the data and their mask", Option("noise")),) * bool(share > 0.25)


def outlier_test(request: Request, neighbourhood: Neighbourhood, sizes: Array) -> tuple[OutlierTest | None, Array]:
    """(the test if it is wanted, the samples that start out as outliers)."""
    samples = request.samples
    test = OutlierTest(neighbourhood, samples.values, samples.present) if request.find_outliers else None
    # Readings along different directions jump from one to the next.
    return test, test.islands(sizes) if test and samples.directions is None else np.zeros(samples.values.shape[1], bool)
