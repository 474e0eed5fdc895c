"""Converts points from another file, such as those at which results are wanted, to the data's coordinates."""

import warnings
from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, ReadingWarning
from kernelgen.io.model import Axis, Variable
from kernelgen.io.record import described_axes
from kernelgen.io.times import on_clock
from kernelgen.io.units import conversion_factor, is_angle, is_degrees


def in_coordinates_of(axes: Sequence[Axis], columns: Sequence[Axis]) -> Array:
    """The columns as (n, d) points in the units of the axes. A column without a unit is taken to have its axis's."""
    if len(axes) != len(columns):
        raise DataError(f"the points have {len(columns)} coordinates, and the data {len(axes)}", "use another spec")
    pairs = zip(described_axes(columns), axes, strict=True)
    return np.stack([_converted(column, axis.variable) for column, axis in pairs], axis=-1)


def _converted(column: Axis, axis: Variable) -> Array:
    if column.variable.meaning.calendar or axis.meaning.calendar:
        return on_clock(axis, column.variable, column.values)
    return column.values * _factor(column.variable, axis)


def _factor(column: Variable, axis: Variable) -> float:
    given, wanted = column.meaning, axis.meaning
    if given.is_geographic and (given.role, given.rotated) != (wanted.role, wanted.rotated):
        raise DataError(f"the points have {column}, where the data have {axis}", "give them in the data's coordinates")
    if wanted.is_geographic:
        if column.unit and not (given.is_geographic or is_angle(column.unit)):
            raise DataError(f"the points have {column}, where the data have a {wanted.role}", "give it in degrees")
        return float(np.degrees(1.0)) if is_angle(column.unit) and not is_degrees(column.unit) else 1.0
    if column.unit and not axis.unit:
        cause = f"the points have {column}, and the data's {axis.name} has no unit, so it is taken to have the same"
        warnings.warn(ReadingWarning(cause, "state the data's unit"), stacklevel=1)
    return conversion_factor(column, axis.unit)
