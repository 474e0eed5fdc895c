"""Arrays over a list of points, a mesh or a curved grid, as a table. Its reader then finds any grid among the rows."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored, Table
from kernelgen.io.meaning.axes import positions_in
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory

_POSITIONS = r"(?:.*/)?(?:pos|positions?|points?|coords?|coordinates?|nodes|vertices|locations?|xyz?|x)"
_SUFFIXES = {2: "xy", 3: "xyz", 6: ("xx", "yy", "zz", "yz", "xz", "xy")}


def as_table(contents: Arrays, curved: bool) -> Table | None:
    """None unless the coordinates and some other arrays run over the same points."""
    numeric = [array for array in contents.arrays if array.is_numeric and array.data.size > 1]
    arrays = _unstacked(numeric)
    places = _coordinates(arrays, contents.options)
    if len(places) < 2 or (len(places[0].shape) > 1 and not curved):
        return None
    nodes = places[0]
    over = [
        array
        for array in arrays
        if array not in places and positions_in(nodes, array) and len(array.shape) >= len(nodes.shape)
    ]
    square = any(array.shape.count(nodes.shape[0]) > 1 and not array.dimensions for array in numeric)
    if not over or (square and not curved):
        return None
    whole = max(over, key=lambda array: math.prod(array.shape))
    if not curved and any(math.prod(array.shape) > 10 * math.prod(whole.shape) for array in arrays):
        return None  # a list beside the file's grid
    require_memory(24 * math.prod(whole.shape) * len(arrays), "listing the samples", "split the file")
    columns = {}
    for array in arrays:
        timed = names.is_frame(array.variable) and array.shape == whole.shape[:1] and not array.dimensions
        if own := [0] if timed else positions_in(array, whole):
            columns[array.variable] = _spread(array.read([slice(None)] * len(own)), own, whole.shape)
    others = [p for p in range(len(whole.shape)) if p not in positions_in(nodes, whole)]
    if others and Variable("frame") not in columns:  # an aside, if a time tells the frames apart
        sizes = [whole.shape[p] for p in others]
        columns[Variable("frame")] = _spread(np.arange(math.prod(sizes)).reshape(sizes), others, whole.shape)
    eastward = any("eastward" in one.attribute("standard_name") for one in columns)
    if curved and names.geographic_axis(nodes.variable) is not None and not eastward:
        contents.notes.append(
            Note("the grid is curved, and its components are taken to point east and north", doubtful=True)
        )
    placed = np.isfinite([columns[one.variable] for one in places]).all(axis=0)
    labels, numbers = [], []
    for variable, values in columns.items():
        parts = {"_re": values.real, "_im": values.imag} if values.dtype.kind == "c" else {"": values}
        labels += [replace(variable, name=variable.name + suffix) for suffix in parts]
        numbers += [part[placed] for part in parts.values()]
    return Table(np.array(numbers, float).T, labels, False, contents.notes)


def _spread(values: Array, positions: Sequence[int], shape: tuple[int, ...]) -> Array:
    own = values.transpose(np.argsort(positions)).reshape([n if p in positions else 1 for p, n in enumerate(shape)])
    return np.broadcast_to(own, shape).ravel()


def _coordinates(arrays: list[Stored], options: ReadOptions) -> list[Stored]:
    """The largest set that share their dimensions."""
    given = options.columns[: len(options.expected_coordinates) or len(options.columns) // 2]
    named = [
        array
        for array in arrays
        if names.axis_of(array.variable, options.expected_coordinates) is not None
        and (not array.pick or len(array.variable.name) == 1)
    ]
    found = [array for array in arrays if array.variable.name in given] or named
    return max(([one for one in found if one.grid == array.grid] for array in found), key=len, default=[])


def _unstacked(arrays: list[Stored]) -> list[Stored]:
    """points[n, 3] as x, y and z, and velocity[n, 3] as velocity_x and so on."""
    positions = [
        array for array in arrays if re.fullmatch(_POSITIONS, array.variable.name.lower()) and 1 < len(array.shape) < 4
    ]
    rows_first = any(
        array.shape[0] in (2, 3) and array.shape[-1] > 6 for array in positions if array.variable.name.lower() != "x"
    )
    result = []
    for array in arrays:
        place = 0 if rows_first else len(array.shape) - 1
        count, name, dimensions = array.shape[place], array.variable.name, array.dimensions
        # A narrow grid is no stack.
        gridded = sum(other.shape == array.shape and names.axis_of(other.variable) is not None for other in arrays) > 1
        gridded |= dimensions is not None and names.axis_of(Variable(dimensions[place])) is not None
        if len(array.shape) < 2 or count not in _SUFFIXES or gridded:
            result.append(array)
            continue
        for index, suffix in enumerate(_SUFFIXES[count]):
            variable = replace(array.variable, name=suffix if array in positions else f"{name}_{suffix}", attributes={})
            result.append(array.component(variable, place, index))
    return result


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
            own = Variable(match[1] or match[4] or label.unit, label.unit if match[1] or match[4] else "")
            pairs.setdefault(own, {})[(match[2] or match[3])[0].lower()] = column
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
