"""Text tables in, and CSV out."""

import csv
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Table
from kernelgen.io.formats import headers
from kernelgen.io.formats.text import parse_table
from kernelgen.io.model import Header, ReadOptions
from kernelgen.limits import require_memory

_ROWS_IN_A_BLOCK = 1 << 15


def read(path: Path, options: ReadOptions) -> Table:
    require_memory(8 * path.stat().st_size, "reading the table", "convert it to NetCDF or split it")
    notes: list[Note] = []
    text = parse_table(path.read_bytes(), options, notes)
    if not text.numbers.size:
        raise DataError("the table's rows are all empty", "check the export")
    try:
        labels = headers.column_labels(text)
    except DataError:
        if not options.columns:
            raise
        labels = None
    return Table(text.numbers, labels, headers.zeros_are_missing(text), notes)


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    """Coordinates, variables, then the frame's own coordinates. Numbers read back exactly."""
    variables = [
        *(axis.variable for axis in header.axes),
        *header.variables,
        *(axis.variable for axis in header.frames),
    ]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        # A spreadsheet would run a cell that starts like a formula.
        writer.writerow("'" * text.startswith(("=", "+", "-", "@", "\t", "\r")) + text for text in map(str, variables))
        places = itertools.product(*(axis.values.tolist() for axis in header.frames))
        for place, arrays in zip(places, frames, strict=True):
            flat, size = [array.ravel() for array in arrays], math.prod(header.shape)
            for start in range(0, size, _ROWS_IN_A_BLOCK):
                rows = np.arange(start, min(start + _ROWS_IN_A_BLOCK, size))
                index = [rows] * len(header.axes) if header.scattered else np.unravel_index(rows, header.shape)
                block = [
                    *(axis.values[i] for axis, i in zip(header.axes, index, strict=True)),
                    *(array[rows] for array in flat),
                ]
                writer.writerows(row + place for row in zip(*(column.tolist() for column in block), strict=True))
