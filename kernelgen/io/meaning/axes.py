"""Which of an array's dimensions are x, y and z."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.multiindex import AXES
from kernelgen.common.regular import JITTER
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io import names
from kernelgen.io.contents import Stored
from kernelgen.io.meaning.resolver import coordinate_rank, is_framing
from kernelgen.io.model import Axis, ReadOptions, Variable
from kernelgen.io.names import letters_of
from kernelgen.io.units import scale_ratio
from kernelgen.limits import require_memory

# ROMS's positions of the centres, faces and corners of its cells.
_ON_A_STAGGERED_GRID = r"([xy])_(?:rho|u|v|psi|vert)"
# The last two dimensions' names, joined by a comma, if they show that x comes last.
_ROWS_AND_COLUMNS = r"(?i)\b(?:n?j,n?i|(?:row|line)\w*,(?:col|sample|pixel)\w*)$"


class NoGridError(DataError):
    """The arrays form no grid, but their nodes can still be taken as a list of points."""


def positions_in(array: Stored, reference: Stored) -> list[int]:
    """Where each of the array's dimensions stands among the reference's. Empty if it does not fit."""
    if array.dimensions and reference.dimensions and set(array.dimensions) <= set(reference.dimensions):
        return [reference.dimensions.index(name) for name in array.dimensions]
    skipped = len(reference.shape) - len(array.shape)
    return list(range(skipped, len(reference.shape))) if reference.shape[skipped:] == array.shape else []


def coordinate_axis(array: Stored, options: ReadOptions) -> int | None:
    """The axis that an array gives coordinates for, if any. A field called z, such as a geopotential, gives none."""
    if array.variable.name in options.expected_components or (array.data.ndim > 1 and not array.is_numeric):
        return None
    axis = names.axis_of(array.variable, options.expected_coordinates)
    if axis is None and array.dimensions and (match := re.fullmatch(_ON_A_STAGGERED_GRID, array.variable.name)):
        axis = "xy".index(match[1]) if is_length(array.variable) or not array.variable.unit else None
    if axis is None:
        axis = names.declared_axis(array.variable)
    if axis is None and len(array.shape) == 1 and is_length(label := names.parse_label(array.variable.name)):
        axis = names.axis_of(label)  # such as x_mm
    if axis == 2 and sum(n > 1 for n in array.shape) > 1 and len(_varying(array)) > 1:
        return None
    return axis


def is_length(variable: Variable) -> bool:
    return scale_ratio({variable.unit: 1}, {"m": 1}) is not None


def dimension_axis(dimension: Variable) -> int | None:
    """The axis of a grid along which a dimension counts, if its name or its attributes tell."""
    axis = names.axis_of(dimension)
    if axis is None and (match := re.fullmatch(r"n?([xyzijk])(?:_\w+|[uvwfhqtg])?", dimension.name.lower())):
        return "xyzijk".index(match[1]) % 3
    return names.declared_axis(dimension) if axis is None else axis


def counts_nodes(array: Stored) -> bool:
    """Whether a coordinate may be indices: without a unit, in steps of one, and whole or half numbers."""
    variable = array.variable
    if len(array.shape) != 1 or array.data.dtype.kind not in "fiu" or names.geographic_axis(variable) is not None:
        return False
    if variable.unit.lower() not in ("", "1", "none", "index", "count", "nondimensional"):
        return False
    values = np.asarray(array.data)
    return len(values) > 1 and bool(np.all(np.diff(values) == 1)) and not 2 * values[0] % 1


def _is_framing(dimension: str, known: Mapping[str, Stored]) -> bool:
    return is_framing(known[dimension].variable if dimension in known else Variable(dimension))


def own_axis_names(
    component: Stored, known: Mapping[str, Stored], axis_names: Mapping[str, int], options: ReadOptions
) -> dict[str, int]:
    """The names in `axis_names` that apply to this component.

    Of several coordinates for one axis, those in its `coordinates` attribute are kept. A vertical dimension is added as
    z if the spec needs one more axis.
    """
    dimensions = component.dimensions or ()
    named = {axis_names[name] for name in component.variable.attribute("coordinates").split() if name in axis_names}
    listed = {*component.variable.attribute("coordinates").split(), *dimensions}
    candidates = {name: axis for name, axis in axis_names.items() if axis not in named or name in listed}
    lengths = dict(zip(dimensions, component.shape, strict=False))
    present = {
        axis
        for name, axis in candidates.items()
        if lengths.get(name, known[name].data.size if name in known else 0) > 1
    }
    if 2 not in present and len(present) == len(options.expected_coordinates) - 1 > 0:
        for name, length in lengths.items():
            if length > 1 and names.is_vertical(known[name].variable if name in known else Variable(name)):
                return candidates | {name: 2}
    return candidates


def _varying(array: Stored) -> list[int]:
    """The dimensions along which an array changes, judged on the lines through its first entry."""
    lines = [
        array.read([slice(None) if p == position else 0 for p in range(len(array.shape))])
        for position in range(len(array.shape))
    ]
    spans = [float(np.ptp(line.astype(float))) for line in lines]
    return [position for position, span in enumerate(spans) if not span <= 1e-6 * max(spans)]


def locate_axes(
    first: Stored,
    known: Mapping[str, Stored],
    axis_names: Mapping[str, int],
    options: ReadOptions,
    notes: list[Note],
) -> dict[int, tuple[int, Axis]]:
    """Axis -> (its position among the dimensions of `first`, its coordinates), for axes of more than one node."""
    space: dict[int, tuple[int, Axis]] = {}
    unplaced: dict[int, Axis] = {}
    require_memory(32 * max(first.shape, default=0), f"an array of shape {first.shape}", "crop it")
    ranks = {name: _rank(known.get(name)) for name in axis_names}
    for name, axis in sorted(axis_names.items(), key=lambda item: ranks[item[0]], reverse=True):
        array = known.get(name)
        rivals = (known[one] for one in axis_names if axis_names[one] == axis and ranks[one] < ranks[name])
        if array is not None and any(rival.data.size > 1 and not _is_foreign(rival, first) for rival in rivals):
            continue  # such as a projected grid's longitudes, which are only for reference
        if array is None:
            if first.dimensions and name in first.dimensions:
                named_position = first.dimensions.index(name)
                space[axis] = named_position, Axis(Variable(name), np.arange(float(first.shape[named_position])))
        elif array.data.size > 1 and not _is_foreign(array, first):
            space.pop(axis, None)
            line, position = _coordinate_line(array, first)
            if position is not None:
                space[axis] = position, Axis(array.variable, line)
            elif len(line) > 1:
                unplaced[axis] = Axis(array.variable, line)
    if (
        not space
        and not unplaced
        and any(name in known and not _is_framing(name, known) for name in first.dimensions or ())
    ):
        raise DataError(
            f"which of {', '.join(first.dimensions or ())} are x, y and z is unclear",
            Option("columns", phrase="name them with {}"),
        )
    if unplaced or not space:
        taken = {position for position, _ in space.values()}
        taken |= {position for position, name in enumerate(first.dimensions or ()) if _is_framing(name, known)}
        space |= _by_length(first, unplaced, taken, options, notes)
    space = {axis: space[axis] for axis in sorted(space) if first.shape[space[axis][0]] > 1}
    if len({position for position, _ in space.values()}) < max(len(space), 1):
        raise NoGridError(
            "the data are a list of points, not a grid",
            "pass them to kernelgen.fit",
            Option("columns", phrase="name the axes with {}"),
        )
    return space if options.spacing else _with_spacing(space, known, notes)


def _with_spacing(
    space: dict[int, tuple[int, Axis]], known: Mapping[str, Stored], notes: list[Note]
) -> dict[int, tuple[int, Axis]]:
    """The axes, where those without coordinates take their spacing from arrays such as dx, if there are any."""
    steps = {
        name.rpartition("/")[2].lower(): array.data
        for name, array in known.items()
        if array.data.size <= 3 and array.data.dtype.kind in "fiu"
    }
    order = sorted(position for position, _ in space.values())
    result, bare, sources = dict(space), [], []
    for axis, (position, coordinate) in space.items():
        if coordinate.variable.name in known:
            continue
        names_of_steps = (f"d{AXES[axis]}", "spacing", "voxel_size", "voxelsize", "pixel_size", "dx")
        name = next((name for name in names_of_steps if name in steps and steps[name].size in (1, len(space))), None)
        step = float(np.ravel(steps[name])[order.index(position) % steps[name].size]) if name else math.nan
        if name and 0 < step < math.inf:
            result[axis] = position, replace(coordinate, values=coordinate.values * step)
            sources.append(name)
        else:
            bare.append(coordinate.variable.name)
    if sources:
        notes.append(Note(f"spacing taken from {', '.join(dict.fromkeys(sources))}", Option("spacing")))
    if bare:
        notes.append(Note(f"no coordinates for {', '.join(bare)}: spacing 1 assumed", Option("spacing")))
    return result


def _is_foreign(array: Stored, first: Stored) -> bool:
    """Whether the array has dimensions that the component lacks, as lon_bnds or another grid's coordinates do."""
    return bool(array.dimensions and first.dimensions and not set(array.dimensions) <= set(first.dimensions))


def _rank(coordinates: Stored | None) -> tuple[bool, ...]:
    """A sort key, lowest for the best coordinates. A dimension without any comes last, after mere indices."""
    if coordinates is None:
        return (True,)
    named = coordinates.dimensions is not None
    return False, named and counts_nodes(coordinates), *coordinate_rank(coordinates.variable, named)


def _coordinate_line(array: Stored, first: Stored) -> tuple[Array, int | None]:
    """A coordinate's values along its own axis, and that axis's position if the file tells it."""
    if array.data.dtype.kind not in "fiu":
        kind = {"M": "dates", "m": "durations"}.get(array.data.dtype.kind, "no real numbers")
        raise DataError(f"the axis {array.variable.name} holds {kind}", "convert it to numbers in the spec's units")
    if len(array.shape) == 1:
        named = array.dimensions and first.dimensions and array.dimensions[0] in first.dimensions
        return np.asarray(array.data), positions_in(array, first)[0] if named else None
    varying, values = _varying(array), np.asarray(array.data)
    values = values if values.dtype.kind == "f" else values.astype(float)
    if not varying:
        return values.ravel()[:1], None
    lines = np.moveaxis(values, varying[0], 0).reshape(array.shape[varying[0]], -1)
    if not np.ptp(lines, axis=1).max() <= JITTER * np.ptp(lines[:, 0]) / len(lines):
        raise NoGridError(
            f"{array.variable.name} varies along several dimensions, so the grid is curved or rotated",
            "pass its nodes to kernelgen.fit",
        )
    array_positions = positions_in(array, first)
    return lines[:, 0], array_positions[varying[0]] if array_positions else None


def _by_length(
    first: Stored, unplaced: dict[int, Axis], taken: set[int], options: ReadOptions, notes: list[Note]
) -> dict[int, tuple[int, Axis]]:
    """Matches axes to dimensions whose names do not identify them.

    The last dimensions are taken, in the usual order if their lengths allow it.
    """
    free = [position for position, n in enumerate(first.shape) if n > 1 and position not in taken]
    count = len(unplaced) or len(options.axis_order or options.expected_coordinates) or min(len(free), 3)
    axes = sorted(unplaced) or list(range(count))
    last, letters = free[-count:], _letters(options)
    if options.axis_order and sorted(options.axis_order) != [letters[axis] for axis in axes]:
        raise DataError(
            f"the order of the axes is {quoted(options.axis_order)}", "give each axis once, as in xy or zyx"
        )
    if count == 1 and not unplaced and len(options.expected_coordinates) != 1:
        raise DataError(
            f"{first.variable.name} has no coordinates, and is a list rather than a grid", Option("columns")
        )
    orders = [[letters.index(letter) for letter in options.axis_order]] if options.axis_order else [axes, axes[::-1]]
    if first.dimensions and len(orders) == 2 and not _indexed_in_order([first.dimensions[p] for p in last]):
        orders.reverse()  # the CF conventions put X last
    if options.time_axis in axes and not options.axis_order:  # a record is often stored frame by frame
        orders.append([options.time_axis, *(axis for axis in axes if axis != options.time_axis)])
        orders = [order for place, order in enumerate(orders) if order not in orders[:place]]
    fitting = [
        order
        for order in orders
        if len(last) == count
        and all(
            axis not in unplaced or len(unplaced[axis].values) == first.shape[p]
            for axis, p in zip(order, last, strict=True)
        )
    ]
    if not fitting:
        lengths = (
            ", ".join(f"{axis.variable.name} has {len(axis.values)}" for axis in unplaced.values())
            or f"{count} axes are needed"
        )
        raise DataError(
            f"{first.variable.name} has shape {first.shape}, but {lengths}", "check the arrays", Option("columns")
        )
    indexed = ", ".join("i" + letters[axis] for axis in fitting[0])
    text = f"arrays taken as indexed [{indexed}]"
    if len(fitting) > 1 and count > 1:
        are_rows_and_columns = re.search(_ROWS_AND_COLUMNS, ",".join(first.dimensions or ()))
        doubtful = fitting[0] != axes and not are_rows_and_columns
        notes.append(Note(f"{text}, as the file does not say", Option("axis_order"), doubtful))
    else:
        notes.append(Note(text))
    return {
        axis: (
            position,
            unplaced.get(axis) or Axis(Variable(AXES[axis]), np.arange(float(first.shape[position]))),
        )
        for axis, position in zip(fitting[0], last, strict=True)
    }


def _letters(options: ReadOptions) -> str:
    """The letters that name the axes in `axis_order`. A law's time is t, or else the x, y or z of its position."""
    if options.time_axis is None or "t" not in (options.axis_order or "t"):
        return AXES
    return f"{AXES[: options.time_axis]}t{AXES[options.time_axis : -1]}"


def _indexed_in_order(dimensions: Sequence[str]) -> bool:
    """Whether they are i, j, k, or the names that a library gives to dimensions that have none."""
    plain = [letters_of(name).removeprefix("n") for name in dimensions]
    return plain == list("ijk")[: len(plain)] or all(re.fullmatch(r"dim\d+", name) for name in plain)
