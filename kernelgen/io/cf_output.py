"""An output as the CF conventions want it described. Nothing is claimed of it that the data did not say."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import kernelgen
from kernelgen.io.model import Auxiliary, Axis, Header, Role, Variable
from kernelgen.io.times import as_numbers

#: From 1.9 on, CF has the unsigned and 64-bit integers that marks and frame numbers are.
CONVENTIONS = "CF-1.11"
# (role, whether the pole is rotated) -> (name, standard name).
_GEOGRAPHIC = {
    (Role.LONGITUDE, False): ("longitude", "longitude"),
    (Role.LATITUDE, False): ("latitude", "latitude"),
    (Role.LONGITUDE, True): ("rlon", "grid_longitude"),
    (Role.LATITUDE, True): ("rlat", "grid_latitude"),
}


def parameter_attributes(parameters: Mapping[str, tuple[float, float]]) -> dict[str, float]:
    """NAME and NAME_std of each that was estimated."""
    return {name + suffix: pair[n] for name, pair in parameters.items() for n, suffix in enumerate(("", "_std"))}


def parameter_lists(parameters: Mapping[str, tuple[float, float]]) -> dict[str, list[float | None]]:
    """For JSON, which has null for a standard error that is not finite."""
    return {name: [float(one) if math.isfinite(one) else None for one in pair] for name, pair in parameters.items()}


def file_attributes(header: Header) -> dict[str, Any]:
    """The history has no date, so that the same input gives the same file."""
    components = ", ".join(one.name for one in header.variables[: header.component_count])
    attributes = {
        **parameter_attributes(header.parameters),
        "Conventions": CONVENTIONS,
        "title": f"The constrained field {components}",
        "history": f"written by kernelgen {kernelgen.__version__}",
    }
    return attributes | ({"comment": "\n".join(header.notes)} if header.notes else {})


def by_the_conventions(header: Header) -> Header:
    """With numbers for all coordinates, and CF's attributes for what each variable is."""
    is_on_a_map = any(one.variable.is_projection for one in header.auxiliaries)
    axes = [
        Axis(*as_numbers(_of_space(axis.variable, place, is_on_a_map), axis.values))
        for place, axis in enumerate(header.axes)
    ]
    frames = [Axis(*as_numbers(axis.variable, axis.values)) for axis in header.frames]
    auxiliaries = [Auxiliary(*as_numbers(one.variable, one.values), one.over) for one in header.auxiliaries]
    coordinates = {axis.variable.name for axis in (*axes, *frames)} | {one.variable.name for one in auxiliaries}
    return replace(
        header,
        axes=[replace(axis, variable=_named(axis.variable)) for axis in axes],
        frames=[replace(axis, variable=_of_frames(axis.variable)) for axis in frames],
        auxiliaries=[replace(one, variable=_of_frames(one.variable)) for one in auxiliaries],
        variables=[_named(_with_true_methods(one, coordinates)) for one in header.variables],
    )


def _of_space(variable: Variable, place: int, is_on_a_map: bool) -> Variable:
    meaning = variable.meaning
    if meaning.role is Role.TIME:
        return _of_frames(variable)
    if meaning.is_geographic:
        name, standard_name = _GEOGRAPHIC[meaning.role, meaning.rotated]
        unit = "degrees" if meaning.rotated else variable.unit
        return _with(replace(variable, name=name, unit=unit), standard_name=standard_name)
    if is_on_a_map and place < 2:
        return _with(variable, standard_name=f"projection_{'xy'[place]}_coordinate")
    return variable


def _of_frames(variable: Variable) -> Variable:
    """To CF a time is a date. One that counts from no date is an ordinary coordinate, and none is made up for it."""
    if variable.is_projection:
        return variable
    if variable.meaning.calendar:
        standard_name = variable.attribute("standard_name") or "time"
        return _named(_with(variable, standard_name=standard_name, calendar=variable.meaning.calendar))
    claims = {"standard_name": "time", "axis": "T"}
    attributes = {key: value for key, value in variable.attributes.items() if key not in claims or claims[key] != value}
    return _named(replace(variable, attributes=attributes))


def _with_true_methods(variable: Variable, coordinates: Collection[str]) -> Variable:
    """`cell_methods` may speak only of coordinates that are there."""
    methods = re.sub(r"\(.*?\)", "", variable.attribute("cell_methods"))
    if set(re.findall(r"(\S+):", methods)) <= {"area", *coordinates}:
        return variable
    return replace(variable, attributes={k: v for k, v in variable.attributes.items() if k != "cell_methods"})


def _named(variable: Variable) -> Variable:
    return _with(variable, long_name=variable.attribute("long_name") or variable.label or variable.name)


def _with(variable: Variable, **attributes: str) -> Variable:
    return replace(variable, attributes={**variable.attributes, **attributes})
