"""A speed with its direction, as components."""

import re
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import conventions
from kernelgen.io.meaning.components import are_named
from kernelgen.io.model import FieldData, ReadOptions, Variable
from kernelgen.io.names import is_bearing, is_rotated
from kernelgen.io.units import is_angle, is_degrees

_MEANINGS = {
    "from": "where it comes from, clockwise from north (y)",
    "to": "where it goes, clockwise from north (y)",
    "math": "where it goes, anticlockwise from x",
}
_TELLING = (
    ("from", "from"),
    ("to", r"(?:\b|_)to(?:\b|_)|heading|course|bearing|current"),
    ("from", r"wind|\b(?:wd|wspd|dd|drct)"),
    ("math", "angle"),
)


def with_components(source: FieldData, options: ReadOptions) -> FieldData:
    """Unchanged if it has them already."""
    if (place := _bearing_among(source, options)) is None:
        return source
    speed = source.components[1 - place]
    bearing = source.components[place]
    column = place - 2
    convention = options.direction or _convention(speed, bearing)
    source.notes.append(
        Note(f"u and v from {speed.name} and {bearing.name}, which is {_MEANINGS[convention]}", Option("direction"))
    )
    unit = angle_unit(bearing, source.first_frame()[..., column], source.notes)

    def load(frame: tuple[int, ...]) -> Array:
        values = source.load(frame).copy()
        angle = values[..., column] * unit
        size = values[..., -3 - column]
        angle = np.where(size == 0, 0, angle)  # a calm has no direction
        angle = {"from": -np.pi / 2 - angle, "to": np.pi / 2 - angle, "math": angle}[convention]
        values[..., -2:] = np.stack([size * np.cos(angle), size * np.sin(angle)], axis=-1)
        return values

    mapping = {key: value for key, value in speed.attributes.items() if key == "grid_mapping"}
    components = [Variable(name, speed.unit, attributes=mapping) for name in "uv"]
    if convention != "math" and (source.projection or is_rotated(source.axes[0].variable)):
        components = conventions.east_and_north(components)  # a bearing is from true north, not the map's
    return replace(source, components=components, load=load)


def _bearing_among(source: FieldData, options: ReadOptions) -> int | None:
    """Which of two components is a direction, by name, by the user's word, or refused if only its values say so."""
    if len(source.components) != 2:
        return None
    if len(named := [i for i, one in enumerate(source.components) if is_bearing(one)]) == 1:
        return named[0]
    if are_named(source.components, options) and not source.unnamed:
        return None
    if options.direction:
        return 1
    values = np.nan_to_num(source.first_frame()[..., -2:].reshape(-1, 2))
    fastest, widest = values.max(axis=0)
    first, second = source.components
    if not options.columns and values.min() >= 0 and max(90, 3 * fastest) < widest <= 360 and fastest > 0:
        raise DataError(
            f"{first.name} and {second.name} may be components, or by their values a speed and a direction in degrees",
            Option("direction", phrase="say what the direction means with {}"),
            Option("columns", phrase="name them as components with {}"),
        )
    return None


def angle_unit(variable: Variable, values: Array, notes: list[Note]) -> float:
    """In radians. Without a unit, angles that stay within one turn of radians are those."""
    if is_angle(variable.unit):
        return np.pi / 180 if is_degrees(variable.unit) else 1.0
    largest = np.nanmax(abs(values), initial=0)
    notes.append(
        Note(
            f"{variable.name} has no unit, and is taken in {'degrees' if largest > 6.3 else 'radians'}",
            doubtful=bool(0 < largest < 1.5),
        )
    )
    return np.pi / 180 if largest > 6.3 else 1.0


def _convention(speed: Variable, bearing: Variable) -> str:
    words = f"{bearing.attribute('standard_name')} {bearing.name} {speed.name}".lower()
    for convention, pattern in _TELLING:
        if re.search(pattern, words):
            return convention
    raise DataError(
        f"{bearing.name} may be where the flow comes from, where it goes, or an angle from x",
        Option("direction", phrase="say which with {} from, to or math"),
    )


def as_vectors(source: FieldData) -> FieldData:
    """A radar's readings as vectors along its beams, which is how a job and its picture take samples."""
    readings, dimension = source.readings, len(source.axes)
    if readings is None or len(source.components) > 1:
        return source

    def load(frame: tuple[int, ...]) -> Array:
        points, values, directions = np.split(readings(frame), [dimension, dimension + 1], axis=1)
        return np.hstack([points, values * directions])

    return replace(
        source, components=[Variable(name, source.components[0].unit) for name in "uvw"[:dimension]], load=load
    )
