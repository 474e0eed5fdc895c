"""Which samples are near each other, how densely they lie, and how far other places are from them."""

import functools
import math

import numpy as np
from scipy import spatial
from scipy.interpolate import make_interp_spline

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.fields.grid import with_small_gaps_filled
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.readings.places import Places, round_up

# A spacing counts as at most this many times finer than that of evenly spread samples.
_FINEST = 4.0
# With this many neighbours, a point inside the region is seldom taken by chance for one on its rim.
_RIM_NEIGHBOURS = 32
# The even grid over the domain has at most about this many cells.
_MOST_CELLS = 20_000


class Neighbourhood:
    """A search tree of the samples. Distances count in nodes on a grid, and otherwise in the lengths of `metric`.

    `members` are the indices of the places that have a sample.
    """

    def __init__(self, region: Region, metric: Array) -> None:
        self.region, self.metric, places = region, metric, region.places
        self.members = np.flatnonzero(region.sampled)
        self._coordinates = self._scaled(places.points[self.members])
        self._tree = spatial.KDTree(self._coordinates, balanced_tree=True)
        dimension = len(metric)
        if places.axes is not None:
            #: The least spacing that the samples resolve along each axis.
            self.finest = np.array([_resolved_spacing(np.diff(axis)) for axis in places.axes])
        else:
            even = (float(np.prod(np.ptp(self._coordinates, axis=0))) / len(self.members)) ** (1 / dimension)
            local = self._spacing_at(self._coordinates[:: len(self.members) // 4000 + 1])
            self.finest = metric * max(0.9 * float(np.quantile(local, 0.1)), even / (_FINEST if dimension < 3 else 2))
        if clock := region.domain.clock:
            self.finest[-1] = clock.step

    @functools.cached_property
    def even_grid(self) -> Places:
        """An even grid over the domain."""
        domain = self.region.domain
        return Places(
            [np.linspace(*ends) for ends in zip(domain.low, domain.high, self._even_grid_shape(), strict=True)]
        )

    @functools.cached_property
    def depths(self) -> Array:
        """The `depth` of each node of the even grid `even_grid`."""
        return self.depth(self.even_grid.points)

    @functools.cached_property
    def volume(self) -> float:
        """The volume of the sampled region."""
        if self.region.places.axes is None:
            share = max(float(np.mean(self.depths < 1.2)), 1 / len(self.depths))
        else:
            share = float(self.region.sampled.mean())
        return share * float(np.prod(self.region.domain.lengths))

    def tiles(self, size: int) -> Array:
        """(tiles, size): groups of nearby samples, as indices into `members`. The last may overlap the one before."""
        order = self._tree.indices
        size = min(size, len(order))
        starts = np.minimum(np.arange(0, len(order), size), len(order) - size)
        return np.asarray(order[starts[:, None] + np.arange(size)])

    def nearest(self, positions: Array, count: int) -> Array:
        """(positions, count): the nearest other samples. Both they and `positions` are indices into `members`."""
        count = min(count, len(self.members) - 1)
        ranks = np.arange(2, count + 2)
        return np.asarray(self._tree.query(self._coordinates[positions], ranks, workers=threads.count())[1])

    def nearest_samples(self, points: Array) -> Array:
        return np.asarray(self.members[self._tree.query(self._scaled(points), workers=threads.count())[1]])

    @functools.cached_property
    def pairs(self) -> list[tuple[Array, Array, Array]]:
        """Sets of neighbouring pairs: (first samples, second samples, their distances over the typical one).

        The samples are indices into `members`. A grid has one set for each axis, and scattered samples have one in all.
        """
        places = self.region.places
        if places.axes is None:
            count = min(2 * len(self.metric) + 2, len(self.members) - 1)
            distances, others = self._tree.query(self._coordinates, np.arange(2, count + 2), workers=threads.count())
            relative = distances.ravel() / (np.median(distances) or 1)
            return [(np.repeat(np.arange(len(others)), count), others.ravel(), relative)]
        positions, found = np.full(places.shape, -1), []
        positions.flat[self.members] = np.arange(len(self.members))
        for lines in (np.moveaxis(positions, axis, 0) for axis in range(len(places.shape))):
            both = (lines[:-1] >= 0) & (lines[1:] >= 0)
            found.append((lines[:-1][both], lines[1:][both], np.ones(both.sum())))
        return found

    def reach(self, points: Array) -> Array:
        """Whether each point is among the samples: in a cell that has one, or in a gap that chance may leave."""
        return self.depth(points) <= (0.9 if self.region.places.axes is not None else 1.5)

    def within(self, points: Array) -> Array:
        """Whether the points lie in the sampled region, which ends half a spacing beyond the outermost samples."""
        scaled, places = self._scaled(points), self.region.places
        if places.axes is not None:
            nodes = np.clip(np.rint(scaled).astype(int), 0, np.array(places.shape) - 1)
            return np.asarray(with_small_gaps_filled(self.region.sampled.reshape(places.shape))[*nodes.T])
        # At the rim, the nearest samples fill half a ball. Their centroid is then this share of their mean distance
        # away from the point.
        at_the_rim = {1: 0.99, 2: 2 / np.pi}.get(len(self.metric), 1 / 2)
        ranks = np.arange(1, 1 + min(_RIM_NEIGHBOURS, len(self.members)))
        distances, nearest = self._tree.query(scaled, ranks, workers=threads.count())
        offsets = np.linalg.norm(self._coordinates[nearest].mean(axis=1) - scaled, axis=1)
        return np.asarray((offsets < at_the_rim * distances.mean(axis=1)) & self.reach(points))

    def depth(self, points: Array) -> Array:
        """The distance from each point to the nearest sample, in units of the samples' spacing there."""
        scaled, domain = self._scaled(points), self.region.domain
        distances, nearest = self._tree.query(scaled, workers=threads.count())
        for axis in np.flatnonzero(domain.periodic):
            for sign in (-1, 1):
                shifted = self._scaled(points + sign * domain.lengths * (np.arange(len(domain.low)) == axis))
                distances = np.minimum(distances, self._tree.query(shifted, distance_upper_bound=distances.max())[0])
        if self.region.places.axes is not None:
            return np.asarray(distances)
        distinct, inverse = np.unique(nearest, return_inverse=True)
        return np.asarray(distances / self._spacing_at(self._coordinates[distinct])[inverse])

    def _spacing_at(self, coordinates: Array) -> Array:
        """The local spacing of the samples, from the radius of the ball that holds a few of them."""
        dimension = coordinates.shape[1]
        count = min(4 * dimension, len(self.members) - 1)
        radii = self._tree.query(coordinates, [count + 1], workers=threads.count())[0][:, 0]
        spacing = radii * (np.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1) / count) ** (1 / dimension)
        # Repeated points and tight tracks say nothing of the spacing round them.
        even = (np.prod(np.ptp(self._coordinates, axis=0)) / len(self.members)) ** (1 / dimension)
        return np.asarray(np.maximum(spacing, even / _FINEST))

    def _even_grid_shape(self) -> Shape:
        counts = self.region.domain.lengths / self.finest
        thinning = max((np.prod(counts) / _MOST_CELLS) ** (1 / len(counts)), 1)
        return tuple(max(round_up(n / thinning), 4) + 1 for n in counts)

    def _scaled(self, points: Array) -> Array:
        axes = self.region.places.axes
        if axes is None:
            scaled = (points - self.region.domain.low) / self.metric
        else:
            columns = [
                make_interp_spline(axis, np.arange(len(axis)), 1)(x) for axis, x in zip(axes, points.T, strict=True)
            ]
            scaled = np.stack(columns, axis=1)
        return np.asarray(scaled.round(9))  # ties must fall the same way in any units


def _resolved_spacing(steps: Array) -> float:
    is_stretched = np.ptp(steps) > 0.01 * steps.mean()
    return float(max(steps.min(), steps.mean() / _FINEST) if is_stretched else steps.mean())
