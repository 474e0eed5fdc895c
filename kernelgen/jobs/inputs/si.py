"""Lengths, times and values in SI units."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Auxiliary, Axis, FieldData, Role, Variable
from kernelgen.io.times import in_seconds
from kernelgen.io.units import conversion_factor, is_angle, is_celsius, si_unit

Coordinate = TypeVar("Coordinate", Axis, Auxiliary)
Loader = Callable[[tuple[int, ...]], Array]
# CF gives these lengths of a grid mapping in the unit of its axes.
_FALSE_ORIGIN = ("false_easting", "false_northing")


def in_si(source: FieldData, may_be_pure_numbers: bool) -> FieldData:
    """The data in SI units. Angles, levels, an axis of dates and °C stay as they are.

    An axis without a unit is refused. So is a component without one, unless the components `may_be_pure_numbers`.
    """
    given = [*(axis.variable for axis in source.axes), *source.components]
    kept = [_is_angle_or_date(axis.variable) for axis in source.axes]
    kept += [(may_be_pure_numbers and not one.unit) or is_celsius(one.unit) for one in source.components]
    converted = [one if keep else replace(one, unit=si_unit(one)) for one, keep in zip(given, kept, strict=True)]
    factors = np.array([conversion_factor(old, new.unit) for old, new in zip(given, converted, strict=True)])
    dimension = len(source.axes)
    of_axes, of_values = factors[:dimension], factors[dimension:]
    if source.readings and ((np.ptp(of_axes) and not any(kept[:dimension])) or np.ptp(of_values)):
        raise DataError("readings along directions cannot be converted from mixed units", "convert them to one first")
    of_readings = np.r_[of_axes, of_values[0], np.ones(dimension)]
    changes = [
        f"{old} to {new.unit}" for old, new, factor in zip(given, converted, factors, strict=True) if factor != 1
    ]
    source.notes.append(Note(f"converted to SI: {', '.join(changes) or 'no length or value had to be'}"))
    axes = [Axis(one, axis.values * factor) for one, axis, factor in zip(converted, source.axes, of_axes, strict=False)]
    noise = source.noise
    return replace(
        source,
        axes=axes,
        components=converted[dimension:],
        frames=list(map(_with_seconds, source.frames)),
        auxiliaries=[_with_metres(_with_seconds(one), of_axes[0]) for one in source.auxiliaries],
        load=_scaled(source.load, factors if source.scattered else of_values),
        readings=source.readings and _scaled(source.readings, of_readings),
        noise=noise and _scaled(noise, of_values),
    )


def _is_angle_or_date(axis: Variable) -> bool:
    return axis.meaning.is_geographic or is_angle(axis.unit) or bool(axis.meaning.calendar)


def _scaled(load: Loader, factors: Array) -> Loader:
    def scaled(frame: tuple[int, ...]) -> Array:
        values = load(frame)
        return np.asarray(values * factors[: values.shape[-1]])

    return scaled


def _with_seconds(coordinate: Coordinate) -> Coordinate:
    if coordinate.variable.meaning.role is not Role.TIME or not coordinate.variable.unit:
        return coordinate
    variable, values = in_seconds(coordinate.variable, coordinate.values)
    return replace(coordinate, variable=variable, values=values)


def _with_metres(auxiliary: Auxiliary, factor: float) -> Auxiliary:
    """A grid mapping with its false origin converted to metres. Any other auxiliary is returned as it is."""
    mapping: Variable = auxiliary.variable
    if mapping.meaning.role is not Role.GRID_MAPPING:
        return auxiliary
    origin = {key: mapping.attributes[key] * factor for key in _FALSE_ORIGIN if key in mapping.attributes}
    return replace(auxiliary, variable=replace(mapping, attributes={**mapping.attributes, **origin}))
