"""A surface from an STL or VTK file, through VTK's own readers."""

from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.formats.vtk import raising_vtk_errors, read_data_set, vtk_module

_SUFFIXES = ".stl", ".vtp", ".vtk", ".vtu"


def read(path: Path) -> tuple[Array, Array]:
    """(the points, the triangles). By the right-hand rule, the triangles' normals point out of the enclosed volume."""
    if path.suffix.lower() not in _SUFFIXES or not path.is_file():
        cause = "unknown format of a surface" if path.is_file() else "there is no such file"
        raise DataError(f"{path}: {cause}", f"give a file that ends with one of {', '.join(_SUFFIXES)}")
    try:
        surface = _triangulated(_stl(path) if path.suffix.lower() == ".stl" else read_data_set(path))
    except DataError as error:
        raise error.about(path) from None
    if not surface.GetNumberOfPolys():
        raise DataError(f"{path}: it holds no triangles", "give a surface mesh")
    to_numpy = vtk_module("util.numpy_support").vtk_to_numpy
    points = np.array(to_numpy(surface.GetPoints().GetData()), float)
    cells = np.array(to_numpy(surface.GetPolys().GetConnectivityArray()), int).reshape(-1, 3)
    if not np.isfinite(points).all():
        raise DataError(f"{path}: a point is not finite", "check the file")
    volume = np.linalg.det(points[cells] - points.mean(axis=0)).sum()
    return points, cells if volume >= 0 else cells[:, ::-1]


def _stl(path: Path) -> Any:
    reader = vtk_module("vtkIOGeometry").vtkSTLReader()
    reader.SetFileName(str(path))
    with raising_vtk_errors(DataError, "not a readable STL file ({}); is the file complete?"):
        reader.Update()
    return reader.GetOutput()


def _triangulated(data_set: Any) -> Any:
    """The data set's surface as triangles that share their points and are consistently oriented."""
    core = vtk_module("vtkFiltersCore")
    normals = core.vtkPolyDataNormals()
    normals.SplittingOff()
    for step in (
        vtk_module("vtkFiltersGeometry").vtkGeometryFilter(),
        core.vtkCleanPolyData(),
        core.vtkTriangleFilter(),
        normals,
    ):
        step.SetInputData(data_set)
        with raising_vtk_errors(DataError, "its surface cannot be triangulated ({})"):
            step.Update()
        data_set = step.GetOutput()
    return data_set
