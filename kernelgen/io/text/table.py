"""Text tables in, and CSV out."""

import bz2
import csv
import functools
import gzip
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import NoSamplesError, Table
from kernelgen.io.model import Axis, Header, ReadOptions, Variable, shape_of
from kernelgen.io.names import is_frame, label_of
from kernelgen.io.text import headers, identifiers, radials, tecplot
from kernelgen.io.text.rows import decode, parse_table
from kernelgen.io.text.signatures import require_text
from kernelgen.io.text.summaries import without_summaries
from kernelgen.io.times import EPOCH_SECONDS, frame_coordinates, iso_dates, stated_calendar
from kernelgen.limits import require_memory

_ROWS_IN_A_BLOCK = 1 << 15
# This many cells are tested to see whether a column of text is meant to hold numbers.
_CELLS_TESTED = 20
_PACKED: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def read(path: Path, options: ReadOptions) -> Table:
    require_memory(8 * path.stat().st_size, "reading the table", "convert it to NetCDF or split it")
    notes: list[Note] = []
    content = decode(_unpacked(path), options.encoding, notes).rstrip("\x1a\0")
    if radials.is_lluv(content):
        return radials.read(content, options, notes)
    if tecplot.has_zones(content):
        return tecplot.read(content, notes)
    text = parse_table(content, options, notes, functools.partial(identifiers.columns, options=options))
    text = identifiers.numbered(without_summaries(text, notes))
    if not text.numbers.size:
        raise NoSamplesError("the table's rows are all empty", "check the export")
    try:
        labels = headers.column_labels(text)
    except DataError:
        if not options.columns:
            raise
        labels = None
    if labels:
        labels = [replace(label, unit=label.unit or text.units.get(i, "")) for i, label in enumerate(labels)]
        for column, cells in text.words.items():
            if is_frame(labels[column]) and (seconds := _epoch_seconds(cells)) is not None:
                text.numbers[:, column], labels[column] = seconds, replace(labels[column], unit=EPOCH_SECONDS)
    words = {column: cells for column, cells in text.words.items() if np.isnan(text.numbers[0, column])}
    unread = {
        column: cells[0]
        for column, cells in words.items()
        if all(re.match(r"\W{0,3}\d", cell) for cell in cells[:_CELLS_TESTED])
    }
    words |= {column: text.words[column] for column in text.identifiers}
    return Table(text.numbers, labels, headers.zeros_are_missing(text.preamble), notes, text.lines, unread, words=words)


def _unpacked(path: Path) -> bytes:
    content = path.read_bytes()
    opener = next((opener for mark, opener in _PACKED.items() if content.startswith(mark)), None)
    if opener:
        try:
            with opener(path) as file:
                # A small file may unpack to any size, so it is measured before any of it is kept.
                size = 0
                while piece := file.read(1 << 20):
                    size += len(piece)
                    require_memory(8 * size, "unpacking the table", "split it")
                file.seek(0)
                content = file.read()
        except (EOFError, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"the compressed file is damaged ({error})", "is it complete?") from None
    require_text(content[:4096], path.suffix.lower(), packed=opener is not None)
    return content


def _epoch_seconds(cells: Sequence[str]) -> list[float] | None:
    """ISO 8601 dates as seconds since 1970, or None if any cell is no date. Dates without a zone are in UTC."""
    try:
        dates = {cell: datetime.fromisoformat(cell.strip(' "')) for cell in set(cells)}
    except ValueError:
        return None
    seconds = {cell: date.replace(tzinfo=date.tzinfo or UTC).timestamp() for cell, date in dates.items()}
    return [seconds[cell] for cell in cells]


def _with_dates_as_text(axis: Axis) -> Axis:
    """The inverse of `_epoch_seconds`."""
    if axis.variable.unit != EPOCH_SECONDS or stated_calendar(axis.variable) or not np.isfinite(axis.values).all():
        return axis
    return Axis(Variable(axis.variable.name), iso_dates(axis.values))


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    """Writes the coordinates, the variables, and then the frames' coordinates. Numbers read back exactly."""
    framing = frame_coordinates(header)
    axes = list(map(_with_dates_as_text, header.axes))
    variables = [
        *(axis.variable for axis in axes),
        *header.variables,
        *(one.variable for one in framing),
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        labels = [label_of(variable, stated_calendar(variable)) for variable in variables]
        # A spreadsheet would run a cell that starts like a formula.
        writer.writerow(f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text for text in labels)
        for frame, arrays in zip(np.ndindex(shape_of(header.frames)), frames, strict=True):
            place = tuple(one.at(frame).item() for one in framing)
            flat = [array.ravel() for array in arrays]
            size = math.prod(header.shape)
            for start in range(0, size, _ROWS_IN_A_BLOCK):
                rows = np.arange(start, min(start + _ROWS_IN_A_BLOCK, size))
                index = [rows] * len(header.axes) if header.scattered else np.unravel_index(rows, header.shape)
                block = [
                    *(axis.values[i] for axis, i in zip(axes, index, strict=True)),
                    *(array[rows] for array in flat),
                ]
                writer.writerows(row + place for row in zip(*(column.tolist() for column in block), strict=True))
