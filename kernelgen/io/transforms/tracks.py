"""A table of particles' positions in time, without velocities, is differenced along each track."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored, Table, number_for_label
from kernelgen.io.meaning.components import are_named
from kernelgen.io.meaning.framing import may_be_temperature
from kernelgen.io.meaning.roles import Columns
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import frame_numbers, is_time_coordinate

# A spreadsheet counts days from 1900, and these are the years 1990 to 2050.
_SERIAL_DATES = 32874, 54789


def with_labels_numbered(table: Table, options: ReadOptions) -> Table:
    """The table with numbers for the text in the columns that the user names as tracks or groups."""
    words = [word for word in (options.tracks, options.groups) if word]
    if not (words and table.words):
        return table
    known = Columns(table, ReadOptions())
    return _numbered(table, [column for word in words if (column := known.lookup(word)) is not None])


def with_groups_numbered(contents: Arrays) -> Arrays:
    """The contents with numbers for the array or bare dimension that the user names as the groups."""
    name = contents.options.groups
    given = next((array for array in contents.arrays if array.variable.name == name), None)
    lengths = {dimension: length for array in contents.arrays if array.dimensions for dimension, length in array.grid}
    if given is not None and not given.is_numeric:
        words = np.asarray(given.data).astype(str)
        numbered = replace(given, data=np.reshape([number_for_label(word) for word in words.ravel()], words.shape))
    elif given is None and name in lengths:
        numbered = Stored(Variable(name), np.arange(lengths[name]), (name,))
    else:
        return contents
    return replace(contents, arrays=[*(array for array in contents.arrays if array is not given), numbered])


def _numbered(table: Table, columns: Sequence[int]) -> Table:
    numbers = table.numbers.copy()
    for column in columns:
        numbers[:, column] = table.label_numbers(column)
    return replace(
        table, numbers=numbers, unread={key: cell for key, cell in table.unread.items() if key not in columns}
    )


def with_velocities(table: Table, options: ReadOptions) -> Table:
    """A table of tracks with velocities added, by central differences that allow uneven time steps.

    A track's first and last row get no velocity, and are left out. Any other table is returned unchanged.
    """
    labels = list(table.labels or ())
    positions = [n for n, one in enumerate(labels) if names.axis_of(one) is not None]
    clocks = [n for n, one in enumerate(labels) if is_time_coordinate(one) and not names.is_frame_number(one)]
    clocks.sort(key=lambda n: may_be_temperature(labels[n]))
    counters = [n for n, one in enumerate(labels) if names.is_frame_number(one)]
    # Trackers add columns such as mass, size and eccentricity.
    others = [one for column, one in enumerate(labels) if column not in (*positions, *clocks, *counters)]
    measured = (
        options.columns
        or options.survey
        or options.time_axis is not None
        or are_named(others, options, usual_stem=True)
    )
    if len(positions) < 2 or not (clocks or counters) or measured:
        return table
    if are_named(others, options):
        if any(map(names.is_track, labels)):
            text = "the tracks are not differenced, since other columns are named like a vector"
            table.notes.append(Note(f"{text}; if that is not their velocity, remove those columns", doubtful=True))
        return table
    known = Columns(table, ReadOptions())
    if (track := _track_column(known, options)) is None or len(places := known.named_coordinates()) < 2:
        return table
    if any(names.geographic_axis(labels[column]) is not None for column in places.values()):
        raise DataError("the tracks are in degrees, and have no velocities", "add those, in m/s")
    clock = counters[0] if counters and (options.time_step or not clocks) else clocks[0]
    table = _numbered(table, [track])
    rows = _complete_rows(table, [track, clock, *places.values()])
    rows = rows[np.lexsort([table.numbers[rows, clock], table.numbers[rows, track]])]
    numbers = table.numbers[rows]
    times = numbers[:, clock]
    if options.time_step:
        distinct, index = np.unique(times, return_inverse=True)
        times = options.time_step * (distinct if clock in counters else frame_numbers(distinct))[index]
    elif not labels[clock].unit and clock in clocks and _SERIAL_DATES[0] < times.min() < times.max() < _SERIAL_DATES[1]:
        text = (
            f"{labels[clock].name} has no unit, and may hold a spreadsheet's dates, so that the velocities are per day"
        )
        table.notes.append(Note(f"{text}; state its unit, as in {labels[clock].name} [d]", doubtful=True))
    steps = np.diff(times)
    joined = np.diff(numbers[:, track]) == 0
    if (twice := joined & (steps == 0)).any():
        row = rows[twice.argmax()]
        name = quoted(table.words[track][row]) if track in table.words else f"{table.numbers[row, track]:g}"
        raise DataError(f"{labels[track].name} {name} is at two places at one time", "keep one")
    inner = np.flatnonzero(joined[:-1] & joined[1:])
    if not len(inner):
        raise DataError("the table has no velocities, and no track has three positions", "give longer tracks")
    columns = [places[axis] for axis in sorted(places)]
    slopes = np.diff(numbers[:, columns], axis=0) / np.where(joined, steps, 1)[:, None]
    before, after = steps[inner, None], steps[inner + 1, None]
    velocities = (slopes[inner] * after + slopes[inner + 1] * before) / (before + after)
    unscaled = clock in counters and not options.time_step
    if options.time_step:
        per = "s" if options.units == "si" else ""
    else:
        per = "frame" if unscaled else labels[clock].unit.partition(" since ")[0]
    added = []
    for axis in sorted(places):
        length = labels[places[axis]].unit or labels[columns[0]].unit
        added.append(Variable("uvw"[axis], f"{length}/{per}" if length and per else ""))
    text = "the velocities are central differences along each track"
    if unscaled:
        text += ", for each frame as the unit of time"
    table.notes.append(Note(text, Option("time_step") if clock in counters else None, unscaled))
    numbers = np.hstack([numbers[inner + 1], velocities])
    return replace(table, numbers=numbers, labels=[*labels, *added], lines=(), words={})


def _complete_rows(table: Table, columns: Sequence[int]) -> Array:
    """The indices of the rows that have a track, a time and a position."""
    known = np.isfinite(table.numbers[:, columns])
    for column, filled in zip(columns, known.T, strict=True):
        if not filled.any():
            held = quoted(table.words[column][0]) if column in table.words else "nothing"
            name = (table.labels or [])[column].name
            raise DataError(f"{name} has {held} where numbers belong", "write plain numbers, and dates as in ISO 8601")
    if lacking := np.count_nonzero(~known.all(axis=1)):
        table.notes.append(Note(f"{lacking} rows without a track, a time or a position are left out"))
    return np.flatnonzero(known.all(axis=1))


def _track_column(known: Columns, options: ReadOptions) -> int | None:
    """The column that labels the tracks. A name such as track_id is preferred, since a plain id may number rows."""
    if options.tracks:
        return known.lookup(options.tracks)
    named = [column for column, label in enumerate(known.labels) if names.is_track(label)]
    plain = [column for column, label in enumerate(known.labels) if label.name.lower() in ("id", "label", "name")]
    return next(iter(named + plain), None)
