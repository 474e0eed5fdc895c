"""Converts a speed and a direction to components."""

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
_WIND = r"wind|\b(?:wd|wspd|dd|drct)"
# Instruments have a few codes, such as 990 for a variable wind and 999 for none.
_MOST_CODES = 3
_NINES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999])
# Angles without a unit are in degrees if any exceeds this, which is just over 2π.
_LARGEST_RADIANS = 6.3
# Angles that all stay below this could as well be a few degrees, so a warning is given.
_AMBIGUOUS_ANGLE = 1.5
# (convention, the names that imply it). The first match counts.
_CONVENTION_BY_NAME = (
    ("from", "from"),
    ("to", r"(?:\b|_)to(?:\b|_)|heading|course|bearing|current"),
    ("from", _WIND),
    ("math", "angle"),
)


def with_components(source: FieldData, options: ReadOptions) -> FieldData:
    """The source with a speed and a direction replaced by u and v. Any other source is returned unchanged."""
    if (place := _bearing_among(source, options)) is None:
        return source
    speed = source.components[1 - place]
    bearing = source.components[place]
    # The two components are the last columns, of a grid's frame and of scattered samples alike.
    column, speed_column = (-2, -1) if place == 0 else (-1, -2)
    convention = options.direction or _convention(speed, bearing)
    source.notes.append(
        Note(f"u and v from {speed.name} and {bearing.name}, which is {_MEANINGS[convention]}", Option("direction"))
    )
    angles = _first_with_samples(source)[..., column]
    angles = np.where(np.isin(abs(angles), _NINES), 0, _without_codes(angles, 360))
    unit = angle_unit(bearing, angles, source.notes)

    def noting_codes(variable: Variable, given: Array, values: Array) -> Array:
        """Returns `values`, after noting which of the `given` ones have become NaN."""
        if (codes := np.unique(given[np.isnan(values) & ~np.isnan(given)])).size:
            listed = ", ".join(f"{code:g}" for code in codes[:_MOST_CODES])
            note = Note(f"{variable.name} has the value {listed}, which is taken as a code for missing", doubtful=True)
            if note not in source.notes:
                source.notes.append(note)
        return values

    def load(frame: tuple[int, ...]) -> Array:
        values = source.load(frame).copy()
        angle, size = values[..., column], values[..., speed_column]
        size = noting_codes(speed, size, _speeds(size))
        angle = np.where(size == 0, np.nan, angle)
        angle = unit * noting_codes(bearing, angle, _without_codes(angle, 2 * np.pi / unit))
        angle = np.where(size == 0, 0, angle)  # a calm has no direction
        angle = {"from": -np.pi / 2 - angle, "to": np.pi / 2 - angle, "math": angle}[convention]
        values[..., -2:] = np.stack([size * np.cos(angle), size * np.sin(angle)], axis=-1)
        return values

    mapping = {key: value for key, value in speed.attributes.items() if key == "grid_mapping"}
    components = [Variable(name, speed.unit, attributes=mapping) for name in "uv"]
    if convention != "math" and (source.projection or is_rotated(source.axes[0].variable)):
        # A bearing is from true north, not the map's.
        named = [replace(one, attributes={**mapping, "standard_name": _quantity(speed, bearing)}) for one in components]
        components = conventions.east_and_north(named)
    return replace(source, components=components, load=load)


def _first_with_samples(source: FieldData) -> Array:
    frames = map(source.load, source.indices())
    found = next((frame for frame in frames if np.isfinite(frame[..., -1]).any()), None)
    return source.first_frame() if found is None else found


def _quantity(speed: Variable, bearing: Variable) -> str:
    """The speed's standard name, from the names if it has none."""
    names = f"{speed.name} {bearing.name}".lower()
    guessed = "wind_speed" if re.search(_WIND, names) else "sea_water_speed" if "current" in names else ""
    return speed.attribute("standard_name") or guessed


def _without_codes(angles: Array, turn: float) -> Array:
    """The angles with NaN for codes such as 999 or -9. `turn` is a full circle in their unit.

    Angles lie between 0 and a turn, or within half a turn of 0. If many values lie beyond, they are real angles.
    """
    # Rounding may carry an angle a little past a full turn.
    beyond = abs(angles) > 1.002 * turn
    negative = (angles < 0) & ~beyond
    if np.any(angles[~beyond] > 0.502 * turn) or np.any(angles[negative] < -0.502 * turn):
        beyond |= negative & (angles == np.rint(angles)) & (len(np.unique(angles[negative])) == 1)
    if len(np.unique(angles[beyond])) > _MOST_CODES:
        beyond &= np.isin(abs(angles), _NINES[2 * turn < _NINES])
    return np.where(beyond, np.nan, angles)


def _speeds(sizes: Array) -> Array:
    """The speeds with NaN for negative codes, and for values such as 999 that are far above the others."""
    nines = np.isin(sizes.round(2), _NINES)
    fastest = np.nanmax(sizes[~nines], initial=0)
    coded = nines & (sizes > 2 * fastest) & (fastest > 0)
    if len(np.unique(sizes[sizes < 0])) <= _MOST_CODES:  # otherwise the speed has a sign, as of a tide
        coded |= (sizes <= -1) & ((sizes == np.rint(sizes)) | np.isin(-sizes.round(2), _NINES))
    return np.where(coded, np.nan, sizes)


def _bearing_among(source: FieldData, options: ReadOptions) -> int | None:
    """Which of two components is a direction, by its name or by the option `direction`. None if neither is.

    If only the values suggest a speed and a direction, the data are refused as ambiguous.
    """
    if len(source.components) != 2:
        return None
    if len(named := [i for i, one in enumerate(source.components) if is_bearing(one)]) == 1:
        return named[0]
    if are_named(source.components, options) and not source.unnamed:
        return None
    if options.direction:
        return 1
    sizes, angles = _first_with_samples(source)[..., -2:].reshape(-1, 2).T
    values = np.nan_to_num(np.column_stack([sizes, np.where(np.isin(angles, _NINES[_NINES > 360]), 0, angles)]))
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
    """The angles' unit in radians. Angles without a unit are in radians if all stay within one turn."""
    if is_angle(variable.unit):
        return np.pi / 180 if is_degrees(variable.unit) else 1.0
    largest = np.nanmax(abs(values), initial=0)
    in_degrees = largest > _LARGEST_RADIANS
    text = f"{variable.name} has no unit, and is taken in {'degrees' if in_degrees else 'radians'}"
    notes.append(Note(text, doubtful=bool(0 < largest < _AMBIGUOUS_ANGLE)))
    return np.pi / 180 if in_degrees else 1.0


def _convention(speed: Variable, bearing: Variable) -> str:
    words = f"{bearing.attribute('standard_name')} {bearing.name} {speed.name}".lower()
    for convention, pattern in _CONVENTION_BY_NAME:
        if re.search(pattern, words):
            return convention
    raise DataError(
        f"{bearing.name} may be where the flow comes from, where it goes, or an angle from x",
        Option("direction", phrase="say which with {} from, to or math"),
    )


def as_vectors(source: FieldData) -> FieldData:
    """The source with a radar's readings as vectors along its beams, since jobs and plots expect vectors."""
    readings, dimension = source.readings, len(source.axes)
    if readings is None or len(source.components) > 1:
        return source

    def load(frame: tuple[int, ...]) -> Array:
        points, values, directions = np.split(readings(frame), [dimension, dimension + 1], axis=1)
        return np.hstack([points, values * directions])

    return replace(
        source, components=[Variable(name, source.components[0].unit) for name in "uvw"[:dimension]], load=load
    )
