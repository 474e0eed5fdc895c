"""For a law in time: which columns or arrays are its coordinates, time among them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import TIME_NAMES
from kernelgen.common.messages import Option
from kernelgen.errors import DataError
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.meaning.framing import may_be_temperature
from kernelgen.io.meaning.resolver import coordinate_rank
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import as_numbers, is_time_coordinate
from kernelgen.io.units import scale_ratio


def coordinates_among(
    variables: Sequence[Variable], asked: Sequence[int], options: ReadOptions, varies: Callable[[int], bool]
) -> list[int]:
    """Their places, in the law's order. Empty unless the law has a time and the data name one.

    `asked` are those that the user has listed. If the data have more or fewer axes of space than the law, all are
    returned, for the caller to refuse.
    """
    if options.time_axis is None:
        return []
    free = [n for n, one in enumerate(variables) if one.name not in options.expected_components]
    leading = asked[: len(options.expected_coordinates) if options.axis_count is None else options.axis_count]
    time = _time_among(variables, leading, options)
    if time is not None or (options.axis_count and len(leading) < len(options.expected_coordinates)):
        space = [n for n in leading if n != time]
        time = _time_among(variables, [n for n in free if n not in asked], options) if time is None else time
    elif len(leading) == len(options.expected_coordinates) and len(asked) != len(options.expected_components):
        return []  # the user has listed the coordinates, whatever they are called
    else:
        free = [n for n in free if n not in asked]
        time = _time_among(variables, free, options)
        space = [] if time is None else _space_among(variables, [n for n in free if n != time], options, varies)
    return [] if time is None else [*space[: options.time_axis], time, *space[options.time_axis :]]


def _time_among(variables: Sequence[Variable], free: Sequence[int], options: ReadOptions) -> int | None:
    clocks = [n for n in free if is_time_coordinate(variables[n]) and not may_be_temperature(variables[n])]
    clocks = [n for n in clocks if not names.is_frame_number(variables[n])]
    for preferred in (options.expected_coordinates, TIME_NAMES):
        clocks = [n for n in clocks if variables[n].name in preferred] or clocks
    if len(clocks) > 1:
        listed = " or ".join(str(variables[n]) for n in clocks)
        raise DataError(f"the time may be {listed}", Option("columns", phrase="choose with {}"))
    return clocks[0] if clocks else None


def _space_among(
    variables: Sequence[Variable], free: Sequence[int], options: ReadOptions, varies: Callable[[int], bool]
) -> list[int]:
    wanted = [name for name in options.expected_coordinates if name not in TIME_NAMES]
    by_name = {variables[n].name: n for n in free}
    by_axis: dict[int, int] = {}
    for n in sorted(free, key=lambda n: (*coordinate_rank(variables[n], False), len(variables[n].name) > 1)):
        axis = names.axis_of(variables[n])
        axis = names.declared_axis(variables[n]) if axis is None else axis
        if axis is not None and (axis not in by_axis or variables[n].name in wanted):
            by_axis[axis] = n
    lettered = [by_axis[axis] for axis in sorted(by_axis)]
    varying = list(filter(varies, lettered))
    if set(wanted) <= set(by_name):
        found = [by_name[name] for name in wanted]
        if any(map(varies, found)) or not wanted:
            return found + [n for n in varying if n not in found]
    if len(varying) < len(wanted):  # a depth or a distance is an axis only for a law that needs one more
        others = [n for n in free if n not in lettered and varies(n)]
        further = [n for n in others if names.is_vertical(variables[n]) or names.is_height(variables[n])]
        further = further or [n for n in others if scale_ratio({variables[n].unit: 1}, {"m": 1})]
        if len(further) == 1 and (len(varying) + 1 == len(wanted) or len(lettered) < len(wanted)):
            lettered, varying = [*lettered, *further], [*varying, *further]
    # Sensors may lie on a line or a plane, so a constant coordinate serves where the others are too few.
    constant = [n for n in lettered if n not in varying][: max(len(wanted) - len(varying), 0)]
    return [n for n in lettered if n in (*varying, *constant)]


def guided(contents: Arrays) -> Arrays:
    """With dates as numbers, and with options that name the coordinates as a user would."""
    options = contents.options
    if options.time_axis is None:
        return contents
    arrays = [_with_plain_times(array) for array in contents.arrays]
    largest = max((array.data.size for array in arrays), default=0)
    bounds = {array.variable.attribute("bounds") for array in arrays}
    usable = [
        array
        for array in arrays
        if array.variable.name in options.columns
        or (array.is_numeric and array.data.size > 1 and array.variable.name not in bounds)
    ]
    if not any(is_time_coordinate(array.variable) and not may_be_temperature(array.variable) for array in usable):
        usable += [array for array in arrays if array.data.size == 1 and array not in usable]  # a file of one moment
    places = {array.variable.name: n for n, array in enumerate(usable)}
    if not set(options.columns) <= set(places):
        return contents
    # A field of lengths, such as a displacement, is no coordinate unless its name says so.
    variables = [Variable("") if _is_a_field(array, largest, options) else array.variable for array in usable]
    asked = [places[word] for word in options.columns]
    found = coordinates_among(variables, asked, options, lambda n: bool(np.ptp(np.asarray(usable[n].data))))
    if not found:
        return contents
    columns = [usable[n].variable.name for n in (*found, *(n for n in asked if n not in found))]
    frame_names = [name for name in contents.frame_names if name not in columns]
    options = replace(options, columns=columns, axis_count=len(found))
    return replace(contents, arrays=arrays, options=options, frame_names=frame_names)


def _is_a_field(array: Stored, largest: int, options: ReadOptions) -> bool:
    variable = array.variable
    is_named = names.axis_of(variable) is not None or variable.name in (*options.columns, *TIME_NAMES)
    return len(array.shape) > 1 and array.data.size == largest and not is_named


def _with_plain_times(array: Stored) -> Stored:
    if array.data.dtype.kind not in "Mm":
        return array
    variable, values = as_numbers(array.variable, np.asarray(array.data))
    return replace(array, variable=variable, data=values)
