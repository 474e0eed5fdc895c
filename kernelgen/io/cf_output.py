"""The names and attributes that the CF conventions ask of an output. No meaning is added that the input lacked."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import kernelgen
from kernelgen.io.model import Auxiliary, Axis, Header, Role, Variable
from kernelgen.io.times import as_numbers

#: CF allows unsigned and 64-bit integers from version 1.9 on. Flags and frame numbers have those types.
CONVENTIONS = "CF-1.11"
# (role, whether the pole is rotated) -> (name, standard name).
_GEOGRAPHIC = {
    (Role.LONGITUDE, False): ("longitude", "longitude"),
    (Role.LATITUDE, False): ("latitude", "latitude"),
    (Role.LONGITUDE, True): ("rlon", "grid_longitude"),
    (Role.LATITUDE, True): ("rlat", "grid_latitude"),
}


def parameter_attributes(parameters: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """The attributes NAME and NAME_std for each estimated parameter, given as (value, standard error)."""
    attributes = {}
    for name, (value, standard_error) in parameters.items():
        attributes[name] = value
        attributes[f"{name}_std"] = standard_error
    return attributes


def parameter_lists(parameters: Mapping[str, tuple[float, float]]) -> dict[str, list[float | None]]:
    """[value, standard error] of each parameter, for JSON. A number that is not finite becomes null."""
    return {name: [float(one) if math.isfinite(one) else None for one in pair] for name, pair in parameters.items()}


def file_attributes(header: Header) -> dict[str, Any]:
    """The global attributes. The history has no date, so that the same input gives the same file."""
    components = ", ".join(one.name for one in header.variables[: header.component_count])
    attributes = {
        **parameter_attributes(header.parameters),
        "Conventions": CONVENTIONS,
        "title": f"The constrained field {components}",
        "history": f"written by kernelgen {kernelgen.__version__}",
    }
    return attributes | ({"comment": "\n".join(header.notes)} if header.notes else {})


def with_cf_attributes(header: Header) -> Header:
    """The header with all coordinates as numbers, and with the CF attributes that describe each variable."""
    is_on_a_map = any(one.variable.is_projection for one in header.auxiliaries)
    axes = [
        Axis(*as_numbers(_spatial_coordinate(axis.variable, place, is_on_a_map), axis.values))
        for place, axis in enumerate(header.axes)
    ]
    frames = [Axis(*as_numbers(axis.variable, axis.values)) for axis in header.frames]
    auxiliaries = [Auxiliary(*as_numbers(one.variable, one.values), one.over) for one in header.auxiliaries]
    coordinates = {axis.variable.name for axis in (*axes, *frames)} | {one.variable.name for one in auxiliaries}
    return replace(
        header,
        axes=[replace(axis, variable=_with_long_name(axis.variable)) for axis in axes],
        frames=[replace(axis, variable=_frame_coordinate(axis.variable)) for axis in frames],
        auxiliaries=[replace(one, variable=_frame_coordinate(one.variable)) for one in auxiliaries],
        variables=[_with_long_name(_with_valid_cell_methods(one, coordinates)) for one in header.variables],
    )


def _spatial_coordinate(variable: Variable, place: int, is_on_a_map: bool) -> Variable:
    meaning = variable.meaning
    if meaning.role is Role.TIME:
        return _frame_coordinate(variable)
    if meaning.is_geographic:
        name, standard_name = _GEOGRAPHIC[meaning.role, meaning.rotated]
        unit = "degrees" if meaning.rotated else variable.unit
        return _with_attributes(replace(variable, name=name, unit=unit), standard_name=standard_name)
    if is_on_a_map and place < 2:
        return _with_attributes(variable, standard_name=f"projection_{'xy'[place]}_coordinate")
    return variable


def _frame_coordinate(variable: Variable) -> Variable:
    """A coordinate of the frames, with its CF attributes.

    CF reserves the standard name "time" and the axis "T" for dates, so a time without a reference date loses them.
    """
    if variable.is_projection:
        return variable
    if variable.meaning.calendar:
        standard_name = variable.attribute("standard_name") or "time"
        return _with_long_name(
            _with_attributes(variable, standard_name=standard_name, calendar=variable.meaning.calendar)
        )
    reserved = {"standard_name": "time", "axis": "T"}
    attributes = {
        key: value for key, value in variable.attributes.items() if key not in reserved or reserved[key] != value
    }
    return _with_long_name(replace(variable, attributes=attributes))


def _with_valid_cell_methods(variable: Variable, coordinates: Collection[str]) -> Variable:
    """The variable without its `cell_methods`, if those name a coordinate that the output lacks."""
    methods = re.sub(r"\(.*?\)", "", variable.attribute("cell_methods"))
    if set(re.findall(r"(\S+):", methods)) <= {"area", *coordinates}:
        return variable
    return replace(variable, attributes={k: v for k, v in variable.attributes.items() if k != "cell_methods"})


def _with_long_name(variable: Variable) -> Variable:
    return _with_attributes(variable, long_name=variable.attribute("long_name") or variable.label or variable.name)


def _with_attributes(variable: Variable, **attributes: str) -> Variable:
    return replace(variable, attributes={**variable.attributes, **attributes})
