"""What the CF and NetCDF conventions say in a variable's attributes."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.io.model import Variable

_COORDINATE_ATTRIBUTES = ("axis", "calendar", "labels", "long_name", "positive", "standard_name")
_COMPONENT_ATTRIBUTES = (
    "GRIB_uvRelativeToGrid",
    "cell_methods",
    "grid_mapping",
    "long_name",
    "positive",
    "standard_name",
)
#: These describe the stored numbers, which a fit replaces.
STALE_ATTRIBUTES = frozenset(
    [
        "_FillValue",
        "_Unsigned",
        "actual_range",
        "add_offset",
        "missing_value",
        "scale_factor",
        "valid_max",
        "valid_min",
        "valid_range",
    ]
)
_GOOD = r"(?:probably_|quality_)?(?:good|pass(?:ed)?|valid|ok|accepted)(?:_\w+)?"
_BAD = r"fail|bad|invalid|not_(?:good|valid)|missing|no_data|suspect|question|reject|error|spike|fault|hidden|masked"
_UNJUDGED = r"no_qc|not_(?:evaluated|tested|applied|used)|unknown|unchecked|changed|interpolated|nominal|estimated"
# A word of a CF standard name -> (axis, sign).
_DIRECTIONS = {
    "x": (0, 1),
    "eastward": (0, 1),
    "westward": (0, -1),
    "y": (1, 1),
    "northward": (1, 1),
    "southward": (1, -1),
    "upward": (2, 1),
    "downward": (2, -1),
}
_ALONG = r"(?:[xy]|(?:grid_)?(?:east|north)ward)"
_MEDIUM = "(sea_water|sea_ice|land_ice)"
# CF's names of speeds and of components along a grid -> those of the components to the east and north.
_EARTH_RELATIVE_NAMES = {
    rf"(geostrophic_|){_ALONG}_wind|wind_speed": r"\1{}_wind",
    rf"(barotropic_|baroclinic_|surface_geostrophic_|){_MEDIUM}_(?:[xy]_velocity|speed)": r"\1{}_\2_velocity",
    rf"(barotropic_|baroclinic_|surface_geostrophic_|surface_|){_ALONG}_{_MEDIUM}_velocity": r"\1{}_\2_velocity",
    rf"surface_downward_{_ALONG}_stress": "surface_downward_{}_stress",
}


class Direction(NamedTuple):
    axis: int
    sign: int
    #: The standard name without its direction.
    quantity: str


def direction_of(component: Variable) -> Direction | None:
    """The direction that a component's CF standard name gives, if any."""
    words = component.attribute("standard_name").replace("_wind", "_air_velocity").split("_")
    found = [word for word in words if word in _DIRECTIONS]
    if not found or " " in component.attribute("standard_name"):  # a modifier, such as standard_error
        return None
    # In surface_downward_eastward_stress, the last word is the component.
    return Direction(*_DIRECTIONS[found[-1]], "_".join(word for word in words if word not in (found[-1], "grid")))


def is_grid_relative(component: Variable) -> bool | None:
    """Whether a component lies along a grid's axis (True) or east or north (False). None if the file does not say."""
    words = component.attribute("standard_name").split("_")
    if "GRIB_uvRelativeToGrid" in component.attributes:
        return component.attribute("GRIB_uvRelativeToGrid") not in ("0", "0.0")
    if not {"grid", "x", "y"}.isdisjoint(words) or "MemoryOrder" in component.attributes:  # the last is WRF's
        return True
    return None if {"eastward", "westward", "northward", "southward"}.isdisjoint(words) else False


def east_and_north(components: Sequence[Variable]) -> list[Variable]:
    """The two components, with attributes saying that they point east and north.

    They get a standard name only if CF has one that corresponds to their own.
    """
    found = []
    for component, word in zip(components, ("eastward", "northward"), strict=True):
        attributes = {key: value for key, value in component.attributes.items() if key == "grid_mapping"}
        attributes["GRIB_uvRelativeToGrid"] = 0
        for pattern, template in _EARTH_RELATIVE_NAMES.items():
            if match := re.fullmatch(pattern, component.attribute("standard_name")):
                del attributes["GRIB_uvRelativeToGrid"]
                attributes["standard_name"] = match.expand(template.format(word))
                break
        found.append(replace(component, attributes=attributes))
    return found


def upward_sign(variable: Variable) -> int | None:
    """1 if a vertical coordinate or component is positive upward, -1 if downward, and None if that is not known."""
    if declared := {"up": 1, "down": -1}.get(variable.attribute("positive").lower()):
        return declared
    direction = direction_of(variable)
    if direction and direction.axis == 2:
        return direction.sign
    name = variable.attribute("standard_name") or variable.name.lower()
    return -1 if name == "depth" else None


def kept_by_coordinate(variable: Variable) -> dict[str, Any]:
    """The attributes of a coordinate that still hold in the output."""
    if variable.is_projection:
        return {key: value for key, value in variable.attributes.items() if key not in STALE_ATTRIBUTES}
    return {key: variable.attribute(key) for key in _COORDINATE_ATTRIBUTES if key in variable.attributes}


def kept_by_component(variable: Variable) -> dict[str, str]:
    """The attributes of a component that still hold in the output."""
    return {key: variable.attribute(key) for key in _COMPONENT_ATTRIBUTES if key in variable.attributes}


@dataclass(frozen=True)
class ValidRange:
    """The range of valid values, after unpacking. Calling it marks the values that are not valid."""

    low: float
    high: float
    default_fill: float
    #: Half a step of the packing, to allow for its rounding.
    slack: float

    def __call__(self, values: Array) -> Array:
        outside = (values < self.low - self.slack) | (values > self.high + self.slack)
        return np.asarray(outside | (abs(values - self.default_fill) <= self.slack))


def valid_range(attributes: Mapping[str, Any], encoding: Mapping[str, Any], default_fill: float) -> ValidRange | None:
    """The valid range of a variable that xarray has decoded, which applies only _FillValue and missing_value.

    netCDF4's own masking is not used. It compares the packed values with the range, and so blanks whole files that
    state their range in unpacked values.
    """
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    packed = "scale_factor" in encoding or "add_offset" in encoding
    given = attributes.get("valid_range", [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)])
    ends = [np.asarray(end) for end in given] if np.shape(given) == (2,) else []
    if not ends or any(end.dtype.kind not in "fiu" for end in ends):
        ends = [np.array(-np.inf), np.array(np.inf)]
    stored = np.dtype(encoding.get("dtype", float))
    # The range is in packed values if it is given as integers, or if the variable is stored as floats.
    if any(end.dtype.kind in "iu" or (stored.kind == "f" and np.isfinite(end)) for end in ends):
        if encoding.get("_Unsigned") == "true":
            ends = [end % np.float64(256**stored.itemsize) if np.isfinite(end) else end for end in ends]
        ends = [np.array(float(end) * scale + offset) for end in ends]
    fill = math.nan if "_FillValue" in encoding else default_fill * scale + offset
    if np.isinf(ends).all() and math.isnan(fill):
        return None
    low, high = sorted(map(float, ends))
    return ValidRange(low, high, fill, abs(scale) / 2 if packed and stored.kind in "iu" else 0.0)


@dataclass(frozen=True)
class FlagMeanings:
    """The meanings of a CF flag variable that denote bad data. Calling it marks the entries that have one."""

    #: (mask or None, value) for each meaning that is bad.
    tests: tuple[tuple[int | None, int], ...]
    names: tuple[str, ...]

    def __call__(self, flags: Array) -> Array:
        known = ~np.isnan(flags.astype(float))
        bits = np.where(known, flags, 0).astype(np.int64)
        bad = np.zeros(flags.shape, bool)
        for mask, value in self.tests:
            bad |= known & ((bits if mask is None else bits & mask) == value)
        return bad


def flag_meanings(variable: Variable) -> FlagMeanings | None:
    """The flag's bad meanings. None unless its `flag_meanings` say which data are good or bad."""
    meanings = variable.attribute("flag_meanings").lower().split()
    masks, values = (_integers(variable.attributes.get(key, ())) for key in ("flag_masks", "flag_values"))
    if not meanings or {len(masks), len(values)} - {0} != {len(meanings)}:
        return None
    good = [bool(re.fullmatch(_GOOD, meaning)) and not re.search(_BAD, meaning) for meaning in meanings]
    # If one meaning says "good", each other is a reason for rejection, unless it says that nothing was checked.
    bad = [
        index
        for index, meaning in enumerate(meanings)
        if re.search(_BAD, meaning) or (any(good) and not good[index] and not re.search(_UNJUDGED, meaning))
    ]
    if not bad and not any(good):
        return None
    tests = tuple((masks[index] if masks else None, (values or masks)[index]) for index in bad)
    return FlagMeanings(tests, tuple(meanings[index] for index in bad))


def _integers(given: Any) -> list[int]:
    """An attribute's integers. Some files give them as text, such as "0b, 1b"."""
    text = given if isinstance(given, str) else " ".join(f"{number:.0f}" for number in np.ravel(given).astype(float))
    return [int(word) for word in re.findall(r"-?\d+", text)]
