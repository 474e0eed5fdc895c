"""Files that complete each other: positions beside values, one component in each, or the parts of a record."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kernelgen.common.choices import LABELS
from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io import names
from kernelgen.io.contents import Arrays, NoSamplesError, Table
from kernelgen.io.meaning.components import are_named
from kernelgen.io.meaning.tables import as_source
from kernelgen.io.model import Axis, FieldData, ReadOptions, Variable
from kernelgen.io.times import as_numbers, in_unit_of, is_time_coordinate
from kernelgen.io.transforms.positions import has_positions, named_components
from kernelgen.io.transforms.surveys import listed
from kernelgen.io.units import same_unit

Contents = Arrays | Table


def is_self_contained(contents: Contents, options: ReadOptions) -> bool:
    """Whether the file clearly holds both positions and components, and so needs no other file."""
    if isinstance(contents, Table):
        if contents.labels is None:
            return bool(contents.numbers.shape[1] > max(len(options.expected_components), _dimension(options)))
        values = [label for label in contents.labels if names.axis_of(label, options.expected_coordinates) is None]
        return holds_positions(contents, options) and are_named(values, options)
    if options.columns:
        return has_positions(contents) and set(options.columns) <= {one.variable.name for one in contents.arrays}
    return has_positions(contents) and bool(named_components(contents.arrays, options))


def holds_positions(contents: Contents, options: ReadOptions) -> bool:
    """Whether the file has positions: x, y or z, or a radius."""
    if isinstance(contents, Arrays):
        variables = [array.variable for array in contents.arrays]
        return has_positions(contents) or any(names.cylindrical_axis(one) == 0 for one in variables)
    labels = [label for label in contents.labels or () if label.name not in options.expected_components]
    return any(
        names.axis_of(label, options.expected_coordinates) is not None or names.cylindrical_axis(label) == 0
        for label in labels
    )


def _dimension(options: ReadOptions) -> int:
    return len(options.expected_coordinates) or 2


def by_kind(
    paths: Sequence[Path], read: Callable[[Path], Contents], options: ReadOptions
) -> tuple[list[list[Path]], Path | None]:
    """(the files of values, grouped by the variables in them; the one file with the positions for all, if any)."""
    groups: dict[Hashable, list[Path]] = defaultdict(list)
    placed = []
    for path in paths:
        try:
            contents = read(path)
        except NoSamplesError:  # it belongs to no group, and becomes an empty frame of the series
            continue
        if isinstance(contents, Arrays):
            kind: Hashable = frozenset(array.variable.name for array in contents.arrays)
        else:
            kind = tuple(contents.labels or range(contents.numbers.shape[1]))
        groups[kind].append(path)
        # Without a header, positions come first, in a table that is too narrow to hold values as well.
        if holds_positions(contents, options) or (path is paths[0] and kind == tuple(range(_dimension(options)))):
            placed.append(path)
    positions = placed[0] if len(placed) == 1 else None
    members = ([path for path in group if path is not positions] for group in groups.values())
    return list(filter(None, members)), positions


def bundles(groups: Sequence[Sequence[Path]]) -> list[tuple[Path, ...]]:
    """For each frame, one file from each group, in the order given."""
    if len(set(map(len, groups))) > 1:
        counts = " and ".join(f"{len(group)} like {group[0].name}" for group in groups)
        raise DataError(f"the files are {counts}", "give one of each kind for each time")
    return list(zip(*groups, strict=True))


def differ_in_values(tables: Sequence[Table], options: ReadOptions) -> bool:
    """Whether the tables list the same points in the same order, but each holds different components."""
    first = tables[0]
    places = [label for label in first.labels or () if names.axis_of(label, options.expected_coordinates) is not None]

    def points(table: Table) -> Array:
        return table.numbers[:, [n for n, label in enumerate(table.labels or ()) if label in places]]

    if not places or not all(np.array_equal(points(one), points(first)) for one in tables[1:]):
        return False
    labels = [label for one in tables for label in one.labels or ()]
    own = [label for label in labels if labels.count(label) == 1]
    return are_named(own, options)


def with_positions(values: Contents, positions: Contents, name: str) -> Contents:
    """The values together with the positions, which come from the file called `name`."""
    if isinstance(values, Table) and isinstance(positions, Table):
        return side_by_side(positions, values, name)
    if not (isinstance(values, Arrays) and isinstance(positions, Arrays)):
        raise DataError(
            f"the positions in {name} are in another kind of file", "save both as tables, or both as arrays"
        )
    lengths = {dimension: length for array in values.arrays if array.dimensions for dimension, length in array.grid}
    present = {array.variable.name for array in values.arrays}
    added = [array for array in positions.arrays if array.variable.name not in present]
    for dimension, length in (pair for array in added if array.dimensions for pair in array.grid):
        if lengths.get(dimension, length) != length and not names.is_frame(Variable(dimension)):
            raise DataError(
                f"{dimension} has {lengths[dimension]} nodes here, and {length} in {name}", "give the file of this grid"
            )
    fitting = [array for array in added if all(lengths.get(key, n) == n for key, n in array.grid)]
    notes = [*values.notes, *positions.notes, Note(f"the positions are those in {name}")]
    return replace(values, arrays=[*values.arrays, *fitting], notes=notes)


def side_by_side(first: Table, second: Table, name: str) -> Table:
    """The columns of both tables. `name` is that of the first table's file.

    Rows are matched by the columns that both have, such as a station, or else by their order.
    """
    if (first.labels is None) != (second.labels is None):
        raise DataError(f"only one of this table and {name} has a header", "name the columns of both")
    shared = {
        column: list(first.labels or ()).index(label)
        for column, label in enumerate(second.labels or ())
        if label in (first.labels or ())
    }
    keys = {column: other for column, other in shared.items() if (second.labels or [])[column].name}
    if keys:
        rows = _matching_rows(first, second, keys, name)
        how = "by " + ", ".join((second.labels or [])[column].name for column in keys)
    elif len(first.numbers) == len(second.numbers):
        rows, how = np.arange(len(first.numbers)), "row by row"
        if _skips_rows(first) or _skips_rows(second):
            cause = f"this table or {name} has empty lines among its rows, so which rows go together is unclear"
            raise DataError(cause, "give both a column that names each point")
    else:
        raise DataError(
            f"the table has {len(second.numbers)} rows, and {name} has {len(first.numbers)}",
            "give as many rows in both, or a column in both that names each point",
        )
    own = [column for column in range(second.numbers.shape[1]) if column not in shared]
    moved = {column: first.numbers.shape[1] + position for position, column in enumerate(own)}
    words = {column: [cells[row] for row in rows] for column, cells in first.words.items()}
    if first.labels is None:
        note = Note(f"joined {how} with {name}", Option("columns"), doubtful=True)
    else:
        note = Note(f"joined {how} with {name}")
    return Table(
        np.hstack([first.numbers[rows], second.numbers[:, own]]),
        first.labels and [*first.labels, *((second.labels or [])[column] for column in own)],
        second.zeros_are_missing,
        [*dict.fromkeys([*first.notes, *second.notes]), note],
        second.lines,
        {**first.unread, **{moved[column]: cell for column, cell in second.unread.items() if column in moved}},
        words=words | {moved[column]: cells for column, cells in second.words.items() if column in moved},
    )


def _skips_rows(table: Table) -> bool:
    return len(table.lines) > 1 and table.lines[-1] - table.lines[0] >= len(table.lines)


def _matching_rows(first: Table, second: Table, keys: dict[int, int], name: str) -> Array:
    """For each row of the second table, the one of the first that has the same keys."""
    ours = np.column_stack([first.label_numbers(column) for column in keys.values()])
    theirs = np.column_stack([second.label_numbers(column) for column in keys])
    if np.array_equal(ours, theirs, equal_nan=True):
        return np.arange(len(ours))
    listed = ", ".join((second.labels or [])[column].name for column in keys)
    rows = {tuple(key): row for row, key in enumerate(ours.tolist())}
    if len(rows) < len(ours):
        raise DataError(f"{name} has several rows for one {listed}", "keep one for each")
    found = np.array([rows.get(tuple(key), -1) for key in theirs.tolist()])
    if (found < 0).any():
        row, column = int(found.argmin()), next(iter(keys))
        cell = second.words[column][row].strip() if column in second.words else f"{second.numbers[row, column]:g}"
        raise DataError(f"{name} has no row for the {listed} {quoted(cell)}", "add it there, or remove it here")
    return found


def joined_in_time(sources: Sequence[FieldData], paths: Sequence[Path], options: ReadOptions) -> FieldData | None:
    """For a law in time, the files as parts of one record.

    None if the files have no times, or if all have the same times, as repeated runs do.
    """
    axis = options.time_axis
    assert axis is not None
    parts = [_with_time_axis(listed(one), options) for one in sources]
    first = parts[0]
    if any(len(one.axes) != len(options.expected_coordinates) or one.frames or one.readings for one in parts):
        return None
    clock = first.axes[axis].variable
    times = [in_unit_of(clock, one.axes[axis].variable, one.axes[axis].values) for one in parts]
    if all(np.array_equal(np.unique(own), np.unique(times[0])) for own in times):
        return None
    labels, blocks = _variables(first), []
    for part, own_times, path in zip(parts, times, paths, strict=True):
        _require_alike(labels, _variables(part), axis, path)
        rows = np.hstack([part.load(()), *([part.labels(())] if part.labels else [])])
        rows[:, axis] = own_times
        blocks.append(rows)
    count = len(labels)
    # The labels of tracks and groups follow the values, and are found by their columns' numbers.
    labelling = {kind: str(count + 1 + n) if getattr(options, kind) else None for n, kind in enumerate(LABELS)}
    if first.labels:
        labels += map(Variable, LABELS)
    notes = [*first.notes, Note(f"the files from {paths[0].name} to {paths[-1].name} are one record")]
    plain = ReadOptions(
        [str(column + 1) for column in range(count)],
        axis_count=len(first.axes),
        valid="none",
        zeros="valid",
        expected_coordinates=options.expected_coordinates,
        tracks=labelling["tracks"],
        groups=labelling["groups"],
    )
    source = as_source(Table(np.vstack(blocks), labels, False, notes), plain)
    return replace(source, auxiliaries=[one for one in first.auxiliaries if one.variable.is_projection])


def _variables(source: FieldData) -> list[Variable]:
    return [*(axis.variable for axis in source.axes), *source.components]


def _require_alike(first: Sequence[Variable], own: Sequence[Variable], time_axis: int, path: Path) -> None:
    pairs = (pair for place, pair in enumerate(zip(first, own, strict=False)) if place != time_axis)
    if len(first) != len(own) or not all(a.name == b.name and same_unit(a.unit, b.unit) for a, b in pairs):
        raise DataError(
            f"{path} has {', '.join(map(str, own))}, where the first file has {', '.join(map(str, first))}",
            "give files of one kind",
        )


def _with_time_axis(source: FieldData, options: ReadOptions) -> FieldData:
    """The samples of a file that holds a single time, with that time added as a coordinate."""
    clocks = [one for one in source.auxiliaries if one.values.size == 1 and is_time_coordinate(one.variable)]
    if len(source.axes) != len(options.expected_coordinates) - 1 or len(clocks) != 1:
        return source
    clock, time = as_numbers(clocks[0].variable, clocks[0].values.ravel())
    place = options.time_axis or 0
    axes = [*source.axes[:place], Axis(clock, time.repeat(len(source.axes[0].values))), *source.axes[place:]]
    return replace(source, axes=axes, load=lambda frame: np.insert(source.load(frame), place, time[0], axis=1))
