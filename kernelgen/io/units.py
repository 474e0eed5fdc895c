"""Whether units agree. pint, if it is installed, sees through their spellings."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from kernelgen.errors import DataError
from kernelgen.io.model import Axis, Variable
from kernelgen.io.names import geographic_axis

_TIME = r"(?:[mµμun]?s|(?:milli|micro|nano)?sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?|years?)(?: since .*)?"
# Names with small powers. pint evaluates its input, so nothing else reaches it.
_FACTOR = r"(?:[^\W\d]+|1)(?:(?:\*\*|\^)?[-+]?\d)?"


def is_time(unit: str) -> bool:
    return bool(re.fullmatch(_TIME, unit.lower()))


def is_degrees(unit: str) -> bool:
    return unit.lower().startswith(("deg", "°"))


def is_angle(unit: str) -> bool:
    return is_degrees(unit) or unit.lower().startswith("rad")


def same_unit(first: str, second: str) -> bool:
    if _plain(first) == _plain(second):
        return True
    ratio = scale_ratio({first: 1}, {second: 1})
    return ratio is not None and math.isclose(ratio, 1)


def scale_ratio(first: Mapping[str, int], second: Mapping[str, int]) -> float | None:
    """One product of units' powers over another. None unless they are known to be of one kind."""
    try:
        above, below = (math.prod(_parsed(unit) ** power for unit, power in side.items()) for side in (first, second))
        ratio: Any = above / below
        return float(ratio.m_as(""))
    except Exception:  # pint is absent, or has one of its many errors for an unknown unit
        return None


def require_one_unit(variables: Sequence[Variable], what: str) -> None:
    units = [variable.unit for variable in variables if variable.unit]
    if not all(same_unit(units[0], unit) for unit in units[1:]):
        spelling = 'if only their spelling differs, pip install "kernelgen[units]"'
        raise DataError(
            f"the {what} {', '.join(map(str, variables))} differ in units",
            "convert them to one",
            *[spelling] * (find_spec("pint") is None),
        )


def require_one_length_unit(axes: Sequence[Axis]) -> None:
    """Angles and times are no lengths. Longitude and latitude are mapped to metres later."""
    lengths = [axis.variable for axis in axes if not is_angle(axis.variable.unit)]
    if all(geographic_axis(axis.variable) is None for axis in axes):
        require_one_unit([one for one in lengths if not is_time(one.unit)], "coordinates")


def _plain(unit: str) -> str:
    """Programs write TESLA and MM. But the case of a lone prefix is its meaning: mT is not MT, nor mm Mm."""
    prefix = re.match(r"[mMpP](?=(?:[TVAGN]|Pa|Hz)\b)|M(?=[ms]\b)", unit)
    rest = re.sub(r"met(re|er)s?", "m", unit[bool(prefix) :].lower())
    return (prefix[0] if prefix else "") + rest


def _parsed(unit: str) -> Any:
    unit = unit.partition(" since ")[0].replace("_per_", "/").translate(str.maketrans("⁻¹²³·", "-123 "))
    if len(unit) > 100 or not re.fullmatch(rf"{_FACTOR}(?:(?: *[*/.] *| +){_FACTOR})*", unit):
        raise ValueError(unit)
    return 1.0 * _registry()(re.sub(r"(?<=[^\W\d])([-+]?\d)", r"**\1", unit.replace(".", " ")))  # UDUNITS: m s-1


@functools.cache
def _registry() -> Any:
    return import_module("pint").UnitRegistry()


def length_and_time(velocity: str) -> tuple[str, str] | None:
    """The two units of a velocity's, if it is written as one over the other."""
    match = re.fullmatch(
        r"(\S+?) *(?:/|_per_| per |_) *(\S+)|(\S+?)[ .*·]+(\S+?) *(?:\^|\*\*)?(?:-1|⁻¹)", velocity.strip()
    )
    return (match[1] or match[3], match[2] or match[4]) if match else None
