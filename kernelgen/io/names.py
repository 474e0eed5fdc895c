"""What the name of a column or variable says: its unit, its axis, or the vector that it belongs to."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from kernelgen.errors import DataError
from kernelgen.io.model import Axis, ReadOptions, Variable

_PIXELS = r"px|pix|pixels?"
_LENGTH = rf"[kcmµμun]?m|metres?|meters?|microns?|in|inch|ft|{_PIXELS}"
UNIT = (
    rf"(?:{_LENGTH})(?:(?:/|_|_per_)(?:[mµμu]?s|sec|frame|dt|h))?|[mµμun]T|tesla|gauss|deg(?:rees?)?(?:_east|_north)?"
)
_PLACE = r"pos(?:ition)?|coord(?:inate)?s?|points?|grid|resolution|dim|axis|loc(?:ation)?"
_GEOGRAPHIC = (r"(?:nav_|x)?(?:lon|long|lng|longitude)(?:_\w+)?", r"(?:nav_|x)?(?:lat|latitude)(?:_\w+)?")
_VOIGT = ("xx|11", "yy|22", "zz|33", "yz|zy|23", "xz|zx|13", "xy|yx|12")
_DIRECTIONS = (
    ("x", "y", "z"),
    ("u", "v", "w"),
    ("0", "1", "2"),
    ("1", "2", "3"),
    ("east", "north", "up"),
    ("zonal", "meridional", "vertical"),
)
# Vectors with these stems are the measurement itself; others may be its errors, gradients or moments.
_PLAIN_STEM = r"(?:[uvbhed]|vel|velocity|vectors?|wind|field|disp|displacement|10)?"
_DERIVED = r"potential(?:_\d+)?|filled|.*_complement"


def parse_label(text: str) -> Variable:
    """Split off a unit written as `x [mm]`, `x (mm)`, `x mm`, `x/mm` or `x_mm`."""
    text = " ".join(text.strip().strip("\"'").split())
    name, unit = text, ""
    if match := re.fullmatch(r"([^\[]+?) ?\[(.*)\]", text) or re.fullmatch(r"([^(]+?) ?\((.*)\)", text):
        name, unit = match.groups()
    if match := re.fullmatch(rf"(.+?)(?: ?/ ?|[ _,]+| ?\()({UNIT})\)?", name, re.IGNORECASE):
        name, unit = match[1], unit or match[2]
    return Variable(name, unit.strip())


def geographic_axis(variable: Variable) -> int | None:
    """0 for a longitude, 1 for a latitude."""
    for axis, (name, side) in enumerate(zip(_GEOGRAPHIC, ("e(ast)?", "n(orth)?"), strict=True)):
        if re.fullmatch(name, variable.name.lower()) or re.fullmatch(
            rf"(deg(rees?)?|°)[_ ]?{side}", variable.unit.lower()
        ):
            return axis
    return None


def axis_of(variable: Variable, expected: Sequence[str] = ()) -> int | None:
    """0, 1 or 2 if the variable is a coordinate along x, y or z."""
    if (axis := geographic_axis(variable)) is not None:
        return axis
    if variable.name in expected and not set(expected) <= set("xyz"):
        return expected.index(variable.name)
    for axis, (letter, other) in enumerate(zip("xyz", ("easting", "northing", "x3"), strict=True)):
        pattern = rf"(?:{_PLACE}|n)?{letter}(?:{_PLACE}|c|s)?|points?{axis}|x{axis + 1}|{other}"
        if re.fullmatch(pattern, _letters(variable.name)):
            return axis
    return None


def is_index(variable: Variable) -> bool:
    pattern = r"|[ijk]|i[xyz]|[xyzijk]?(?:index|idx|ind)[xyzijk]?|id|no|nr|row|col|column"
    pattern += r"|(?:node|point)(?:number|id)?|unnamed\d*"
    return bool(re.fullmatch(pattern, _letters(variable.name)))


def is_frame(variable: Variable) -> bool:
    pattern = r"t|time\w*|validtime|frame|step|phase|record|member|number|p?lev(?:el)?|pressurelevel|depth|height"
    return bool(re.fullmatch(pattern, _letters(variable.name)))


def in_pixels(variable: Variable) -> bool:
    return bool(re.match(_PIXELS, variable.unit.lower()))


def choose_components(variables: Sequence[Variable], axes: Sequence[int], options: ReadOptions) -> list[int]:
    """The field's components among `variables`: along the grid's `axes` first, then across a plane.

    Where the names leave a choice, all candidates are returned, for the caller to refuse.
    """
    named = [_find(variables, name) for name in options.expected_components]
    usable = [i for i, variable in enumerate(variables) if i in named or not re.fullmatch(_DERIVED, variable.name)]
    vectors = _vectors({i: variables[i] for i in usable}, axes)
    if named and None not in named and (list(axes) == list(range(len(axes))) or not vectors):
        chosen = [index for index in named if index is not None]
        return next((vector for _, vector in vectors if vector[:-1] == chosen and len(axes) == 2), chosen)
    if vectors:
        best = min(rank for rank, _ in vectors)
        return list(dict.fromkeys(index for rank, vector in vectors if rank == best for index in vector))
    if any(re.search(r"direction|angle|^w?dir$|heading", variables[i].name.lower()) for i in usable):
        raise DataError("the field is given by size and direction; convert it to Cartesian components")
    rest = [i for i in usable if not is_index(variables[i])]
    if len(rest) > len(named) > 0:
        raise DataError(
            f"which of {', '.join(variables[i].name for i in rest)} are the components is unclear; give --columns"
        )
    return rest


def require_one_unit(variables: Sequence[Variable], what: str) -> None:
    if len({re.sub(r"met(re|er)s?", "m", variable.unit.lower()) for variable in variables if variable.unit}) > 1:
        raise DataError(f"the {what} {', '.join(map(str, variables))} differ in units; convert them to one")


def require_one_length_unit(axes: Sequence[Axis]) -> None:
    """Longitude and latitude differ in units by nature, and are mapped to metres later."""
    if all(geographic_axis(axis.variable) is None for axis in axes):
        require_one_unit([axis.variable for axis in axes], "coordinates")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _find(variables: Sequence[Variable], name: str) -> int | None:
    matches = [index for index, variable in enumerate(variables) if variable.name.lower() == name.lower()]
    ranks = [(in_pixels(variables[index]), variables[index].name != name) for index in matches]
    return matches[ranks.index(min(ranks))] if matches and ranks.count(min(ranks)) == 1 else None


def _vectors(variables: dict[int, Variable], axes: Sequence[int]) -> list[tuple[tuple[bool, bool], list[int]]]:
    """(rank, members) of each set of names that differ only in a direction. Lower ranks are likelier."""
    groups: dict[tuple[int, str, str, bool], dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, variable in variables.items():
        for scheme, before, after, direction in _readings(variable.name.lower()):
            groups[scheme, before, after, in_pixels(variable)][direction].append(index)
    found = []
    for (scheme, before, after, pixels), members in groups.items():
        if scheme == len(_DIRECTIONS):
            order = [*axes, *(6 - a - b for a, b in ((1, 2), (0, 2), (0, 1)) if a in axes and b in axes)]
            needed, plain = order, True
        else:
            order = [*axes, *(axis for axis in members if axis not in axes)]
            needed, plain = list(axes), bool(re.fullmatch(_PLAIN_STEM, _letters(before + after)))
        if len(members) > 1 and all(direction in members for direction in needed):
            found.append(((not plain, pixels), [index for direction in order for index in members[direction]]))
    # u1, u2 also read as the last two of u0, u1, u2.
    return [(rank, own) for rank, own in found if not any(set(own) < set(other) for _, other in found)]


def _readings(name: str) -> Iterator[tuple[int, str, str, int]]:
    """Each way to read a name as (scheme, text before, text after, direction)."""
    for direction, suffix in enumerate(_VOIGT):
        if match := re.fullmatch(rf"(.*)(?:{suffix})", name):
            yield len(_DIRECTIONS), match[1], "", direction
            return
    for scheme, words in enumerate(_DIRECTIONS):
        for direction, word in enumerate(words):
            for match in re.finditer(rf"(?<![a-z0-9]){word}|{word}(?![a-z0-9])", name):
                yield scheme, name[: match.start()], name[match.end() :], direction
