"""Surfaces as triangles, or in a plane as segments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.grid import bridged
from kernelgen.runtime.numerics.arguments import real_array

# The staircase of a mask is smoothed by a Gaussian with a standard deviation of this many cells.
_SMOOTHING_CELLS = 1.2
# By dimension: the grid cells round an edge in cyclic order, as steps back along the other axes.
_RINGS = {2: [(0,), (1,)], 3: [(0, 0), (1, 0), (1, 1), (0, 1)]}
# A mesh's own vertices are dense enough if no edge is longer than this many sample spacings.
_LONGEST_EDGE = 2.5
# With this many random points per squared sample spacing, hardly any voxel on a surface stays empty.
_POINTS_PER_CELL = 8


def rim_of(given: Sequence[ArrayLike], mask: ArrayLike) -> tuple[Array, Array, Array]:
    """The surface on which the smoothed mask is 1/2, as (its points, their normals toward the fluid, its cells)."""
    axes, shares = [real_array(axis, "the axes") for axis in given], np.nan_to_num(np.asarray(mask, float))
    if shares.shape != tuple(axis.size for axis in axes) or shares.ndim not in _RINGS or min(shares.shape) < 2:
        raise DataError(f"the mask has shape {shares.shape}", "give an entry for each node of two or three axes")
    if not (shares.min() > -0.5 and shares.max() < 1.5):
        raise DataError(f"the mask runs from {shares.min():g} to {shares.max():g}", "give True or 1 in the fluid")
    shares = bridged(shares)
    # Smoothing alone would shrink a narrow vessel. Adding 1 + √2 times the smoothed remainder cancels the shift that
    # curvature gives to the surface.
    smooth = ndimage.gaussian_filter(shares, _SMOOTHING_CELLS, mode="nearest")
    level = smooth + (1 + 2**0.5) * ndimage.gaussian_filter(shares - smooth, _SMOOTHING_CELLS, mode="nearest") - 0.5
    nodes, cells = _surface_net(np.pad(level, 1, mode="edge"))
    nodes = np.clip(nodes - 1, 0, np.array(level.shape) - 1).T
    points = [np.interp(indices, np.arange(len(axis)), axis) for indices, axis in zip(nodes, axes, strict=True)]
    slopes = (np.gradient(smooth, axis, axis=index) for index, axis in enumerate(axes))
    normals = np.stack([ndimage.map_coordinates(slope, nodes, order=1, mode="nearest") for slope in slopes], axis=1)
    return np.stack(points, axis=1), unit_vectors(normals), cells


def _surface_net(level: Array) -> tuple[Array, Array]:
    """The surface level = 0 by the method of surface nets, as (its points in units of grid indices, its cells).

    Each grid cell that the surface crosses gets a point, and each grid edge that it crosses gets a face.
    """
    dimension, cells_shape = level.ndim, np.array(level.shape) - 1
    owners, crossings, faces = [], [], []
    for axis, step in enumerate(np.eye(dimension, dtype=int)):
        starts = np.argwhere(np.diff(level > 0, axis=axis))
        before, after = level[*starts.T], level[*(starts + step).T]
        ring = starts[:, None] - np.insert(np.array(_RINGS[dimension]), axis, 0, axis=1)
        is_whole = ((ring >= 0) & (ring < cells_shape)).all(axis=(1, 2))
        numbers = np.asarray(np.ravel_multi_index(tuple(ring[is_whole].T), tuple(cells_shape))).T
        places = starts + np.outer(before / (before - after), step)
        owners.append(numbers.ravel())
        crossings.append(np.repeat(places[is_whole], numbers.shape[1], axis=0))
        is_reversed = (before[is_whole] > 0) ^ (axis % 2 == 1)
        faces.append(np.where(is_reversed[:, None], numbers[:, ::-1], numbers))
    distinct, owner = np.unique(np.concatenate(owners), return_inverse=True)
    sums = np.zeros((len(distinct), dimension))
    np.add.at(sums, owner, np.vstack(crossings))
    cells = np.searchsorted(distinct, np.vstack(faces))
    triangles = cells if dimension == 2 else np.vstack([cells[:, [0, 1, 2]], cells[:, [0, 2, 3]]])
    return sums / np.bincount(owner)[:, None], triangles


def _areas(corners: Array) -> Array:
    """(cells, d): each cell's unit normal times its area, or in a plane times its length."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.asarray(edges[:, 0, ::-1] * [1, -1] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2)


def vertex_normals(points: Array, cells: Array) -> Array:
    """The unit normal at each point: the area-weighted mean over the cells that meet there, by the right-hand rule."""
    sums = np.zeros_like(points)
    np.add.at(sums, cells, _areas(points[cells])[:, None])
    return unit_vectors(sums)


def evenly_spread(points: Array, normals: Array, cells: Array, spacing: float, box: Array) -> tuple[Array, Array]:
    """(points, normals) of the part of a mesh that lies in the box (2, d), about one for each voxel of that spacing."""
    corners = points[cells]
    corners = corners[(corners.max(axis=1) >= box[0]).all(axis=1) & (corners.min(axis=1) <= box[1]).all(axis=1)]
    if np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).max(initial=0) > _LONGEST_EDGE * spacing:
        rng, areas = np.random.default_rng(0), _areas(corners)
        sizes = np.linalg.norm(areas, axis=1) / spacing ** (points.shape[1] - 1)
        require_memory(2000 * sizes.sum(), f"a wall as large as {sizes.sum():.2g} cells", "check its unit of length")
        chosen = np.repeat(np.arange(len(sizes)), rng.poisson(_POINTS_PER_CELL * sizes))
        points = np.einsum("nc,ncd->nd", rng.dirichlet(np.ones(cells.shape[1]), len(chosen)), corners[chosen])
        normals = unit_vectors(areas)[chosen]
    is_used = ((points >= box[0]) & (points <= box[1])).all(axis=1) & normals.any(axis=1)
    points, normals = points[is_used], normals[is_used]
    first = np.sort(np.unique(np.floor((points - box[0]) / spacing + 1e-6), axis=0, return_index=True)[1])
    return points[first], normals[first]


def subdivided(points: Array, cells: Array, spacing: float) -> tuple[Array, Array]:
    """(points, cells) after long edges have been halved, until the points are about as dense as the samples."""
    while True:
        lengths = np.linalg.norm(points[cells] - points[np.roll(cells, -1, axis=1)], axis=-1)
        if not (is_long := lengths.max(axis=1) > _LONGEST_EDGE * spacing).any():
            return points, cells
        require_memory(1000 * len(cells), f"a wall of {len(cells)} cells", "check its unit of length")
        turns = (np.arange(cells.shape[1]) + lengths[is_long].argmax(axis=1)[:, None]) % cells.shape[1]
        first, second = np.tile(np.take_along_axis(cells[is_long], turns, axis=1), (2, 1, 1))
        edges, owners = np.unique(np.sort(first[:, :2], axis=1), axis=0, return_inverse=True)
        first[:, 1] = second[:, 0] = len(points) + owners.ravel()
        points, cells = np.vstack([points, points[edges].mean(axis=1)]), np.vstack([cells[~is_long], first, second])


def unit_vectors(vectors: Array) -> Array:
    """The rows of an (n, d) array, scaled to length 1. A zero row stays zero."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300))
