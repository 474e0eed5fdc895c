"""VTK image data, through VTK's own readers and writer."""

import functools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from kernelgen.common import extras
from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.formats import metadata
from kernelgen.io.model import Auxiliary, Axis, Header, ReadOptions, Variable, shape_of
from kernelgen.io.times import as_numbers, frame_coordinates, is_time_coordinate

# VTK orders a symmetric tensor's six components so.
_TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")
_METADATA = "kernelgen"
_ARROWS = "arrows"
_TIME = "TimeValue"
_END = "kernelgen_end"
_UNREADABLE = "not a readable VTK image ({}); is the file complete?"


def _vtk(module: str) -> Any:
    return extras.require(f"vtkmodules.{module}", "vtk", "reading or writing VTK")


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
        self.shape, self.ndim, self.size, self.dtype = shape, len(shape), math.prod(shape), arrays(0)[name].dtype

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        step = np.ravel_multi_index(index[:-3], self.shape[:-3]) if self.ndim > 3 else 0
        return self._arrays(int(step))[self._name].reshape(self.shape[-3:])[index[-3:]]


def _image(path: Path) -> Any:
    legacy = path.suffix.lower() == ".vtk"
    reader = _vtk("vtkIOLegacy").vtkDataSetReader() if legacy else _vtk("vtkIOXML").vtkXMLImageDataReader()
    if legacy:
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
        # This reader silently leaves garbage where a file is cut short. A whole file lets it reach one more array.
        content = path.read_bytes() + f"\nFIELD more 1\n{_END} 1 1 int\n1234\n".encode()
        reader.SetBinaryInputString(content, len(content))
        reader.ReadFromInputStringOn()
    else:
        reader.SetFileName(str(path))
    with _complaints(DataError, _UNREADABLE):
        reader.Update()
    image = reader.GetOutput()
    if image is None or not image.IsA("vtkImageData"):
        raise DataError("this VTK file is not image data (structured points)", "resample it to an image")
    if legacy and not any(data.HasArray(_END) for data in (image.GetPointData(), image.GetCellData())):
        raise DataError(_UNREADABLE.format("its arrays end early"))
    if not image.GetDirectionMatrix().IsIdentity():
        raise DataError("the image's axes are rotated or mirrored", "resample it along x, y and z")
    for data in (image.GetPointData(), image.GetCellData()):
        data.RemoveArray(_END)
    return image


def read(path: Path, options: ReadOptions) -> Arrays:
    image = _image(path)
    stored = image.GetFieldData().GetAbstractArray(_METADATA)
    written = metadata.decode(stored.GetValue(0) if stored else "")
    notes: list[Note] = []
    on_cells = _on_cells(image, written.guide(options, []))
    if on_cells:
        notes.append(Note("cell data taken at the cells' centres"))
    arrays = []
    for axis, letter in enumerate("xyz"):
        low, high = image.GetExtent()[2 * axis : 2 * axis + 2]
        nodes = np.arange(low, high) + 0.5 if on_cells and high > low else np.arange(low, high + 1.0)
        unit = written.units.get(written.coordinates[axis], "") if axis < len(written.coordinates) else ""
        arrays.append(
            Stored(Variable(letter, unit), image.GetOrigin()[axis] + image.GetSpacing()[axis] * nodes, (letter,))
        )
    frames = {
        name: _to_numpy(image.GetFieldData().GetArray(f"frames_{n}")).copy() for n, name in enumerate(written.frames)
    }
    shape = (*map(len, frames.values()), *(array.data.size for array in reversed(arrays)))
    arrays += [Stored(Variable(name, written.units.get(name, "")), values, (name,)) for name, values in frames.items()]

    @functools.lru_cache(maxsize=1)
    def columns(step: int) -> dict[str, Array]:
        frame = _image(frame_path(path, step)) if step else image
        data = frame.GetCellData() if on_cells else frame.GetPointData()
        return {
            name: _to_numpy(data.GetArray(index)).reshape(-1, len(names))[:, component].copy()
            for index, names in enumerate(_named(data))
            for component, name in enumerate(names)
        }

    redundant = _redundant(
        _named(image.GetCellData() if on_cells else image.GetPointData()), columns(0), shape[-3] == 1
    )
    for name in columns(0):
        if name in options.columns or not (
            name in redundant or (written.components and name.startswith(f"{_ARROWS}_"))
        ):
            hidden = {"flag_masks": 32 if on_cells else 2, "flag_meanings": "hidden"} if name == "vtkGhostType" else {}
            variable = Variable(name, written.units.get(name, ""), attributes=hidden)
            arrays.append(Stored(variable, _Steps(columns, name, shape), (*frames, "z", "y", "x")))
    if not frames and (time := image.GetFieldData().GetArray(_TIME)):
        arrays.append(Stored(Variable("time", written.units.get("time", "")), np.array(time.GetTuple1(0)), ()))
    guided = written.guide(options, list(columns(0)))
    return Arrays(arrays, replace(guided, expected_coordinates=()), notes)


def _on_cells(image: Any, options: ReadOptions) -> bool:
    """Whether the field is cell data. What was asked for counts first, then vectors, then the number of arrays."""

    def claim(data: Any) -> tuple[bool, ...]:
        groups = [names for names in _named(data) if names != ["vtkGhostType"]]
        present = {name for names in groups for name in names}
        expected = bool(options.expected_components) and present >= set(options.expected_components)
        return bool(present & set(options.columns)), expected, any(len(names) > 1 for names in groups), len(groups) > 1

    return claim(image.GetCellData()) > claim(image.GetPointData())


def _redundant(groups: list[list[str]], columns: Mapping[str, Array], planar: bool) -> list[str]:
    """VTK pads a plane's vectors to three components, and stores symmetric tensors with nine."""
    found = [names[2] for names in groups if planar and len(names) == 3 and not columns[names[2]].any()]
    for names in (names for names in groups if len(names) == 9):
        upper, lower = (np.array([columns[names[index]] for index in side]) for side in ((1, 2, 5), (3, 6, 7)))
        if np.allclose(upper, lower, rtol=0, atol=1e-6 * np.abs(np.nan_to_num(upper)).max(), equal_nan=True):
            found += [names[3], names[6], names[7]]
    return found


def frame_path(path: Path, step: int) -> Path:
    """An image holds one frame. The first is `path` itself, and the others lie beside it."""
    return path.with_suffix(f".frame{step:04}.vti") if step else path


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    """A series also gets a .pvd file, through which ParaView steps. No file is replaced until all are written."""
    with ExitStack() as stack:
        collection = ElementTree.Element("Collection")
        for step, (arrays, (time, part)) in enumerate(zip(frames, _times(header), strict=True)):
            writer = _vtk("vtkIOXML").vtkXMLImageDataWriter()
            writer.SetFileName(str(stack.enter_context(replacing(frame_path(path, step)))))
            writer.SetInputData(_filled_image(replace(header, frames=()) if step else header, arrays, time))
            with _complaints(OSError, "{}"):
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
    """(time, part) of each frame. Frames of one time, such as levels, are its parts."""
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


def _filled_image(header: Header, arrays: Sequence[Array], time: float | None) -> Any:
    header = replace(header, frames=[Axis(*as_numbers(axis.variable, axis.values)) for axis in header.frames])
    image, padding = _vtk("vtkCommonDataModel").vtkImageData(), 3 - len(header.axes)
    image.SetDimensions(*header.shape, *[1] * padding)
    image.SetOrigin(*(axis.values[0] for axis in header.axes), *[0] * padding)
    image.SetSpacing(*(axis.step for axis in header.axes), *[1] * padding)
    text = _vtk("vtkCommonCore").vtkStringArray()
    text.SetName(_METADATA)
    text.InsertNextValue(metadata.encode(header))
    image.GetFieldData().AddArray(text)
    if time is not None:
        image.GetFieldData().AddArray(_from_numpy(np.array([time]), _TIME))
    for number, axis in enumerate(header.frames):
        image.GetFieldData().AddArray(_from_numpy(axis.values, f"frames_{number}"))
    for variable, array in zip(header.variables, arrays, strict=True):
        image.GetPointData().AddArray(_from_numpy(array.T.ravel(), variable.name))
    if len(header.axes) <= header.component_count <= 3:  # glyphs and stream tracers want one vector array
        vector = [*arrays[: header.component_count], *[0.0 * arrays[0]] * (3 - header.component_count)]
        image.GetPointData().SetVectors(_from_numpy(np.stack([array.T.ravel() for array in vector], axis=1), _ARROWS))
    return image


def _named(data: Any) -> list[list[str]]:
    """For each array, one name for each of its components. Arrays of text have none."""
    result = []
    for index in range(data.GetNumberOfArrays()):
        array, name = data.GetArray(index), str(data.GetArrayName(index))
        count = array.GetNumberOfComponents() if array else 0
        suffixes: Sequence[object] = {2: "xy", 3: "xyz", 6: _TENSOR, 9: [a + b for a in "xyz" for b in "xyz"]}.get(
            count, range(count)
        )
        if count and all(own := [array.GetComponentName(n) for n in range(count)]) and len(set(own)) == count:
            suffixes = [text.lower() if len(text) < 3 else text for text in own]
        result.append([name] if count == 1 else [f"{name}_{suffix}" for suffix in suffixes])
    return result


def _to_numpy(array: Any) -> Array:
    return np.asarray(_vtk("util.numpy_support").vtk_to_numpy(array))


def _from_numpy(values: Array, name: str) -> Any:
    array = _vtk("util.numpy_support").numpy_to_vtk(np.ascontiguousarray(values), deep=True)
    array.SetName(name)
    return array
