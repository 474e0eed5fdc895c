"""The wall shear at any points: that at the nearest point of the wall, or NaN away from the wall."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.flow.shear import wall_shear
from kernelgen.runtime.regression.inputs.walls import meshes
from kernelgen.runtime.regression.inputs.walls.open_ends import open_ends
from kernelgen.runtime.regression.inputs.walls.wall import Surface


class NearestWall:
    """The nearest point of the wall, and its normal, for each target that is within a cell of it and at no open end."""

    def __init__(self, f: ConstrainedField, surfaces: Sequence[Surface], targets: Array) -> None:
        grid = f._grid
        spacing = float(np.prod(grid.spacing) ** (1 / f.kernel.dimension))
        box = np.array([grid.origin, grid.end])
        spread = [meshes.evenly_spread(one.points, one.normals, one.cells, spacing, box) for one in surfaces]
        points = np.vstack([own for own, _ in spread])
        normals = np.vstack([_toward_the_fluid(f, *one) for one in spread])
        self._is_near = np.zeros(targets.shape[:-1], bool)
        self._points = self._normals = points[:0]
        if not len(points):
            return

        def flow(probes: Array) -> Array:
            return f(np.clip(probes, *box))

        speed = float(np.sqrt(np.mean(np.sum(flow(points + 2 * spacing * normals) ** 2, axis=1))))
        is_wall = ~open_ends(points, normals, spacing, flow, speed) & f._within(points + spacing * normals)
        distances, nearest = KDTree(points).query(np.nan_to_num(targets), distance_upper_bound=2 * spacing)
        nearest = np.minimum(nearest, len(points) - 1)
        depths = np.vecdot(targets - points[nearest], normals[nearest])
        self._is_near = np.isfinite(distances) & (abs(depths) <= spacing) & is_wall[nearest]
        self._normals = normals[nearest[self._is_near]]
        self._points = np.clip(targets[self._is_near] - depths[self._is_near, None] * self._normals, *box)

    def shear(self, f: ConstrainedField, viscosity: float = 1.0) -> Array:
        values = np.full((*self._is_near.shape, f.kernel.dimension), np.nan)
        if len(self._points):
            values[self._is_near] = wall_shear(f, self._points, self._normals, viscosity)
        return values


def _toward_the_fluid(f: ConstrainedField, points: Array, normals: Array) -> Array:
    """The normals of one wall, all reversed if more samples lie behind it than ahead."""
    steps = f._grid.spacing.max() * meshes.unit_vectors(normals)
    ahead, behind = (np.sum(f._has_value(probes) & f._within(probes)) for probes in (points + steps, points - steps))
    return -normals if behind > ahead else normals
