"""Coordinates of frames, such as dates and labels, as the plain numbers that every format can hold."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Auxiliary, Header, Variable, as_auxiliaries
from kernelgen.io.units import is_time, same_unit

EPOCH_SECONDS = "seconds since 1970-01-01"


def as_numbers(variable: Variable, values: Array) -> tuple[Variable, Array]:
    """In a type and byte order that NetCDF and VTK take. Dates follow the CF conventions; labels are numbered."""
    kind = values.dtype.kind
    if kind == "M":
        return replace(variable, unit=EPOCH_SECONDS), (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if kind == "m":
        return replace(variable, unit="seconds"), values / np.timedelta64(1, "s")
    if kind in "USO":
        attributes = {**variable.attributes, "labels": ", ".join(values.astype(str).ravel())}
        return replace(variable, attributes=attributes), np.arange(values.size).reshape(values.shape)
    if kind == "b" or (kind == "f" and values.dtype.itemsize not in (4, 8)):
        return variable, values.astype(np.int8 if kind == "b" else float)
    return variable, values.astype(values.dtype.newbyteorder("="))


def in_unit_of(wanted: Variable, variable: Variable, values: Array) -> Array:
    """Each file of a series may count its time from a date of its own."""
    if same_unit(wanted.unit, variable.unit) and (" since " not in wanted.unit or wanted.unit == variable.unit):
        return values
    if " since " in wanted.unit and " since " in variable.unit:
        cftime = extras.require("cftime", "netcdf", "joining times that start at different dates")
        calendar = wanted.attribute("calendar") or "standard"
        with suppress(ValueError, OverflowError):
            return np.asarray(cftime.date2num(cftime.num2date(values, variable.unit, calendar), wanted.unit, calendar))
    raise DataError(f"the files have both {wanted} and {variable}", "convert them to one unit")


def frame_coordinates(header: Header) -> list[Auxiliary]:
    """All that tell an output's frames apart, as numbers."""
    frame_levels = as_auxiliaries(header.frames)
    return [
        Auxiliary(*as_numbers(one.variable, one.values), one.over)
        for one in (*frame_levels, *header.auxiliaries)
        if one.over
    ]


def is_time_coordinate(variable: Variable) -> bool:
    named = re.fullmatch(r"t|(valid|x|.*_)?time.*|date(time)?", variable.name.lower())
    return bool(named) or is_time(variable.unit) or variable.attribute("axis") == "T"
