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
from kernelgen.io.contents import Arrays, Stored, Table
from kernelgen.io.meaning.axes import coordinate_axis, counts_nodes, is_length
from kernelgen.io.meaning.components import are_named, choose_components
from kernelgen.io.meaning.flags import has_flag_name
from kernelgen.io.meaning.gridding import contiguous
from kernelgen.io.meaning.resolver import is_framing
from kernelgen.io.model import ReadOptions, Variable

# An array of at most this many numbers is a setting, such as a spacing or an origin.
LONGEST_SETTING = 3
# A node that lies this many typical steps from all its neighbours has a placeholder for its position.
_FARTHEST_NEIGHBOUR = 10
# Longitudes are written from -360 to 720 at most.
_LARGEST_LONGITUDE = 720
# What programs write for a position that they do not have.
_CODES_ON_THE_GLOBE = (0, -1, -90, -99, -180)
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999)
_HUGE = 1e20
_CONNECTIVITY = r"nv|ele(?:ments?)?|triangles|.*face_?nodes?.*"


def named_components(arrays: Sequence[Stored], options: ReadOptions) -> list[Stored]:
    """The arrays that the user or their own names mark as components, on whatever grids. Empty if there are none."""
    values = [
        array
        for array in arrays
        if array.is_numeric and array.dimensions and array.data.size > 1 and array.variable.name not in array.dimensions
        if not has_flag_name(array.variable.name) and coordinate_axis(array, options) is None
    ]
    if options.columns:
        return [array for word in options.columns for array in values if array.variable.name == word]
    # WRF's preprocessor calls the staggered wind UU and VV. On a single grid, those would be Reynolds stresses.
    doubled = [array for name in ("UU", "VV") for array in values if array.variable.name == name]
    is_staggered = len({array.grid for array in doubled}) == 2
    if is_staggered and not are_named([array.variable for array in values], options, usual_stem=True):
        return doubled
    axes = range(len(options.expected_coordinates) or 2)
    with suppress(DataError):  # the reader that follows says what is unclear
        chosen = [values[index] for index in choose_components([one.variable for one in values], axes, options)]
        if are_named([one.variable for one in chosen], options):
            return chosen
    return []


def without_other_grids(contents: Arrays) -> Arrays:
    """The contents without arrays on other grids than the components', such as a mesh's nodes beside its cells."""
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
    """The contents without placeholder positions. Models write zeros for a whole array, or for the nodes over land."""
    arrays, notes = list(contents.arrays), list(contents.notes)
    constant = []
    for x, y in _pairs(contents):
        first_x, first_y = _first_time(x), _first_time(y)
        both = f"{x.variable.name} and {y.variable.name}"
        if _is_constant(first_x) and _is_constant(first_y):
            arrays = [array for array in arrays if array not in (x, y)]
            constant.append(f"{both} are {first_x.flat[0]:g} throughout, so they are no positions")
        elif first_x.ndim == 2:
            unknown = _are_placeholders(first_x, first_y, names.geographic_axis(x.variable) == 0)
            if 0 < (count := np.count_nonzero(unknown)) < unknown.size:
                notes.append(Note(f"{count} nodes have no real position in {both}, and are left out"))
                arrays = [_blanked(array, unknown) if array in (x, y) else array for array in arrays]
    unplaced = bool(constant) and not has_positions(replace(contents, arrays=arrays))
    notes += [Note(text, doubtful=unplaced) for text in constant]
    return replace(contents, arrays=arrays, notes=notes)


def without_unplaced_rows(table: Table) -> Table:
    """The table without rows whose position is a code for unknown, such as 0°E, 0°N or -999."""
    axes = {names.axis_of(label): column for column, label in enumerate(table.labels or ())}
    if not table.labels or 0 not in axes or 1 not in axes:
        return table
    codes = _CODES_ON_THE_GLOBE if names.geographic_axis(table.labels[axes[0]]) == 0 else ()
    x, y = table.numbers[:, axes[0]], table.numbers[:, axes[1]]
    unplaced = _are_codes(x, y, codes)
    if not unplaced.any():
        return table
    place = f"({x[unplaced][0]:g}, {y[unplaced][0]:g})"
    text = f"{np.count_nonzero(unplaced)} samples far from the rest, as at {place}, are left out as having no position"
    table.notes.append(Note(text, doubtful=True))
    return table.only(np.flatnonzero(~unplaced))


def with_cell_centres(contents: Arrays) -> Arrays:
    """The contents with the cells' centres added, if a mesh gives only its nodes' positions and each cell's nodes."""
    lists = [one for one in contents.arrays if len(one.dimensions or ()) == 2 and one.is_numeric]
    lists = [
        one for one in lists if re.fullmatch(_CONNECTIVITY, one.variable.attribute("cf_role") or one.variable.name)
    ]
    pairs = [pair for pair in _pairs(contents) if len(pair[0].shape) == 1] if lists else []
    if not pairs:
        return contents
    connectivity = lists[0]
    along_cells = int(np.argmax(connectivity.shape))
    cells = ((connectivity.dimensions or ())[along_cells],)
    if {x.dimensions for x, _ in pairs} != {pairs[0][0].dimensions} or pairs[0][0].dimensions == cells:
        return contents
    numbers = np.moveaxis(connectivity.read([slice(None)] * 2).astype(float), along_cells, 0)
    count = pairs[0][0].shape[0]
    first_number = 1 if count in numbers else 0
    numbers -= float(connectivity.variable.attributes.get("start_index", first_number))
    # A triangle among quadrilaterals has a fill value for its fourth node.
    corners = np.ma.masked_array(np.nan_to_num(numbers), ~((numbers >= 0) & (numbers < count)))
    added = []
    for axis, nodes in (one for pair in pairs for one in enumerate(pair)):
        places = contiguous(nodes.read([slice(None)]), nodes.variable)[corners.filled(0).astype(int)]
        centres = np.ma.masked_array(places, corners.mask).mean(axis=1).filled(np.nan)
        attributes = {**nodes.variable.attributes, "axis": "XY"[axis]}
        added.append(
            Stored(Variable(f"{nodes.variable.name}_centre", nodes.variable.unit, "", attributes), centres, cells)
        )
    return replace(contents, arrays=[*contents.arrays, *added])


def with_positions_from_widths(contents: Arrays) -> Arrays:
    """The contents with positions computed from ROMS's inverse cell widths pm and pn, if it has only indices.

    Where indices remain in place of positions, a warning is added.
    """
    if contents.options.spacing:
        return contents
    if passed_over := _lengths_beside_indices(contents):
        text = f"the positions are taken from indices, though {', '.join(passed_over)} are declared as coordinates"
        return replace(contents, notes=[*contents.notes, Note(text, Option("columns"), doubtful=True)])
    if has_positions(contents):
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


def _lengths_beside_indices(contents: Arrays) -> list[str]:
    """The declared coordinates that are lengths but name no axis, if x and y only count the nodes."""
    options = contents.options
    horizontal = [array for array in contents.arrays if coordinate_axis(array, options) in (0, 1)]
    if not all(map(counts_nodes, horizontal)):
        return []
    declared = {name for array in contents.arrays for name in array.variable.attribute("coordinates").split()}
    found = [
        array.variable.name
        for array in contents.arrays
        if array.variable.name in declared and array.data.size > 1 and is_length(array.variable)
        if not is_framing(array.variable) and array.variable.name not in options.columns
    ]
    return found if len(found) > 1 else []


def _is_declared_index(array: Stored) -> bool:
    variable = array.variable
    is_named_as_index = "index" in variable.attribute("standard_name") or re.fullmatch(r"(?:xi|eta)_\w+", variable.name)
    return bool(is_named_as_index) and counts_nodes(array)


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
    """An array of positions at the first time. WRF repeats them for each time."""
    dimensions = array.dimensions or ()
    index = [0 if len(dimensions) > 2 and is_framing(Variable(name)) else slice(None) for name in dimensions]
    return array.read(index).astype(float)


def _is_constant(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return not known.size or (known.size > 1 and bool(np.ptp(known) == 0))


def _are_codes(x: Array, y: Array, codes: Sequence[float]) -> Array:
    """Which points lie far outside the others, and have a code in place of their position.

    Both coordinates must be codes. On the globe, one value such as 999 is enough.
    """
    coded = np.isin(x, codes) & np.isin(y, codes) if codes else np.zeros(x.shape, bool)
    if not -_NINES[0] < y.min() <= y.max() < _NINES[0] or not -_NINES[0] < x.min() <= x.max() < _NINES[0]:
        nines = [np.isin(abs(values), _NINES) | (abs(values) >= _HUGE) for values in (x, y)]
        coded |= np.any(nines, axis=0) if codes == _CODES_ON_THE_GLOBE else np.all(nines, axis=0)
    if coded.any() and (others := ~coded & np.isfinite(x + y)).any():
        lows, highs = ([end(values[others]) for values in (x, y)] for end in (np.min, np.max))
        outside = [np.maximum(low - one, one - high) for one, low, high in zip((x, y), lows, highs, strict=True)]
        return np.asarray(coded & (np.maximum(*outside) > np.subtract(highs, lows).max()) & (lows != highs))
    return np.zeros(x.shape, bool)


def _are_placeholders(x: Array, y: Array, on_the_globe: bool) -> Array:
    """Which nodes of a curved grid have no real position. On the globe, longitude = latitude is suspect anywhere."""
    coded = _are_codes(x, y, _CODES_ON_THE_GLOBE if on_the_globe else (0,))
    if not on_the_globe:  # a stretched grid may have one node far out at the origin
        return np.asarray(coded & (np.count_nonzero(coded) > 1))
    longitudes, latitudes = x, y
    unknown = coded | ~((abs(longitudes) <= _LARGEST_LONGITUDE) & (abs(latitudes) <= 90.001))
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
