"""Which variables are the components of the field, by their names."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from kernelgen.common.messages import Option
from kernelgen.errors import DataError
from kernelgen.io import conventions
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.names import in_pixels, is_bearing, is_index, is_speed, letters_of

_VOIGT = ("xx|11", "yy|22", "zz|33", "yz|zy|23", "xz|zx|13", "xy|yx|12")
_DIRECTIONS = (
    ("x", "y", "z"),
    ("u", "v", "w"),
    ("0", "1", "2"),
    ("1", "2", "3"),
    ("east", "north", "up"),
    ("zonal", "meridional", "vertical"),
)
# A vector with one of these stems is the measurement itself. Others may be its errors, gradients or moments.
_PLAIN_STEM = r"(?:[uvbhed]|vel|velocity|vectors?|wind|field|disp|displacement|10|o|oce)?"
_DERIVED = r"potential(?:_\d+)?|filled|outlier|.*_complement|.*_std|d\w+_d(?:[xyzt]|time)"
# The sizes of a model's cells, which are named by direction like a vector's components.
_GRID_METRIC = r"(?i)mapfac_\w+|mf_\w+|e[123][tuvwf]\w*|p[mn]"


def choose_components(variables: Sequence[Variable], axes: Sequence[int], options: ReadOptions) -> list[int]:
    """The field's components among `variables`: along the grid's `axes` first, then across a plane.

    Where the names leave a choice, all candidates are returned, for the caller to refuse.
    """
    named = [_find(variables, name) for name in options.expected_components]
    if not named and len(axes) > 1 and list(axes) == list(range(len(axes))):
        # Without a spec, what most specs would take.
        usual = [_find(variables, name) for name in "uvw"[: len(axes)]]
        vector = [one for _, one in _vectors(dict(enumerate(variables)), axes) if one[: len(axes)] == usual]
        if vector:
            return _by_standard_name({i: variables[i] for i in vector[0]}, axes) or vector[0]
    usable = [
        i
        for i, variable in enumerate(variables)
        if i in named or not (re.fullmatch(_DERIVED, variable.name) or re.fullmatch(_GRID_METRIC, variable.name))
    ]
    if options.time_axis is not None and (found := [index for index in named if index is not None]):
        others = [i for i in usable if i not in found and not is_index(variables[i])]
        if len(found) + len(others) != len(named):  # the law may well give the components that were not measured
            return found
        return [others.pop(0) if index is None else index for index in named]
    declared = _by_standard_name({i: variables[i] for i in usable}, axes)
    fits = len(named) in (0, len(declared), len(axes))
    wants_tensor = bool(named) and _is_tensor(options.expected_components[0])
    if declared and (fits or wants_tensor) and (None in named or set(named) <= set(declared)):
        return declared[: len(axes)] if wants_tensor else declared
    vectors = _vectors({i: variables[i] for i in usable}, axes)
    if named and None not in named and (list(axes) == list(range(len(axes))) or not vectors):
        chosen = [index for index in named if index is not None]
        return next((vector for _, vector in vectors if vector[:-1] == chosen and len(axes) == 2), chosen)
    if vectors:
        if named:  # a file may hold a displacement beside its strain
            vectors = [one for one in vectors if _is_tensor(variables[one[1][0]].name) == wants_tensor] or vectors
        best = min(rank for rank, _ in vectors)
        _require_unambiguous(variables, [vector for _, vector in vectors])
        chosen = list(dict.fromkeys(index for rank, vector in vectors if rank == best for index in vector))
        if _is_tensor(variables[chosen[0]].name):
            if (
                named
                and not wants_tensor
                and are_named(list(map(Variable, options.expected_components)), ReadOptions())
            ):
                listed = ", ".join(variables[index].name for index in chosen)
                raise DataError(f"{listed} are a tensor, and the spec is of a vector", "use another spec")
        elif wants_tensor and len(chosen) == 3:  # a displacement: its part across the plane gives no in-plane strain
            return chosen[: len(axes)]
        return chosen
    speeds, bearings = ([i for i in usable if test(variables[i])] for test in (is_speed, is_bearing))
    speeds = [i for i in speeds if i not in bearings]
    if len(speeds) == len(bearings) == 1:
        return [*speeds, *bearings]
    if len(bearings) == 1 and len(usable) == 2:
        return sorted(usable, key=bearings.__contains__)
    if bearings and len(variables) > 1:
        raise DataError(
            f"which speed goes with the direction {variables[bearings[0]].name} is unclear", Option("columns")
        )
    rest = [i for i in usable if not is_index(variables[i])]
    if len(rest) > len(named) > 0:
        raise DataError(
            f"which of {', '.join(variables[i].name for i in rest)} are the components is unclear", Option("columns")
        )
    return rest


def _require_unambiguous(variables: Sequence[Variable], vectors: Sequence[list[int]]) -> None:
    """Refuses vectors that overlap: u_0 goes with v_0 if the numbers count frames, and with u_1 if they are axes."""
    for pair in itertools.combinations(vectors, 2):
        if set(pair[0]) & set(pair[1]) and set(pair[0]) != set(pair[1]):
            first, second = (", ".join(variables[index].name for index in vector) for vector in pair)
            raise DataError(f"the components may be {first} or {second}", Option("columns", phrase="choose with {}"))


def are_named(variables: Sequence[Variable], options: ReadOptions, usual_stem: bool = False) -> bool:
    """Whether the names of some of the variables identify them as a field's components.

    With `usual_stem`, names that differ in a direction count only if they are those of a usual field, such as vel_x and
    vel_y but not size_x and size_y.
    """
    numbered = dict(enumerate(variables))
    expected = [_find(variables, name) for name in options.expected_components]
    declared = sum(conventions.direction_of(one) is not None for one in variables) > 1
    polar = any(map(is_speed, variables)) and any(map(is_bearing, variables))
    ranks = (rank for axes in itertools.combinations(range(3), 2) for rank, _ in _vectors(numbered, axes))
    vector = any(not (usual_stem and other_stem) for other_stem, _ in ranks)
    return (bool(expected) and None not in expected) or declared or polar or vector


def is_vector(variables: Sequence[Variable]) -> bool:
    """Whether their names make them the three components of one vector."""
    numbered = dict(enumerate(variables))
    found = [_by_standard_name(numbered, (0, 1, 2)), *(members for _, members in _vectors(numbered, (0, 1, 2)))]
    return len(variables) == 3 and [0, 1, 2] in found


def _by_standard_name(variables: dict[int, Variable], axes: Sequence[int]) -> list[int]:
    """The one vector that CF standard names make, if there is just one."""
    groups: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, variable in variables.items():
        if direction := conventions.direction_of(variable):
            groups[direction.quantity][direction.axis].append(index)
    complete = [members for members in groups.values() if len(members) > 1 and set(axes) <= set(members)]
    if len(complete) != 1 or any(len(indices) > 1 for indices in complete[0].values()):
        return []
    return [complete[0][axis][0] for axis in (*axes, *sorted(set(complete[0]) - set(axes)))]


def _is_tensor(name: str) -> bool:
    return bool(re.search(f"(?:{'|'.join(_VOIGT)})$", name.lower()))


def _find(variables: Sequence[Variable], name: str) -> int | None:
    matches = [index for index, variable in enumerate(variables) if variable.name.lower() == name.lower()]
    ranks = [(in_pixels(variables[index]), variables[index].name != name) for index in matches]
    return matches[ranks.index(min(ranks))] if matches and ranks.count(min(ranks)) == 1 else None


def _vectors(variables: dict[int, Variable], axes: Sequence[int]) -> list[tuple[tuple[bool, bool], list[int]]]:
    """(rank, members) of each set of names that differ only in a direction. A lower rank is likelier the field.

    The rank is (whether the stem is unusual, whether the unit is pixels).
    """
    groups: dict[tuple[int, str, str, bool], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, variable in variables.items():
        for scheme, before, after, direction in _interpretations(variable.name.lower()):
            groups[scheme, before, after, in_pixels(variable)][direction].append(index)
    found = []
    for (scheme, before, after, pixels), members in groups.items():
        if scheme == len(_DIRECTIONS):  # a tensor in Voigt's order, where the entry (a, b) has the index 6 - a - b
            order = [*axes, *(6 - a - b for a, b in ((1, 2), (0, 2), (0, 1)) if a in axes and b in axes)]
            needed, plain = order, True
        else:
            order = [*axes, *(axis for axis in members if axis not in axes)]
            needed = list(axes)
            plain = bool(re.fullmatch(_PLAIN_STEM, letters_of(before + after)))
        if len(members) > 1 and all(direction in members for direction in needed):
            found.append(((not plain, pixels), [index for direction in order for index in members[direction]]))
    # u1 and u2 also match as a vector by themselves, though they are part of u0, u1, u2.
    return [(rank, members) for rank, members in found if not any(set(members) < set(other) for _, other in found)]


def _interpretations(name: str) -> Iterator[tuple[int, str, str, int]]:
    """Each interpretation of a name as (naming scheme, text before, text after, direction)."""
    for direction, suffix in enumerate(_VOIGT):
        if match := re.fullmatch(rf"(.*)(?:{suffix})", name):
            yield len(_DIRECTIONS), match[1], "", direction
            return
    for scheme, words in enumerate(_DIRECTIONS):
        for direction, word in enumerate(words):
            for match in re.finditer(rf"(?<![a-z0-9]){word}|{word}(?![a-z0-9])", name):
                yield scheme, name[: match.start()], name[match.end() :], direction
