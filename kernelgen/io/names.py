"""What the name of a column or variable says: its unit, and whether it is a coordinate, an index or a time."""

import re
from collections.abc import Sequence

from kernelgen.errors import DataError
from kernelgen.io.model import Axis, Variable

_PIXELS = r"px|pix|pixels?"
_LENGTH = rf"[kcmµμun]?m|metres?|meters?|microns?|in|inch|ft|{_PIXELS}"
UNIT = (
    rf"(?:{_LENGTH})(?:(?:/|_|_per_)(?:[mµμu]?s|sec|frame|dt|h))?|[mµμun]T|tesla|gauss|deg(?:rees?)?(?:_east|_north)?"
)
_PLACE = r"pos(?:ition)?|coord(?:inate)?s?|points?|grid|resolution|dim|axis|loc(?:ation)?"
_GEOGRAPHIC = (r"(?:nav_|x)?(?:lon|long|lng|longitude)(?:_\w+)?", r"(?:nav_|x)?(?:lat|latitude)(?:_\w+)?")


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
        if re.fullmatch(pattern, letters_of(variable.name)):
            return axis
    return None


def is_index(variable: Variable) -> bool:
    pattern = r"|[ijk]|i[xyz]|[xyzijk]?(?:index|idx|ind)[xyzijk]?|id|no|nr|row|col|column"
    pattern += r"|(?:node|point)(?:number|id)?|unnamed\d*"
    return bool(re.fullmatch(pattern, letters_of(variable.name)))


def is_frame(variable: Variable) -> bool:
    pattern = r"t|time\w*|validtime|frame|step|phase|record|member|number|p?lev(?:el)?|pressurelevel|depth|height"
    return bool(re.fullmatch(pattern, letters_of(variable.name)))


def in_pixels(variable: Variable) -> bool:
    return bool(re.match(_PIXELS, variable.unit.lower()))


def require_one_unit(variables: Sequence[Variable], what: str) -> None:
    if len({re.sub(r"met(re|er)s?", "m", variable.unit.lower()) for variable in variables if variable.unit}) > 1:
        raise DataError(f"the {what} {', '.join(map(str, variables))} differ in units", "convert them to one")


def require_one_length_unit(axes: Sequence[Axis]) -> None:
    """Longitude and latitude differ in units by nature, and are mapped to metres later."""
    if all(geographic_axis(axis.variable) is None for axis in axes):
        require_one_unit([axis.variable for axis in axes], "coordinates")


def letters_of(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
