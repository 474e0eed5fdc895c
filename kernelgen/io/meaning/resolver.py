"""The rules for finding coordinates and components that tables and arrays have in common."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import TIME_NAMES
from kernelgen.common.messages import Option
from kernelgen.errors import DataError
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.meaning.components import are_named
from kernelgen.io.meaning.flags import has_flag_name
from kernelgen.io.meaning.framing import may_be_temperature
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.times import is_time_coordinate
from kernelgen.io.units import scale_ratio

_POSITIONS = r"(?:.*/)?(?:pos|positions?|points?|coords?|coordinates?|nodes|vertices|locations?|xyz?|x)"
_LEVELS = r"s_(?:rho|w)|sig(?:ma|lay|lev)\w*|n?(?:lay|layer|lev|level)s?(?:_\w+)?|.+_(?:layers?|levels?)(?:_stag)?"
_SUFFIXES = {2: "xy", 3: "xyz", 6: ("xx", "yy", "zz", "yz", "xz", "xy")}


def coordinate_rank(variable: Variable, counts: bool) -> tuple[bool, ...]:
    """A sort key for several coordinates of one axis. The lowest wins: lengths, then degrees, pixels and indices.

    `counts` says that the values are, or may well be, indices.
    """
    on_the_globe = names.geographic_axis(variable) is not None
    index = counts and not variable.unit and not on_the_globe
    true_degrees = on_the_globe and not names.is_rotated(variable)
    return index, names.in_pixels(variable), true_degrees, not variable.unit


def split_columns(options: ReadOptions, are_coordinates: Sequence[bool]) -> tuple[list[int], list[int]] | None:
    """(the axes, the components), as positions in the user's list of columns. None if only the values can tell."""
    given, dimension, wanted = len(are_coordinates), len(options.expected_coordinates), len(options.expected_components)
    named = [place for place, is_coordinate in enumerate(are_coordinates) if is_coordinate]
    count = options.axis_count
    if count is None and dimension:
        complete = given == dimension + wanted and not all(are_coordinates[dimension:])
        if complete or (len(named) < dimension and given >= dimension + min(wanted or dimension, dimension)):
            count = dimension
    if count is None and not dimension and len(named) < 2:
        return None
    axes = named if count is None else list(range(count))
    return axes, [place for place in range(given) if place not in axes]


def space_and_time(
    variables: Sequence[Variable], asked: Sequence[int], options: ReadOptions, varies: Callable[[int], bool]
) -> list[int]:
    """For a law in time, the indices of the variables that are its coordinates, in the law's order.

    The list is empty unless the data name a time. `asked` are the variables that the user has listed. If the data have
    more or fewer spatial axes than the law, all are returned, for the caller to refuse.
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
    # Sensors may lie on a line or a plane, so a constant coordinate is used if too few others vary.
    constant = [n for n in lettered if n not in varying][: max(len(wanted) - len(varying), 0)]
    return [n for n in lettered if n in (*varying, *constant)]


def is_framing(dimension: Variable) -> bool:
    """Whether a dimension is known to be a time, a level or the like."""
    return names.is_frame(dimension) or names.is_vertical(dimension) or is_time_coordinate(dimension)


def unstacked(contents: Arrays) -> Arrays:
    """The contents with stacked arrays split up.

    velocity[..., 3] becomes velocity_x, velocity_y and velocity_z, and points[..., 3] becomes x, y and z.
    """
    stacks, options = _Stacks(contents), contents.options
    parts = {array.variable.name: stacks.components(array) for array in contents.arrays}
    columns = []
    for word in options.columns:
        columns += [one.variable.name for one in parts[word]] if word in parts else [word]
    arrays = [one for part in parts.values() for one in part]
    return replace(contents, arrays=arrays, options=replace(options, columns=columns))


class _Stacks:
    """Finds stacked components. A dimension holds them if its length fits, and it is no coordinate's dimension."""

    def __init__(self, contents: Arrays) -> None:
        options, arrays = contents.options, contents.arrays
        self._known = {array.variable.name: array for array in arrays}
        self._sizes = {*_SUFFIXES, len(options.expected_components)} - {1}
        self._expected = options.expected_coordinates
        alike: dict[object, list[Variable]] = defaultdict(list)
        for array in arrays:
            alike[array.grid].append(array.variable)
        #: The grids whose arrays are known to hold one number at each node.
        self._plain_grids = {grid for grid, members in alike.items() if self._are_unstacked(members, options)}
        lines = [one for one in arrays if self._is_coordinate(one.variable) and not self._lists_positions(one)]
        self._dimensions = {name for one in lines for name in one.dimensions or ()}
        self._lengths = Counter(one.shape[0] for one in lines if len(one.shape) == 1)
        # The dimensions of a staggered u and v, such as three levels, hold no further components.
        deep = [one for one in arrays if len(one.dimensions or ()) > 2]
        horizontal = [one for one in deep if one.variable.name.lower().startswith(("u", "v"))]
        for pair in itertools.combinations(horizontal, 2):
            if are_named([one.variable for one in pair], ReadOptions(), usual_stem=True):
                self._dimensions |= {name for one in pair for name in one.dimensions or ()}
        for one in lines:
            self._lengths |= Counter(one.shape)

    def components(self, array: Stored) -> list[Stored]:
        variable = array.variable
        positions = self._lists_positions(array)
        other = self._is_coordinate(variable) or has_flag_name(variable.name)
        if array.grid in self._plain_grids or not array.is_numeric or (other and not positions):
            return [array]
        if (place := self._stacked_dimension(array)) is None:
            return [array]
        shared = {key: value for key, value in variable.attributes.items() if key != "standard_name"}
        found = [
            array.component(replace(variable, name=f"{variable.name}_{suffix}", attributes=shared), place, index)
            for index, suffix in enumerate(self._suffixes(array, place))
        ]
        if not positions or len(found) > 3:
            return found
        return [
            Stored(Variable(letter, variable.unit), one.read([slice(None)] * len(one.shape)), one.dimensions)
            for letter, one in zip("xyz", found, strict=False)
        ]

    def _stacked_dimension(self, array: Stored) -> int | None:
        """The position of the dimension along which the array stacks components, if any."""
        shape, dimensions = array.shape, array.dimensions
        if dimensions:
            places = [place for place, name in enumerate(dimensions) if not self._is_accounted_for(name)]
        else:
            places = [p for p in (0, len(shape) - 1) if shape and shape.count(shape[p]) > self._lengths[shape[p]]]
        return max(
            (place for place in places if shape[place] in self._sizes and math.prod(shape) > shape[place]), default=None
        )

    def _is_accounted_for(self, dimension: str) -> bool:
        variable = self._known[dimension].variable if dimension in self._known else Variable(dimension)
        levels = "formula_terms" in variable.attributes or re.fullmatch(_LEVELS, dimension.lower())
        return dimension in self._dimensions or self._is_coordinate(variable) or bool(variable.unit or levels)

    def _suffixes(self, array: Stored, place: int) -> Sequence[str]:
        labels = self._known.get(array.dimensions[place]) if array.dimensions else None
        count = array.shape[place]
        if labels is not None and labels.shape == (count,) and not labels.is_numeric:
            return np.asarray(labels.data).astype(str).tolist()  # type: ignore[no-any-return]
        return _SUFFIXES.get(count) or [f"c{chr(ord('a') + index)}" for index in range(count)]

    def _is_coordinate(self, variable: Variable) -> bool:
        is_axis = names.axis_of(variable, self._expected) is not None or names.cylindrical_axis(variable) is not None
        return is_axis or is_framing(variable)

    def _lists_positions(self, array: Stored) -> bool:
        named = re.fullmatch(_POSITIONS, array.variable.name.lower())
        return bool(named) and len(array.shape) > 1 and array.grid not in self._plain_grids

    def _are_unstacked(self, variables: Sequence[Variable], options: ReadOptions) -> bool:
        """Whether the arrays of one grid are clearly unstacked: several are coordinates, or they are the components."""
        coordinates = [one for one in variables if names.axis_of(one, self._expected) is not None]
        given = [one for one in variables if one.name in options.columns and one not in coordinates]
        listed = len(given) >= max(len(options.expected_components), 2)
        return len(coordinates) > 1 or listed or are_named(variables, options)
