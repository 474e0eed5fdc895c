"""Text tables: one reader that finds the layout itself, and the CSV writer."""

import csv
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.formats import headers
from kernelgen.io.formats.text import parse_table
from kernelgen.io.meaning import validity
from kernelgen.io.meaning.roles import Columns
from kernelgen.io.model import Axis, Header, ReadOptions, Source, Variable, shape_of
from kernelgen.limits import require_memory

_ROWS_IN_A_BLOCK = 1 << 15


def read(path: Path, options: ReadOptions) -> Source:
    notes: list[str] = []
    columns, zeros_missing = _columns(path, options, notes)
    roles = columns.roles()
    labels = columns.labels
    if not roles.coordinates or not roles.components:
        raise DataError(f"no grid with components was found among {', '.join(map(str, labels))}; give --columns")
    used = [*roles.coordinates.values(), *roles.components, *roles.flags, *roles.frames]
    if unused := [str(label) or f"column {i + 1}" for i, label in enumerate(labels) if i not in used]:
        notes.append(f"not used: {', '.join(unused)} (override: --columns)")
    flags = {labels[i].name: columns.values[i] for i in roles.flags}
    flags |= {f"column {i + 1}": column for i, column in enumerate(columns.values) if options.valid}
    rows = validity.blank_missing(columns.values[roles.components].T, flags, options, zeros_missing, notes)

    if not columns.named:
        default = {column: "xyz"[axis] for axis, column in roles.coordinates.items()}
        default |= dict(zip(roles.components, "uvw" if len(roles.components) <= 3 else "", strict=False))
        notes.append(
            f"no header: {', '.join(f'{name} = column {i + 1}' for i, name in default.items())} (override: --columns)"
        )
        labels = [Variable(default[i]) if i in default else label for i, label in enumerate(labels)]
    frames, axes, indices = [], [], []
    for column in roles.frames:
        values, index = np.unique(columns.values[column], return_inverse=True)
        frames.append(Axis(labels[column], values))
        indices.append(index)
    for column in roles.coordinates.values():
        values, index = columns.axis(column)
        axes.append(Axis(labels[column], values))
        indices.append(index)
    gridded = _place(rows, indices, [*frames, *axes], len(axes), notes)
    return Source(axes, [labels[i] for i in roles.components], frames, gridded.__getitem__, notes)


def read_points(path: Path, coordinates: Sequence[str]) -> Array:
    """(n, d) from the columns named as coordinates, or from a table with no other columns."""
    columns, _ = _columns(path, ReadOptions(expected_coordinates=coordinates), [])
    chosen = list(columns.named_coordinates().values()) or list(range(len(columns.labels)))
    return columns.values[chosen].T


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


def _columns(path: Path, options: ReadOptions, notes: list[str]) -> tuple[Columns, bool]:
    require_memory(8 * path.stat().st_size, "reading the table", "convert it to NetCDF or split it")
    table = parse_table(path.read_bytes(), options, notes)
    if not table.numbers.size:
        raise DataError("the table's rows are all empty; check the export")
    try:
        labels = headers.column_labels(table)
    except DataError:
        if not options.columns:
            raise
        labels = None
    return Columns(table.numbers, labels, options), headers.zeros_are_missing(table)


def _place(rows: Array, indices: list[Array], axes: list[Axis], dimension: int, notes: list[str]) -> Array:
    """The rows at their nodes, with NaN at nodes that have no row."""
    shape = shape_of(axes)
    scattered = DataError(
        f"the data are not on a regular grid: {len(rows)} rows are scattered over {' × '.join(map(str, shape))} "
        "possible nodes; resample them, or name the coordinates with --columns"
    )
    if math.prod(shape) > 1000 * len(rows):
        raise scattered
    require_memory(8 * math.prod(shape) * (rows.shape[1] + 1), f"a grid of shape {shape}", "split the table")
    nodes = np.ravel_multi_index(indices, shape)
    counts = np.bincount(nodes, minlength=math.prod(shape)).reshape(shape)
    gridded = np.full((*shape, rows.shape[1]), np.nan)
    gridded.reshape(counts.size, -1)[nodes] = rows
    if counts.max() > 1:
        differs = ~np.isclose(gridded.reshape(counts.size, -1)[nodes], rows, rtol=0, atol=0, equal_nan=True).all(axis=1)
        if differs.any():
            where = ", ".join(
                f"{a.variable.name} = {a.values[i[differs.argmax()]]:g}" for a, i in zip(axes, indices, strict=True)
            )
            raise DataError(
                f"several rows give different values at {where}; remove the duplicates, add a time column, "
                "or name the coordinates with --columns"
            )
        notes.append(f"{len(rows) - np.count_nonzero(counts)} repeated rows left out")
    if not counts.all():
        for axis in range(-dimension, 0):  # on a grid, most rows have a neighbour along every axis
            present = np.moveaxis(counts > 0, axis, 0)
            if np.sum(present[1:] & present[:-1]) < 0.25 * present.sum():
                raise scattered
        notes.append(f"{np.sum(counts == 0)} nodes have no row, and are taken as missing")
    return gridded
