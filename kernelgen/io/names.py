"""What the name of a column or variable says: its unit, and whether it is a coordinate, an index or a time."""

import re
from collections.abc import Sequence

from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Variable

_PIXELS = r"px|pix|pixels?"
_LENGTH = rf"[kcmµμun]?m|metres?|meters?|microns?|in|inch|ft|{_PIXELS}"
UNIT = (
    rf"(?:{_LENGTH})(?:(?:/|_|_per_)(?:[mµμu]?s|sec|frame|dt|h))?|[mµμun]T|tesla|gauss|deg(?:rees?)?(?:_east|_north)?"
)
_PLACE = r"pos(?:ition)?|coord(?:inate)?s?|points?|grid|resolution|dim|axis|loc(?:ation)?"
_GEOGRAPHIC = (
    r"(?:nav_|x|s?r)?(?:lon|long|lng|longitude)(?:_\w+)?|glam[tuvf]",
    r"(?:nav_|x|s?r)?(?:lat|latitude)(?:_\w+)?|gphi[tuvf]",
)
# Other names of x, y and z: those of map projections, and the dimensions of WRF and ROMS.
_OTHER_NAMES = ("easting|westeast(?:stag)?|xi(?:rho|u|v|psi)", "northing|southnorth(?:stag)?|eta(?:rho|u|v|psi)", "x3")
_CYLINDRICAL = ("r|rho|ρ|radius|radial(?:position|distance|coordinate)?", "phi|φ|ϕ|theta|θ|azimuth|angle", "z|axial")
_TIME = r"t|time.*|date(?:time)?|validtime"
# In a column's label, this separates the unit of dates from their calendar.
_CALENDAR = " calendar "
# A longer word is no column's number, and int() refuses very long ones.
LONGEST_COLUMN_NUMBER = 5


def parse_label(text: str) -> Variable:
    """Split off a unit written as `x [mm]`, `x (mm)`, `x mm`, `x/mm` or `x_mm`."""
    text = " ".join(text.strip().strip("\"'").split())
    name, unit = text, ""
    if match := re.fullmatch(r"([^\[]+?) ?\[(.*)\]", text) or re.fullmatch(r"([^(]+?) ?\((.*)\)", text):
        name, unit = match.groups()
    if match := re.fullmatch(rf"(.+?)(?: ?/ ?|[ _,]+| ?\()({UNIT})\)?", name, re.IGNORECASE):
        name, unit = match[1], unit or match[2]
    unit, _, calendar = unit.strip().partition(_CALENDAR)
    return Variable(name, unit, attributes={"calendar": calendar} if calendar else {})


def label_of(variable: Variable, calendar: str) -> str:
    """A column's label, in the form that `parse_label` reads."""
    return f"{variable.name} [{variable.unit}{_CALENDAR}{calendar}]" if calendar else str(variable)


def column_of(labels: Sequence[Variable], word: str) -> int | None:
    """The column that the user means by a name or a number."""
    if word.isdecimal():
        return int(word) - 1 if len(word) <= LONGEST_COLUMN_NUMBER and 1 <= int(word) <= len(labels) else None
    label = parse_label(word)
    for fold in (str, str.lower):
        matches = [
            i
            for i, candidate in enumerate(labels)
            if fold(candidate.name) == fold(label.name) and label.unit in ("", candidate.unit)
        ]
        if len(matches) > 1:
            raise DataError(f"{quoted(word)} names several columns", "give its number")
        if matches:
            return matches[0]
    return None


def geographic_axis(variable: Variable) -> int | None:
    """0 for a longitude, 1 for a latitude."""
    for axis, (name, side) in enumerate(zip(_GEOGRAPHIC, ("e(ast)?", "n(orth)?"), strict=True)):
        if (
            re.fullmatch(name, variable.name.lower())
            or re.fullmatch(rf"(rotated_)?(deg(rees?)?|°)[_ ]?{side}", variable.unit.lower())
            or variable.attribute("standard_name").removeprefix("grid_") == ("longitude", "latitude")[axis]
        ):
            return axis
    return None


def is_rotated(variable: Variable) -> bool:
    """Whether a longitude or latitude refers to a rotated pole."""
    named = variable.name.lower() in ("rlon", "rlat", "srlon", "srlat") or variable.unit.startswith("rotated_")
    return named or variable.attribute("standard_name") in ("grid_longitude", "grid_latitude")


def axis_of(variable: Variable, expected: Sequence[str] = ()) -> int | None:
    """0, 1 or 2 if the variable is a coordinate along x, y or z."""
    if (axis := geographic_axis(variable)) is not None:
        return axis
    if variable.name in expected and not set(expected) <= set("xyz"):
        return expected.index(variable.name)
    if match := re.fullmatch(r"projection_([xy])_coordinate", variable.attribute("standard_name")):
        return "xy".index(match[1])
    for axis, (letter, other) in enumerate(zip("xyz", _OTHER_NAMES, strict=True)):
        pattern = rf"(?:{_PLACE}|n)?{letter}(?:{_PLACE}|c|s)?|points?{axis}|x{axis + 1}|{other}"
        if re.fullmatch(pattern, letters_of(variable.name)):
            return axis
    return None


def declared_axis(variable: Variable) -> int | None:
    """0 or 1 if CF's attribute `axis` is X or Y. For Z, see `is_vertical`."""
    return {"X": 0, "Y": 1}.get(variable.attribute("axis").upper())


def is_index(variable: Variable) -> bool:
    pattern = r"|[ijk]|i[xyz]|[xyzijk]?(?:index|idx|ind)[xyzijk]?|id|no|nr|row|col|column"
    pattern += r"|(?:node|point|station|stn|site|sensor|sample|line|flight)(?:number|num|no|nr|id)?|num|unnamed\d*"
    return bool(re.fullmatch(pattern, letters_of(variable.name)))


def has_time_name(variable: Variable) -> bool:
    """Whether it is named like a time, perhaps with a prefix as in ocean_time or WRF's XTIME."""
    return bool(re.fullmatch(rf"{_TIME}|(?:valid|x|.*_)time.*", variable.name.lower()))


def is_frame(variable: Variable) -> bool:
    """Whether it is named like a coordinate that tells frames apart: a time, a counter or a level."""
    counters = r"frame(?:id|no|number|index)?|step|phase|record|member|number|zone|imaginary"
    levels = r"p?lev(?:el)?|pressurelevel|depth|height"
    return bool(re.fullmatch(f"{_TIME}|{counters}|{levels}", letters_of(variable.name)))


def is_frame_number(variable: Variable) -> bool:
    pattern = r"(?:frame|step|record|file|zone|image|timestep|iteration)(?:id|no|number|index)?\d*"
    return bool(re.fullmatch(pattern, letters_of(variable.name))) and not variable.unit


def in_pixels(variable: Variable) -> bool:
    return bool(re.match(_PIXELS, variable.unit.lower()))


def letters_of(name: str) -> str:
    """The name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", name.lower())


def is_vertical(variable: Variable) -> bool:
    """Whether it is a height or depth by its name or CF attributes. It becomes z if the spec needs one more axis."""
    name = letters_of(variable.attribute("standard_name") or variable.name)
    return (
        variable.attribute("axis").upper() == "Z"
        or variable.attribute("positive").lower() in ("up", "down")
        or bool(re.fullmatch(r"depth\w?|height|altitude|bottomtop", name))
    )


def is_height(variable: Variable) -> bool:
    """Whether it is the height of a survey's samples. A radar's height above the ground does not count."""
    name = letters_of(variable.name)
    return bool(
        re.fullmatch(r"(?:gps)?(?:height|alt(?:itude)?|elev(?:ation)?|upward)(?:ell\w*|wgs84|a?msl|asl)?", name)
    )


def cylindrical_axis(variable: Variable) -> int | None:
    """0, 1 or 2 if the variable is named as r, φ or z."""
    name = letters_of(variable.name)
    return next((axis for axis, pattern in enumerate(_CYLINDRICAL) if re.fullmatch(pattern, name)), None)


def is_curvilinear(variable: Variable) -> bool:
    """Whether it is named as a radius or an angle of cylindrical, polar or spherical coordinates."""
    return cylindrical_axis(variable) in (0, 1) or letters_of(variable.name).startswith(("radial", "azimuth"))


def is_track(variable: Variable) -> bool:
    """Whether it is named as the label of a particle's track."""
    pattern = r"(?:track|traj|trajectory|particle|path|drifter)(?:id|no|nr|num|number|index|name|label)?|pid"
    pattern += r"|(?:tracer|bead|buoy|float|object)(?:id|no|nr|num|number|index|name|label)"
    return bool(re.fullmatch(pattern, letters_of(variable.name)))


def is_speed(variable: Variable) -> bool:
    name = letters_of(variable.attribute("standard_name") or variable.name)
    return bool(
        re.search(
            r"speed|magnitude|^(?:w(?:ind)?|cur(?:rent)?|c)?(?:spd|spe?d?\d)|^(?:ws|ff|si)(?:\d+m?|avg|mean)?$|^(?:mag|sknt|sped)$",
            name,
        )
    )


def is_bearing(variable: Variable) -> bool:
    """Whether it is the direction that goes with a speed, by its name or its unit."""
    name = letters_of(variable.attribute("standard_name") or variable.name)
    if "phase" in name:
        return False
    pattern = r"direction|angle|heading|bearing|course|dir(?:\d+m?|avg|mean|deg)?$|^(?:wd|dd|drct)(?:\d+m?|avg|mean)?$"
    return bool(re.search(pattern, name) or re.fullmatch(r"deg(?:rees?)?(?:[_ ]?t(?:rue)?)?|°", variable.unit.lower()))
