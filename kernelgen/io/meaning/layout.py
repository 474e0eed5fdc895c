"""Which of a set of named arrays are the components, the coordinates and the validity marks."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.choices import TIME_NAMES
from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import JITTER
from kernelgen.errors import DataError, quoted
from kernelgen.io import names
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.meaning import validity
from kernelgen.io.meaning.axes import coordinate_axis, locate_axes, own_axis_names
from kernelgen.io.meaning.components import choose_components
from kernelgen.io.meaning.framing import may_be_temperature
from kernelgen.io.meaning.resolver import space_and_time, split_columns
from kernelgen.io.model import Axis, ReadOptions, Variable
from kernelgen.io.times import as_numbers, is_time_coordinate


@dataclass(frozen=True)
class Layout:
    components: list[Stored]
    #: For x, y, z in turn: the position among the components' dimensions, and the coordinates as stored.
    space: list[tuple[int, Axis]]
    flags: list[Stored]


def find_layout(arrays: Sequence[Stored], options: ReadOptions, notes: list[Note]) -> Layout:
    known = {array.variable.name: array for array in arrays}
    dimensions = {name for array in arrays for name in array.dimensions or ()}
    given_axes, given_components = _split_columns(known, dimensions, options)
    axis_names = {name: axis for axis, name in enumerate(given_axes)} or _axis_names(known, dimensions, options)
    ancillary = {name for array in arrays for name in array.variable.attribute("ancillary_variables").split()}
    flags = [
        array
        for name, array in known.items()
        if array.is_numeric
        and (name in validity.ruled_names(options) or name not in (*dimensions, *options.columns))
        and (validity.is_flag(name, options) or (name in ancillary and "flag_meanings" in array.variable.attributes))
    ]
    if given_components:
        candidates = given_components
    else:
        taken = {*axis_names, *dimensions, *ancillary, *(flag.variable.name for flag in flags)}
        others = [array for name, array in known.items() if name not in taken and array.data.ndim and array.is_numeric]
        candidates = _on_the_fields_grid(others, options)
    if not candidates:
        raise DataError(f"no components were found among {', '.join(known) or 'the arrays'}", Option("columns"))

    def axes_of(component: Stored, axis_notes: list[Note]) -> dict[int, tuple[int, Axis]]:
        usable_names = axis_names if given_axes else own_axis_names(component, known, axis_names, options)
        return locate_axes(component, known, usable_names, options, axis_notes)

    components = (
        candidates if given_components else _chosen(candidates, list(axes_of(candidates[0], [])), options, notes)
    )
    space = axes_of(components[0], notes)
    _require_numbers(components)
    for variable in (axis.variable for _, axis in space.values()):
        if "formula_terms" in variable.attributes:
            raise DataError(
                f"{variable.name} is a parametric vertical coordinate (formula_terms), and no height",
                "use a plane spec, which takes it level by level",
                "interpolate the data to heights",
            )
    coordinates = {component.variable.attribute("coordinates"): component for component in components}
    if len({array.grid for array in components}) != 1 or (
        len(coordinates) > 1 and not all(_same_nodes(space, axes_of(one, [])) for one in coordinates.values())
    ):
        raise DataError(
            "the components do not share one grid",
            "if they are staggered, give `kernelgen apply` a file with the coordinates of each",
        )
    if options.valid is None:
        chosen, every = [array.variable for array in components], [array.variable for array in arrays]
        flags = [flag for flag in flags if validity.concerns(flag.variable, chosen, every)]
    return Layout(components, list(space.values()), flags)


def with_time_as_an_axis(contents: Arrays) -> Arrays:
    """For a law in time: the contents with dates as numbers, and with options that list the coordinates."""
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
    found = space_and_time(variables, asked, options, lambda n: bool(np.ptp(np.asarray(usable[n].data))))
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


def _require_numbers(components: Sequence[Stored]) -> None:
    for array in components:
        if not array.is_numeric:
            raise DataError(f"{array.variable.name} does not hold numbers", Option("columns"))


def _same_nodes(first: Mapping[int, tuple[int, Axis]], second: Mapping[int, tuple[int, Axis]]) -> bool:
    pairs = [(first[axis][1], second[axis][1]) for axis in first if axis in second]
    return all(np.allclose(a.values, b.values, rtol=0, atol=JITTER * a.step) for a, b in pairs)


def _split_columns(
    known: Mapping[str, Stored], dimensions: set[str], options: ReadOptions
) -> tuple[list[str], list[Stored]]:
    """(the names of the axes, the components) among the names that the user gave."""
    for word in options.columns:
        if word not in known and word not in dimensions:
            raise DataError(f"there is no {quoted(word)}", f"choose among {', '.join(sorted({*known, *dimensions}))}")
    words = options.columns
    rank = max((len(known[word].shape) for word in words if word in known), default=math.inf)
    are_coordinates = [
        word in dimensions or len(known[word].shape) < rank or coordinate_axis(known[word], options) is not None
        for word in words
    ]
    if words and rank == 1 and not any(are_coordinates) and options.axis_count is None:
        are_coordinates[0] = True
    split = split_columns(options, are_coordinates) if words else None
    if split is None or any(words[place] not in known for place in split[1]):
        axes = list(itertools.compress(words, are_coordinates))
    else:
        axes = [words[place] for place in split[0]]
    return axes, [known[word] for word in words if word not in axes]


def _axis_names(known: Mapping[str, Stored], dimensions: set[str], options: ReadOptions) -> dict[str, int]:
    """Name -> axis, for the dimensions and arrays that are x, y or z."""
    found = {name: names.axis_of(Variable(name), options.expected_coordinates) for name in sorted(dimensions)}
    coordinates = {
        name: coordinate_axis(array, options) for name, array in known.items() if name not in options.columns
    }
    return {name: axis for name, axis in (*found.items(), *coordinates.items()) if axis is not None}


def _chosen(candidates: list[Stored], axes: list[int], options: ReadOptions, notes: list[Note]) -> list[Stored]:
    indices = choose_components([array.variable for array in candidates], axes, options)
    if unused := [array.variable.name for i, array in enumerate(candidates) if i not in indices]:
        notes.append(Note(f"not used: {', '.join(unused)}", Option("columns")))
    return [candidates[i] for i in indices]


def _on_the_fields_grid(arrays: list[Stored], options: ReadOptions) -> list[Stored]:
    """The arrays on the grid of the expected components, or else on the largest grid that several arrays share."""
    counts = Counter(array.grid for array in arrays)
    if not counts:
        return []
    expected = {array.grid for array in arrays if array.variable.name in options.expected_components}
    if len(expected) > 1:
        return arrays
    best = max(expected or counts, key=lambda grid: (counts[grid] > 1, math.prod(n for _, n in grid)))
    return [array for array in arrays if array.grid == best]
