"""Arrays over a list of points, a mesh or a curved grid, as a table. Its reader then finds any grid among the rows."""

import math
import re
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


def complex_note(two_fits: bool) -> Note:
    return Note(
        "the field is complex: "
        + ("its parts are the frames imaginary = 0 and 1" if two_fits else "its imaginary part is 0")
    )


def with_complex_parts_as_frames(table: Table) -> Table:
    """Columns such as Bx_re and Bx_im, or Re(Bx) and Im(Bx), as Bx in two frames."""
    pairs: dict[Variable, dict[str, int]] = {}
    for column, label in enumerate(table.labels or ()):
        if match := re.fullmatch(r"(?i)(.+?)[_ .](re|real|im|imag)|(re|real|im|imag)(?:[_ ](.+))?", label.name):
            unmarked = Variable(match[1] or match[4] or label.unit, label.unit if match[1] or match[4] else "")
            pairs.setdefault(unmarked, {})[(match[2] or match[3])[0].lower()] = column
    pairs = {label: pair for label, pair in pairs.items() if len(pair) == 2}
    if not pairs or not table.labels:
        return table
    real, imaginary = ([pair[part] for pair in pairs.values()] for part in "ri")
    others = [column for column in range(len(table.labels)) if column not in (*real, *imaginary)]
    two_fits = bool(np.nan_to_num(table.numbers[:, imaginary]).any())
    table.notes.append(complex_note(two_fits))
    blocks = [
        np.column_stack([table.numbers[:, [*others, *part]], *[np.full(len(table.numbers), index)] * two_fits])
        for index, part in enumerate((real, imaginary)[: 1 + two_fits])
    ]
    labels = [*(table.labels[column] for column in others), *pairs, *[Variable("imaginary")] * two_fits]
    return Table(np.vstack(blocks), labels, False, table.notes, [*table.lines] * len(blocks))
