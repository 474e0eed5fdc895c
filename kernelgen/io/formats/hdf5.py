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
    h5py = extras.require("h5py", "hdf5", "reading HDF5") if find_spec("h5py") else None
    found = None
    if h5py is not None:
        with suppress(OSError), h5py.File(path) as file:  # the other reader says what is wrong
            if "_NCProperties" not in file.attrs:
                datasets: dict[str, Any] = {}
                file.visititems(
                    lambda name, node: datasets.update({name: node} if isinstance(node, h5py.Dataset) else {})
                )
                found = openpmd.read(file, options) or _records(datasets, options) or numbered_frames(datasets, options)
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
