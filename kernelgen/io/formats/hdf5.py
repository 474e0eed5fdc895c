"""HDF5 that the NetCDF library cannot make sense of: openPMD, tables of records, and numbered frames."""

from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from kernelgen.common import extras
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.formats import netcdf, openpmd
from kernelgen.io.formats.numbered import numbered_frames
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory


def read(path: Path, options: ReadOptions) -> Arrays:
    found = _read_with_h5py(path, options) if find_spec("h5py") else None
    return found or netcdf.read(path, options)


def _read_with_h5py(path: Path, options: ReadOptions) -> Arrays | None:
    """None if the file is left to the NetCDF reader, which also reports a damaged one."""
    h5py = extras.require("h5py", "hdf5", "reading HDF5")
    datasets: dict[str, Any] = {}

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset):
            datasets[name] = node

    with suppress(OSError), h5py.File(path) as file:
        if "_NCProperties" not in file.attrs:
            file.visititems(collect)
            return openpmd.read(file, options) or _records(datasets, options) or numbered_frames(datasets, options)
    return None


def _records(datasets: dict[str, Any], options: ReadOptions) -> Arrays | None:
    """The columns of the largest table of records. None if there is no table, or a plain array is larger."""
    tables = [data for data in datasets.values() if len(data.dtype.names or ()) > 1 and data.ndim == 1]
    if not tables:
        return None
    table = max(tables, key=len)
    # PyTables keeps its indices under _i_.
    if table.size < max(data.size or 0 for name, data in datasets.items() if "_i_" not in name):
        return None
    require_memory(3 * table.nbytes, "reading the table", "split it")
    rows = table[()]
    return Arrays([Stored(Variable(name), rows[name]) for name in rows.dtype.names], options)
