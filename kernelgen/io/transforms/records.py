"""For a law in time: files that each hold a part of one record, or one moment of it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from kernelgen.common.choices import LABELS
from kernelgen.common.messages import Note
from kernelgen.errors import DataError
from kernelgen.io.contents import Table
from kernelgen.io.meaning import tables
from kernelgen.io.model import Axis, FieldData, ReadOptions, Variable
from kernelgen.io.times import as_numbers, in_unit_of, is_time_coordinate
from kernelgen.io.transforms.surveys import listed
from kernelgen.io.units import same_unit


def joined_in_time(sources: Sequence[FieldData], paths: Sequence[Path], options: ReadOptions) -> FieldData | None:
    """None if the files have no times, or the same ones, as the runs of an experiment do."""
    axis = options.time_axis
    assert axis is not None
    parts = [_with_its_moment(listed(one), options) for one in sources]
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
    labelling = {kind: getattr(options, kind) and str(count + 1 + n) for n, kind in enumerate(LABELS)}
    labels += list(map(Variable, LABELS)) if first.labels else []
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
    source = tables.as_source(Table(np.vstack(blocks), labels, False, notes), plain)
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


def _with_its_moment(source: FieldData, options: ReadOptions) -> FieldData:
    """A file of one moment has its time beside the field, and not as an axis."""
    clocks = [one for one in source.auxiliaries if one.values.size == 1 and is_time_coordinate(one.variable)]
    if len(source.axes) != len(options.expected_coordinates) - 1 or len(clocks) != 1:
        return source
    clock, time = as_numbers(clocks[0].variable, clocks[0].values.ravel())
    place = options.time_axis or 0
    axes = [*source.axes[:place], Axis(clock, time.repeat(len(source.axes[0].values))), *source.axes[place:]]
    return replace(source, axes=axes, load=lambda frame: np.insert(source.load(frame), place, time[0], axis=1))
