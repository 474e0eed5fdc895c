"""Converting the dates and durations among a law's points to seconds."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np

from kernelgen.common.choices import TIME_NAMES
from kernelgen.errors import DataError
from kernelgen.labels import SECONDS_SINCE, Labels
from kernelgen.runtime.kernels.kernel import Kernel

_SECOND = np.timedelta64(1, "s")


def first_date(*given: Any) -> np.datetime64 | None:
    """The earliest date in these arrays, DataFrames, or tuples and lists of them, rounded down to the second."""
    dates = [np.nanmin(times) for one in given for times in _times_in(one) if times.dtype.kind == "M" and times.size]
    return min((date.astype("M8[s]") for date in dates if not np.isnat(date)), default=None)


def labels_from(epoch: np.datetime64, kernel: Kernel) -> Labels:
    """The labels of a field whose time counts from that date."""
    units = (f"{SECONDS_SINCE}{epoch}" if axis == kernel.time_axis else "" for axis in range(kernel.dimension))
    return Labels(tuple(units))


def points_in_seconds(points: Any, kernel: Kernel, epoch: np.datetime64 | None) -> Any:
    """`in_seconds` for a law's points or axes. A DataFrame's column of times is renamed and moved to match the spec."""
    coordinates, time_axis = kernel.coordinates, kernel.time_axis
    if time_axis is None:
        return points
    if isinstance(points, tuple) and len(points) == len(coordinates):
        for name, column in zip(coordinates, points, strict=True):
            if name != coordinates[time_axis] and _as_times(column) is not None:
                raise DataError(
                    f"the times are given in the place of {name}", f"give {', '.join(coordinates)} in that order"
                )
    if hasattr(points, "columns") and coordinates[time_axis] not in points.columns:
        clocks = [label for label in points.columns if label in TIME_NAMES or _as_times(points[label]) is not None]
        if len(clocks) == 1:
            others = [label for label in points.columns if label != clocks[0]]
            points = points[[*others[:time_axis], *clocks, *others[time_axis:]]]
            points = points.rename(columns={clocks[0]: coordinates[time_axis]})
    return in_seconds(points, epoch)


def in_seconds(given: Any, epoch: np.datetime64 | None) -> Any:
    """`given`, with seconds since the epoch in place of dates, and seconds in place of durations."""
    if not _times_in(given):
        return given
    if hasattr(given, "columns"):
        table = given.copy()
        for label in table.columns:
            table[label] = in_seconds(table[label], epoch)
        return table
    if (times := _as_times(given)) is None:
        parts = [in_seconds(one, epoch) for one in given]
        return tuple(parts) if isinstance(given, tuple) else parts
    if times.dtype.kind == "m":
        return times / _SECOND
    if epoch is None:
        raise DataError("the times are dates, but the field was fitted to plain numbers", "give such numbers")
    return (times - epoch) / _SECOND


def _times_in(given: Any) -> list[np.ndarray[Any, Any]]:
    """Every array of dates or durations that `given` holds."""
    if hasattr(given, "columns"):
        return [times for label in given.columns for times in _times_in(given[label])]
    if (times := _as_times(given)) is not None:
        return [times]
    if isinstance(given, list):  # numpy checks a long list of plain numbers far faster than the loop below
        with suppress(ValueError, TypeError):
            if np.asarray(given).dtype.kind in "fiu":
                return []
    is_mixed = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.dtype == object)
    return [times for one in given for times in _times_in(one)] if is_mixed and np.iterable(given) else []


def _as_times(given: Any) -> np.ndarray[Any, Any] | None:
    """`given` as a numpy array of dates or durations, or None if it holds anything else. Time zones become UTC."""
    if isinstance(given, datetime.datetime) and given.tzinfo:
        given = given.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(given, datetime.date | datetime.timedelta):
        return np.array(given, "M8[us]" if isinstance(given, datetime.date) else "m8[us]")
    kind = getattr(getattr(given, "dtype", None), "kind", None)
    if kind in ("M", "m"):
        return np.asarray(given, f"{kind}8[ns]") if hasattr(given.dtype, "tz") else np.asarray(given)
    if kind == "O" and hasattr(given, "index"):  # a column of Python's dates
        parts = list(map(_as_times, given))
        return np.array(parts) if parts and all(one is not None for one in parts) else None
    return None
