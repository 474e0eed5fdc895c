"""Writing VTK image data, and surfaces."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.io.formats import metadata
from kernelgen.io.formats.vtk import ARROWS, METADATA, TIME, frame_path, raising_vtk_errors, vtk_module
from kernelgen.io.model import Auxiliary, Axis, Header, shape_of
from kernelgen.io.times import as_numbers, frame_coordinates, is_time_coordinate


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    """Writes a file for each frame, and for a series a .pvd file. No file is replaced until all are written."""
    if len(header.axes) > 3:
        raise KernelgenError(f"{path}: a .vti file holds at most three axes", "use .csv, .npz or .nc")
    if header.cells is None and not all(axis.is_even for axis in header.axes):
        raise KernelgenError(f"{path}: a .vti file holds an even grid", Option("grid"), "use .csv, .npz or .nc")
    writer_class = "vtkXMLImageDataWriter" if header.cells is None else "vtkXMLPolyDataWriter"
    with ExitStack() as stack:
        collection = ElementTree.Element("Collection")
        for step, (arrays, (time, part)) in enumerate(zip(frames, _times(header), strict=True)):
            writer = getattr(vtk_module("vtkIOXML"), writer_class)()
            writer.SetFileName(str(stack.enter_context(replacing(frame_path(path, step)))))
            writer.SetInputData(_data_set(replace(header, frames=()) if step else header, arrays, time))
            with raising_vtk_errors(OSError, "{}"):
                if not writer.Write() or writer.GetErrorCode():
                    raise OSError("VTK could not finish the file")
            ElementTree.SubElement(
                collection,
                "DataSet",
                timestep=str(step if time is None else time),
                part=str(part),
                file=frame_path(path, step).name,
            )
        if len(collection) > 1:
            root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
            root.append(collection)
            ElementTree.ElementTree(root).write(stack.enter_context(replacing(path.with_suffix(".pvd"))), "utf-8")


def _times(header: Header) -> Iterator[tuple[float | None, int]]:
    """(time, part) of each frame. Frames that share a time, such as levels, are numbered as its parts."""
    scalars = [Auxiliary(*as_numbers(one.variable, one.values)) for one in header.auxiliaries if not one.over]
    times = [one for one in (*frame_coordinates(header), *scalars) if is_time_coordinate(one.variable)]
    clock = max(times, key=lambda one: len(one.over), default=None)
    parts: Counter[float] = Counter()
    for frame in np.ndindex(shape_of(header.frames)):
        if clock is None or (header.frames and not clock.over):
            yield None, 0
        else:
            time = float(clock.at(frame))
            yield time, parts[time]
            parts[time] += 1


def _data_set(header: Header, arrays: Sequence[Array], time: float | None) -> Any:
    """One frame as a VTK data set, with its metadata."""
    header = replace(header, frames=[Axis(*as_numbers(axis.variable, axis.values)) for axis in header.frames])
    image = _image(header) if header.cells is None else _surface(header, header.cells)
    text = vtk_module("vtkCommonCore").vtkStringArray()
    text.SetName(METADATA)
    text.InsertNextValue(metadata.encode(header))
    image.GetFieldData().AddArray(text)
    if time is not None:
        image.GetFieldData().AddArray(_from_numpy(np.array([time]), TIME))
    for number, axis in enumerate(header.frames):
        image.GetFieldData().AddArray(_from_numpy(axis.values, f"frames_{number}"))
    for variable, array in zip(header.variables, arrays, strict=True):
        image.GetPointData().AddArray(_from_numpy(array.T.ravel(), variable.name))
    if len(header.axes) <= header.component_count <= 3:  # glyphs and stream tracers want one vector array
        vector = [*arrays[: header.component_count], *[0.0 * arrays[0]] * (3 - header.component_count)]
        image.GetPointData().SetVectors(_from_numpy(np.stack([array.T.ravel() for array in vector], axis=1), ARROWS))
    for name, columns in _vectors(header, arrays).items():
        image.GetPointData().AddArray(_from_numpy(_padded_to_3d(columns), name))
    return image


def _vectors(header: Header, arrays: Sequence[Array]) -> dict[str, list[Array]]:
    """On a surface, the variables such as NAME_x, NAME_y and NAME_z, which are also written as one vector NAME."""
    by_name = {variable.name: array for variable, array in zip(header.variables, arrays, strict=True)}
    suffixes = [f"_{axis.variable.name}" for axis in header.axes]
    if header.cells is None:
        return {}
    stems = [name.removesuffix(suffixes[0]) for name in by_name]
    whole = (stem for stem in stems if all(stem + suffix in by_name for suffix in suffixes))
    return {stem: [by_name[stem + suffix] for suffix in suffixes] for stem in whole}


def _padded_to_3d(columns: Sequence[Array]) -> Array:
    return np.pad(np.stack(columns, axis=1).astype(float), ((0, 0), (0, 3 - len(columns))))


def _image(header: Header) -> Any:
    image, padding = vtk_module("vtkCommonDataModel").vtkImageData(), 3 - len(header.axes)
    image.SetDimensions(*header.shape, *[1] * padding)
    image.SetOrigin(*(axis.values[0] for axis in header.axes), *[0] * padding)
    image.SetSpacing(*(axis.step for axis in header.axes), *[1] * padding)
    return image


def _surface(header: Header, cells: Array) -> Any:
    model, points = vtk_module("vtkCommonDataModel"), vtk_module("vtkCommonCore").vtkPoints()
    points.SetData(_from_numpy(_padded_to_3d([axis.values for axis in header.axes]), "points"))
    surface, connectivity = model.vtkPolyData(), model.vtkCellArray()
    connectivity.SetData(cells.shape[1], _from_numpy(cells.ravel().astype(np.int64), "cells"))
    surface.SetPoints(points)
    if cells.shape[1] == 3:
        surface.SetPolys(connectivity)
    else:
        surface.SetLines(connectivity)
    return surface


def _from_numpy(values: Array, name: str) -> Any:
    array = vtk_module("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array
