"""NumPy's .npz and .npy. Units and notes go in the archive's comment, where numpy.load ignores them."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.formats import metadata
from kernelgen.io.formats.numbered import numbered_frames
from kernelgen.io.model import Axis, Header, ReadOptions, Variable, shape_of
from kernelgen.io.names import is_frame
from kernelgen.io.times import as_numbers
from kernelgen.limits import require_memory


def read(path: Path, options: ReadOptions) -> Arrays:
    contents, written = _open(path)
    if not written.components and (numbered := numbered_frames(contents, options)):
        return numbered
    arrays = [Stored(written.variable(name), data) for name, data in contents.items()]
    frames = written.frames or [
        array.variable.name for array in arrays if is_frame(array.variable) and array.data.ndim == 1
    ]
    return Arrays(arrays, written.guide(options, list(contents)), [], frames)


def read_points(path: Path, coordinates: Sequence[str]) -> list[Axis]:
    """The coordinates of a list of points. If they are the columns of one array, their names are empty."""
    arrays, written = _open(path)
    contents = {name: data for name, data in arrays.items() if data.dtype.kind in "fiubMm"}
    if set(coordinates) <= set(contents) and len({contents[name].shape for name in coordinates}) == 1:
        return [Axis(*as_numbers(written.variable(name), np.ravel(contents[name]))) for name in coordinates]
    if len(contents) != 1:
        raise DataError("no points were found", f"save one (n, d) array, or {', '.join(coordinates)} of equal length")
    (points,) = contents.values()
    rows = np.array(points).reshape(-1, points.shape[-1] if points.ndim > 1 else len(coordinates))
    return [Axis(*as_numbers(Variable(""), column)) for column in rows.T]


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    with ExitStack() as stack:
        # An archive takes one member at a time, so each variable's frames are gathered in a file first.
        spools = [stack.enter_context(tempfile.TemporaryFile(dir=path.parent)) for _ in header.variables]
        for number, arrays in enumerate(frames):
            for spool, array in zip(spools, arrays, strict=True):
                if number == 0:
                    shape = shape_of(header.frames) + header.shape
                    np.lib.format.write_array_header_1_0(
                        spool, {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                    )
                spool.write(array.tobytes())
        archive = stack.enter_context(zipfile.ZipFile(path, "w"))
        archive.comment = metadata.encode(header).encode()
        for variable, values in header.coordinates():
            with archive.open(f"{variable.name}.npy", "w") as member:
                np.save(member, values.astype(str) if values.dtype.kind == "O" else values)
        for spool, variable in zip(spools, header.variables, strict=True):
            spool.seek(0)
            with archive.open(f"{variable.name}.npy", "w", force_zip64=True) as member:
                shutil.copyfileobj(spool, member)


def _open(path: Path) -> tuple[dict[str, Any], metadata.Metadata]:
    """The arrays and metadata of a file. Pickled arrays are refused, as loading them would run code."""
    try:
        if zipfile.is_zipfile(path):
            with np.load(path, allow_pickle=False) as archive:
                require_memory(sum(one.file_size for one in archive.zip.infolist()), "reading the archive", "split it")
                contents, comment = dict(archive), archive.zip.comment
        else:
            contents = {"field": np.load(path, mmap_mode="r", allow_pickle=False)}
            comment = b""
    except KernelgenError:
        raise
    except Exception as error:  # numpy, zipfile and zlib each have errors of their own
        raise DataError(f"not a readable NumPy file ({error})", "save plain arrays with numpy.savez") from error
    return {name: np.asanyarray(data) for name, data in contents.items()}, metadata.decode(comment)
