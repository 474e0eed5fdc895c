"""Recognising times, converting them between clocks, and writing dates and labels as plain numbers."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Auxiliary, Axis, Header, Variable, as_auxiliaries
from kernelgen.io.names import has_time_name
from kernelgen.io.units import conversion_factor, is_time, same_unit

EPOCH_SECONDS = "seconds since 1970-01-01"
# CF's other names for a calendar. The standard one differs from numpy's only before 1582.
_CALENDARS = {"gregorian": "standard", "proleptic_gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_LAST_JULIAN_YEAR = 1582
# Time stamps within this fraction of a step of a regular spacing count as evenly spaced.
_JITTER = 0.1
# In seconds, about 3,000 years. Times farther than this from 1970 are not printed as dates.
_LATEST_DATE = 1e11


def is_time_coordinate(variable: Variable) -> bool:
    """Whether a column, an array or a dimension is a time, by its name, its unit or its CF attributes."""
    has_time_unit = is_time(variable.unit) or bool(_reference_date(variable))
    if variable.name.lower() == "t" and variable.unit:  # T [K] is a temperature
        return has_time_unit or same_unit(variable.unit, "frame")
    declared = variable.attribute("axis") == "T" or variable.attribute("standard_name") == "time"
    return has_time_name(variable) or has_time_unit or declared


def calendar_of(variable: Variable, values: Array) -> str:
    """The calendar of dates: numpy's, cftime's, or numbers that count from a date. Empty for other values."""
    if values.dtype.kind == "M":
        return "proleptic_gregorian"
    if values.dtype.kind == "O" and values.size:
        return str(getattr(values.flat[0], "calendar", ""))
    return (variable.attribute("calendar").lower() or "standard") if _reference_date(variable) else ""


def as_numbers(variable: Variable, values: Array) -> tuple[Variable, Array]:
    """The values as numbers, in a type and byte order that NetCDF and VTK accept.

    Dates become seconds since 1970, durations become seconds, and text labels are numbered.
    """
    kind = values.dtype.kind
    if kind in "MO" and (calendar := calendar_of(variable, values)):
        dates = replace(variable, unit=EPOCH_SECONDS, attributes={**variable.attributes, "calendar": calendar})
        if kind == "M":
            return dates, (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return dates, np.asarray(_cftime().date2num(values, EPOCH_SECONDS, calendar), float)
    if kind == "m":
        return replace(variable, unit="seconds"), values / np.timedelta64(1, "s")
    if kind in "USO":
        attributes = {**variable.attributes, "labels": ", ".join(values.astype(str).ravel())}
        return replace(variable, attributes=attributes), np.arange(values.size).reshape(values.shape)
    if kind == "b" or (kind == "f" and values.dtype.itemsize not in (4, 8)):
        return variable, values.astype(np.int8 if kind == "b" else float)
    return variable, values.astype(values.dtype.newbyteorder("="))


def from_clock(times: Array, example: Array) -> Array:
    """The inverse of `as_numbers`, for times of the same type as the example's."""
    if example.dtype.kind == "O":
        return np.asarray(_cftime().num2date(times, EPOCH_SECONDS, example.flat[0].calendar))
    if example.dtype.kind == "M":  # a float of seconds since 1970 resolves no less than a microsecond
        return np.rint(times * 1e6).astype("M8[us]")
    return np.rint(times * 1e9).astype("m8[ns]") if example.dtype.kind == "m" else times


def counted_in(unit: str, dates: Array) -> Array:
    """cftime's dates as numbers, in any unit of their calendar, such as months since a date."""
    return np.asarray(_cftime().date2num(dates, unit, dates.flat[0].calendar))


def in_unit_of(wanted: Variable, variable: Variable, values: Array) -> Array:
    """The values in the unit of `wanted`. Each file of a series may count its time from a different date."""
    if _reference_date(wanted) and _reference_date(variable):
        return on_clock(wanted, variable, values)
    if same_unit(wanted.unit, variable.unit) and not (_reference_date(wanted) or _reference_date(variable)):
        return values
    raise DataError(f"the files have both {wanted} and {variable}", "convert them to one unit")


def on_clock(clock: Variable, variable: Variable, values: Array) -> Array:
    """Dates, durations or bare numbers, converted to the unit and reference date of the time variable `clock`."""
    variable, values = as_numbers(variable, values)
    if not variable.unit:
        return values
    if not clock.unit or bool(_reference_date(variable)) != bool(_reference_date(clock)):
        raise DataError(
            f"times in {variable.unit} cannot be placed on {clock}",
            "give dates" if _reference_date(clock) else "give plain numbers, as the data do",
        )
    calendar = clock.attribute("calendar").lower() or "standard"
    other = variable.attribute("calendar").lower() or "standard"
    if _reference_date(clock) and _CALENDARS.get(calendar, calendar) != _CALENDARS.get(other, other):
        raise DataError(f"dates of the calendars {calendar} and {other} cannot be mixed", "convert them to one")
    if variable.unit == clock.unit:
        return values
    if _reference_date(variable) == _reference_date(clock):
        return np.asarray(values * conversion_factor(variable, clock.unit))
    # The two reference dates are subtracted first, so that no digits are lost to the size of either. Dates are read to
    # the microsecond, so further digits of the difference are rounding errors.
    offset = round(_reference_in_seconds(variable, other) - _reference_in_seconds(clock, calendar), 6)
    return np.asarray((values * seconds_in(variable) + offset) / seconds_in(clock))


def in_seconds(variable: Variable, values: Array) -> tuple[Variable, Array]:
    """The times in seconds. Dates keep their reference date."""
    variable, values = as_numbers(variable, values)
    unit = f"seconds since {start}" if (start := _reference_date(variable)) else "s"
    return replace(variable, unit=unit), values * seconds_in(variable)


def frame_numbers(times: Array) -> Array:
    """Frame numbers for distinct, ascending times whose step the user states. A dropped frame leaves a gap."""
    steps = np.diff(times)
    if not len(steps) or (steps.min() == 1 and not np.any(times % 1)):
        return times
    skipped = steps / steps.min()
    if abs(skipped - np.rint(skipped)).max() > _JITTER:
        return np.arange(len(times))
    return np.append(0, np.cumsum(np.rint(skipped)))


def date_on_clock(clock: Variable, text: str) -> float:
    """An ISO 8601 date of the clock's own calendar, as a number in the clock's unit."""
    date = replace(clock, unit=f"seconds since {text}")
    return float(on_clock(clock, date, np.zeros(1))[0])


def on_the_clock(clock: Variable, wanted: Axis) -> Array:
    """The times that a user asks for, in the unit of the data's time. They may be dates, or in another unit."""
    values = wanted.values
    if values.size and isinstance(values.flat[0], datetime | timedelta):
        values = values.astype("M8[us]" if isinstance(values.flat[0], datetime) else "m8[us]")
    if values.dtype.kind not in "fiumMU" and not calendar_of(wanted.variable, values):
        raise DataError(f"the times wanted are {quoted(values.tolist())}", "give numbers or dates")
    if values.dtype.kind == "U":
        return np.array([date_on_clock(clock, text) for text in values.ravel()])
    return on_clock(clock, wanted.variable, values).astype(float)


def as_date(clock: Variable, time: float) -> str:
    """A time as an ISO 8601 date, followed by its calendar if that is not the standard one."""
    calendar = clock.attribute("calendar").lower() or "standard"
    seconds = _reference_in_seconds(clock, calendar) + time * seconds_in(clock)
    if _is_standard(calendar):
        return str(iso_dates(np.array([seconds]))[0])
    return f"{_cftime().num2date(seconds, EPOCH_SECONDS, calendar).isoformat()} calendar {calendar}"


def iso_dates(seconds: Array) -> Array:
    """Seconds since 1970 as ISO 8601 dates. Fractions of a second are written only if some time has one."""
    microseconds = np.rint(seconds * 1e6).astype(np.int64)
    return np.datetime_as_string(microseconds.astype("M8[us]"), "us" if np.any(microseconds % 10**6) else "s")


def as_text(clock: Variable, time: float) -> str:
    """A time with enough digits to tell a series' times apart. Seconds since 1970 are followed by their date."""
    if clock.unit != EPOCH_SECONDS or not _is_standard(clock.attribute("calendar")) or not abs(time) < _LATEST_DATE:
        return f"{time:.15g}"
    return f"{time:.15g} ({np.datetime_as_string(np.datetime64(round(time * 1e6), 'us'), 'auto')})"


def stated_calendar(variable: Variable) -> str:
    """The calendar that an output must state. Empty if the standard calendar gives the same dates."""
    calendar, start = variable.meaning.calendar or variable.attribute("calendar").lower(), _reference_date(variable)
    if not start or calendar in ("standard", "gregorian"):
        return ""
    year = re.match(r"\d+", start)
    return "" if _is_standard(calendar) and year and int(year[0]) > _LAST_JULIAN_YEAR else calendar


def _is_standard(calendar: str) -> bool:
    return _CALENDARS.get(calendar.lower(), calendar.lower()) in ("", "standard")


def _reference_date(variable: Variable) -> str:
    """The date from which it counts, if any."""
    return variable.unit.partition(" since ")[2].strip()


def seconds_in(variable: Variable) -> float:
    """The variable's unit in seconds. Months are allowed in the 360-day calendar, where all have 30 days."""
    if variable.unit.lower().startswith("month") and variable.attribute("calendar") == "360_day":
        return 30 * 86400.0
    return conversion_factor(variable, "s")


def _reference_in_seconds(variable: Variable, calendar: str) -> float:
    """The reference date in seconds since 1970. cftime is needed only where the standard library fails."""
    start = _reference_date(variable)
    with suppress(ValueError):
        date = datetime.fromisoformat(start)
        if _is_standard(calendar) and date.year > _LAST_JULIAN_YEAR:
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    cftime = _cftime()
    try:
        return float(cftime.date2num(cftime.num2date(0, f"seconds since {start}", calendar), EPOCH_SECONDS, calendar))
    except (ValueError, TypeError, OverflowError):
        raise DataError(f"{quoted(start)} is no date of the calendar {calendar}", "write it as 2021-03-01") from None


def _cftime() -> Any:
    return extras.require("cftime", "netcdf", "converting these dates")


def frame_coordinates(header: Header) -> list[Auxiliary]:
    """All coordinates that vary between an output's frames, as numbers."""
    frame_levels = as_auxiliaries(header.frames)
    return [
        Auxiliary(*as_numbers(one.variable, one.values), one.over)
        for one in (*frame_levels, *header.auxiliaries)
        if one.over
    ]
