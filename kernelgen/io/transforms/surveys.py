"""Samples on a surface over their sources, and readings along one fixed direction."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import DataError
from kernelgen.io.model import Axis, FieldData, Variable
from kernelgen.io.names import axis_of


def as_survey(source: FieldData, dimension: int) -> FieldData:
    """The source as a list of samples. A grid without heights is placed at height 0."""
    lacks_height = len(source.axes) == dimension - 1
    lacks_height = lacks_height and all(axis_of(one.variable) != dimension - 1 for one in source.axes)
    if len(source.axes) != dimension and not lacks_height:
        return source
    rows, count = listed(source), len(source.axes)
    if not lacks_height:
        return rows
    source.notes.append(Note("the samples have no heights, and are taken to lie at 0", Option("columns")))
    unit = source.axes[0].variable.unit
    level = Axis(Variable("xyz"[count], "m" if unit.startswith("deg") else unit), np.zeros(len(rows.axes[0].values)))
    return replace(rows, axes=[*rows.axes, level], load=lambda frame: np.insert(rows.load(frame), count, 0, axis=1))


def on_a_mirror(source: FieldData, coordinates: Sequence[str], mirrored: Collection[str]) -> FieldData:
    """The source as a list of samples. A map that lacks a mirror's coordinate is placed on the mirror's plane."""
    lacking = set(range(len(coordinates))) - {axis_of(one.variable) for one in source.axes}
    if len(source.axes) == len(coordinates):
        return listed(source)
    if len(lacking) != 1 or coordinates[place := min(lacking)] not in mirrored:
        return source
    rows = listed(source)
    source.notes.append(Note(f"the samples have no {coordinates[place]}, and are taken to lie on the mirror's plane"))
    level = Axis(Variable(coordinates[place], source.axes[0].variable.unit), np.zeros(len(rows.axes[0].values)))
    axes = [*rows.axes[:place], level, *rows.axes[place:]]
    noise = source.noise and (lambda frame: source.noise(frame).reshape(len(level.values), -1))  # type: ignore[misc]
    return replace(rows, axes=axes, load=lambda frame: np.insert(rows.load(frame), place, 0, axis=1), noise=noise)


def read_along(source: FieldData, given: Sequence[float]) -> FieldData:
    """The source's one component as the projection of a vector on the `given` direction.

    In 3D, two numbers are an inclination and a declination in degrees.
    """
    dimension = len(source.axes)
    direction = np.array(given, float)
    if (dimension, len(direction)) == (3, 2):
        dip, bearing = np.radians(direction)
        direction = np.array([np.cos(dip) * np.sin(bearing), np.cos(dip) * np.cos(bearing), -np.sin(dip)])
    if len(direction) != dimension or not 0 < np.linalg.norm(direction) < np.inf:
        raise DataError(f"the direction is {list(given)}", f"give {dimension} components, or two angles in degrees")
    if len(source.components) != 1:
        names = ", ".join(one.name for one in source.components)
        raise DataError(f"the readings along one direction may be any of {names}", Option("columns"))
    rows = listed(source)
    (reading,) = source.components
    unit = direction / np.linalg.norm(direction)
    source.notes.append(Note(f"{reading.name} is the part along ({', '.join(f'{x:.3f}' for x in unit)})"))

    def load(frame: tuple[int, ...]) -> Array:
        samples = rows.load(frame)
        return np.hstack([samples[:, :-1], samples[:, -1:] * unit])

    def readings(frame: tuple[int, ...]) -> Array:
        samples = rows.load(frame)
        return np.hstack([samples, np.tile(unit, (len(samples), 1))])

    components = [Variable(f"{reading.name}_{letter}", reading.unit) for letter in "xyz"[:dimension]]
    return replace(rows, components=components, load=load, readings=readings)


def listed(source: FieldData) -> FieldData:
    """A grid's nodes as scattered samples."""
    if source.scattered:
        return source
    nodes = mesh([axis.values for axis in source.axes]).reshape(-1, len(source.axes))
    labels = source.labels
    return replace(
        source,
        axes=[replace(axis, values=line) for axis, line in zip(source.axes, nodes.T, strict=True)],
        load=lambda frame: np.hstack([nodes, source.load(frame).reshape(len(nodes), -1)]),
        labels=labels and (lambda frame: labels(frame).reshape(len(nodes), -1)),
        scattered=True,
    )
