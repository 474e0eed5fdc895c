"""HDF5 that the NetCDF library cannot make sense of: openPMD, tables of records, and numbered frames."""

import re
from collections import defaultdict
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.io.contents import Arrays, Stored, short_names, stacked_frames
from kernelgen.io.formats import netcdf, openpmd
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory

# frame_1/u, u/1 and u_001. A lone digit in an array's own name is more likely a component's.
_NUMBERED = (
    r"(?:.*/)?[A-Za-z_ -]*(?P<number>\d+)/(?P<name>.+)",
    r"(?P<name>.+)/(?P<number>\d+)",
    r"(?P<name>\D+?)[_ -]?(?P<number>\d{3,})",
)


def read(path: Path, options: ReadOptions) -> Arrays:
    h5py = extras.require("h5py", "hdf5", "reading HDF5") if find_spec("h5py") else None
    found = None
    if h5py is not None:
        with suppress(OSError), h5py.File(path) as file:  # the other reader says what is wrong
            if "_NCProperties" not in file.attrs:
                datasets: dict[str, Any] = {}
                file.visititems(
                    lambda name, node: datasets.update({name: node} if isinstance(node, h5py.Dataset) else {})
                )
                found = openpmd.read(file, options) or _records(datasets, options) or _numbered(datasets, options)
    return found or netcdf.read(path, options)


def _records(datasets: dict[str, Any], options: ReadOptions) -> Arrays | None:
    """The largest table, unless a plain array is larger. PyTables keeps its indices under _i_."""
    tables = [data for data in datasets.values() if len(data.dtype.names or ()) > 1 and data.ndim == 1]
    if not tables or (table := max(tables, key=len)).size < max(
        data.size or 0 for name, data in datasets.items() if "_i_" not in name
    ):
        return None
    require_memory(3 * table.nbytes, "reading the table", "split it")
    rows = table[()]
    return Arrays([Stored(Variable(name), rows[name]) for name in rows.dtype.names], options)


def _numbered(datasets: dict[str, Any], options: ReadOptions) -> Arrays | None:
    series: dict[str, dict[int, Any]] = defaultdict(dict)
    plain = {}
    for path, data in datasets.items():
        if match := next(filter(None, (re.fullmatch(pattern, path) for pattern in _NUMBERED)), None):
            series[match["name"]][int(match["number"])] = data
        else:
            plain[path] = data
    numbers = sorted({number for frames in series.values() for number in frames})
    alike = all(
        sorted(frames) == numbers and len({one.shape for one in frames.values()}) == 1 for frames in series.values()
    )
    if len(numbers) < 2 or not alike or any(word in datasets and word not in plain for word in options.columns):
        return None
    require_memory(2 * sum(data.nbytes for data in datasets.values()), "reading the frames", "split the file")
    units = [
        data.attrs.get("units", "")
        for data in (plain | {name: own[numbers[0]] for name, own in series.items()}).values()
    ]
    values = {path: np.asarray(data) for path, data in plain.items()}
    for name, frames in series.items():
        values[name] = stacked_frames(name, [frames[number][()] for number in numbers], 0)
    arrays = [
        Stored(Variable(name, unit.decode() if isinstance(unit, bytes) else str(unit)), data)
        for (name, data), unit in zip(short_names(values).items(), units, strict=True)
    ]
    timed = [
        array.variable.name
        for array in arrays
        if array.variable.name in ("time", "t") and array.shape == (len(numbers),)
    ]
    return Arrays(
        [*arrays, *[Stored(Variable("frame"), np.array(numbers))] * (not timed)], options, [], timed or ["frame"]
    )
