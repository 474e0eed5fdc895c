"""Which columns of a table divide its rows into frames."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import names
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import is_time_coordinate
from kernelgen.io.units import is_time

# The fewest scattered samples that a frame has on average, if tracks or repeated points show that there are frames.
_FEWEST_IN_A_SERIES = 6
# The same, if nothing but the column's name suggests frames.
_FEWEST_IN_A_CLOUD = 30
# These are also the names of a temperature, a fluid's phase, and a mesh's part and level of refinement.
_AMBIGUOUS_NAMES = ("t", "phase", "zone", "level")
# This many samples are drawn to test whether neighbours share a value.
_NEIGHBOURS_TESTED = 2000


@dataclass(frozen=True)
class Samples:
    #: (columns, rows).
    values: Array
    labels: Sequence[Variable]
    lines: Sequence[int]
    #: For each axis, each row's coordinate if they are scattered, and otherwise its index on the grid.
    places: Sequence[Array]
    scattered: bool
    #: The names of the columns that are known to be constant in a frame.
    framing: Sequence[str]

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def distinct_places(self) -> int:
        return _distinct(self.places)


def may_be_temperature(variable: Variable) -> bool:
    return variable.name == "T" and not is_time(variable.unit)


def candidates(labels: Sequence[Variable], framing: Sequence[str]) -> list[int]:
    """The columns that may tell frames apart, such as a time. kernelgen's own tables have them after `filled`."""
    column_names = [label.name for label in labels]
    start = column_names.index("filled") + 1 if "filled" in column_names else len(column_names)
    certain = [i for i, name in enumerate(column_names) if i >= start or name in framing]
    named = [i for i, label in enumerate(labels) if names.is_frame(label) and i not in certain]
    clocked = any(is_time_coordinate(labels[i]) and not may_be_temperature(labels[i]) for i in (*certain, *named))
    named = [i for i in named if not (may_be_temperature(labels[i]) and (clocked or labels[i].unit))]
    named = [i for i in named if labels[i].name != "t" or not _is_temperature_unit(labels[i].unit)]
    return sorted([*certain, *named], key=lambda i: (may_be_temperature(labels[i]), i))


def _is_temperature_unit(unit: str) -> bool:
    return unit.lower().startswith(("deg", "°", "celsius", "kelvin")) or unit in ("K", "C", "F")


def frames_and_auxiliaries(
    samples: Samples, columns: Sequence[int], options: ReadOptions
) -> tuple[list[int], list[int]]:
    """(the columns that tell frames apart, those that are merely constant within each frame)."""
    frames: list[int] = []
    auxiliaries: list[int] = []
    frame_count = 1
    for column in columns:
        empty = ~np.isfinite(samples.values[column])
        if empty.mean() > 1 / 2:
            continue
        count = _distinct(samples.values[[*frames, column]])
        if count == frame_count:
            auxiliaries.append(column)
        elif _separates_frames(samples, column, frames, options):
            if empty.any():
                row = int(empty.argmax())
                where = f"line {samples.lines[row]}" if len(samples.lines) else f"row {row + 1}"
                raise DataError(f"{where} has no {samples.labels[column].name}, so it is of no frame", "give it one")
            frames.append(column)
            frame_count = count
    return frames, auxiliaries


def _separates_frames(samples: Samples, column: int, frames: Sequence[int], options: ReadOptions) -> bool:
    """Whether a column tells frames apart, unlike the time stamps of one survey or a property of each place."""
    label = samples.labels[column]
    rows_per_value = samples.count / _distinct([samples.values[column]])
    is_clock = is_time_coordinate(label) or names.is_frame_number(label)
    declared = label.name in samples.framing
    if options.time_axis is not None:  # time is a coordinate here, so points repeat only in a further run
        return samples.distinct_places <= samples.count / 2
    if not samples.scattered:
        if declared:
            return True
        if samples.distinct_places == samples.count or _repeats_whole_rows(samples):
            return False
        if options.in_time and is_clock:
            return True
        if may_be_temperature(label) and frames:
            return False
        mostly_repeated = samples.distinct_places <= samples.count / 2
        return rows_per_value >= 2 and (mostly_repeated or rows_per_value >= samples.distinct_places / 2)
    if (options.in_time and is_clock) or label.name == "imaginary":
        return True
    if may_be_temperature(label) and frames:
        return False
    if declared or any(map(names.is_track, samples.labels)) or samples.distinct_places <= samples.count / 2:
        return rows_per_value >= _FEWEST_IN_A_SERIES
    if rows_per_value < _FEWEST_IN_A_CLOUD or label.name.lower().startswith("date"):
        return False
    ambiguous = label.name.lower() in _AMBIGUOUS_NAMES and not label.unit
    return not (ambiguous and _follows_position(samples, column))


def _repeats_whole_rows(samples: Samples) -> bool:
    """Whether rows that share a node are copies of each other."""
    if samples.distinct_places <= samples.count / 2:
        return False
    return bool(samples.distinct_places == np.unique(np.nan_to_num(samples.values), axis=1).shape[1])


def _follows_position(samples: Samples, column: int) -> bool:
    """Whether neighbouring samples share the column's value more often than by chance.

    Frames all cover the same region, so a sample's nearest neighbour belongs to the same frame only by chance.
    """
    drawn = np.random.default_rng(0).choice(samples.count, min(samples.count, _NEIGHBOURS_TESTED), replace=False)
    points, values = np.stack([line[drawn] for line in samples.places], axis=1), samples.values[column, drawn]
    nearest = KDTree(points).query(points, 2)[1]
    shared = np.mean(values[nearest[:, 0]] == values[nearest[:, 1]])
    chance = np.sum((np.unique(values, return_counts=True)[1] / len(values)) ** 2)
    return bool(shared > (1 + chance) / 2)


def _distinct(columns: Sequence[Array] | Array) -> int:
    """How many combinations of values these columns have."""
    if len(columns) == 1:
        return len(np.unique(columns[0]))
    combined = np.zeros(1, int)
    for column in columns:
        index = column if column.dtype.kind == "i" else np.unique(column, return_inverse=True)[1]
        if combined.max() >= len(column):  # so that the products cannot overflow
            combined = np.unique(combined, return_inverse=True)[1]
        combined = combined * (index.max() + 1) + index
    return 1 + int(np.count_nonzero(np.diff(np.sort(combined))))
