"""Staggered grids, as of ROMS, WRF and NEMO. Each component is a reading along the grid, at places of its own."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import conventions, names
from kernelgen.io.contents import Arrays
from kernelgen.io.meaning.arrays import auxiliaries_of, frames_of
from kernelgen.io.meaning.flags import has_flag_name
from kernelgen.io.meaning.gridding import contiguous, grid_angles, grid_lines, skew, tangents
from kernelgen.io.meaning.validity import Validity, whole_grid_neighbours
from kernelgen.io.model import Auxiliary, Axis, FieldData, ReadOptions, as_auxiliaries, shape_of
from kernelgen.io.times import as_numbers, in_unit_of, is_time_coordinate
from kernelgen.io.transforms.placing import Placed, are_interleaved, at_the_same_places, centres_of, placed
from kernelgen.io.transforms.positions import has_positions, named_components
from kernelgen.io.units import is_degrees

# In degrees. Models' grids are orthogonal to within this, so a larger skew draws a warning.
_SKEW = 5


def as_source(files: Sequence[Arrays]) -> FieldData | None:
    """The field of a staggered grid, or None unless the components lie at different places.

    The fit uses the source's `readings`. Its `load` gives the means at the cells' centres.
    """
    options = files[0].options
    components = _components(files, options)
    if not components or all(at_the_same_places(components[0], other) for other in components[1:]):
        return None
    first = components[0]
    if not all(are_interleaved(first, other) for other in components[1:]):
        return None
    frames, auxiliaries = _common_frames(components)
    centres = centres_of(components)
    notes = [note for contents in files for note in contents.notes]
    notes += [note for component in components for note in component.notes]
    notes = list(dict.fromkeys(notes))
    along_the_grid = conventions.is_grid_relative(first.array.variable) is not False
    nodes = _MovingNodes(centres, components, along_the_grid)
    missing = _MissingValues(components, options, notes)

    def readings(frame: tuple[int, ...]) -> Array:
        here = nodes.at(frame)
        blocks = zip(here.faces, missing.values(frame, here.faces), strict=True)
        return np.vstack(
            [np.c_[faces.points, values, faces.axes[:, axis]] for axis, (faces, values) in enumerate(blocks)]
        )

    def at_centres(frame: tuple[int, ...]) -> Array:
        here = nodes.at(frame)
        pairs = [values[near] for values, near in zip(missing.values(frame, here.faces), here.nearest, strict=True)]
        means = np.ma.masked_invalid(pairs).mean(axis=-1).filled(np.nan)
        return np.hstack([here.centres.points, np.einsum("an,nac->nc", means, here.centres.axes)])

    described = [one.array.variable for one in components]
    cells = " × ".join(map(str, centres.shape[::-1]))
    text = f"{', '.join(one.name for one in described)} are staggered round {cells} cells"
    text += ": each is fitted at its own places"
    if along_the_grid and _is_on_the_globe(first):
        described[:2] = conventions.east_and_north(described[:2])
        text += ", and turned from the grid to east and north"
    elif along_the_grid and not _is_rectilinear(first.first_points):
        text += ", and turned from the grid to x and y"
    notes.append(Note(text))
    is_plane = len(first.shape) == 2
    if along_the_grid and is_plane and (off := skew(first.first_points, _is_on_the_globe(first))) > _SKEW:
        text = f"the grid's lines cross {off:.0f}° off a right angle"
        text += f", and {described[1].name} is taken as perpendicular to {described[0].name}"
        notes.append(Note(f"{text}; an idealised model's positions may be only nominal", doubtful=True))
    if len(nodes.positions) > 1:
        moving = " and ".join(one.variable.name for one in first.coordinates)
        notes.append(Note(f"the grid moves with {moving}, so each frame lies at its own places"))
    every = np.vstack([nodes.at(frame).centres.points for frame in nodes.positions])
    listed = FieldData(
        [Axis(one.variable, line) for one, line in zip(centres.coordinates, every.T, strict=True)],
        described,
        frames,
        at_centres,
        notes,
        auxiliaries,
        scattered=True,
        readings=readings,
        thinning=math.prod(shape_of(frames)) / len(nodes.positions),
    )
    return listed if len(nodes.positions) > 1 else _on_its_grid(listed, nodes.at(()).centres.known)


def require_placed(contents: Arrays) -> None:
    """Refuses components on different grids that have no positions. It is called after `as_source` returns None."""
    components = named_components(contents.arrays, contents.options)[:2]
    if len(components) == 2 and components[0].grid != components[1].grid and not has_positions(contents):
        causes = [
            f"{' and '.join(one.variable.name for one in components)} do not share one grid, and have no positions"
        ]
        causes += [note.text for note in contents.notes if note.doubtful]
        raise DataError("; ".join(causes), "if they are staggered, give the file of the grid's positions too")


def _components(files: Sequence[Arrays], options: ReadOptions) -> list[Placed]:
    """One placed component for each axis, or an empty list."""
    holders = {array: contents for contents in files for array in contents.arrays}
    chosen = named_components(list(holders), options)
    if not 2 <= len(chosen) <= 3 or any(len(one.shape) < 2 for one in chosen):
        return []
    apart = len({one.grid for one in chosen}) > 1
    found = [placed(one, holders[one], axis if apart else None) for axis, one in enumerate(chosen)]
    if found[0] is None:
        return []
    dimension = len(found[0].coordinates)
    components = list(filter(None, found[:dimension]))
    return components if len(components) == dimension else []


def _common_frames(components: Sequence[Placed]) -> tuple[list[Axis], list[Auxiliary]]:
    """The frames and auxiliary coordinates of the components, which must all have the same times."""
    if len({(tuple(n for _, n in one.frames), len(one.coordinates)) for one in components}) > 1:
        raise DataError("the staggered components differ in their times or levels", Option("columns"))
    found = []
    for one in components:
        known = {array.variable.name: array for array in one.contents.arrays}
        positions = [(one.array.dimensions or ()).index(name) for name, _ in one.frames]
        frames = frames_of(one.array, positions, known)
        taken = [*(array.variable for array in one.coordinates), *(axis.variable for axis in frames)]
        found.append((frames, auxiliaries_of([one.array], positions, taken, known)))
    first, *others = (
        {one.variable.name: as_numbers(one.variable, one.values) for one in (*as_auxiliaries(frames), *auxiliaries)}
        for frames, auxiliaries in found
    )
    for other, component in zip(others, components[1:], strict=True):
        for name in first.keys() & other.keys():
            clock, times = first[name]
            if is_time_coordinate(clock) and not np.array_equal(times, in_unit_of(clock, *other[name]), equal_nan=True):
                raise DataError(
                    f"{components[0].array.variable.name} and {component.array.variable.name} differ in {name}",
                    "give each component's files in the same order of time",
                )
    return found[0]


class _Nodes:
    """The nodes of one array that have a position, in one frame."""

    def __init__(self, array: Placed, frame: Mapping[str, int]) -> None:
        self.array = array
        self.grid = array.points([frame.get(name, 0) for name, _ in array.frames])
        #: Marks those among all the array's nodes.
        self.known: Array = np.asarray(np.isfinite(self.grid).all(axis=-1))
        self.points = self.grid[self.known]
        #: The unit vectors of the grid's axes at each node, as (node, the grid's axis, coordinate).
        self.axes = np.tile(np.eye(self.points.shape[1]), (len(self.points), 1, 1))

    @functools.cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    def turn_with_the_grid(self, centres: "_Nodes") -> None:
        """Sets `axes` from ROMS's `angle` of the x axis from east, or else from the positions."""
        on_the_globe = _is_on_the_globe(self.array)
        given = [one for one in centres.array.beside() if one.variable.name == "angle"]
        if given and on_the_globe:
            angles = centres.array.read(given[0], ())[centres.known]
            angles = np.radians(angles) if is_degrees(given[0].variable.unit) else angles
            turns = np.exp(1j * angles)[centres.tree.query(self.points, 2)[1]].sum(axis=1)
        elif len(self.array.coordinates[0].shape) == 1 or (not on_the_globe and _is_rectilinear(self.grid)):
            return
        elif on_the_globe:
            turns = np.exp(1j * grid_angles(self.grid[..., 0], self.grid[..., 1]))[self.known]
        else:
            turns = tangents(self.grid[..., 0] + 1j * self.grid[..., 1])[self.known]
        if (lone := ~np.isfinite(turns)).any():  # a node without neighbours along x
            turns[lone] = turns[~lone][KDTree(self.points[~lone]).query(self.points[lone])[1]]
        turns = turns / abs(turns)
        self.axes[:, :2, :2] = np.transpose([[turns.real, -turns.imag], [turns.imag, turns.real]])


class _Cells:
    """The centres and each component's faces, in one frame."""

    def __init__(self, arrays: Sequence[Placed], frame: Mapping[str, int], turned: bool, near: float | None) -> None:
        """Longitudes are unwrapped. On a moving grid they are also shifted by whole turns to lie nearest to `near`."""
        every = [_Nodes(one, frame) for one in arrays]
        self.centres, *self.faces = every
        variable = arrays[0].coordinates[0].variable
        x = contiguous(np.concatenate([nodes.points[:, 0] for nodes in every]), variable)
        if near is not None and names.geographic_axis(variable) == 0:
            x += 360 * np.rint((near - x.mean()) / 360)
        for nodes, part in zip(every, np.split(x, np.cumsum([len(one.points) for one in every])), strict=False):
            nodes.points[:, 0] = part
        if turned:
            for nodes in every:
                nodes.turn_with_the_grid(self.centres)
        #: For each component, the two faces of each centre.
        self.nearest = [faces.tree.query(self.centres.points, 2)[1] for faces in self.faces]


class _MovingNodes:
    """The cells of each frame. They are found once, unless the grid moves."""

    def __init__(self, centres: Placed, components: Sequence[Placed], turned: bool) -> None:
        self._arrays, self._turned = [centres, *components], turned
        first = components[0]
        self._moving = {position: name for position, (name, _) in enumerate(first.frames) if first.moves_along(name)}
        #: One frame for each position that the grid takes.
        self.positions = list(np.ndindex(*(n if name in self._moving.values() else 1 for name, n in first.frames)))
        self._latest: tuple[dict[str, int], _Cells] = {}, _Cells(self._arrays, {}, turned, None)
        self._middle = float(self._latest[1].centres.points[:, 0].mean())

    def at(self, frame: Sequence[int]) -> _Cells:
        moved = {
            self._moving[position]: index for position, index in enumerate(frame) if index and position in self._moving
        }
        latest = self._latest
        if moved != latest[0]:
            latest = self._latest = moved, _Cells(self._arrays, moved, self._turned, self._middle)
        return latest[1]


class _MissingValues:
    """Finds each component's missing values: by its own mask, or else by the zeros that models write over land."""

    def __init__(self, components: Sequence[Placed], options: ReadOptions, notes: list[Note]) -> None:
        self._components, self._notes = components, notes
        self._validities = [Validity(options) for _ in components]
        self._flags = [[one for one in each.beside() if has_flag_name(one.variable.name)] for each in components]
        self._zeros_may_be_land = options.zeros is None and not any(self._flags)

    def values(self, frame: tuple[int, ...], faces: Sequence[_Nodes]) -> list[Array]:
        """Each component's values at the faces that have a position, with NaN where they are missing."""
        frame_notes: list[Note] = []
        grids = [self._valid(index, frame, frame_notes) for index in range(len(self._components))]
        values = [grid[nodes.known] for grid, nodes in zip(grids, faces, strict=True)]
        land = _on_land(grids, faces) if self._zeros_may_be_land else []
        if any(one.any() for one in land):
            values = [np.where(dry, np.nan, one) for dry, one in zip(land, values, strict=True)]
            frame_notes = [note for note in frame_notes if note.override != Option("zeros", "missing")]
            text = "exact zeros on all the faces of a cell are taken as land, and left out"
            if (note := Note(text, Option("zeros", "valid"), doubtful=True)) not in self._notes:
                self._notes.append(note)
        self._notes.extend(note for note in frame_notes if not any(frame) and note not in self._notes)
        return values

    def _valid(self, index: int, frame: tuple[int, ...], notes: list[Note]) -> Array:
        one = self._components[index]
        flags = {flag.variable: one.read(flag, frame).ravel() for flag in self._flags[index]}
        values = one.read(one.array, frame).reshape(-1, 1)
        values = self._validities[index].blank(values, flags, lambda: whole_grid_neighbours(one.shape), notes)
        return values.reshape(one.shape)


def _on_land(grids: Sequence[Array], faces: Sequence[_Nodes]) -> list[Array]:
    """For each component, which zeros belong to cells that nothing flows through. A wall alone is no such cell."""
    zeros = [grid[nodes.known] == 0 for grid, nodes in zip(grids, faces, strict=True)]
    closed = [
        _closes_a_cell(grid, -1 - axis)[nodes.known]
        for axis, (grid, nodes) in enumerate(zip(grids, faces, strict=True))
    ]
    land = []
    for axis, nodes in enumerate(faces):
        suspects = np.flatnonzero(zeros[axis]) if np.nan_to_num(grids[axis]).any() else np.zeros(0, int)
        all_still, beside_closed = np.ones(len(suspects), bool), np.zeros(len(suspects), bool)
        for other in set(range(len(faces))) - {axis}:
            around = faces[other].tree.query(nodes.points[suspects], 4)[1]
            all_still &= zeros[other][around].any(axis=1)
            beside_closed |= closed[other][around].any(axis=1)
        land.append(np.zeros(len(nodes.points), bool))
        land[-1][suspects] = all_still & (closed[axis][suspects] | beside_closed)
    return land


def _closes_a_cell(values: Array, axis: int) -> Array:
    """Which faces are zero together with the opposite face of a cell.

    Zeros do not count where the component changes sign, or if it is zero everywhere.
    """
    padded = np.pad(values, 1, constant_values=np.nan)
    zero = (padded == 0) & np.nan_to_num(values).any()
    for each in range(values.ndim):
        zero &= ~(np.roll(padded, 1, each) * np.roll(padded, -1, each) < 0)
    closing = zero & (np.roll(zero, 1, axis) | np.roll(zero, -1, axis))
    return np.asarray(closing[(slice(1, -1),) * values.ndim])


def _is_on_the_globe(array: Placed) -> bool:
    """Whether the coordinates are true longitudes and latitudes. A rotated pole's grid counts as a map."""
    x = array.coordinates[0].variable
    return names.geographic_axis(x) == 0 and not names.is_rotated(x)


def _is_rectilinear(points: Array) -> bool:
    return grid_lines(points) is not None


def _on_its_grid(listed: FieldData, known: Array) -> FieldData:
    """The source as a grid if its centres are rectilinear, and else unchanged. `known` marks the listed nodes."""
    dimension = known.ndim

    def gridded(rows: Array) -> Array:
        grid = np.full((*known.shape, rows.shape[1]), np.nan)
        grid[known] = rows
        return grid

    lines = grid_lines(gridded(np.stack([axis.values for axis in listed.axes], axis=1)))
    if lines is None:
        return listed
    orders = [np.argsort(line)[: np.isfinite(line).sum()] for line in lines]

    def load(frame: tuple[int, ...]) -> Array:
        values = gridded(listed.load(frame)[:, dimension:])
        return np.stack([component[np.ix_(*orders)] for component in values.T], axis=-1)

    axes = [replace(axis, values=line[order]) for axis, line, order in zip(listed.axes, lines, orders, strict=True)]
    return replace(listed, axes=axes, load=load, scattered=False, thinning=1.0)
