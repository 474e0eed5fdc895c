"""Where the nodes of each array of a staggered grid lie."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.regular import JITTER
from kernelgen.common.tensors import Array
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.meaning.axes import coordinate_axis, counts_nodes, dimension_axis
from kernelgen.io.meaning.resolver import coordinate_rank, is_framing
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory

# The names of positions on the faces and corners of cells.
_OFF_CENTRE = r".*_(?:[uvf]|psi|vert|stag|faces?)|[xy][uvfq]|(?:glam|gphi)[uvf]|sr?l(?:on|at)[uv]?"


@dataclass(frozen=True, eq=False)
class Placed:
    """An array of a staggered grid, with its coordinates and the file that holds it."""

    array: Stored
    contents: Arrays
    #: The coordinates x, y and perhaps z.
    coordinates: list[Stored]
    #: Its dimensions in space, with the grid's x last.
    space: tuple[str, ...]
    #: What was assumed in placing it.
    notes: Sequence[Note] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(dict(self.array.grid)[name] for name in self.space)

    @property
    def frames(self) -> list[tuple[str, int]]:
        pairs = zip(self.array.dimensions or (), self.array.shape, strict=True)
        return [(name, length) for name, length in pairs if name not in self.space and length > 1]

    @functools.cached_property
    def first_points(self) -> Array:
        return self.points(())

    def points(self, frame: Sequence[int]) -> Array:
        """The nodes' positions in a frame, as (*shape, d), with NaN where a node has none."""
        require_memory(200 * math.prod(self.shape), f"a frame of shape {self.shape}", "crop it")
        return np.stack([self.read(one, frame) for one in self.coordinates], axis=-1)

    def moves_along(self, dimension: str) -> bool:
        """Whether the grid moves along a dimension such as time. A nest moves as a whole, so its middle node tells."""
        for one in self.coordinates:
            if dimension in (one.dimensions or ()):
                lengths = zip(one.dimensions or (), one.shape, strict=True)
                track = one.read([slice(None) if name == dimension else length // 2 for name, length in lengths])
                if len(np.unique(track)) > 1:
                    return True
        return False

    def read(self, array: Stored, frame: Sequence[int]) -> Array:
        """One frame of an array of the same file, broadcast to this array's nodes."""
        indices = dict(zip((name for name, _ in self.frames), frame, strict=False))
        dimensions = array.dimensions or ()
        values = array.read([slice(None) if name in self.space else indices.get(name, 0) for name in dimensions])
        kept = [name for name in dimensions if name in self.space]
        values = values.transpose([kept.index(name) for name in self.space if name in kept]).astype(float)
        lengths = [n if name in kept else 1 for name, n in zip(self.space, self.shape, strict=True)]
        return np.broadcast_to(values.reshape(lengths), self.shape)

    def beside(self) -> list[Stored]:
        """The file's arrays that lie on the same nodes."""
        dimensions = set(self.array.dimensions or ())
        return [one for one in self.contents.arrays if set(self.space[-2:]) <= set(one.dimensions or ()) <= dimensions]


def placed(array: Stored, contents: Arrays, direction: int | None = None) -> Placed | None:
    """The array with the likeliest coordinates over its dimensions, or None if x or y is not found.

    `direction` is the axis along which a component points. If it is given and the component has no coordinates, or only
    indices, the component is placed between the cells' centres.
    """
    options, notes = contents.options, list[Note]()
    dimensions = array.dimensions or ()
    coordinates = []
    for axis in range(len(options.expected_coordinates) or 3):
        along = [one for one in contents.arrays if _axis_of(one, options) == axis]
        along = sorted(
            (one for one in along if one.dimensions and one.data.size > 1), key=lambda one: _rank(one, array)
        )
        own = next((one for one in along if set(one.dimensions or ()) <= set(dimensions)), None)
        if direction is not None and axis < 2 and (own is None or counts_nodes(own)):
            centres = [one for one in along if not counts_nodes(one) and not _is_off_centre(one)]
            shifted = (_at_faces(one, axis, array, direction, contents, notes) for one in centres)
            own = next(filter(None, shifted), own)
        if own is not None:
            coordinates.append(own)
        elif axis < 2:
            return None
    known = {one.variable.name: one.variable for one in contents.arrays}
    times = {name for name in dimensions if is_framing(known.get(name, Variable(name)))}
    spanned = {name for one in coordinates for name in one.dimensions or () if name not in times or len(one.shape) == 1}
    space = [name for name in dimensions if name in spanned]
    if len(space) != len(coordinates):
        return None
    lines = {(one.dimensions or ())[0]: axis for axis, one in enumerate(coordinates) if len(one.shape) == 1}
    axes = [lines.get(name, dimension_axis(known.get(name, Variable(name)))) for name in space]
    if set(axes) == set(range(len(space))):
        space = [space[axes.index(axis)] for axis in reversed(range(len(space)))]
    return Placed(array, contents, coordinates, tuple(space), notes)


def _rank(coordinates: Stored, array: Stored) -> tuple[bool, ...]:
    """A sort key, lowest for the best coordinates.

    1-D coordinates come first. Among curved ones, those that the array declares come first, and then geographic ones.
    """
    variable = coordinates.variable
    index, pixels, true_degrees, unitless = coordinate_rank(variable, True)
    curved = len(coordinates.shape) > 1
    undeclared = variable.name not in array.variable.attribute("coordinates").split()
    kind = (undeclared, not true_degrees) if curved else (true_degrees, undeclared)
    return counts_nodes(coordinates), index, pixels, curved, *kind, unitless


def _axis_of(array: Stored, options: ReadOptions) -> int | None:
    """The axis that an array gives coordinates for, including faces' coordinates such as x_u, xf and y_stag."""
    variable = array.variable
    if array.dimensions == (variable.name,) and (
        match := re.fullmatch(r"([xyz])_?(?:[uvwfhqtg]|stag|faces?)", variable.name.lower())
    ):
        return "xyz".index(match[1])
    return coordinate_axis(array, options)


def _is_off_centre(coordinates: Stored) -> bool:
    return bool(re.fullmatch(_OFF_CENTRE, coordinates.variable.name.lower()))


def _at_faces(
    centres: Stored, axis: int, component: Stored, direction: int, contents: Arrays, notes: list[Note]
) -> Stored | None:
    """The centres' coordinate along `axis`, interpolated to the component's nodes. None if their grids differ."""
    own, theirs = component.dimensions or (), centres.dimensions or ()
    lengths = dict(component.grid)
    # Both list their dimensions in one order, in which x comes last unless the names say otherwise.
    named = {dimension_axis(Variable(name)): name for name in own}
    last = [own[-1 - axis]] if len(theirs) == 1 else own[-len(theirs) :]
    if len(last) != len(theirs):
        return None
    matched = []
    for name, fallback in zip(theirs, last, strict=True):
        its_axis = dimension_axis(Variable(name))
        if name in own:
            matched.append(name)
        elif its_axis is None:
            matched.append(fallback)
        else:
            matched.append(named.get(its_axis, fallback))
    if len(set(matched)) < len(matched) or any(
        abs(lengths[a] - n) > 1 for a, n in zip(matched, centres.shape, strict=True)
    ):
        return None
    values = centres.read([slice(None)] * len(theirs)).astype(float)
    across = named.get(direction, own[-1 - direction] if direction < len(own) else None)
    for position, (centre_name, name) in enumerate(zip(theirs, matched, strict=True)):
        if name != centre_name:
            offset = _offset(centre_name, name, name == across, contents, notes)
            is_longitude = names.geographic_axis(centres.variable) == 0
            values = _interpolated(values, position, offset + np.arange(lengths[name]), is_longitude)
    notes.append(Note(f"{component.variable.name} has no positions of its own, and is placed between the centres"))
    return Stored(centres.variable, values, tuple(matched))


def _offset(centres: str, faces: str, crossed: bool, contents: Arrays, notes: list[Note]) -> float:
    """The distance from the first centre to the first face, in cells.

    `centres` and `faces` are dimensions. `crossed` says that the component points along them.
    """
    known = {one.variable.name: one for one in contents.arrays}
    if all(name in known and counts_nodes(known[name]) for name in (centres, faces)):
        offset = float(known[faces].read([0]) - known[centres].read([0]))
        if offset % 1:  # otherwise each dimension counts by itself
            return offset
    lengths = {name: length for one in contents.arrays for name, length in one.grid}
    if lengths[faces] != lengths[centres]:
        return (lengths[centres] - lengths[faces]) / 2
    if not crossed:
        return 0.0
    # A subset was cut with one range of indices. WRF's faces come before their cells, and ROMS's and NEMO's after.
    before = faces.endswith("_stag")
    text = f"{faces} is as long as {centres}, and is taken to lie half a cell {'before' if before else 'after'} it"
    notes.append(Note(text, doubtful=True))
    return -0.5 if before else 0.5


def _interpolated(values: Array, axis: int, indices: Array, is_longitude: bool) -> Array:
    """The values at fractional `indices` along an axis, by linear interpolation and extrapolation."""
    lines = np.moveaxis(values, axis, -1)
    lower = np.clip(np.floor(indices).astype(int), 0, lines.shape[-1] - 2)
    steps = lines[..., lower + 1] - lines[..., lower]
    if is_longitude:
        steps -= 360 * np.rint(steps / 360)
    return np.asarray(np.moveaxis(lines[..., lower] + (indices - lower) * steps, -1, axis))


def at_the_same_places(first: Placed, second: Placed) -> bool:
    if first.coordinates == second.coordinates:
        return True
    if first.shape != second.shape:
        return False
    extents = np.ma.masked_invalid(first.first_points.reshape(-1, len(first.space))).ptp(axis=0)
    slack = JITTER * np.asarray(extents) / max(first.shape)
    return np.allclose(first.first_points, second.first_points, 0, slack, equal_nan=True)


def are_interleaved(first: Placed, second: Placed) -> bool:
    """Whether two arrays lie on one staggered grid, so that their corners are within two cells of each other."""
    if len(first.shape) != len(second.shape):
        return False
    corners = [one.first_points[np.ix_(*[[0, -1]] * len(one.shape))] for one in (first, second)]
    steps = (np.diff(first.first_points, axis=axis) for axis in range(len(first.shape)))
    cell = max(np.nanmax(abs(step), initial=0) for step in steps)
    offsets = abs(corners[0] - corners[1])
    return not (np.minimum(offsets, abs(offsets - 360)) > 2 * cell).any()


def centres_of(components: Sequence[Placed]) -> Placed:
    """The cells' centres.

    They are the nodes of an array that lies there, if the file has one. Otherwise each coordinate is taken from a
    component that points across its axis. Failing that, the first component's nodes are returned.
    """
    first, last = components[0], components[-1]
    wanted = (*first.shape[:-1], last.shape[-1])
    kind = names.geographic_axis(first.coordinates[0].variable)
    candidates = [one for one in first.contents.arrays if one.is_numeric and set(wanted) <= set(one.shape)]
    # An array that has the components' time dimension can follow a grid that moves, so it is tried first.
    for array in sorted(candidates, key=lambda one: -len(one.shape)):
        found = placed(array, first.contents)
        if found is None or found.shape != wanted or names.geographic_axis(found.coordinates[0].variable) != kind:
            continue
        real = counts_nodes(found.coordinates[0]) <= counts_nodes(first.coordinates[0])
        central = real and not any(map(_is_off_centre, found.coordinates))
        if central and not any(at_the_same_places(found, one) for one in components):
            return found
    lines = [last.coordinates[0], *first.coordinates[1:]]
    space = tuple(name for one in reversed(lines) for name in one.dimensions or ())
    if len(set(space)) == len(space) == len(lines):
        nodes = np.broadcast_to(0.0, [one.data.size for one in reversed(lines)])
        return Placed(Stored(Variable("centres"), nodes, space), first.contents, lines, space)
    return first
