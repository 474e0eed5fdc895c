"""The container of a saved field: a ZIP file of one JSON document and raw arrays. See docs/field_format.md."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import kernelgen
from kernelgen.common.atomic import replacing
from kernelgen.common.messages import Option
from kernelgen.errors import DataError, quoted
from kernelgen.limits import require_memory

FORMAT, FORMAT_VERSION = "kernelgen field", 3
Record = dict[str, Any]

_DOCUMENT = "field.json"
_KERNEL_SUFFIXES = (".py", ".yaml", ".yml")
_TYPES = {"float64": "<f8", "int64": "<i8", "bool": "?"}
# Parsed JSON takes up to this many times the room of its text.
_JSON_GROWTH = 30
# Arrays of up to this many finite numbers are written into the JSON document itself.
_INLINE = 64


def write(path: Path, record: Record, version: int) -> None:
    """Writes a record, which may hold numpy's arrays and scalars, as this version of the format."""
    members: dict[str, np.ndarray[Any, Any]] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        kind = {"f": "float64", "b": "bool"}.get(value.dtype.kind, "int64")
        if value.size <= _INLINE and np.isfinite(value).all():
            return {"array": value.ravel().tolist(), "type": kind, "shape": value.shape}
        name = f"arrays/{len(members)}"
        members[name] = value.astype(_TYPES[kind], copy=False)
        return {"array": name, "type": kind, "shape": value.shape}

    head = {"format": FORMAT, "version": version, "written_by": f"kernelgen {kernelgen.__version__}"}
    document = json.dumps(head | record, default=plain, allow_nan=False)
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for name, array in members.items():
            is_compressible = array.dtype == bool or np.count_nonzero(array) < array.size / 2
            compression = zipfile.ZIP_DEFLATED if is_compressible else zipfile.ZIP_STORED
            archive.writestr(zipfile.ZipInfo(name), array.tobytes(), compression)


def is_field_file(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return _DOCUMENT in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return path.suffix.lower() == ".kgf"


def read(path: Path) -> Record:
    """Reads a record. Its sizes are checked before anything is unpacked, and its checksums during the unpacking."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}", "check the path") from None
    if path.suffix.lower() in _KERNEL_SUFFIXES and not is_field_file(path):
        file.close()
        raise DataError(
            f"{path} is a spec or a generated module, which holds a law and no fitted field",
            "give a field that was fitted to data and saved",
            Option("save", "FIELD.kgf", "make one by `kernelgen apply` with {}"),
        )
    with file, refusing_damage(path), zipfile.ZipFile(file) as archive:
        unpacked = sum(one.file_size for one in archive.infolist())
        require_memory(2 * unpacked + _JSON_GROWTH * archive.getinfo(_DOCUMENT).file_size, f"opening {path}")
        text = _member(archive, _DOCUMENT)
        _require_readable(path, json.loads(text))
        unused = set(archive.namelist())

        def with_arrays(record: Record) -> Any:
            if "array" not in record:
                return record
            kind = np.dtype(_TYPES[record["type"]])
            given = record["array"]
            shape = tuple(record["shape"])
            if not isinstance(given, str):
                return np.array(given, kind).reshape(shape)
            unused.remove(given)  # so no member is unpacked twice
            if archive.getinfo(given).file_size != kind.itemsize * math.prod(shape):
                raise ValueError(f"{given} does not have the shape {shape}")
            return np.frombuffer(_member(archive, given), kind).reshape(shape).copy()

        found: Record = json.loads(text, object_hook=with_arrays)
        return found


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """A member's bytes. The read is limited by the size that the archive declares."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has an unknown compression")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def _require_readable(path: Path, head: Record) -> None:
    if head["format"] != FORMAT or type(head["version"]) is not int or head["version"] < 1:
        raise ValueError(f"its format is {quoted(head['format'])} {quoted(head['version'])}")
    if head["version"] > FORMAT_VERSION:
        raise DataError(
            f"{path} has the field format {head['version']}, which is later than this kernelgen's {FORMAT_VERSION}",
            "upgrade kernelgen",
        )


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turns the many exceptions that a malformed record can raise into one `DataError`."""
    failures = LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError, EOFError, OSError
    try:
        yield
    except (*failures, zipfile.BadZipFile, zlib.error) as error:
        if isinstance(error, kernelgen.KernelgenError) and str(path) in str(error):
            raise
        raise DataError(
            f"{path} is damaged, or is not a saved field ({quoted(str(error))})", "save the field again"
        ) from error
