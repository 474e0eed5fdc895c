"""Masked regions as solid bodies."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array
from kernelgen.runtime.lattice.boundary.gaps import gap_depth
from kernelgen.runtime.lattice.boundary.tuning import TUNING
from kernelgen.runtime.regression.inputs.samples import Wall

# The staircase of a mask is rounded over this many cells before its normals are taken.
_ROUNDING = 1.2


def solid_nodes(missing: Array) -> Array:
    """Those of the masked regions that are more than drop-outs. An empty frame shows none."""
    if missing.all():
        return np.zeros_like(missing)
    core = gap_depth(~missing, 0) > TUNING.wide_gap_depth
    return np.asarray(missing & ndimage.binary_dilation(core, np.ones((3,) * missing.ndim, bool), 2, mask=missing))


def walls_of(solid: Array, axes: Sequence[Array]) -> list[Wall]:
    """No flow crosses them. Whether it slips along them is left to the samples."""
    smooth = ndimage.gaussian_filter(solid.astype(float), _ROUNDING, mode="nearest")
    crossings = []
    for axis in range(solid.ndim):
        lines = np.moveaxis(smooth, axis, 0) - 0.5
        where = np.argwhere(lines[:-1] * lines[1:] < 0)
        before, after = lines[:-1][*where.T], lines[1:][*where.T]
        cells = where.astype(float)
        cells[:, 0] += before / (before - after)
        crossings.append(np.insert(cells[:, 1:], axis, cells[:, 0], axis=1))
    cells = np.vstack(crossings).T
    points = [np.interp(indices, np.arange(len(axis)), axis) for indices, axis in zip(cells, axes, strict=True)]
    slopes = [np.gradient(smooth, axis, axis=index) for index, axis in enumerate(axes)]
    normals = [ndimage.map_coordinates(slope, cells, order=1, mode="nearest") for slope in slopes]
    return [Wall(np.stack(points, axis=1), np.stack(normals, axis=1))]
