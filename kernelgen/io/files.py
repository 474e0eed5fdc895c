"""Reading and writing by file type."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from kernelgen.common import extras
from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Interface, Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io import series
from kernelgen.io.contents import Table
from kernelgen.io.formats import netcdf, npz, table, vtk
from kernelgen.io.meaning import arrays, tables
from kernelgen.io.model import Axis, Header, ReadOptions, Source, Variable
from kernelgen.io.units import require_one_length_unit

_NETCDF = dict.fromkeys((".nc", ".nc4", ".cdf", ".h5", ".hdf5"), netcdf)
_READERS = {".npz": npz, ".npy": npz, ".vti": vtk, ".vtk": vtk, **_NETCDF}
_WRITERS = {".csv": table, ".npz": npz, ".vti": vtk, **_NETCDF}
_SIGNATURES = {
    b"CDF\x01": netcdf,
    b"CDF\x02": netcdf,
    b"CDF\x05": netcdf,
    b"\x89HDF": netcdf,
    b"\x93NUM": npz,
}


def read(path: Path, options: ReadOptions | None = None) -> Source:
    """Anything that is not a known binary format is read as a text table."""
    options = options or ReadOptions()
    with _about(path):
        contents = _reader(path).read(path, options)
        source = tables.as_source(contents, options) if isinstance(contents, Table) else arrays.as_source(contents)
        if options.spacing:
            source = _respaced(source, options.spacing)
        require_one_length_unit(source.axes)

    def load(frame: tuple[int, ...]) -> Array:
        with _about(path):
            return source.load(frame)

    return replace(source, load=load)


def read_series(paths: Sequence[Path], options: ReadOptions) -> Source:
    """Several files on one grid, as one more dimension of frames."""
    return series.joined(paths, lambda path: read(path, options))


def read_points(path: Path, coordinates: Sequence[str]) -> Array:
    with _about(path):
        if _reader(path) is npz:
            points = npz.read_points(path, coordinates)
        else:
            points = tables.as_points(table.read(path, ReadOptions()), coordinates)
        if points.shape[1] != len(coordinates):
            raise DataError(f"the points have {points.shape[1]} columns", f"give {', '.join(coordinates)}")
    return points.astype(float)


def check_output(path: Path, scattered: bool, inputs: Sequence[Path] = ()) -> None:
    if path.suffix.lower() not in _WRITERS:
        raise KernelgenError(f"{path}: unknown output format", "end the name with .csv, .npz, .nc or .vti")
    writer = _WRITERS[path.suffix.lower()]
    if writer is netcdf:
        extras.require("netCDF4", "netcdf", "writing NetCDF")
    if writer is not vtk:
        return
    extras.require("vtkmodules.vtkIOXML", "vtk", "writing VTK")
    if scattered:
        raise KernelgenError(f"{path}: a .vti file holds a grid, not points", "use .csv, .npz or .nc")
    prefix = str(vtk.frame_path(path.parent.resolve() / path.name, 1)).removesuffix("0001.vti")
    if any(str(given.resolve()).startswith(prefix) for given in inputs):
        raise KernelgenError(f"{path}: an input would be overwritten by one of its frames", "choose another name")


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    check_output(path, header.scattered)
    writer = _WRITERS[path.suffix.lower()]
    if writer is vtk:  # may write several files
        vtk.write(path, header, frames)
    else:
        with replacing(path) as scratch:
            writer.write(scratch, header, frames)


def _reader(path: Path) -> ModuleType:
    with path.open("rb") as file:
        return _SIGNATURES.get(file.read(4)) or _READERS.get(path.suffix.lower(), table)


@contextmanager
def _about(path: Path) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise error.about(path).worded_for(Interface.COMMAND) from None
    except (OSError, RuntimeError) as error:
        raise DataError(
            f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})", "check the file"
        ) from None


def _respaced(source: Source, spacing: Sequence[float]) -> Source:
    if len(spacing) not in (1, len(source.axes)) or not all(0 < step < np.inf for step in spacing):
        raise DataError(f"the spacing is {list(spacing)}", f"give one positive number, or {len(source.axes)} of them")
    steps = np.broadcast_to(spacing, len(source.axes))
    source.notes.append(Note("coordinates replaced by the given spacing, from 0"))
    axes = [
        Axis(Variable(letter), step * np.arange(n)) for letter, step, n in zip("xyz", steps, source.shape, strict=False)
    ]
    return replace(source, axes=axes)
