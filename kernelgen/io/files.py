"""Reading and writing by file type."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Interface, Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io import names
from kernelgen.io.contents import Table
from kernelgen.io.formats import netcdf, npz, table, vtk
from kernelgen.io.meaning import arrays, tables
from kernelgen.io.model import Axis, Header, ReadOptions, Source, Variable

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
        names.require_one_length_unit(source.axes)

    def load(frame: tuple[int, ...]) -> Array:
        with _about(path):
            return source.load(frame)

    return replace(source, load=load)


def read_series(paths: Sequence[Path], options: ReadOptions) -> Source:
    """Several files on one grid, as one more dimension of frames. One file is open at a time."""
    first = read(paths[0], options)
    if len(paths) == 1:
        return first
    current = {0: first}

    def load(frame: tuple[int, ...]) -> Array:
        if frame[0] not in current:
            current.clear()
            current[frame[0]] = _matching(read(paths[frame[0]], options), first, paths[frame[0]])
        return current[frame[0]].load(frame[1:])

    name = "file" if any(axis.variable.name == "frame" for axis in first.frames) else "frame"
    first.notes.append(Note(f"{name} counts the files in the order given, from {paths[0].name} to {paths[-1].name}"))
    # The files' own times differ, so inner frames are numbered.
    inner = [Axis(Variable(axis.variable.name), np.arange(len(axis.values))) for axis in first.frames]
    return replace(first, frames=[Axis(Variable(name), np.arange(len(paths))), *inner], load=load)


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
    if _WRITERS[path.suffix.lower()] is not vtk:
        return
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


def _matching(source: Source, first: Source, path: Path) -> Source:
    layouts = [([len(axis.values) for axis in (*one.frames, *one.axes)], one.components) for one in (source, first)]
    if layouts[0] != layouts[1] or not all(
        np.allclose(a.values, b.values, rtol=0, atol=0.01 * (b.values[1] - b.values[0]))
        for a, b in zip(source.axes, first.axes, strict=True)
    ):
        raise DataError(
            f"{path}: its grid or components differ from the first file's",
            "put {name} in the output's name to get one output for each file",
        )
    return source
