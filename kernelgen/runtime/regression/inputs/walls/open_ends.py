"""Turns a surface into evenly spread wall points for the fit, and leaves out those where a vessel is cut open."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.runtime.fields.grid import with_small_gaps_filled
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.inputs.walls import meshes
from kernelgen.runtime.regression.inputs.walls.wall import LooseWall, Surface, Wall, as_list

# The flow is compared at these two depths from the surface, in sample spacings.
_DEPTHS = 0.7, 2.5
# Points of a surface are neighbours within this many spacings. An opening is widened by the same distance, to include
# its rim, where the flow is slow.
_NEAR = 1.6
# The flow is directed at the surface if its normal part is more than this share of its speed.
_NORMAL_SHARE = 0.4
# The flow passes through if its normal part at the smaller depth is more than this share of that at the larger. In
# front of a solid body it falls to 0.6.
_KEPT_SPEED = 0.8
# A flow that is slower than this share of the rms speed is taken as noise.
_LEAST_FLOW = 0.1
# A segmented wall is misplaced by about this many spacings. A shear flow that had to be exactly zero there would bend
# round each bump.
_POSITION_ERROR = 0.25
# Its normals are wrong by about this many radians, so that share of the tangential flow seems to pass through it.
_NORMAL_ERROR = 0.1
# Only the part of a surface within this many spacings of a sample is used.
_REACH = 2.0


def walls_for(given: Any, samples: Samples) -> list[Any]:
    """The given walls as a list, with each `Surface` replaced by the points at which the fit is to impose it."""
    points, present = samples.places.points, np.asarray(samples.present.any(axis=0))
    walls = as_list(with_the_masks_rim(given, samples))
    if not any(isinstance(wall, Surface) for wall in walls) or present.sum() <= 2 * points.shape[1]:
        return walls
    tree = KDTree(points[present])
    velocities = samples.values[: points.shape[1], present].T
    is_flow = samples.directions is None and velocities.shape[1] == points.shape[1]
    return [
        _as_wall_points(wall, tree, velocities if is_flow else None) if isinstance(wall, Surface) else wall
        for wall in walls
    ]


def with_the_masks_rim(given: Any, samples: Samples) -> Any:
    """Replaces "missing" by the rim of the grid's gaps, apart from small drop-outs. Other walls pass unchanged."""
    if not (isinstance(given, str) and given == "missing"):
        return given
    if samples.places.axes is None:
        raise DataError("scattered samples have no mask", "give them on their axes", Option("walls"))
    sampled = np.reshape(samples.present.any(axis=0), samples.places.shape)
    return [Wall.from_mask(samples.places.axes, with_small_gaps_filled(sampled))]


def _as_wall_points(surface: Surface, tree: KDTree, velocities: Array | None) -> Wall:
    if surface.points.shape[1] != tree.m:
        raise DataError(
            f"the wall is {surface.points.shape[1]}D, and the samples are {tree.m}D", f"give a {tree.m}D wall"
        )
    if not len(surface.points):
        return Wall(surface.points)
    spacing = float(np.median(tree.query(tree.data[:: tree.n // 2000 + 1], [2 * tree.m])[0]))
    box = np.array([tree.mins - spacing, tree.maxes + spacing])
    points, normals = meshes.evenly_spread(surface.points, surface.normals, surface.cells, spacing, box)
    is_near_samples = tree.query(points)[0] < _REACH * spacing
    if not is_near_samples.any():
        extents = (np.c_[one.min(axis=0), one.max(axis=0)].round(9).tolist() for one in (surface.points, tree.data))
        raise DataError(
            "the wall passes near no sample: it spans {}, and they span {}".format(*extents),
            "give it in the samples' coordinates and unit of length",
        )
    points, normals = points[is_near_samples], normals[is_near_samples]
    # The normals are turned toward the fluid, which is the side that has the samples.
    ahead, behind = (tree.query(points + sign * _DEPTHS[1] * spacing * normals)[0] for sign in (1, -1))
    normals = np.where((behind < ahead)[:, None], -normals, normals)
    if velocities is not None:
        speed = float(np.sqrt(np.mean(np.sum(velocities**2, axis=1))))
        is_closed = ~open_ends(points, normals, spacing, lambda probes: velocities[tree.query(probes)[1]], speed)
        points, normals = points[is_closed], normals[is_closed]
    if velocities is None or not len(points):
        return Wall(points, normals if surface.slip else None)
    probes = (points + depth * spacing * normals for depth in _DEPTHS)
    near, deep = (float(np.sqrt(np.mean(np.sum(velocities[tree.query(one)[1]] ** 2, axis=1)))) for one in probes)
    if surface.slip:
        return LooseWall(points, normals, _NORMAL_ERROR * near)
    return LooseWall(points, slack=_POSITION_ERROR * deep / _DEPTHS[1])


def open_ends(points: Array, inward: Array, spacing: float, flow: Callable[[Array], Array], speed: float) -> Array:
    """(n,): whether each point of a surface is in an opening, where the flow is directed at it and does not slow down.

    `inward` are the normals toward the fluid, `flow` gives the velocity at any points, and `speed` is its rms.
    """
    pairs = KDTree(points).query_pairs(_NEAR * spacing, output_type="ndarray").T

    def graph(chosen: Array) -> Any:
        once = sparse.csr_array((np.ones(chosen.shape[1]), tuple(chosen)), (len(points),) * 2)
        return once + once.T + sparse.eye_array(len(points), format="csr")

    # The two faces of a thin gap are near each other, but the flow enters by one and leaves by the other.
    links, nearby = graph(pairs[:, np.vecdot(*inward[pairs]) > 0]), graph(pairs)
    near, deep = (flow(points + depth * spacing * inward) for depth in _DEPTHS)
    normal_near, normal_deep = np.vecdot(near, inward), np.vecdot(deep, inward)
    rms_near = np.sqrt(links @ np.vecdot(near, near) / links.sum(axis=1))
    meeting = np.flatnonzero(abs(links @ normal_near) / links.sum(axis=1) > _NORMAL_SHARE * rms_near)
    alike = graph(pairs[:, np.prod((links @ normal_near)[pairs], axis=0) > 0])
    patches = sparse.csgraph.connected_components(alike[meeting][:, meeting], directed=False)[1]
    # A patch is judged by its core, where the flow is normal to it. At its rounded rim the normals point from slow
    # fluid into fast, which would look like slowing down.
    weights = (normal_near**2 / np.maximum(np.vecdot(near, near), 1e-300)) ** 4 * abs(normal_near)
    flux_near, flux_deep = (abs(np.bincount(patches, (weights * one)[meeting])) for one in (normal_near, normal_deep))
    is_fast = abs(np.bincount(patches, normal_near[meeting])) > _LEAST_FLOW * speed * np.bincount(patches)
    passes = (flux_near > _KEPT_SPEED * flux_deep) & is_fast
    is_open = np.zeros(len(points))
    is_open[meeting] = passes[patches]
    # A piece that the fluid surrounds and flows through is a gap in the samples, not a solid body.
    pieces = sparse.csgraph.connected_components(nearby, directed=False)[1]
    centres = np.stack([np.bincount(pieces, x) for x in points.T], axis=1) / np.bincount(pieces)[:, None]
    offsets = points - centres[pieces]
    is_surrounded = (
        np.bincount(pieces, np.vecdot(inward, offsets)) > np.bincount(pieces, np.linalg.norm(offsets, axis=1)) / 4
    )
    is_gap = is_surrounded & (np.bincount(pieces, is_open) > 0)
    return np.asarray((nearby @ is_open > 0) | is_gap[pieces])
