"""Placing sources round the samples. Real sources lie just outside them, so the shell follows their convex hull."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import spatial

from kernelgen.common.tensors import Array, mesh
from kernelgen.runtime.fields.sources.layers import Clearance, Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.inputs.walls.wall import WallPoints

# By dimension: the number of points on a surface from which its sources are chosen.
_CANDIDATES = {1: 200, 2: 6_000, 3: 24_000}
# By dimension: the sources' distance from the samples over their spacing, as far as the number of unknowns allows.
DENSITY = {2: 5.0, 3: 2.8}
# That ratio for clean data.
_CLEAN_DENSITY = 8.0
# Sources that are farther apart than this share of their distance cannot represent even a smooth field.
_SPARSEST = 0.75
# Waves that pass a region within this share of a wavelength still reach into it.
_REACH_OF_WAVES = 0.5
# The number of points on a hull from which its area is estimated.
_AREA_POINTS = 2000
# Each further layer of a shell is this many times as far from the samples.
_LAYER_RATIO = 1.35


class Hull:
    """The points' convex hull, approximated as the region n·x ≤ height(n) for up to a few hundred normals n."""

    def __init__(self, points: Array) -> None:
        dimension, rng = points.shape[1], np.random.default_rng(0)
        self._centre = points.mean(axis=0)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
        even = np.vstack(
            [np.eye(dimension), -np.eye(dimension), rng.normal(size=(40 * (dimension - 1) ** 2, dimension))]
        )
        # A long region needs most of its normals round its waist.
        normals = np.vstack([even, even @ (axes / np.sqrt(variances)) @ axes.T])
        self.normals: Array = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        self.heights: Array = np.max(
            [np.max(points[block] @ self.normals.T, axis=0) for block in threads.blocks(len(points), 4096)], axis=0
        )
        #: A typical width.
        self.width = float(np.sqrt(12) * np.prod(variances[: max(dimension - 1, 1)]) ** (0.5 / max(dimension - 1, 1)))
        self._inner = points[rng.integers(len(points), size=_CANDIDATES[dimension])]
        self._surfaces: dict[tuple[float, ...], Array] = {}
        self._rays = rng.normal(size=self._inner.shape)

    def waves(self, kernel: Kernel) -> int:
        """About how many independent undamped waves pass through the hull. It takes as many readings to determine them.

        For an equation of second order with the wave number k, a circle of radius R has 2kR, and a sphere (kR)².
        """
        dimension, total = len(self._centre), 0.0
        for family in kernel.sources:
            if (k := family.wave_number) and dimension > 1:
                surface = self._on_surface(_REACH_OF_WAVES * 2 * np.pi / k, slice(_AREA_POINTS))
                area = spatial.ConvexHull(k * (surface - self._centre)).area
                total += family.boundary_conditions * area / (np.pi if dimension == 2 else 4 * np.pi)
        return math.ceil(total)

    def shell(
        self, kernel: Kernel, distance: float, unknowns: int, most_unknowns: int, clean: bool = False, least: int = 0
    ) -> list[Layer]:
        """Layers of sources at this distance outside the hull, one for each family of sources.

        They have at most about `unknowns` strengths, or up to `most_unknowns` if they would otherwise be too sparse.
        They have about `least` in any case.
        """
        # An equation of higher order needs more functions on the boundary than one layer may give.
        layers = [-(-family.boundary_conditions // family.operator.shape[1]) for family in kernel.sources]
        per_site = sum(count * family.operator.shape[1] for count, family in zip(layers, kernel.sources, strict=True))
        counts = unknowns // per_site, most_unknowns // per_site, least // per_site
        shapes = [(distance * _LAYER_RATIO**layer, distance, *counts, clean) for layer in range(max(layers))]
        for shape in shapes:
            if shape not in self._surfaces:
                self._surfaces[shape] = self._surface(*shape)
        positions = [np.vstack([self._surfaces[shape] for shape in shapes[:count]]) for count in layers]
        return [Layer(family, places, distance) for family, places in zip(kernel.sources, positions, strict=True)]

    def probes(self, count: int) -> Array:
        """Test points. A quarter lie inside the hull, and the rest on its surface, where a source-free field peaks."""
        points = self._inner[:count]
        shares = np.where(np.arange(len(points)) % 4, 1, np.random.default_rng(0).random(len(points)))
        return np.asarray(points + shares[:, None] * (self._on_surface(0, slice(count)) - points))

    def clearance(self, distance: float, inner: Sequence[tuple[Array, Array]] = ()) -> Clearance:
        """The region in which the sum of the sources is a valid field: up to a third of their distance beyond the hull.

        `inner` holds the `outline` of the sources in each hole.
        """
        nothing = np.zeros((0, self.normals.shape[1]))
        places, rim_samples = (np.vstack(blocks) for blocks in zip((nothing, nothing), *inner, strict=True))
        return Clearance(self.normals, self.heights + distance / 3, places, rim_samples)

    def _surface(self, offset: float, distance: float, count: int, most: int, least: int, clean: bool) -> Array:
        dimension = len(self._centre)
        if dimension == 1:
            steps = offset + distance * np.sqrt(np.arange(6)) / 2
            return np.concatenate([self.heights[0] + steps, -self.heights[1] - steps])[:, None]
        candidates = self._on_surface(offset, slice(None))
        return thinned(candidates, offset, _CLEAN_DENSITY if clean else DENSITY[dimension], count, most, least)

    def _on_surface(self, offset: float, chosen: slice) -> Array:
        """The points at which random rays from the `chosen` inner points leave the hull, widened by `offset`."""
        starts, rays = self._inner[chosen], self._rays[chosen]
        clearances = np.maximum(self.heights + offset - starts @ self.normals.T, 1e-12 * self.width)
        return np.asarray(starts + rays / np.max(rays @ self.normals.T / clearances, axis=1, keepdims=True))


def thinned(candidates: Array, distance: float, density: float, count: int, most: int, least: int = 0) -> Array:
    """Evenly spread sources, by farthest-point sampling of the candidates.

    It stops at a spacing of `distance` / `density`, or at `count` sources. If those are too sparse, it goes on up to
    `most`. It takes at least `least`, or half the candidates if that is fewer.
    """
    columns = np.ascontiguousarray((candidates - candidates[0]).T / distance)
    chosen, nearest = [0], np.full(len(candidates), np.inf)
    while True:
        offsets = columns - columns[:, chosen[-1], None]
        np.minimum(nearest, np.einsum("dn,dn->n", offsets, offsets), out=nearest)
        gap = math.sqrt(nearest.max())
        is_enough = gap < 1 / density or len(chosen) >= (count if gap < _SPARSEST else most)
        if is_enough and len(chosen) >= min(least, len(candidates) // 2):
            return np.asarray(candidates[chosen])
        chosen.append(int(nearest.argmax()))


def hull_of(region: Region, walls: Sequence[WallPoints]) -> Hull:
    """The hull of all that must be free of sources: the samples, the walls, and the box if the user gave one."""
    points = [region.places.points[region.sampled], *(wall.points for wall in walls)]
    if region.box_given:
        points.append(mesh(region.bounds.T).reshape(-1, region.bounds.shape[1]))
    return Hull(np.vstack(points))
