"""Converts arrays over a list of points, a mesh or a curved grid to a table, whose reader finds any grid."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import conventions, names
from kernelgen.io.contents import Arrays, Stored, Table
from kernelgen.io.meaning.axes import coordinate_axis, dimension_axis, positions_in
from kernelgen.io.meaning.components import are_named, choose_components
from kernelgen.io.meaning.gridding import grid_angles
from kernelgen.io.meaning.resolver import split_columns
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import as_numbers, is_time_coordinate
from kernelgen.io.transforms.positions import LONGEST_SETTING
from kernelgen.limits import require_memory

# The most columns of a matrix that is read as a table: positions, a tensor and a few more.
_WIDEST_MATRIX = 16
# In radians. On a grid that is rotated by less, components along it count as east and north.
_SLIGHT_ROTATION = 1e-3


def plain_matrix(contents: Arrays) -> Table | None:
    """A file's one matrix as a table without a header, if it cannot be a field by itself."""
    arrays = [array for array in contents.arrays if array.is_numeric and array.data.size > LONGEST_SETTING]
    if len(arrays) != 1 or arrays[0].dimensions or len(arrays[0].shape) != 2 or arrays[0].data.dtype.kind == "c":
        return None
    (matrix,), options = arrays, contents.options
    width, length = sorted(matrix.shape)
    if width > _WIDEST_MATRIX or length <= width or matrix.variable.name in options.columns or options.spacing:
        return None
    numbers = matrix.read([slice(None)] * 2).astype(float)
    numbers = numbers if numbers.shape[1] == width else numbers.T
    dimension, count = len(options.expected_coordinates), len(options.expected_components)
    if options.columns:
        is_table = True
    elif not dimension:  # it may be a scalar on a narrow grid
        repeats_nodes = 2 * len(np.unique(numbers[:, 0])) <= length
        is_table = width > 3 and length > 4 * width and (width in (4, 6) or repeats_nodes)
    elif dimension == 1 or (dimension, count) == (2, 1):  # likewise, or the components on a line
        is_table = width == dimension + count
    else:
        is_table = width > dimension
    if not is_table:
        return None
    return Table(numbers, None, False, [*contents.notes, Note(f"{matrix.variable.name} is read as a table")])


def as_table(contents: Arrays, curved: bool) -> Table | None:
    """The arrays as a table. None unless the coordinates and some other arrays run over the same points.

    Coordinates with several dimensions are accepted only with `curved`.
    """
    arrays = [array for array in contents.arrays if array.is_numeric and array.data.size > 1]
    places = _coordinates(arrays, contents.options)
    if len(places) < 2 or (len(places[0].shape) > 1 and not curved):
        return None
    nodes = places[0]
    over = [
        array
        for array in arrays
        if array not in places and positions_in(nodes, array) and len(array.shape) >= len(nodes.shape)
    ]
    square = any(array.shape.count(nodes.shape[0]) > 1 and not array.dimensions for array in arrays)
    if not over or (square and not curved):
        return None
    largest = max(math.prod(array.shape) for array in over)
    if not curved and any(math.prod(array.shape) > 10 * largest for array in arrays):
        return None  # a list beside the file's grid
    components = _components(over, len(places), contents.options)
    fullest = max(components, key=lambda array: math.prod(array.shape))
    require_memory(24 * math.prod(fullest.shape) * len(arrays), "listing the samples", "split the file")
    places = _declared(places, components[0], contents.options)
    timed = [p for p, name in enumerate(fullest.dimensions or ()) if is_time_coordinate(Variable(name))]
    # WRF repeats its coordinates for each time.
    others = [p for p in range(len(fullest.shape)) if p not in positions_in(nodes, fullest) or (curved and p in timed)]
    columns, framing = _frame_columns(contents.arrays, fullest, others)
    for array in arrays:
        spanned = positions_in(array, fullest)
        # A rival is a second coordinate for an axis, such as the indices of a curved grid.
        is_rival = array not in places and _axis_of(array, contents.options) in _axes_of(places, contents.options)
        is_taken = array.variable.name in framing or (array.dimensions and set(spanned) <= set(others))
        if spanned and not is_taken and not (is_rival and array.dimensions):
            columns[array.variable] = _spread(array.read([slice(None)] * len(spanned)), spanned, fullest.shape)
    if curved and all(names.geographic_axis(one.variable) is not None for one in places[:2]):
        _point_east_and_north(columns, places, [one.variable for one in components], fullest, contents)
    placed = np.isfinite([columns[one.variable] for one in places]).all(axis=0)
    axes = {one.variable: _axis_of(one, contents.options) for one in places if names.axis_of(one.variable) is None}
    labels, numbers = [], []
    for given, values in columns.items():
        # The table's reader does not know names such as x_rho, so the axis is declared for it.
        marks = {"axis": "XY"[axes[given] or 0]} if axes.get(given) in (0, 1) else {}
        variable = replace(given, attributes={**given.attributes, **marks})
        parts = {"_re": values.real, "_im": values.imag} if values.dtype.kind == "c" else {"": values}
        labels += [replace(variable, name=variable.name + suffix) for suffix in parts]
        numbers += [part[placed] for part in parts.values()]
    lines = (columns[one.variable].reshape(fullest.shape) for one in places)
    moving = any(np.nanmax(abs(np.diff(line, axis=p)), initial=0) > 0 for line in lines for p in timed if curved)
    return Table(np.array(numbers, float).T, labels, False, contents.notes, framing=framing, moving=moving)


def _frame_columns(
    arrays: Sequence[Stored], fullest: Stored, positions: Sequence[int]
) -> tuple[dict[Variable, Array], list[str]]:
    """(columns for the dimensions at `positions`, their names). Each dimension gets one that tells its frames apart."""
    declared = fullest.variable.attribute("coordinates").split()
    columns: dict[Variable, Array] = {}
    for position in positions:
        length = fullest.shape[position]
        dimension = fullest.dimensions[position] if fullest.dimensions else None
        found = []
        for array in arrays:
            variable = array.variable
            along = array.dimensions == (dimension,) if dimension else not array.dimensions and position == positions[0]
            is_coordinate = variable.name in (dimension, *declared) or names.is_frame(variable)
            is_coordinate = is_coordinate or names.axis_of(variable) == 2
            if along and is_coordinate and array.shape == (length,) and array.data.dtype.kind not in "SU":
                found.append(as_numbers(variable, array.read([slice(None)])))
        # A coordinate that repeats a value is sorted last, so that it only describes the frames.
        found.sort(key=lambda pair: (len(np.unique(pair[1])) < length, pair[0].name != dimension))
        if not found or len(np.unique(found[0][1])) < length or not np.isfinite(found[0][1]).all():
            taken = {one.name for one in (*columns, *(variable for variable, _ in found))}
            choices = ["frame", f"frame{position}"]
            if dimension and len(positions) > 1:
                choices.insert(0, dimension)
            name = next(one for one in choices if one not in taken)
            found.insert(0, (Variable(name), np.arange(length)))
        if length > 1 or len(found) > 1 or found[0][0].name in {one.variable.name for one in arrays}:
            columns |= {variable: _spread(values, [position], fullest.shape) for variable, values in found}
    return columns, [variable.name for variable in columns]


def _axis_of(array: Stored, options: ReadOptions) -> int | None:
    named = names.axis_of(array.variable, options.expected_coordinates)
    return coordinate_axis(array, options) if named is None else named


def _axes_of(places: Sequence[Stored], options: ReadOptions) -> set[int | None]:
    return {_axis_of(one, options) for one in places} - {None}


def _declared(places: list[Stored], component: Stored, options: ReadOptions) -> list[Stored]:
    """The positions that the component's `coordinates` name, as a mesh may have them on the globe and on a map."""
    declared = [one for one in places if one.variable.name in component.variable.attribute("coordinates").split()]
    if options.columns or not {0, 1} <= _axes_of(declared, options):
        return places
    return [one for one in places if one in declared or _axis_of(one, options) not in (0, 1)]


def _spread(values: Array, positions: Sequence[int], shape: tuple[int, ...]) -> Array:
    """An array over the dimensions at `positions`, broadcast to `shape` and flattened."""
    aligned = values.transpose(np.argsort(positions)).reshape([n if p in positions else 1 for p, n in enumerate(shape)])
    return np.broadcast_to(aligned, shape).ravel()


def _components(arrays: list[Stored], dimension: int, options: ReadOptions) -> list[Stored]:
    """The arrays that are likely the components, whose further dimensions are the frames.

    If that is unclear, all are returned, and the table's reader reports it.
    """
    axes = options.columns[: options.axis_count or 0]
    if given := [array for array in arrays if array.variable.name in set(options.columns) - set(axes)]:
        return sorted(given, key=lambda array: options.columns.index(array.variable.name))
    arrays = [array for array in arrays if array.variable.name not in (*axes, options.groups)] or arrays
    with suppress(DataError):
        chosen = choose_components([array.variable for array in arrays], range(min(dimension, 2)), options)
        return [arrays[index] for index in chosen] or arrays
    return arrays


def _point_east_and_north(
    columns: dict[Variable, Array], places: list[Stored], components: list[Variable], largest: Stored, contents: Arrays
) -> None:
    """Rotates components that lie along a curved grid of longitudes and latitudes to east and north, in `columns`."""
    is_vector = contents.options.columns or are_named(components[:2], contents.options)
    if len(components) < 2 or not is_vector or not set(components[:2]) <= set(columns):
        return
    relative = [conventions.is_grid_relative(one) for one in components[:2]]
    if relative == [False, False]:
        return
    longitudes, latitudes = (
        next(one for one in places if names.geographic_axis(one.variable) == axis) for axis in (0, 1)
    )
    axes = [dimension_axis(Variable(name)) for name in longitudes.dimensions or ()]
    along_x = axes.index(0) if 0 in axes else -1
    lines = [np.moveaxis(one.read([slice(None)] * len(one.shape)), along_x, -1) for one in (longitudes, latitudes)]
    angles = np.moveaxis(grid_angles(*lines), -1, along_x)
    if relative != [True, True]:
        if np.nanmax(abs(angles), initial=0) > _SLIGHT_ROTATION:
            text = "the grid is curved, and its components are taken to point east and north"
            contents.notes.append(
                Note(f"{text}; if they are along it, name them x_wind and y_wind by CF", doubtful=True)
            )
        return
    turn = np.exp(1j * _spread(angles, positions_in(longitudes, largest), largest.shape))
    turned = (columns.pop(components[0]) + 1j * columns.pop(components[1])) * turn
    columns |= dict(zip(conventions.east_and_north(components[:2]), (turned.real, turned.imag), strict=True))
    contents.notes.append(Note("the components lie along the curved grid, and are turned to east and north"))


def _coordinates(arrays: list[Stored], options: ReadOptions) -> list[Stored]:
    """The largest set of coordinates that share their dimensions."""
    named = [array for array in arrays if _axis_of(array, options) is not None]
    words = options.columns
    half = range(len(options.columns) // 2)
    split = split_columns(options, [any(one.variable.name == word for one in named) for word in words])
    given = [words[place] for place in (split[0] if split and words else half)]
    found = [array for array in arrays if array.variable.name in given] or named
    alike = ([one for one in found if one.grid == array.grid] for array in found)
    # Indices and positions along one axis are no list of points.
    return max((group for group in alike if given or len(_axes_of(group, options)) > 1), key=len, default=[])
