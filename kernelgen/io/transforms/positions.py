"""Which arrays of a model's file belong to its field, and which of its coordinates are real positions."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import JITTER
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.meaning.axes import coordinate_axis, counts_nodes
from kernelgen.io.meaning.components import are_named, choose_components
from kernelgen.io.meaning.flags import has_flag_name
from kernelgen.io.meaning.resolver import is_framing
from kernelgen.io.model import ReadOptions, Variable

# An array of no more numbers than this is a spacing, an origin or the like.
LONGEST_SETTING = 3
# A node that lies so many typical steps from all its neighbours is not where the file says.
_FARTHEST_NEIGHBOUR = 10
# Longitudes are written from -360 to 720 at most.
_LARGEST_LONGITUDE = 720


def named_components(arrays: Sequence[Stored], options: ReadOptions) -> list[Stored]:
    """Those that the user or their own names mark as the field, on whatever grids they lie. Empty if none are."""
    values = [
        array
        for array in arrays
        if array.is_numeric and array.dimensions and array.data.size > 1 and array.variable.name not in array.dimensions
        if not has_flag_name(array.variable.name) and coordinate_axis(array, options) is None
    ]
    if options.columns:
        return [array for word in options.columns for array in values if array.variable.name == word]
    axes = range(len(options.expected_coordinates) or 2)
    with suppress(DataError):  # the reader that follows says what is unclear
        chosen = [values[index] for index in choose_components([one.variable for one in values], axes, options)]
        if are_named([one.variable for one in chosen], options):
            return chosen
    # So WRF's preprocessor calls the wind. On one grid, they would be Reynolds stresses.
    doubled = [array for name in ("UU", "VV") for array in values if array.variable.name == name]
    return doubled if len({array.grid for array in doubled}) == 2 else []


def of_the_field(contents: Arrays) -> Arrays:
    """Without the arrays of other grids than the components', such as a mesh's nodes beside its cells."""
    components = named_components(contents.arrays, contents.options)
    if not components or (not contents.options.columns and len({one.grid for one in components}) > 1):
        return contents
    dimensions = {name for one in components for name in one.dimensions or ()}
    kept = [
        array
        for array in contents.arrays
        if array.data.size <= LONGEST_SETTING
        or array.variable.name in contents.options.columns
        or not array.dimensions
        or all(name in dimensions or length == 1 for name, length in array.grid)
    ]
    return replace(contents, arrays=kept)


def has_positions(contents: Arrays) -> bool:
    """Whether any array says where along x or y the nodes are, and does not merely count them."""
    return any(
        coordinate_axis(array, contents.options) in (0, 1) and array.data.size > 1 and not _is_declared_index(array)
        for array in contents.arrays
    )


def without_placeholders(contents: Arrays) -> Arrays:
    """Models write zeros for positions that they never computed: for a whole array, or for the nodes over land."""
    arrays, notes = list(contents.arrays), list(contents.notes)
    constant = []
    for x, y in _pairs(contents):
        first_x, first_y = _first_time(x), _first_time(y)
        both = f"{x.variable.name} and {y.variable.name}"
        if _is_constant(first_x) and _is_constant(first_y):
            arrays = [array for array in arrays if array not in (x, y)]
            constant.append(f"{both} are {first_x.flat[0]:g} throughout, so they are no positions")
        elif names.geographic_axis(x.variable) == 0 and first_x.ndim == 2:
            unknown = _are_placeholders(first_x, first_y)
            if count := np.count_nonzero(unknown):
                notes.append(Note(f"{count} nodes have no real position in {both}, and are left out"))
                arrays = [_blanked(array, unknown) if array in (x, y) else array for array in arrays]
    unplaced = bool(constant) and not has_positions(replace(contents, arrays=arrays))
    notes += [Note(text, doubtful=unplaced) for text in constant]
    return replace(contents, arrays=arrays, notes=notes)


def with_measured_positions(contents: Arrays) -> Arrays:
    """Where a ROMS file has only indices, pm and pn give the number of cells in a metre."""
    if has_positions(contents) or contents.options.spacing:
        return contents
    known = {array.variable.name: array for array in contents.arrays}
    if not all(name in known and len(known[name].dimensions or ()) == 2 for name in ("pm", "pn")):
        if indices := [array.variable.name for array in contents.arrays if _is_declared_index(array)]:
            text = f"{', '.join(indices)} only count the nodes, so lengths are in cells; give the grid's file too"
            return replace(contents, notes=[*contents.notes, Note(text, Option("spacing"), doubtful=True)])
        return contents
    added = []
    for name, letter, axis in (("pm", "x", 1), ("pn", "y", 0)):
        widths = np.moveaxis(1 / known[name].read([slice(None)] * 2), axis, 0)
        if not np.ptp(widths, axis=1).max() <= JITTER * widths.min():
            raise DataError("the grid is curved, and the file lacks its positions", "give the grid's file too")
        centres = np.cumsum(widths[:, 0]) - (widths[:, 0] + widths[0, 0]) / 2
        added.append(Stored(Variable(f"{letter}_rho", "m"), centres, (known[name].dimensions or ())[axis : axis + 1]))
    note = Note("the positions are summed from the cells' widths 1/pm and 1/pn, from 0 at the first centre")
    return replace(contents, arrays=[*contents.arrays, *added], notes=[*contents.notes, note])


def _is_declared_index(array: Stored) -> bool:
    variable = array.variable
    said = "index" in variable.attribute("standard_name") or re.fullmatch(r"(?:xi|eta)_\w+", variable.name)
    return bool(said) and counts_nodes(array)


def _pairs(contents: Arrays) -> Iterator[tuple[Stored, Stored]]:
    """x with y, and longitudes with latitudes, over the same named dimensions."""
    groups: dict[object, tuple[list[Stored], list[Stored]]] = defaultdict(lambda: ([], []))
    for array in sorted(contents.arrays, key=lambda one: one.variable.name):
        if array.dimensions and array.data.size > 1 and array.data.dtype.kind in "fiu":
            axis = coordinate_axis(array, contents.options)
            if axis in (0, 1):
                groups[array.dimensions, names.geographic_axis(array.variable) is None][axis].append(array)
    for along_x, along_y in groups.values():
        if len(along_x) == len(along_y):
            yield from zip(along_x, along_y, strict=True)


def _first_time(array: Stored) -> Array:
    """WRF repeats its positions for each time."""
    dimensions = array.dimensions or ()
    index = [0 if len(dimensions) > 2 and is_framing(Variable(name)) else slice(None) for name in dimensions]
    return array.read(index).astype(float)


def _is_constant(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return not known.size or (known.size > 1 and bool(np.ptp(known) == 0))


def _are_placeholders(longitudes: Array, latitudes: Array) -> Array:
    """Off the globe, or with one number for both coordinates at a place that is repeated or far from its neighbours."""
    unknown = ~((abs(longitudes) <= _LARGEST_LONGITUDE) & (abs(latitudes) <= 90.001))
    suspect = (longitudes == latitudes) & (abs(latitudes) < 90) & ~unknown
    if not suspect.any():
        return np.asarray(unknown)
    values, counts = np.unique(latitudes[suspect], return_counts=True)
    unknown |= suspect & np.isin(latitudes, values[counts > 1])
    places = np.pad(np.where(unknown, np.nan, longitudes + 1j * latitudes), 1, constant_values=np.nan)
    steps = abs(np.array([np.roll(places, shift, axis) - places for shift in (-1, 1) for axis in (0, 1)]))
    nearest = np.fmin.reduce(steps)[1:-1, 1:-1]
    if np.isfinite(nearest).any():
        unknown |= suspect & (nearest > _FARTHEST_NEIGHBOUR * np.nanmedian(nearest))
    return np.asarray(unknown)


def _blanked(array: Stored, unknown: Array) -> Stored:
    values = array.read([slice(None)] * len(array.shape))
    return Stored(array.variable, np.where(unknown, np.nan, values), array.dimensions)
