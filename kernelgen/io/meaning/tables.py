"""A table's rows to a gridded or scattered field."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.messages import Note, Option
from kernelgen.common.multiindex import AXES
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError, quoted
from kernelgen.io.contents import NoSamplesError, Table
from kernelgen.io.meaning.components import are_named
from kernelgen.io.meaning.gridding import contiguous
from kernelgen.io.meaning.roles import Columns, Roles
from kernelgen.io.meaning.validity import Validity, grid_neighbours
from kernelgen.io.model import Auxiliary, Axis, FieldData, ReadOptions, Variable, shape_of
from kernelgen.io.names import axis_of, is_frame
from kernelgen.io.times import is_time_coordinate
from kernelgen.limits import require_memory

# As a fraction of the field's rms. Rows of one node that lie farther from their mean differ by more than noise.
_LARGEST_REPEAT_DEVIATION = 0.2


def as_source(table: Table, options: ReadOptions) -> FieldData:
    options = replace(options, own_output=Variable("filled") in (table.labels or ()))
    empty = _empty_columns(table)
    if table.labels and empty and are_named(blank := [table.labels[column] for column in empty], options):
        filled = [label for label in table.labels if label not in blank and axis_of(label) is None]
        if not are_named(filled, options):
            raise NoSamplesError(f"{', '.join(label.name for label in blank)} have no values", "check the export")
    if table.mixed_places:
        component_columns = Columns(replace(table, notes=[]), options).roles().components
        table = table.only(np.flatnonzero(~np.isnan(table.numbers[:, component_columns]).all(axis=1)))
    columns, notes = Columns(table, options), table.notes
    roles = columns.roles()
    if not roles.coordinates or not roles.components:
        error = NoSamplesError if empty and roles.coordinates else DataError
        raise error(f"no grid with components was found among {', '.join(map(str, columns.labels))}", Option("columns"))
    _require_readable_times(table, roles)
    labels = _described(columns, roles, table, notes)
    frames, axes, indices = [], [], []
    for column in roles.frames:
        values, index = np.unique(columns.values[column], return_inverse=True)
        frames.append(Axis(labels[column], values))
        indices.append(index)
    flags = {columns.labels[i]: columns.values[i] for i in roles.flags}
    if options.valid:  # a rule may name any column by its number
        flags |= {Variable(f"column {i + 1}"): column for i, column in enumerate(columns.values)}

    def valid_vectors(neighbours: Callable[[], list[Array]]) -> Array:
        return Validity(options, table.zeros_are_missing).blank(
            columns.values[roles.components].T, flags, neighbours, notes
        )

    components = [labels[i] for i in roles.components]
    numbers = columns.tracks_and_groups()
    if table.directions is not None or columns.are_scattered(list(roles.coordinates.values())):
        axes = [Axis(labels[i], contiguous(columns.values[i], labels[i])) for i in roles.coordinates.values()]
        points = np.stack([axis.values for axis in axes], axis=1)
        samples = np.hstack([points, valid_vectors(lambda: _near_rows(points))])
        used = {*roles.coordinates.values(), *roles.components, *roles.frames, *roles.auxiliaries}
        if pooled := [label.name for i, label in enumerate(labels) if is_frame(label) and i not in used]:
            notes.append(Note(f"the samples of every {' and '.join(pooled)} are taken as one field"))
        rows_in = _rows_by_frame(indices, shape_of(frames), len(samples))
        readings = None if table.directions is None else np.hstack([samples, table.directions])
        return FieldData(
            axes,
            components,
            frames,
            lambda frame: samples[rows_in(frame)],
            notes,
            [
                Auxiliary(labels[i], _of_each_frame(columns.values[i], rows_in, frames), tuple(range(len(frames))))
                for i in roles.auxiliaries
            ],
            scattered=True,
            labels=None if numbers is None else lambda frame: numbers[rows_in(frame)],
            unnamed=not columns.named,
            readings=None if readings is None else lambda frame: readings[rows_in(frame)],
        )
    for column in roles.coordinates.values():
        values, index = columns.axis(column)
        axes.append(Axis(labels[column], values))
        indices.append(index)
    rows = _rows_of_nodes(indices, shape_of([*frames, *axes]), len(roles.components))
    vectors = valid_vectors(lambda: grid_neighbours(rows, range(-len(axes), 0), len(table.numbers)))
    vectors = _with_repeats_averaged(vectors, rows, indices, [*frames, *axes], notes)
    if (rows < 0).any():
        notes.append(Note(f"{np.sum(rows < 0)} nodes have no row, and are taken as missing"))
    gridded = np.vstack([vectors, np.full(vectors.shape[1], np.nan)])[rows]
    in_frame = rows.reshape(*shape_of(frames), -1).max(axis=-1)
    auxiliaries = [
        Auxiliary(labels[i], np.asarray(columns.values[i][in_frame]), tuple(range(len(frames))))
        for i in roles.auxiliaries
    ]
    source = FieldData(axes, components, frames, gridded.__getitem__, notes, auxiliaries, unnamed=not columns.named)
    return source if numbers is None else replace(source, labels=numbers[rows].__getitem__)


def _empty_columns(table: Table) -> list[int]:
    """The columns that hold neither numbers nor text."""
    suspects = np.flatnonzero(np.isnan(table.numbers[:1]).all(axis=0)).tolist()
    return [column for column in suspects if column not in table.words and np.isnan(table.numbers[:, column]).all()]


def _require_readable_times(table: Table, roles: Roles) -> None:
    """Refuses times that are unreadable text if the points repeat, so that the frames are not merged into one."""
    for column, cells in table.words.items():
        if table.labels and is_frame(label := table.labels[column]) and np.isnan(table.numbers[0, column]):
            nodes = len(np.unique(table.numbers[:, [*roles.coordinates.values(), *roles.frames]], axis=0))
            if 1 < len(set(cells)) <= len(cells) / 2 and nodes <= len(cells) / 2:
                raise DataError(
                    f"the points repeat for each {label.name}, but {quoted(cells[0].strip())} is no number or date",
                    "write numbers, or dates as in ISO 8601, such as 2024-03-01T12:00",
                )


def _described(columns: Columns, roles: Roles, table: Table, notes: list[Note]) -> list[Variable]:
    """The columns' labels, after noting which are left out and what unnamed ones are taken for."""
    labels = columns.labels
    used = [*roles.coordinates.values(), *roles.components, *roles.flags, *roles.frames, *roles.auxiliaries]
    used += columns.labelling.values()
    for column, cell in table.unread.items():
        if column in used:
            remedy = "write plain numbers"
            if is_time_coordinate(labels[column]):
                remedy += ", or dates as in ISO 8601, such as 2024-03-01T12:00"
            raise DataError(f"{labels[column]} has {quoted(cell.strip())} where numbers belong", remedy)
        if not columns.named:
            notes.append(Note(f"{labels[column]} is left out, as {quoted(cell)} is no number", doubtful=True))
    if unused := [str(label) or f"column {i + 1}" for i, label in enumerate(labels) if i not in used]:
        notes.append(Note(f"not used: {', '.join(unused)}", Option("columns")))
    if columns.named:
        return labels
    default = {column: AXES[axis] for axis, column in roles.coordinates.items()}
    if len(roles.components) <= 3:
        default |= dict(zip(roles.components, "uvw", strict=False))
    pairs = ", ".join(f"{name} = column {i + 1}" for i, name in default.items())
    notes.append(Note(f"no header: {pairs}", Option("columns")))
    return [Variable(default[i]) if i in default else label for i, label in enumerate(labels)]


def as_points(table: Table, coordinates: Sequence[str]) -> list[Axis]:
    """A table of points: the columns named as coordinates, or else all. Without a header their names are empty."""
    columns = Columns(table, ReadOptions(expected_coordinates=coordinates, survey=tuple(coordinates) == tuple("xyz")))
    chosen = list(columns.named_coordinates().values()) or list(range(len(columns.labels)))
    for column in set(chosen) & set(table.unread):
        if np.isnan(columns.values[column]).all():
            raise DataError(
                f"{columns.labels[column]} has {quoted(table.unread[column].strip())} where numbers belong",
                "write plain numbers, and dates as in ISO 8601 under a header such as time",
            )
    return [Axis(columns.labels[i] if columns.named else Variable(""), columns.values[i]) for i in chosen]


def _rows_by_frame(indices: list[Array], shape: Shape, count: int) -> Callable[[Shape], Array]:
    numbers = np.ravel_multi_index(indices, shape) if indices else np.zeros(count, int)
    order = np.argsort(numbers, kind="stable")
    starts = np.searchsorted(numbers[order], np.arange(math.prod(shape) + 1))

    def rows(frame: Shape) -> Array:
        number = int(np.ravel_multi_index(frame, shape)) if frame else 0
        return order[starts[number] : starts[number + 1]]

    return rows


def _of_each_frame(values: Array, rows_in: Callable[[Shape], Array], frames: Sequence[Axis]) -> Array:
    """The first value in each frame, or NaN for a frame without rows."""
    firsts = [np.append(values[rows_in(frame)], np.nan)[0] for frame in np.ndindex(shape_of(frames))]
    return np.reshape(firsts, shape_of(frames))


def _near_rows(points: Array) -> list[Array]:
    """Each point's nearest, 5th and 11th neighbour, in place of a grid's neighbours.

    The farther ones reach beyond a wall's single layer of points.
    """
    found = KDTree(points).query(points, [2, 6, 12])[1]
    return list(np.where(found < len(points), found, -1).T)


def _rows_of_nodes(indices: list[Array], shape: Shape, components: int) -> Array:
    """Each node's row, or -1."""
    require_memory(8 * math.prod(shape) * (components + 1), f"a grid of shape {shape}", "split the table")
    rows = np.full(shape, -1)
    rows[*indices] = np.arange(len(indices[0]))
    return rows


def _with_repeats_averaged(
    vectors: Array, rows: Array, indices: list[Array], axes: list[Axis], notes: list[Note]
) -> Array:
    """The vectors, with rows at one node replaced by their mean. Rows that differ by more than noise are refused."""
    repeats = len(vectors) - int(np.sum(rows >= 0))
    if not repeats:
        return vectors
    kept_rows = rows[*indices]
    if np.array_equal(vectors[kept_rows], vectors, equal_nan=True):
        notes.append(Note(f"{repeats} repeated rows left out"))
        return vectors
    sums, counts = np.zeros(vectors.shape), np.zeros(vectors.shape)
    np.add.at(sums, kept_rows, np.nan_to_num(vectors))
    np.add.at(counts, kept_rows, ~np.isnan(vectors))
    means = (sums / np.where(counts > 0, counts, np.nan))[kept_rows]
    deviations = np.linalg.norm(np.nan_to_num(vectors - means), axis=1)
    size = np.sqrt(np.nansum(means**2) / np.count_nonzero(~np.isnan(means).all(axis=1)))
    if deviations.max() > _LARGEST_REPEAT_DEVIATION * size:
        where = ", ".join(
            f"{axis.variable.name} = {axis.values[index[deviations.argmax()]]:g}"
            for axis, index in zip(axes, indices, strict=True)
        )
        raise DataError(
            f"several rows give different values at {where}",
            "remove the duplicates, add a time column",
            Option("columns", phrase="name the coordinates with {}"),
        )
    text = (
        f"{repeats} rows repeat a node, and each node's readings are averaged; they lie within {deviations.max():.2g}"
    )
    notes.append(Note(f"{text} of their mean; if they are of different times, add a time column", doubtful=True))
    return np.asarray(means)
