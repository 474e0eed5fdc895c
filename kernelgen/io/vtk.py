"""VTK image data, through VTK's own readers and writer."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen import extras
from kernelgen.errors import DataError
from kernelgen.io import own
from kernelgen.io.arrays import as_source
from kernelgen.io.model import Array, Header, ReadOptions, Source, Variable, shape_of
from kernelgen.io.stored import Stored

# VTK orders a symmetric tensor's six components so.
_TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")
_METADATA = "kernelgen"
_ARROWS = "arrows"


def _vtk(module: str) -> Any:
    return extras.require(f"vtkmodules.{module}", "vtk", "VTK files")


@contextmanager
def _complaints(error: type[Exception], message: str) -> Iterator[None]:
    """VTK prints its errors and carries on, leaving garbage. Collect them and raise."""
    core = _vtk("vtkCommonCore")
    window, previous = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    core.vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(previous)
    if lines := [line for line in str(window.GetOutput()).splitlines() if line.strip()]:
        raise error(message.format(lines[min(1, len(lines) - 1)].split("): ")[-1][:200]))


class _Steps:
    """One array of a file as [step, z, y, x], read a step at a time."""

    def __init__(self, arrays: Any, name: str, shape: tuple[int, ...]) -> None:
        self._arrays, self._name = arrays, name
        self.shape, self.ndim, self.size = shape, len(shape), math.prod(shape)

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        step = np.ravel_multi_index(index[:-3], self.shape[:-3]) if self.ndim > 3 else 0
        return self._arrays(int(step))[self._name].reshape(self.shape[-3:])[index[-3:]]


def read(path: Path, options: ReadOptions) -> Source:
    legacy = path.suffix.lower() == ".vtk"
    reader = _vtk("vtkIOLegacy").vtkDataSetReader() if legacy else _vtk("vtkIOXML").vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    for kind in ("Scalars", "Vectors", "Tensors", "Fields") if legacy else ():
        getattr(reader, f"ReadAll{kind}On")()

    def image_at(step: int) -> Any:
        with _complaints(DataError, "not a readable VTK image ({}); is the file complete?"):
            reader.UpdateTimeStep(float(step)) if step else reader.Update()
        return reader.GetOutput()

    image = image_at(0)
    if image is None or not image.IsA("vtkImageData"):
        raise DataError("this VTK file is not image data (structured points); resample it to an image")
    if not image.GetDirectionMatrix().IsIdentity():
        raise DataError("the image's axes are rotated or mirrored; resample it along x, y and z")
    stored = image.GetFieldData().GetAbstractArray(_METADATA)
    metadata = own.decode(stored.GetValue(0) if stored else "")
    notes: list[str] = []
    on_cells = (
        not any(len(names) > 1 for names in _named(image.GetPointData()))
        and image.GetPointData().GetNumberOfArrays() < 2
    )
    on_cells = on_cells and image.GetCellData().GetNumberOfArrays() > 0
    if on_cells:
        notes.append("cell data taken at the cells' centres")
    arrays = []
    for axis, letter in enumerate("xyz"):
        low, high = image.GetExtent()[2 * axis : 2 * axis + 2]
        nodes = np.arange(low, high) + 0.5 if on_cells and high > low else np.arange(low, high + 1.0)
        unit = metadata.units.get(metadata.coordinates[axis], "") if axis < len(metadata.coordinates) else ""
        arrays.append(
            Stored(
                Variable(letter, unit), image.GetOrigin()[axis] + image.GetSpacing()[axis] * nodes, (letter,)
            )
        )
    frames = {
        name: _to_numpy(image.GetFieldData().GetArray(f"frames_{n}")).copy()
        for n, name in enumerate(metadata.frames)
    }
    if not frames and not legacy and reader.GetNumberOfTimeSteps() > 1:
        frames = {"step": np.arange(reader.GetNumberOfTimeSteps())}
    shape = (*map(len, frames.values()), *(array.data.size for array in reversed(arrays)))
    arrays += [
        Stored(Variable(name, metadata.units.get(name, "")), values, (name,))
        for name, values in frames.items()
    ]

    @functools.lru_cache(maxsize=1)
    def columns(step: int) -> dict[str, Array]:
        data = image_at(step).GetCellData() if on_cells else image_at(step).GetPointData()
        return {
            name: _to_numpy(data.GetArray(index)).reshape(-1, len(names))[:, component].copy()
            for index, names in enumerate(_named(data))
            for component, name in enumerate(names)
        }

    for name, values in columns(0).items():
        # VTK pads a plane's vectors to three components.
        padding = shape[-3] == 1 and name.endswith("_z") and not values.any()
        if not padding and not (metadata.components and name.startswith(f"{_ARROWS}_")):
            variable = Variable(name, metadata.units.get(name, ""))
            arrays.append(Stored(variable, _Steps(columns, name, shape), (*frames, "z", "y", "x")))
    guided = metadata.guide(options, list(columns(0)))
    return as_source(arrays, replace(guided, expected_coordinates=()), notes)


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    """A series becomes the time steps of one file."""
    image, padding = _vtk("vtkCommonDataModel").vtkImageData(), 3 - len(header.axes)
    image.SetDimensions(*header.shape, *[1] * padding)
    image.SetOrigin(*(axis.values[0] for axis in header.axes), *[0] * padding)
    image.SetSpacing(*(np.ptp(axis.values) / (len(axis.values) - 1) for axis in header.axes), *[1] * padding)
    text = _vtk("vtkCommonCore").vtkStringArray()
    text.SetName(_METADATA)
    text.InsertNextValue(own.encode(header))
    image.GetFieldData().AddArray(text)
    for number, axis in enumerate(header.frames):
        values = axis.values if axis.values.dtype.kind in "fiu" else np.arange(len(axis.values))
        image.GetFieldData().AddArray(_from_numpy(values, f"frames_{number}"))
    writer = _vtk("vtkIOXML").vtkXMLImageDataWriter()
    writer.SetFileName(str(path))
    writer.SetInputData(image)
    steps = math.prod(shape_of(header.frames))
    if steps > 1:
        writer.SetNumberOfTimeSteps(steps)
        writer.Start()
    for step, arrays in zip(itertools.count(), frames):
        for variable, array in zip(header.variables, arrays, strict=True):
            image.GetPointData().AddArray(_from_numpy(array.T.ravel(), variable.name))
        if len(header.axes) <= header.component_count <= 3:  # glyphs and stream tracers want one vector array
            vector = [*arrays[: header.component_count], *[0.0 * arrays[0]] * (3 - header.component_count)]
            image.GetPointData().SetVectors(
                _from_numpy(np.stack([array.T.ravel() for array in vector], axis=1), _ARROWS)
            )
        image.Modified()
        with _complaints(OSError, "{}"):
            writer.WriteNextTime(step) if steps > 1 else writer.Write()
    with _complaints(OSError, "{}"):
        if steps > 1:
            writer.Stop()
    if writer.GetErrorCode():
        raise OSError("VTK could not finish the file")


def _named(data: Any) -> list[list[str]]:
    """For each array, one name for each of its components. Arrays of text have none."""
    result = []
    for index in range(data.GetNumberOfArrays()):
        array, name = data.GetArray(index), str(data.GetArrayName(index))
        count = array.GetNumberOfComponents() if array else 0
        suffixes = {2: "xy", 3: "xyz", 6: _TENSOR, 9: [a + b for a in "xyz" for b in "xyz"]}.get(
            count, range(count)
        )
        result.append([name] if count == 1 else [f"{name}_{suffix}" for suffix in suffixes])
    return result


def _to_numpy(array: Any) -> Array:
    return np.asarray(_vtk("util.numpy_support").vtk_to_numpy(array))


def _from_numpy(values: Array, name: str) -> Any:
    array = _vtk("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array
