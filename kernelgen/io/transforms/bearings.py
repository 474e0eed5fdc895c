"""A speed with its direction, as two components."""

import re
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Source, Variable
from kernelgen.io.names import is_bearing, is_speed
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


def with_components(source: Source, convention: str | None) -> Source:
    """Unchanged if it has them already."""
    bearings = [i for i, one in enumerate(source.components) if is_bearing(one)]
    if len(source.components) != 2 or len(bearings) != 1 or not is_speed(speed := source.components[1 - bearings[0]]):
        return source
    bearing, column = source.components[bearings[0]], bearings[0] - 2
    convention = convention or _convention(speed, bearing)
    source.notes.append(
        Note(f"u and v from {speed.name} and {bearing.name}, which is {_MEANINGS[convention]}", Option("direction"))
    )
    unit = angle_unit(bearing, source.first_frame()[..., column], source.notes)

    def load(frame: tuple[int, ...]) -> Array:
        values = source.load(frame).copy()
        angle, size = values[..., column] * unit, values[..., -3 - column]
        angle = np.where(size == 0, 0, angle)  # a calm has no direction
        angle = {"from": -np.pi / 2 - angle, "to": np.pi / 2 - angle, "math": angle}[convention]
        values[..., -2:] = np.stack([size * np.cos(angle), size * np.sin(angle)], axis=-1)
        return values

    return replace(source, components=[Variable(name, speed.unit) for name in "uv"], load=load)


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
