"""VTK data sets, through VTK's own readers."""

import functools
import math
import mmap
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.formats import metadata
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory

# VTK's order of a symmetric tensor's six components.
_TENSOR = ("xx", "yy", "zz", "xy", "yz", "xz")
METADATA = "kernelgen"
ARROWS = "arrows"
TIME = "TimeValue"
_END = "kernelgen_end"
_COUNT = (
    rb'(?:NumberOf(?:Points|Cells|Polys|Tuples)="'
    rb"|\n(?:POINTS|POINT_DATA|CELL_DATA|[XYZ]_COORDINATES|(?:CELLS|POLYGONS) +\d+) +)(\d{1,30})"
)
_GRID = rb'Extent=" *(-?\d{1,30}(?: +-?\d{1,30}){5}) *"|\nDIMENSIONS((?: +\d{1,30}){3})'
_UNREADABLE = "not a readable VTK file ({}); is the file complete?"
# The bits of vtkGhostType that mark a hidden point and a hidden cell.
_HIDDEN_POINT, _HIDDEN_CELL = 2, 32


def vtk_module(module: str) -> Any:
    return extras.require(f"vtkmodules.{module}", "vtk", "reading or writing VTK")


@contextmanager
def raising_vtk_errors(error: type[Exception], message: str) -> Iterator[None]:
    """Raises the errors that VTK reports inside the block. VTK itself only prints them, and leaves garbage."""
    core = vtk_module("vtkCommonCore")
    window = core.vtkStringOutputWindow()
    previous = core.vtkOutputWindow.GetInstance()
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
        self.shape, self.ndim = shape, len(shape)
        self.size = math.prod(shape)
        self.dtype = arrays(0)[name].dtype

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        step = np.ravel_multi_index(index[:-3], self.shape[:-3]) if self.ndim > 3 else 0
        return self._arrays(int(step))[self._name].reshape(self.shape[-3:])[index[-3:]]


def _require_memory_for(path: Path) -> None:
    """Checks the sizes that a file declares. VTK allocates them, and ends the process if it cannot."""
    if not path.stat().st_size:
        return
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        counts = [int(digits) for digits in re.findall(_COUNT, content)]
        widths = [int(digits) for digits in re.findall(rb'NumberOfComponents="(\d{1,30})"', content)]
        for extent, dimensions in re.findall(_GRID, content):
            numbers = [int(digits) for digits in (extent or dimensions).split()]
            if extent:
                counts.append(math.prod(high - low + 1 for low, high in zip(numbers[::2], numbers[1::2], strict=True)))
            else:
                counts.append(math.prod(numbers))
    count = max(counts, default=0)
    require_memory(16 * count * max(sum(widths), 3), f"the {count} points or cells that the file declares", "crop it")


def read_data_set(path: Path) -> Any:
    legacy = path.suffix.lower() == ".vtk"
    _require_memory_for(path)
    if legacy:
        reader = vtk_module("vtkIOLegacy").vtkDataSetReader()
        for kind in ("Scalars", "Vectors", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
        # This reader silently leaves garbage where a file is cut short. So one more array is appended, which it reaches
        # only if the file is complete.
        content = path.read_bytes() + f"\nFIELD more 1\n{_END} 1 1 int\n1234\n".encode()
        reader.SetBinaryInputString(content, len(content))
        reader.ReadFromInputStringOn()
    else:
        reader = vtk_module("vtkIOXML").vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path))
    with raising_vtk_errors(DataError, _UNREADABLE):
        reader.Update()
    data_set = reader.GetOutput()
    if data_set is None or not data_set.IsA("vtkDataSet"):
        raise DataError("this VTK file is not one data set", "merge its blocks, and save it as .vtu")
    holders = data_set.GetPointData(), data_set.GetCellData(), data_set.GetFieldData()
    if legacy and not any(data.HasArray(_END) for data in holders):
        raise DataError(_UNREADABLE.format("its arrays end early"))
    for data in holders:
        data.RemoveArray(_END)
    return data_set


def read(path: Path, options: ReadOptions) -> Arrays:
    data_set = read_data_set(path)
    stored = data_set.GetFieldData().GetAbstractArray(METADATA)
    written = metadata.decode(stored.GetValue(0) if stored else "")
    notes: list[Note] = []
    on_cells = _on_cells(data_set, written.guide(options, []))
    if on_cells:
        notes.append(Note("cell data taken at the cells' centres"))
    places = _places(data_set, on_cells)
    listed = not _is_rectilinear(data_set)
    space = ("point",) if listed else ("z", "y", "x")
    units = [written.units.get(name, "") for name in written.coordinates] + [""] * 3
    arrays = [
        Stored(Variable(letter, unit), values, space if listed else (letter,))
        for letter, unit, values in zip("xyz", units, places, strict=False)
    ]
    frames = {
        name: _to_numpy(data_set.GetFieldData().GetArray(f"frames_{n}")).copy() for n, name in enumerate(written.frames)
    }
    shape = (*map(len, frames.values()), *map(len, places[:1] if listed else places[::-1]))
    arrays += [Stored(written.variable(name), values, (name,)) for name, values in frames.items()]

    @functools.lru_cache(maxsize=1)
    def columns(step: int) -> dict[str, Array]:
        frame = read_data_set(frame_path(path, step)) if step else data_set
        data = frame.GetCellData() if on_cells else frame.GetPointData()
        return {
            name: _to_numpy(data.GetArray(index)).reshape(-1, len(names))[:, component].copy()
            for index, names in enumerate(_component_names(data))
            for component, name in enumerate(names)
        }

    redundant = _redundant(
        _component_names(data_set.GetCellData() if on_cells else data_set.GetPointData()),
        columns(0),
        np.ptp(places[2]) == 0,
    )
    for name in columns(0):
        if name in options.columns or not (name in redundant or (written.components and name.startswith(f"{ARROWS}_"))):
            attributes = {}
            if name == "vtkGhostType":
                attributes = {"flag_masks": _HIDDEN_CELL if on_cells else _HIDDEN_POINT, "flag_meanings": "hidden"}
            variable = Variable(name, written.units.get(name, ""), attributes=attributes)
            arrays.append(
                Stored(variable, columns(0)[name] if listed else _Steps(columns, name, shape), (*frames, *space))
            )
    if not frames and (time := data_set.GetFieldData().GetArray(TIME)):
        arrays.append(Stored(written.variable("time"), np.array(time.GetTuple1(0)), ()))
    guided = written.guide(options, list(columns(0)))
    return Arrays(arrays, replace(guided, expected_coordinates=()), notes)


def _is_rectilinear(data: Any) -> bool:
    return bool(data.IsA("vtkRectilinearGrid") or (data.IsA("vtkImageData") and data.GetDirectionMatrix().IsIdentity()))


def _cell_centres(data: Any) -> Array:
    """The cells' centres. A triangle or prism stored as a quadrilateral or brick repeats nodes, which count once."""
    finder = vtk_module("vtkFiltersCore").vtkCellCenters()
    finder.SetInputData(data)
    finder.Update()
    if not finder.GetOutput().GetNumberOfPoints():
        raise DataError("the data set has no cells", "check the export")
    centres = np.array(_to_numpy(finder.GetOutput().GetPoints().GetData()))
    if not data.IsA("vtkUnstructuredGrid") or len(centres) != data.GetNumberOfCells():
        return centres
    points = _to_numpy(data.GetPoints().GetData())
    sizes = np.diff(_to_numpy(data.GetCells().GetOffsetsArray()))
    pairs = np.repeat(np.arange(len(sizes)), sizes) * len(points) + _to_numpy(data.GetCells().GetConnectivityArray())
    cells, nodes = np.divmod(np.unique(pairs), len(points))
    corners = np.bincount(cells, minlength=len(sizes))
    for axis, coordinate in enumerate(points.T):
        sums = np.bincount(cells, coordinate[nodes], len(sizes))
        centres[corners < sizes, axis] = sums[corners < sizes] / corners[corners < sizes]
    return centres


def _places(data: Any, on_cells: bool) -> list[Array]:
    """x, y and z: the axes of a rectilinear grid, or else those of every sample."""
    if not _is_rectilinear(data):
        if on_cells:
            return list(_cell_centres(data).T)
        if data.IsA("vtkImageData"):
            return list(np.array([data.GetPoint(n) for n in range(data.GetNumberOfPoints())]).T)
        if not data.GetNumberOfPoints():
            raise DataError("the data set has no points", "check the export")
        return list(_to_numpy(data.GetPoints().GetData()).T.copy())
    if data.IsA("vtkImageData"):
        ends = np.reshape(data.GetExtent(), (3, 2))
        axes = [
            origin + step * np.arange(low, high + 1.0)
            for origin, step, (low, high) in zip(data.GetOrigin(), data.GetSpacing(), ends, strict=True)
        ]
    else:
        axes = [_to_numpy(getattr(data, f"Get{letter}Coordinates")()).copy() for letter in "XYZ"]
    return [(axis[1:] + axis[:-1]) / 2 if on_cells and len(axis) > 1 else axis for axis in axes]


def _on_cells(data_set: Any, options: ReadOptions) -> bool:
    """Whether the field is cell data.

    Names that were asked for count first, then vectors, then having several arrays.
    """

    def priority(data: Any) -> tuple[bool, ...]:
        groups = [names for names in _component_names(data) if names != ["vtkGhostType"]]
        present = {name for names in groups for name in names}
        expected = bool(options.expected_components) and present >= set(options.expected_components)
        return bool(present & set(options.columns)), expected, any(len(names) > 1 for names in groups), len(groups) > 1

    return priority(data_set.GetCellData()) > priority(data_set.GetPointData())


def _redundant(groups: list[list[str]], columns: Mapping[str, Array], planar: bool) -> list[str]:
    """The columns to leave out: VTK pads plane vectors with a zero, and may store symmetric tensors in full."""
    found = [names[2] for names in groups if planar and len(names) == 3 and not columns[names[2]].any()]
    for names in (names for names in groups if len(names) == 9):
        upper, lower = (np.array([columns[names[index]] for index in side]) for side in ((1, 2, 5), (3, 6, 7)))
        if np.allclose(upper, lower, rtol=0, atol=1e-6 * np.abs(np.nan_to_num(upper)).max(), equal_nan=True):
            found += [names[3], names[6], names[7]]
    return found


def frame_path(path: Path, step: int) -> Path:
    """The file of a frame. The first frame is in `path` itself, and the others lie beside it."""
    return path.with_suffix(f".frame{step:04}{path.suffix.lower()}") if step else path


def _component_names(data: Any) -> list[list[str]]:
    """For each array, one name for each of its components. Arrays of text have none."""
    result = []
    for index in range(data.GetNumberOfArrays()):
        array = data.GetArray(index)
        name = str(data.GetArrayName(index))
        count = array.GetNumberOfComponents() if array else 0
        usual = {2: "xy", 3: "xyz", 6: _TENSOR, 9: [a + b for a in "xyz" for b in "xyz"]}
        suffixes: Sequence[object] = usual.get(count, range(count))
        given_names = [array.GetComponentName(n) for n in range(count)]
        if all(given_names) and len(set(given_names)) == count:
            suffixes = [text.lower() if len(text) < 3 else text for text in given_names]
        result.append([name] if count == 1 else [f"{name}_{suffix}" for suffix in suffixes])
    return result


def _to_numpy(array: Any) -> Array:
    return np.asarray(vtk_module("util.numpy_support").vtk_to_numpy(array))
