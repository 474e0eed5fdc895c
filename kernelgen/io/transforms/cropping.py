"""Keeping the samples within a box."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import LABELS
from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Axis, FieldData, Variable
from kernelgen.io.names import geographic_axis
from kernelgen.io.times import date_on_clock

_DATE = r"\d{4}-\d\d-\d\d(?:T\d\d(?::\d\d){0,2}(?:\.\d+)?)?"


def cropped(source: FieldData, text: str) -> FieldData:
    ranges = _ranges(text, [axis.variable for axis in source.axes])

    def kept(axis: int, values: Array) -> tuple[Array, Array]:
        """(the coordinates, with longitudes counted on from the box's western side; which of them are inside)."""
        (low, high), cropped_axis = ranges[axis], source.axes[axis]
        slack = 1e-7 * np.ptp(cropped_axis.values)
        if geographic_axis(cropped_axis.variable) == 0 and math.isfinite(low - high):
            values = values - 360 * np.floor((values - low + slack) / 360)
            if high < low:
                high += 360
        return values, (values >= low - slack) & (values <= high + slack)

    def kept_rows(samples: Array, *further: Array) -> Array:
        columns, inside = zip(*(kept(axis, samples[:, axis]) for axis in range(len(ranges))), strict=True)
        return np.asarray(np.column_stack([*columns, samples[:, len(ranges) :], *further])[np.all(inside, axis=0)])

    labels = source.labels
    if source.scattered:
        coordinates = list(kept_rows(np.stack([axis.values for axis in source.axes], axis=1)).T)
        result = replace(
            source,
            load=lambda frame: kept_rows(source.load(frame)),
            labels=labels and (lambda frame: kept_rows(source.load(frame), labels(frame))[:, -len(LABELS) :]),
        )
    else:
        coordinates, indices = [], []
        for values, inside in (kept(index, axis.values) for index, axis in enumerate(source.axes)):
            distinct, first = np.unique(values[inside], return_index=True)
            coordinates.append(distinct)
            indices.append(np.flatnonzero(inside)[first])
        result = replace(
            source,
            load=lambda frame: source.load(frame)[np.ix_(*indices)],
            labels=labels and (lambda frame: labels(frame)[np.ix_(*indices)]),
        )
    if readings := source.readings:
        result = replace(result, readings=lambda frame: kept_rows(readings(frame)))
    if any(len(line) < min(len(axis.values), 2) for line, axis in zip(coordinates, source.axes, strict=True)):
        extent = ", ".join(
            f"{axis.variable.name} from {axis.values.min():g} to {axis.values.max():g}" for axis in source.axes
        )
        raise DataError(f"the crop {quoted(text)} leaves too little of {extent}", "widen it")
    source.notes.append(Note(f"cropped to {text}"))
    return replace(
        result, axes=[Axis(axis.variable, line) for axis, line in zip(source.axes, coordinates, strict=True)]
    )


def _ranges(text: str, axes: list[Variable]) -> list[tuple[float, float]]:
    """(low, high) for each axis, from text such as "0:1,2:3", "y=2:", "0,1,2,3" or "time=2024-03-01:"."""
    names = [one.name for one in axes]
    words = [word.strip() for word in text.split(",")]
    ranges = [(-math.inf, math.inf)] * len(names)
    try:
        if ":" not in text:
            words = [f"{low}:{high}" for low, high in zip(words[::2], words[1::2], strict=True)]
        for position, word in enumerate(words):
            name, _, span = word.rpartition("=")
            dates = re.fullmatch(f"({_DATE})?:({_DATE})?", span)
            low, high = dates.groups("") if dates else span.split(":")
            if name:
                axis = next(i for i, candidate in enumerate(names) if candidate.lower().startswith(name.lower()))
            else:
                axis = position
            number: Callable[[str], float] = functools.partial(date_on_clock, axes[axis]) if dates else float
            ranges[axis] = number(low) if low else -math.inf, number(high) if high else math.inf
    except DataError:
        raise
    except (ValueError, IndexError, StopIteration):
        raise DataError(
            f"the crop is {quoted(text)}",
            f"give low:high for {', '.join(names)} in turn, or by name as in {names[-1]}=0:1",
        ) from None
    return ranges
