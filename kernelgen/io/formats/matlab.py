"""MATLAB files: version 5 through scipy, and 7.3 through h5py."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io.contents import Arrays, Stored, Table, short_names, stacked_frames
from kernelgen.io.formats.numbered import numbered_frames
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.names import axis_of, is_frame, parse_label
from kernelgen.limits import require_memory


def read(path: Path, options: ReadOptions) -> Arrays | Table:
    loaded = _load(path)
    if table := _imported_table(loaded):
        return table
    filled = {name: data for name, data in _arrays(loaded, "") if data.size}
    found = {name: data.squeeze() for name, data in short_names(filled).items()}
    if not any(data.size > 1 for data in found.values()):
        raise DataError(
            "the file holds no arrays of numbers, and MATLAB's objects, such as a table, are not read",
            "save plain arrays",
            "export a table with writetable",
        )
    if numbered := numbered_frames(found, options):
        return numbered
    axes = {
        axis: data for name, data in found.items() if (axis := axis_of(Variable(name))) is not None and data.size > 1
    }
    axes_are_1d = bool(axes) and all(data.ndim == 1 for data in axes.values())
    shapes = [data.shape for data in axes.values()]
    # Coordinates of equal length list points if some array has one row for each, and is not square.
    listed = len(set(shapes)) == 1 and any(
        data.shape[:1] == shapes[0] != data.shape[1:2] for data in found.values() if data.ndim > 1
    )
    grid_shapes = shapes if axes_are_1d and not listed else shapes[:1]
    grid = sorted(length for shape in grid_shapes for length in shape)
    for name, data in found.items():  # MATLAB puts time last
        if (
            grid
            and data.ndim > len(grid)
            and sorted(data.shape[: len(grid)]) == grid
            and not (listed and data.shape[-1] <= 3)
        ):
            found[name] = np.moveaxis(data, range(len(grid)), range(-len(grid), 0))
    if axes_are_1d and options.axis_order is None and sorted(axes) in ([0, 1], [0, 1, 2]):
        meshed = tuple(len(axes[axis]) for axis in (1, 0, 2)[: len(axes)])
        if any(data.shape[-len(axes) :] == meshed for data in found.values()):  # as meshgrid orders them
            options = replace(options, axis_order="yxz"[: len(axes)])
    notes = []
    if not axes and (dimension := _meshed_dimensions(found, options)):
        shape = max((data.shape for data in found.values()), key=math.prod)
        for name in (name for name, data in found.items() if data.shape == shape):
            found[name] = np.moveaxis(found[name], range(dimension), range(-dimension, 0))
        if options.axis_order is None:
            options = replace(options, axis_order="yxz"[:dimension])
            text = "without coordinates, the arrays are taken as meshgrid makes them, with any time last"
            notes.append(Note(text, Option("axis_order")))
    frames = [name for name, data in found.items() if is_frame(Variable(name)) and data.ndim == 1]
    return Arrays([Stored(Variable(name), data) for name, data in found.items()], options, notes, frames)


def _imported_table(loaded: Mapping[str, Any]) -> Table | None:
    """The table that MATLAB's importdata makes: a matrix `data` beside `colheaders`, perhaps in a structure."""
    structures = [one for one in (loaded, *loaded.values()) if isinstance(one, Mapping) and "colheaders" in one]
    if len(structures) != 1 or not isinstance(data := structures[0].get("data"), np.ndarray):
        return None
    headers = np.ravel(np.array(structures[0]["colheaders"], object))
    if data.dtype.kind not in "fiu" or data.shape[1:] != headers.shape or not all(isinstance(h, str) for h in headers):
        return None
    return Table(data.astype(float), list(map(parse_label, headers)), False, [Note("columns named by colheaders")])


def _meshed_dimensions(arrays: Mapping[str, Array], options: ReadOptions) -> int:
    """The number of spatial dimensions of the largest arrays, or 0 if they are one stacked array or a list."""
    shapes = [data.shape for data in arrays.values()]
    largest = max(shapes, key=math.prod, default=())
    if shapes.count(largest) < 2 or len(largest) < 2 or min(largest[:2]) <= 3:
        return 0
    has_z = any(re.fullmatch("(?i)dz|.?w|.+z", name) for name in arrays)
    stated = len(options.axis_order or options.expected_coordinates)
    guessed = 3 if has_z else 2
    return min(stated or guessed, len(largest))


def _load(path: Path) -> Any:
    with path.open("rb") as file:
        newer = file.read(10) == b"MATLAB 7.3"
    if newer:
        with extras.require("h5py", "hdf5", "reading MATLAB 7.3 files").File(path) as file:
            return _from_hdf5(file)
    from scipy.io import loadmat, whosmat

    try:
        require_memory(sum(8 * math.prod(shape) for _, shape, _ in whosmat(path)), "reading the arrays", "split them")
        return loadmat(path, simplify_cells=True)
    except KernelgenError:
        raise
    except Exception as error:  # scipy and zlib each have errors of their own
        raise DataError(f"not a readable MATLAB file ({error})", "is it complete?") from error


def _from_hdf5(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {name: _from_hdf5(node[name]) for name in node if not name.startswith("#")}
    require_memory(node.nbytes, f"the array {node.name}", "split it")
    data = np.asarray(node).T  # stored by columns
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if node.attrs.get("MATLAB_class") == b"char":
        return data.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
    if data.dtype.kind == "O":
        return [_from_hdf5(node.file[reference]) for reference in data.ravel()]
    return data["real"] + 1j * data["imag"] if data.dtype.names else data


def _arrays(value: Any, path: str) -> Iterator[tuple[str, Array]]:
    """(path, array) of each numeric array. Structures are opened, and cells of one shape are stacked as frames."""
    if isinstance(value, dict):
        for name, member in value.items():
            if not name.startswith("__"):
                yield from _arrays(member, f"{path}/{name}".lstrip("/"))
    elif isinstance(value, list) or np.asarray(value).dtype.kind == "O":
        cells = [dict(_arrays(cell, path)) for cell in (value if np.iterable(value) else ())]
        for name in dict.fromkeys(name for cell in cells for name in cell):
            # An empty cell among structures counts as an empty array for each of their fields.
            frames = [cell.get(name, cell.get(path) if _is_empty(cell.get(path)) else None) for cell in cells]
            if (stacked := _stacked(name, frames)) is not None:
                yield name, stacked
    elif np.asarray(value).dtype.kind in "fiubc":
        yield path, np.asarray(value)


def _is_empty(array: Array | None) -> bool:
    return array is not None and not array.size


def _stacked(name: str, frames: Sequence[Array | None]) -> Array | None:
    """The frames as one array, or None if their shapes differ. An empty frame is filled with NaN."""
    filled = [one for one in frames if one is not None and one.size]
    if any(one is None for one in frames) or len({one.shape for one in filled}) != 1:
        return None
    is_coordinate = axis_of(Variable(name.rpartition("/")[2])) is not None
    blank = filled[0] if is_coordinate else np.full(filled[0].shape, np.nan)
    return stacked_frames(name, [one if one is not None and one.size else blank for one in frames], -1)
