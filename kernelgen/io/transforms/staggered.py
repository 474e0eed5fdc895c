"""Staggered grids, as of ROMS, WRF and NEMO. Each component is a reading along the grid, at places of its own."""

import functools
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import JITTER
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import conventions, names
from kernelgen.io.contents import Arrays, Stored, projections
from kernelgen.io.meaning.axes import coordinate_axis
from kernelgen.io.meaning.components import are_named, choose_components
from kernelgen.io.meaning.flags import has_flag_name
from kernelgen.io.meaning.gridding import contiguous, grid_angles
from kernelgen.io.meaning.resolver import coordinate_rank, is_framing
from kernelgen.io.meaning.validity import Validity, whole_grid_neighbours
from kernelgen.io.model import Axis, FieldData, ReadOptions, Variable
from kernelgen.io.units import is_degrees
from kernelgen.limits import require_memory


@dataclass(frozen=True, eq=False)
class _Placed:
    """An array, with the file that holds it."""

    array: Stored
    contents: Arrays
    #: For x, y and perhaps z.
    coordinates: list[Stored]
    #: Its dimensions in space, in the file's order.
    space: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(dict(self.array.grid)[name] for name in self.space)

    @property
    def frames(self) -> list[tuple[str, int]]:
        pairs = zip(self.array.dimensions or (), self.array.shape, strict=True)
        return [(name, length) for name, length in pairs if name not in self.space and length > 1]

    @functools.cached_property
    def points(self) -> Array:
        """(*shape, d)."""
        require_memory(200 * math.prod(self.shape), f"a frame of shape {self.shape}", "crop it")
        return np.stack([self.read(one, ()) for one in self.coordinates], axis=-1)

    def read(self, array: Stored, frame: Sequence[int]) -> Array:
        """This or another array of its file, on its nodes."""
        indices = dict(zip((name for name, _ in self.frames), frame, strict=False))
        dimensions = array.dimensions or ()
        values = array.read([slice(None) if name in self.space else indices.get(name, 0) for name in dimensions])
        kept = [name for name in dimensions if name in self.space]
        values = values.transpose([kept.index(name) for name in self.space if name in kept]).astype(float)
        lengths = [n if name in kept else 1 for name, n in zip(self.space, self.shape, strict=True)]
        return np.broadcast_to(values.reshape(lengths), self.shape)

    def beside(self) -> list[Stored]:
        """The other arrays on its nodes."""
        dimensions = set(self.array.dimensions or ())
        return [one for one in self.contents.arrays if set(self.space[-2:]) <= set(one.dimensions or ()) <= dimensions]


def as_source(files: Sequence[Arrays]) -> FieldData | None:
    """None unless the components lie at different places. The source's own samples are means at the cells' centres."""
    options = files[0].options
    components = _components(files, options)
    if not components or all(_at_the_same_places(components[0], other) for other in components[1:]):
        return None
    first = components[0]
    if not all(_are_interleaved(first, other) for other in components[1:]):
        return None
    if len({(tuple(n for _, n in one.frames), len(one.coordinates)) for one in components}) > 1:
        raise DataError("the staggered components differ in their times or levels", Option("columns"))
    centres = _centres(components)
    notes = [note for one in files for note in one.notes]
    variables = [one.variable for one in centres.coordinates]
    places = [one.points.reshape(-1, len(variables)) for one in (centres, *components)]
    _unwrap_together(places, variables[0])
    turned = (
        names.geographic_axis(variables[0]) == 0 and conventions.is_grid_relative(first.array.variable) is not False
    )
    frames_of_axes = [
        _directions(one, nodes, centres, places[0]) if turned else np.tile(np.eye(len(variables)), (len(nodes), 1, 1))
        for one, nodes in zip((centres, *components), places, strict=True)
    ]
    nearest = [KDTree(nodes).query(places[0], 2)[1] for nodes in places[1:]]
    marks = [Validity(options) for _ in components]

    def values(frame: tuple[int, ...]) -> list[Array]:
        return [_valid(one, frame, validity, notes) for one, validity in zip(components, marks, strict=True)]

    def readings(frame: tuple[int, ...]) -> Array:
        blocks = zip(places[1:], values(frame), frames_of_axes[1:], strict=True)
        return np.vstack([np.c_[where, readings, axes[:, axis]] for axis, (where, readings, axes) in enumerate(blocks)])

    def at_centres(frame: tuple[int, ...]) -> Array:
        pairs = np.ma.masked_invalid([readings[near] for readings, near in zip(values(frame), nearest, strict=True)])
        return np.asarray(np.einsum("an,nac->nc", pairs.mean(axis=-1).filled(np.nan), frames_of_axes[0]))

    described = [one.array.variable for one in components]
    described[:2] = conventions.east_and_north(described[:2]) if turned else described[:2]
    listed_names = ", ".join(one.name for one in described)
    cells = " × ".join(map(str, centres.shape[::-1]))
    text = f"{listed_names} are staggered round {cells} cells: each is fitted at its own places"
    notes.append(Note(text + ", and turned from the grid to east and north" * turned))
    known = {one.variable.name: one for one in first.contents.arrays if one.dimensions == (one.variable.name,)}
    frames = [
        Axis(known[name].variable, np.asarray(known[name].data))
        if name in known
        else Axis(Variable(name), np.arange(n))
        for name, n in first.frames
    ]
    axes = [Axis(variable, line) for variable, line in zip(variables, places[0].T, strict=True)]
    listed = FieldData(
        axes,
        described,
        frames,
        lambda frame: np.hstack([places[0], at_centres(frame)]),
        notes,
        projections(described, first.contents.arrays),
        scattered=True,
        readings=readings,
        thinning=math.prod(len(axis.values) for axis in frames),
    )
    return _on_its_grid(listed, centres.shape)


def _components(files: Sequence[Arrays], options: ReadOptions) -> list[_Placed]:
    """One for each axis, or none."""
    arrays = [
        placed
        for contents in files
        for array in contents.arrays
        if array.is_numeric and len(array.dimensions or ()) > 1 and not has_flag_name(array.variable.name)
        if coordinate_axis(array, options) is None and (placed := _placed(array, contents))
    ]
    if options.columns:
        chosen = [one for word in options.columns for one in arrays if one.array.variable.name == word]
    else:
        chosen = []
        variables = [one.array.variable for one in arrays]
        axes = range(len(options.expected_coordinates) or min((len(one.coordinates) for one in arrays), default=2))
        with suppress(DataError):  # the usual reader says what is unclear
            chosen = [arrays[index] for index in choose_components(variables, axes, options)]
        if not are_named([one.array.variable for one in chosen], options):
            return []
    dimension = len(chosen[0].coordinates) if chosen else 0
    return chosen[:dimension] if dimension <= len(chosen) <= 3 else []


def _placed(array: Stored, contents: Arrays) -> _Placed | None:
    """With the coordinates that it names, or else the likeliest that run over its dimensions."""
    options = contents.options
    dimensions = array.dimensions or ()
    declared = array.variable.attribute("coordinates").split()
    known = {one.variable.name: one for one in contents.arrays}
    fitting = [
        one for one in contents.arrays if one.dimensions and set(one.dimensions) <= set(dimensions) and one is not array
    ]
    coordinates = []
    for axis in range(len(options.expected_coordinates) or 3):
        if rivals := [one for one in fitting if _axis_of(one, options) == axis and one.data.size > 1]:
            ranks = [(coordinate_rank(one.variable, True), one.variable.name not in declared) for one in rivals]
            coordinates.append(rivals[ranks.index(min(ranks))])
        elif axis < 2:
            return None
    times = {name for name in dimensions if is_framing(known[name].variable if name in known else Variable(name))}
    spanned = {name for one in coordinates for name in one.dimensions or () if name not in times or len(one.shape) == 1}
    space = tuple(name for name in dimensions if name in spanned)
    return _Placed(array, contents, coordinates, space) if len(space) == len(coordinates) else None


def _axis_of(array: Stored, options: ReadOptions) -> int | None:
    """The faces' coordinates are called x_u, xf, y_stag and the like."""
    variable = array.variable
    if array.dimensions == (variable.name,) and (
        match := re.fullmatch(r"([xyz])_?(?:[uvwfhqtg]|stag|faces?)", variable.name.lower())
    ):
        return "xyz".index(match[1])
    return coordinate_axis(array, options)


def _at_the_same_places(first: _Placed, second: _Placed) -> bool:
    if first.coordinates == second.coordinates:
        return True
    extents = np.ma.masked_invalid(first.points.reshape(-1, len(first.space))).ptp(axis=0)
    slack = JITTER * np.asarray(extents) / max(first.shape)
    return first.shape == second.shape and np.allclose(first.points, second.points, 0, slack, equal_nan=True)


def _are_interleaved(first: _Placed, second: _Placed) -> bool:
    if len(first.shape) != len(second.shape):
        return False
    corners = [one.points[np.ix_(*[[0, -1]] * len(one.shape))] for one in (first, second)]
    cell = max(np.nanmax(abs(np.diff(first.points, axis=axis)), initial=0) for axis in range(len(first.shape)))
    offsets = abs(corners[0] - corners[1])
    return not (np.minimum(offsets, abs(offsets - 360)) > 2 * cell).any()


def _centres(components: Sequence[_Placed]) -> _Placed:
    """Along each axis, a component that points across it lies at the centres. Without such coordinates, the first's."""
    first, last = components[0], components[-1]
    wanted = (*first.shape[:-1], last.shape[-1])
    for array in first.contents.arrays:
        placed = _placed(array, first.contents) if array.is_numeric and array.shape[-len(wanted) :] == wanted else None
        if placed and placed.shape == wanted and not any(_at_the_same_places(placed, one) for one in components):
            return placed
    lines = [last.coordinates[0], *first.coordinates[1:]]
    space = tuple(name for one in reversed(lines) for name in one.dimensions or ())
    if len(set(space)) == len(space) == len(lines):
        nodes = np.broadcast_to(0.0, [one.data.size for one in reversed(lines)])
        return _Placed(Stored(Variable("centres"), nodes, space), first.contents, lines, space)
    return first


def _unwrap_together(places: Sequence[Array], variable: Variable) -> None:
    longitudes = contiguous(np.concatenate([nodes[:, 0] for nodes in places]), variable)
    for part_places, unwrapped in zip(
        places, np.split(longitudes, np.cumsum([len(nodes) for nodes in places])), strict=False
    ):
        part_places[:, 0] = unwrapped


def _directions(placed: _Placed, points: Array, centres: _Placed, centre_points: Array) -> Array:
    """(n, the grid's axes, east, north and up). ROMS gives the angle of its x axis, and else the grid shows it."""
    if given := [one for one in centres.beside() if one.variable.name == "angle"]:
        angles = centres.read(given[0], ()).ravel() * (np.pi / 180 if is_degrees(given[0].variable.unit) else 1)
        turns = np.exp(1j * angles)[KDTree(centre_points).query(points, 2)[1]].sum(axis=1)
    elif len(placed.coordinates[0].shape) == 1:
        turns = np.ones(len(points), complex)
    else:
        turns = np.exp(1j * grid_angles(placed.points[..., 0], placed.points[..., 1])).ravel()
    axes = np.tile(np.eye(points.shape[1]), (len(points), 1, 1))
    turns = turns / abs(turns)
    axes[:, :2, :2] = np.transpose([[turns.real, -turns.imag], [turns.imag, turns.real]])
    return axes


def _valid(placed: _Placed, frame: tuple[int, ...], marks: Validity, notes: list[Note]) -> Array:
    flags = {
        one.variable: placed.read(one, frame).ravel() for one in placed.beside() if has_flag_name(one.variable.name)
    }
    said: list[Note] = []
    values = placed.read(placed.array, frame).reshape(-1, 1)
    values = marks.blank(values, flags, lambda: whole_grid_neighbours(placed.shape), said)
    notes.extend(note for note in said if not any(frame) and note not in notes)
    return values[:, 0]


def _on_its_grid(listed: FieldData, shape: tuple[int, ...]) -> FieldData:
    """If the centres lie on lines along the axes."""
    nodes = [axis.values.reshape(shape).T for axis in listed.axes]
    lines = [
        np.moveaxis(coordinate, axis, 0).reshape(coordinate.shape[axis], -1) for axis, coordinate in enumerate(nodes)
    ]
    if any(np.ptp(line, axis=1).max() > JITTER * np.ptp(line) / len(line) for line in lines):
        return listed
    orders = [np.argsort(line[:, 0]) for line in lines]

    def load(frame: tuple[int, ...]) -> Array:
        values = listed.load(frame)[:, len(shape) :]
        return np.stack([component.reshape(shape).T[np.ix_(*orders)] for component in values.T], axis=-1)

    axes = [replace(axis, values=line[order, 0]) for axis, line, order in zip(listed.axes, lines, orders, strict=True)]
    return replace(listed, axes=axes, load=load, scattered=False)
