"""Places sources inside the holes and bays of the sampled region, on surfaces at a fixed distance from the samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.placement.shell import DENSITY, Hull, thinned

# The number of random points with which holes are sought.
_PROBES = 60_000
# A hole has a layer of sources at each of these distances from the samples, as shares of the hole's radius.
_SHARES = 0.9, 0.7


class InnerSources(NamedTuple):
    """The sources inside one hole."""

    layers: list[Layer]
    #: The positions of the deepest sources, and of some samples round them. The field ends halfway between the two.
    outline: tuple[Array, Array]


class Holes:
    def __init__(self, neighbourhood: Neighbourhood, points: Array, hull: Hull) -> None:
        """`points` are the samples and walls, which must all be free of sources."""
        self._neighbourhood, self._hull = neighbourhood, hull
        self._tree = spatial.KDTree(points)
        dimension, rng = points.shape[1], np.random.default_rng(0)
        low, high = points.min(axis=0) - hull.width / 4, points.max(axis=0) + hull.width / 4
        self._probes = rng.uniform(low, high, (_PROBES, dimension))
        self._depths, self._nearest = self._tree.query(self._probes)
        ball = np.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)
        #: In sample spacings: chance leaves no place farther than this from a sample.
        self._widest_chance_gap = 1.05
        if not neighbourhood.region.places.axes:
            self._widest_chance_gap = 1.1 * (math.log(len(points)) / ball) ** (1 / dimension)

    def sources_in_hole(
        self, kernel: Kernel, place: Array, unknowns: int, earlier: Sequence[InnerSources]
    ) -> InnerSources | None:
        """Sources for the hole or bay beside `place`, or None if there is none.

        They have at most about `unknowns` strengths. If the hole has `earlier` sources, they lie nearer to the samples
        than those.
        """
        distances = np.linalg.norm(self._probes - place, axis=1)
        within = np.max(self._probes @ self._hull.normals.T - self._hull.heights, axis=1) < 0
        # The largest empty ball that about touches the place, with its centre among the samples.
        touching = np.flatnonzero(within & (distances < 2 * self._depths))
        if not len(touching):
            return None
        outermost = [sources.layers[-1] for sources in earlier]
        nearby = [one for one in outermost if np.linalg.norm(one.positions - place, axis=1).min() < 2 * one.distance]
        depth = min([self._depths[touching].max(), *(one.distance for one in nearby)])
        per_site = sum(one.operator.shape[1] for one in kernel.sources)
        rims = [self._rim(place, share * depth, unknowns // per_site // len(_SHARES)) for share in _SHARES]
        found = [(share * depth, rim) for share, rim in zip(_SHARES, rims, strict=True) if len(rim)]
        if not found:
            return None
        layers = [Layer(family, rim, distance) for distance, rim in found for family in kernel.sources]
        distance, deepest = found[0]
        rim_samples = self._tree.data[spatial.KDTree(deepest).query(self._tree.data)[0] < 3 * distance]
        spread = np.unique(np.floor(rim_samples * 4 / distance), axis=0, return_index=True)[1]
        return InnerSources(layers, (deepest, rim_samples[spread]))

    def _rim(self, place: Array, distance: float, count: int) -> Array:
        """Up to `count` points at this distance from the samples, on the connected surface nearest to `place`."""
        # A small hole holds few of the probes.
        local = place + 3 * distance * np.random.default_rng(1).uniform(-1, 1, (_PROBES // 3, len(place)))
        rim = np.vstack([local, self._probes[self._depths > distance * 0.8][: _PROBES // 3]])
        for _ in range(4):  # each point moves to that distance, along the line from its nearest sample
            depths, nearest = self._tree.query(rim)
            anchors = self._tree.data[nearest]
            kept = depths > 0.8 * distance
            rim = (anchors + (rim - anchors) * (distance / depths)[:, None])[kept]
        rim = rim[self._tree.query(rim)[0] > 0.95 * distance]
        rim = rim[self._neighbourhood.depth(rim) > self._widest_chance_gap] if len(rim) else rim
        if not len(rim) or np.linalg.norm(rim - place, axis=1).min() > 2.5 * distance:
            return np.zeros((0, len(place)))
        rim = rim[np.argsort(np.linalg.norm(rim - place, axis=1))]
        cells = np.sort(np.unique(np.floor(rim * 8 / distance), axis=0, return_index=True)[1])
        rim = rim[cells]
        pairs = spatial.KDTree(rim).query_pairs(distance / 2, output_type="ndarray")
        links = sparse.coo_array((np.ones(len(pairs)), pairs.T), (len(rim),) * 2)
        groups = connected_components(links, directed=False)[1]
        rim = rim[groups == groups[0]]
        # A narrow cavity needs sources far closer to each other than to the samples.
        density = max(DENSITY[len(place)], 5 * distance / (np.ptp(rim, axis=0).max() or distance))
        return thinned(rim, distance, density, count, count)
