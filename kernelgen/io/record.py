"""The last step of reading: what each axis and variable means is decided from its name, unit and attributes."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.io import conventions, names
from kernelgen.io.model import Auxiliary, Axis, FieldData, Meaning, Role, Variable
from kernelgen.io.times import calendar_of, is_time_coordinate
from kernelgen.io.units import is_time


def described(source: FieldData) -> FieldData:
    """The source with a `Meaning` on every variable. Meanings that were decided earlier are kept."""
    return replace(
        source,
        axes=described_axes(source.axes),
        components=[_decided(one, _component_meaning) for one in source.components],
        frames=[replace(axis, variable=_described_frame_variable(axis)) for axis in source.frames],
        auxiliaries=[replace(one, variable=_described_frame_variable(one)) for one in source.auxiliaries],
    )


def described_axes(axes: Sequence[Axis]) -> list[Axis]:
    return [replace(axis, variable=_decided(axis.variable, _axis_meaning)) for axis in axes]


def _decided(variable: Variable, decide: Callable[[Variable], Meaning]) -> Variable:
    return replace(variable, meaning=decide(variable)) if variable.meaning.role is Role.UNDECIDED else variable


def _described_frame_variable(coordinate: Axis | Auxiliary) -> Variable:
    return _decided(coordinate.variable, lambda variable: _frame_meaning(variable, coordinate.values))


def _axis_meaning(variable: Variable) -> Meaning:
    if (geographic := names.geographic_axis(variable)) is not None:
        role = (Role.LONGITUDE, Role.LATITUDE)[geographic]
    elif is_time(variable.unit):
        role = Role.TIME
    elif names.is_curvilinear(variable):
        role = Role.CURVILINEAR
    else:
        role = Role.CARTESIAN
    return Meaning(
        role,
        rotated=names.is_rotated(variable),
        projected=variable.attribute("standard_name").startswith("projection_"),
        sign=conventions.upward_sign(variable) or 0,
        calendar=calendar_of(variable, np.zeros(0)),
    )


def _component_meaning(variable: Variable) -> Meaning:
    if names.is_bearing(variable):
        role = Role.BEARING
    elif names.is_speed(variable):
        role = Role.SPEED
    else:
        role = Role.COMPONENT
    direction = conventions.direction_of(variable)
    sign = direction.sign if direction and direction.axis < 2 else conventions.upward_sign(variable)
    return Meaning(
        role,
        projected=bool(variable.attribute("grid_mapping")),
        sign=sign or 0,
        earth_relative=conventions.is_grid_relative(variable) is False,
    )


def _frame_meaning(variable: Variable, values: Array) -> Meaning:
    if variable.is_projection:
        return Meaning(Role.GRID_MAPPING)
    calendar = calendar_of(variable, values)
    if calendar or values.dtype.kind == "m":
        return Meaning(Role.TIME, calendar=calendar)
    if names.is_frame_number(variable) or _only_counts(variable, values):
        return Meaning(Role.FRAME_NUMBER)
    if is_time_coordinate(variable):  # text that is no date only labels the frames
        return Meaning(Role.TIME if values.dtype.kind in "fiu" else Role.FRAME_NUMBER)
    return Meaning(Role.LEVEL)


def _only_counts(variable: Variable, values: Array) -> bool:
    """Whether the values are just 0, 1, 2, … without a unit, as for a dimension that has no coordinates."""
    plain = not variable.unit and values.dtype.kind in "iu" and values.ndim == 1
    return plain and np.array_equal(values, np.arange(len(values)))
