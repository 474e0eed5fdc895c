"""Walls as the user gives them, and their checked form."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import as_points, real_array, require_finite
from kernelgen.runtime.regression.inputs.samples import unit_vectors
from kernelgen.runtime.regression.inputs.walls import meshes


@dataclass(frozen=True, eq=False)
class Wall:
    """Points (n, d) at which the field is zero. With normals (n, m), only its part along them is zero.

    `from_mask` and `from_file` give a whole surface, which the fit leaves open where the samples flow through it.
    """

    points: ArrayLike
    normals: ArrayLike | None = None

    @staticmethod
    def from_mask(axes: Sequence[ArrayLike], mask: ArrayLike, *, slip: bool = True) -> Surface:
        """The rim of a mask, with normals that point into the fluid.

        Args:
            axes: The axes of the grid, in two or three dimensions.
            mask: (nx, ny, ...): True at the nodes in the fluid, or the share of each voxel that is fluid.
            slip: Whether the fluid may slide along the wall. Give False to compute the wall shear stress.
        """
        return Surface(*meshes.rim_of(axes, mask), slip)

    @staticmethod
    def from_file(path: str | os.PathLike[str], *, scale: float = 1.0, slip: bool = True) -> Surface:
        """A surface from an STL or VTK file, with normals that point into what it encloses.

        Args:
            path: An .stl, .vtp, .vtk or .vtu file.
            scale: A factor on the file's coordinates, such as 0.001 for a surface in mm and samples in m.
            slip: As for `from_mask`.
        """
        from kernelgen.io.surfaces.reading import read as read_surface  # the readers are slow to import

        points, cells = read_surface(Path(path))
        points = points * real_array(scale, "the scale")
        return Surface(points, -meshes.vertex_normals(points, cells), cells[:, ::-1], slip)


@dataclass(frozen=True, eq=False)
class Surface(Wall):
    """A wall that is a mesh. Its `cells` are triangles, or in a plane segments, given by their points' indices."""

    points: Array
    normals: Array
    cells: Array = None  # type: ignore[assignment]
    slip: bool = True


@dataclass(frozen=True, eq=False)
class LooseWall(Wall):
    """A wall whose position is uncertain. The field on it is zero only within the standard deviation `slack`."""

    slack: float = 0.0


class WallPoints(NamedTuple):
    """A `Wall`, checked: points (n, d), and unit normals (m, n) or None."""

    points: Array
    normals: Array | None
    #: (m, n): the value that the fitted part of the field must have there. It is minus any particular solution.
    field: Array | float = 0.0
    slack: float = 0.0


def surfaces_among(walls: Any, mirrored: Sequence[int] = ()) -> list[Surface]:
    """The walls that are surfaces, together with their mirror images along each of the `mirrored` axes."""
    surfaces = [wall for wall in as_list(walls) if isinstance(wall, Surface)]
    if not surfaces:
        return []
    for axis in mirrored:
        signs = np.where(np.arange(surfaces[0].points.shape[1]) == axis, -1, 1)
        surfaces += [Surface(one.points * signs, one.normals * signs, one.cells[:, ::-1], one.slip) for one in surfaces]
    return surfaces


def as_list(walls: Any) -> list[Any]:
    if isinstance(walls, str):
        raise DataError(f"the walls are {quoted(walls)}", 'give "missing", or a list of kernelgen.Wall')
    return [walls] if isinstance(walls, Wall) else list(walls or ())


def read_walls(kernel: Kernel, walls: Any) -> list[WallPoints]:
    """The walls, checked. Those without points are left out."""
    found = []
    for wall in as_list(walls):
        if not isinstance(wall, Wall):
            raise DataError(f"{quoted(wall)} is no wall", "give a list of kernelgen.Wall(points, normals)")
        points = as_points(wall.points, kernel.dimension, "wall's points")[0]
        normals = None
        require_finite(points, "wall's points")
        if wall.normals is not None and getattr(wall, "slip", True):
            normals = real_array(wall.normals, "the normals")
            count = len(kernel.components)
            width = normals.shape[-1] if normals.ndim else 0
            if width not in (count, min(count, kernel.dimension)) or normals.size not in (width, width * len(points)):
                raise DataError(f"the normals have shape {normals.shape}", f"give shape {(len(points), count)}")
            # Normals with d entries act on the first d components, such as a velocity that is followed by a pressure.
            normals = np.broadcast_to(normals.reshape(-1, width), (len(points), width))
            normals = np.pad(normals, ((0, 0), (0, count - width)))
            normals = unit_vectors(normals, "normal").T
        if len(points):
            found.append(WallPoints(points.copy(), normals, slack=getattr(wall, "slack", 0.0)))
    return found
