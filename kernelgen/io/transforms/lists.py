"""Arrays over a list of points, a mesh or a curved grid, as a table. Its reader then finds any grid among the rows."""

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
from kernelgen.io.meaning.axes import positions_in
from kernelgen.io.meaning.components import choose_components
from kernelgen.io.meaning.gridding import grid_angles
from kernelgen.io.meaning.resolver import split_columns
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import is_time_coordinate
from kernelgen.limits import require_memory

# An array of no more numbers than this is a spacing, an origin or the like.
_LONGEST_SETTING = 3
# Positions, a tensor and a few further columns.
_WIDEST_MATRIX = 16


def plain_matrix(contents: Arrays) -> Table | None:
    """A file's one matrix as a table without a header, if it cannot be a field by itself."""
    arrays = [array for array in contents.arrays if array.is_numeric and array.data.size > _LONGEST_SETTING]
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
    """None unless the coordinates and some other arrays run over the same points."""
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
    columns = {}
    for array in arrays:
        leading = names.is_frame(array.variable) and array.shape == fullest.shape[:1] and not array.dimensions
        if spanned := [0] if leading else positions_in(array, fullest):
            columns[array.variable] = _spread(array.read([slice(None)] * len(spanned)), spanned, fullest.shape)
    timed = [p for p, name in enumerate(fullest.dimensions or ()) if is_time_coordinate(Variable(name))]
    # WRF repeats its coordinates for each time.
    others = [p for p in range(len(fullest.shape)) if p not in positions_in(nodes, fullest) or (curved and p in timed)]
    if others and Variable("frame") not in columns:  # an aside, if a time tells the frames apart
        sizes = [fullest.shape[p] for p in others]
        columns[Variable("frame")] = _spread(np.arange(math.prod(sizes)).reshape(sizes), others, fullest.shape)
    if curved and names.geographic_axis(nodes.variable) is not None:
        _point_east_and_north(columns, places, [one.variable for one in components], fullest, contents)
    placed = np.isfinite([columns[one.variable] for one in places]).all(axis=0)
    labels, numbers = [], []
    for variable, values in columns.items():
        parts = {"_re": values.real, "_im": values.imag} if values.dtype.kind == "c" else {"": values}
        labels += [replace(variable, name=variable.name + suffix) for suffix in parts]
        numbers += [part[placed] for part in parts.values()]
    return Table(np.array(numbers, float).T, labels, False, contents.notes)


def _spread(values: Array, positions: Sequence[int], shape: tuple[int, ...]) -> Array:
    aligned = values.transpose(np.argsort(positions)).reshape([n if p in positions else 1 for p, n in enumerate(shape)])
    return np.broadcast_to(aligned, shape).ravel()


def _components(arrays: list[Stored], dimension: int, options: ReadOptions) -> list[Stored]:
    """They say which further dimensions are frames. If they are unclear, the table's reader will say so."""
    if given := [array for array in arrays if array.variable.name in options.columns]:
        return given
    with suppress(DataError):
        chosen = choose_components([array.variable for array in arrays], range(min(dimension, 2)), options)
        return [arrays[index] for index in chosen] or arrays
    return arrays


def _point_east_and_north(
    columns: dict[Variable, Array], places: list[Stored], components: list[Variable], largest: Stored, contents: Arrays
) -> None:
    """On a curved grid of longitudes and latitudes, a model's winds may be along its own axes."""
    relative = [conventions.is_grid_relative(one) for one in components[:2]]
    if relative != [True, True]:
        if relative != [False, False]:
            text = "the grid is curved, and its components are taken to point east and north"
            contents.notes.append(
                Note(f"{text}; if they are along it, name them x_wind and y_wind by CF", doubtful=True)
            )
        return
    longitudes, latitudes = (
        next(one for one in places if names.geographic_axis(one.variable) == axis) for axis in (0, 1)
    )
    angles = grid_angles(*(one.read([slice(None)] * len(one.shape)) for one in (longitudes, latitudes)))
    turn = np.exp(1j * _spread(angles, positions_in(longitudes, largest), largest.shape))
    turned = (columns.pop(components[0]) + 1j * columns.pop(components[1])) * turn
    columns |= dict(zip(conventions.east_and_north(components[:2]), (turned.real, turned.imag), strict=True))
    contents.notes.append(Note("the components lie along the curved grid, and are turned to east and north"))


def _coordinates(arrays: list[Stored], options: ReadOptions) -> list[Stored]:
    """The largest set that share their dimensions."""
    named = [array for array in arrays if names.axis_of(array.variable, options.expected_coordinates) is not None]
    words = options.columns
    half = range(len(options.columns) // 2)
    split = split_columns(options, [any(one.variable.name == word for one in named) for word in words])
    given = [words[place] for place in (split[0] if split and words else half)]
    found = [array for array in arrays if array.variable.name in given] or named
    return max(([one for one in found if one.grid == array.grid] for array in found), key=len, default=[])
