"""A table's rows to a gridded field."""

import math
from collections.abc import Sequence

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Table
from kernelgen.io.meaning import validity
from kernelgen.io.meaning.roles import Columns
from kernelgen.io.model import Axis, ReadOptions, Source, Variable, shape_of
from kernelgen.limits import require_memory


def as_source(table: Table, options: ReadOptions) -> Source:
    columns, notes = Columns(table.numbers, table.labels, options), table.notes
    roles = columns.roles()
    labels = columns.labels
    if not roles.coordinates or not roles.components:
        raise DataError(f"no grid with components was found among {', '.join(map(str, labels))}", Option("columns"))
    used = [*roles.coordinates.values(), *roles.components, *roles.flags, *roles.frames]
    if unused := [str(label) or f"column {i + 1}" for i, label in enumerate(labels) if i not in used]:
        notes.append(Note(f"not used: {', '.join(unused)}", Option("columns")))
    flags = {labels[i].name: columns.values[i] for i in roles.flags}
    flags |= {f"column {i + 1}": column for i, column in enumerate(columns.values) if options.valid}
    rows = validity.blank_missing(columns.values[roles.components].T, flags, options, table.zeros_are_missing, notes)

    if not columns.named:
        default = {column: "xyz"[axis] for axis, column in roles.coordinates.items()}
        default |= dict(zip(roles.components, "uvw" if len(roles.components) <= 3 else "", strict=False))
        notes.append(
            Note(
                f"no header: {', '.join(f'{name} = column {i + 1}' for i, name in default.items())}", Option("columns")
            )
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


def as_points(table: Table, coordinates: Sequence[str]) -> Array:
    """(n, d) from the columns named as coordinates, or from a table with no other columns."""
    columns = Columns(table.numbers, table.labels, ReadOptions(expected_coordinates=coordinates))
    chosen = list(columns.named_coordinates().values()) or list(range(len(columns.labels)))
    return columns.values[chosen].T


def _place(rows: Array, indices: list[Array], axes: list[Axis], dimension: int, notes: list[Note]) -> Array:
    """The rows at their nodes, with NaN at nodes that have no row."""
    shape = shape_of(axes)
    scattered = DataError(
        f"the data are not on a regular grid: {len(rows)} rows are scattered over {' × '.join(map(str, shape))} "
        "possible nodes",
        "resample them",
        Option("columns", phrase="name the coordinates with {}"),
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
                f"several rows give different values at {where}",
                "remove the duplicates, add a time column",
                Option("columns", phrase="name the coordinates with {}"),
            )
        notes.append(Note(f"{len(rows) - np.count_nonzero(counts)} repeated rows left out"))
    if not counts.all():
        for axis in range(-dimension, 0):  # on a grid, most rows have a neighbour along every axis
            present = np.moveaxis(counts > 0, axis, 0)
            if np.sum(present[1:] & present[:-1]) < 0.25 * present.sum():
                raise scattered
        notes.append(Note(f"{np.sum(counts == 0)} nodes have no row, and are taken as missing"))
    return gridded
