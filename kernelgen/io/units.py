"""Units: what quantity each measures, and how large it is.

The usual names are listed here, since pint is optional and takes half a second to load. pint is asked for the rest.
"""

import functools
import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from kernelgen.errors import DataError, KernelgenWarning
from kernelgen.io.model import Axis, Variable
from kernelgen.io.names import geographic_axis


class Unit(NamedTuple):
    #: Its size in SI base units.
    size: float
    #: The power of each base unit. A name that is not known, such as "px", is a base unit of its own.
    powers: Mapping[str, int]


_METRE, _SECOND = {"m": 1}, {"s": 1}
_TESLA = {"kg": 1, "s": -2, "A": -1}
_BASE_UNITS = {"meter": "m", "second": "s", "kilogram": "kg", "ampere": "A", "kelvin": "K", "mole": "mol"}
_PREFIXES = {
    1e-9: ("n", "nano"),
    1e-6: ("u µ μ", "micro"),
    1e-3: ("m", "milli"),
    1e-2: ("c", "centi"),
    1.0: ("", ""),
    1e3: ("k", "kilo"),
    1e6: ("M", "mega"),
}
# (symbols, words, the unit). These take prefixes.
_METRIC = (
    ("m", "meter metre", Unit(1.0, _METRE)),
    ("s sec", "sec second", Unit(1.0, _SECOND)),
    ("T", "tesla", Unit(1.0, _TESLA)),
    ("G Gs", "gauss", Unit(1e-4, _TESLA)),
    ("Pa", "pascal", Unit(1.0, {"kg": 1, "m": -1, "s": -2})),
    ("V", "volt", Unit(1.0, {"kg": 1, "m": 2, "s": -3, "A": -1})),
    ("A", "ampere", Unit(1.0, {"A": 1})),
    ("g", "gram", Unit(1e-3, {"kg": 1})),
)
_OTHERS = (
    ("min", "min minute", Unit(60.0, _SECOND)),
    ("h", "hr hour", Unit(3600.0, _SECOND)),
    ("d", "day", Unit(86400.0, _SECOND)),
    ("a", "yr year", Unit(365.25 * 86400, _SECOND)),
    ("", "micron", Unit(1e-6, _METRE)),
    ("in inches", "inch", Unit(0.0254, _METRE)),
    ("ft feet", "foot", Unit(0.3048, _METRE)),
    ("kn", "kt knot", Unit(1852 / 3600, {"m": 1, "s": -1})),
    ("Nm", "", Unit(1.0, {"kg": 1, "m": 2, "s": -2})),
    ("% percent", "", Unit(0.01, {})),
    ("px pix", "pixel", Unit(1.0, {"px": 1})),
    ("dt", "frame", Unit(1.0, {"frame": 1})),
)
# How the SI unit of a quantity is usually written.
_SI_NAMES = ("1", "m", "s", "m/s", "1/s", "m/s^2", "1/s^2", "m^2/s", "m^3/s", "T", "Pa", "A/m", "V/m")
_LONGEST_UNIT = 100
# One factor of a unit: a name or a bracket with a one-digit power, as UDUNITS and pint write it. Only plain names are
# passed to pint, because it evaluates expressions.
_FACTOR = re.compile(r" *([*/.]?) *(?:([^\W\d_]+(?:_[^\W\d_]+)*|%|1)|\(([^()]+)\)) *(?:(?:\*\*|\^)? *([-+]?\d))?")


def is_time(unit: str) -> bool:
    """Whether it is a unit of durations or of dates. pint is not asked, since every file's columns are tested."""
    return _parsed(unit, False).powers == _SECOND


def is_degrees(unit: str) -> bool:
    return unit.lower().startswith(("deg", "°"))


def is_celsius(unit: str) -> bool:
    return bool(re.fullmatch(r"(?i)(?:deg(?:rees?)?[_ ]?|°)c(?:elsius)?|celsius", unit))


def is_angle(unit: str) -> bool:
    return is_degrees(unit) or unit.lower().startswith("rad")


def same_unit(first: str, second: str) -> bool:
    if not (first and second):
        return first == second
    ratio = scale_ratio({first: 1}, {second: 1})
    return ratio is not None and math.isclose(ratio, 1)


def scale_ratio(first: Mapping[str, int], second: Mapping[str, int]) -> float | None:
    """The ratio of two products of units, each given as unit -> power. None unless it is a pure number."""
    factors = [*first.items(), *((unit, -power) for unit, power in second.items())]
    if not all(unit for unit, _ in factors):
        return None
    for with_pint in (False, True):
        ratio = _product([(_parsed(unit, with_pint), power) for unit, power in factors])
        if not ratio.powers:
            return ratio.size
    return None


def conversion_factor(given: Variable, unit: str) -> float:
    """The factor that converts the variable's values to `unit`. It is 1 if either has no unit."""
    if not (given.unit and unit):
        return 1.0
    if (ratio := scale_ratio({given.unit: 1}, {unit: 1})) is None:
        raise DataError(f"{given} cannot be converted to {unit}", f"give it in {unit}", *_install_pint())
    return 1.0 if math.isclose(ratio, 1) else ratio


def si_unit(variable: Variable) -> str:
    """The SI unit of the same quantity."""
    powers = _parsed(variable.unit, True).powers
    if not variable.unit or not set(powers) <= set(_BASE_UNITS.values()):
        hints = _install_pint() if variable.unit else []
        raise DataError(f"{variable} has no unit that can be converted to SI", "state its unit in the file", *hints)
    base_units = " ".join(name if power == 1 else f"{name}{power}" for name, power in powers.items())
    return next((name for name in _SI_NAMES if _parsed(name, False).powers == powers), base_units)


def simplified(unit: str) -> str:
    """The unit in its usual SI form, such as 1/s for (m/s)/m. Any other unit stays as it is written."""
    size, powers = _parsed(unit, False)
    usual = (name for name in _SI_NAMES if _parsed(name, False).powers == powers)
    return next(usual, unit) if unit and math.isclose(size, 1) else unit


def length_and_time(velocity: str) -> tuple[str, str] | None:
    """(the unit of length, the unit of time) of a velocity's unit, if that is written as one over the other."""
    factors = _factors(velocity) or []
    if [power for _, power in factors] != [1, -1]:
        return None
    return factors[0][0], factors[1][0]


def require_one_unit(variables: Sequence[Variable], what: str) -> None:
    units = [variable.unit for variable in variables if variable.unit]
    if not all(same_unit(units[0], unit) for unit in units[1:]):
        raise DataError(
            f"the {what} {', '.join(map(str, variables))} differ in units", "convert them to one", *_install_pint()
        )


def require_one_length_unit(axes: Sequence[Axis]) -> None:
    """Refuses lengths in different units. Angles and times are exempt, and so are all axes beside a geographic one."""
    lengths = [axis.variable for axis in axes if not is_angle(axis.variable.unit)]
    if all(geographic_axis(axis.variable) is None for axis in axes):
        require_one_unit([one for one in lengths if not is_time(one.unit)], "coordinates")


def _install_pint() -> list[str]:
    return [] if find_spec("pint") else ['if the unit is only a rare one, pip install "kernelgen[units]"']


@functools.lru_cache(maxsize=1024)
def _parsed(unit: str, with_pint: bool) -> Unit:
    factors = _factors(unit)
    if factors is None:
        return Unit(1.0, {unit.lower(): 1})
    return _product([(_by_name(name, with_pint), power) for name, power in factors])


def _factors(unit: str) -> list[tuple[str, int]] | None:
    """(name, power) of each factor, or None if the text is no product of units. Dates count as their unit of time."""
    if len(unit) > _LONGEST_UNIT:
        return None
    text = re.split(r"(?i) since ", unit)[0].strip().translate(str.maketrans("⁻¹²³·", "-123 "))
    text = re.sub(r"[_ ]per[_ ]", "/", text)
    # Column names write m_s for metres per second, and many files write ms-1.
    if match := re.fullmatch(r"(\w*m)s\^?-1|(\w*m|px|pix|pixels?|in|ft)_(\w?s|sec|h|frame|dt)", text):
        text = f"{match[1] or match[2]}/{match[3] or 's'}"
    factors, position = [], 0
    while position < len(text):
        if not (match := _FACTOR.match(text, position)):
            return None
        operator, name, bracket, digit = match.groups()
        inner = _factors(bracket) if bracket else [(name, 1)]
        if inner is None:
            return None
        power = int(digit or 1) * (-1 if operator == "/" else 1)
        factors += [(inner_name, inner_power * power) for inner_name, inner_power in inner if inner_name != "1"]
        position = match.end()
    return factors


def _product(factors: Sequence[tuple[Unit, int]]) -> Unit:
    powers: Counter[str] = Counter()
    for unit, power in factors:
        powers.update({name: own * power for name, own in unit.powers.items()})
    size = math.prod(unit.size**power for unit, power in factors)
    return Unit(size, {name: power for name, power in powers.items() if power})


def _by_name(name: str, with_pint: bool) -> Unit:
    """The unit of this name. Programs write TESLA and MM, so case matters only if it must, as in mT and MT."""
    exact, caseless = listed_units(), _caseless_units()
    found = exact.get(name) or caseless.get(_caseless(name)) or (_from_pint(name) if with_pint else None)
    return found or Unit(1.0, {_caseless(name): 1})


def _caseless(name: str) -> str:
    """The name in lower case. The prefix m or M keeps its case before units that are used with both."""
    return name[0] + name[1:].lower() if re.fullmatch(r"[mM](?i:[TVAGNW]|Pa|Hz)", name) else name.lower()


@functools.cache
def listed_units() -> dict[str, Unit]:
    found: dict[str, Unit] = {}
    for prefixes, rows in ((_PREFIXES, _METRIC), ({1.0: ("", "")}, _OTHERS)):
        for factor, (short, long) in prefixes.items():
            for symbols, words, unit in rows:
                spellings = [prefix + symbol for prefix in short.split(" ") for symbol in symbols.split()]
                spellings += [long + word + plural for word in words.split() for plural in ("", "s")]
                found |= dict.fromkeys(spellings, Unit(factor * unit.size, unit.powers))
    return found


@functools.cache
def _caseless_units() -> dict[str, Unit]:
    """The listed units by their lower-case names. Where two collide, the first listed wins: milli before mega."""
    return {_caseless(name): unit for name, unit in reversed(listed_units().items())}


def _from_pint(name: str) -> Unit | None:
    if (registry := _registry()) is None:
        return None
    try:
        zero, one = (registry.Quantity(number, name).to_base_units() for number in (0.0, 1.0))
    except Exception:  # pint has many kinds of error for a name that it does not know
        return None
    powers = dict(one.unit_items())
    if zero.magnitude or any(power % 1 for power in powers.values()):  # no factor converts degrees Celsius
        return None
    return Unit(float(one.magnitude), {_BASE_UNITS.get(base, base): int(power) for base, power in powers.items()})


@functools.cache
def _registry() -> Any:
    if find_spec("pint") is None:
        return None
    try:
        return import_module("pint").UnitRegistry()
    except Exception as error:  # some releases fail with newer versions of their own dependencies
        cause = f"pint is installed but does not load ({error!r}), so only the usual units are known"
        warnings.warn(KernelgenWarning(cause, "upgrade pint"), stacklevel=1)
        return None
