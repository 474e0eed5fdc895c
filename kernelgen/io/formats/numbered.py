"""Frames that are stored as numbered arrays, such as u_0 and u_1, in formats without names for dimensions."""

import re
from collections import defaultdict
from typing import Any

import numpy as np

from kernelgen.io.contents import Arrays, Stored, short_names, stacked_frames
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.names import axis_of
from kernelgen.limits import require_memory

# frame_1/u, u/1, and u_1 or u001.
_NUMBERED = (
    r"(?:.*/)?[A-Za-z_ -]*(?P<number>\d+)/(?P<name>.+)",
    r"(?P<name>.+)/(?P<number>\d+)",
    r"(?P<name>\D+?)[_ -]?(?P<number>\d+)",
)


def numbered_frames(datasets: dict[str, Any], options: ReadOptions) -> Arrays | None:
    """The arrays with each numbered series stacked as frames. None if the numbers do not count frames."""
    series: dict[str, dict[int, Any]] = defaultdict(dict)
    plain = {}
    for path, data in datasets.items():
        if match := next(filter(None, (re.fullmatch(pattern, path) for pattern in _NUMBERED)), None):
            series[match["name"]][int(match["number"])] = data
        else:
            plain[path] = data
    numbers = sorted({number for frames in series.values() for number in frames})
    alike = all(
        sorted(frames) == numbers and len({one.shape for one in frames.values()}) == 1 for frames in series.values()
    )
    if len(numbers) < 2 or not alike or any(word in datasets and word not in plain for word in options.columns):
        return None
    # u1, u2 and u3 are components, u10 and u100 are winds at two heights, and s11 is a tensor's entry. So short numbers
    # count frames only if there are many, or if each has its own x and y.
    short = all(
        re.fullmatch(r"(?:.*/)?[^\d/]+[1-9]?\d", path) and not re.search(r"\d/", path)
        for path in datasets
        if path not in plain
    )
    placed = {0, 1} <= {axis_of(Variable(name.rpartition("/")[2])) for name in series}
    counted = len(series) > 1 and len(numbers) > 3 and len(set(np.diff(numbers))) == 1
    if (short or numbers == [10, 100]) and not (placed or counted):
        return None
    require_memory(2 * sum(data.nbytes for data in datasets.values()), "reading the frames", "split the file")
    units = [
        getattr(data, "attrs", {}).get("units", "")
        for data in (plain | {name: by_number[numbers[0]] for name, by_number in series.items()}).values()
    ]
    values = {path: np.asarray(data) for path, data in plain.items()}
    for name, frames in series.items():
        values[name] = stacked_frames(name, [frames[number][()] for number in numbers], 0)
    arrays = [
        Stored(Variable(name, unit.decode() if isinstance(unit, bytes) else str(unit)), data)
        for (name, data), unit in zip(short_names(values).items(), units, strict=True)
    ]
    timed = [
        array.variable.name
        for array in arrays
        if array.variable.name in ("time", "t") and array.shape == (len(numbers),)
    ]
    if timed:
        return Arrays(arrays, options, [], timed)
    return Arrays([*arrays, Stored(Variable("frame"), np.array(numbers))], options, [], ["frame"])
