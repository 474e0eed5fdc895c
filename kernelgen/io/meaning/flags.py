"""Which values of a mask or flag mark the valid vectors.

A mask divides the vectors into two sets, which are called its sides here.
"""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import conventions
from kernelgen.io.model import Variable

_POSITIVE_IS_VALID = r"chc|(is|vtk)?[_ ]?valid(ity|pointmask)?|vector ?type|typevector|good"
_ZERO_IS_VALID = r"flags?|status|invalid|outlier"
_MASK = r"(is_?)?mask(ed)?"
_FLUID = r"(is_?)?(fluid|vessel|lumen|seg|segmentation|roi|inside)(_?mask)?"
_SOLID = r"(is_?)?(solid|body|obstacle)(_?mask)?"
_QUALITY = r"(.*[_ ])?(qc|quality)([_ ](primary_)?(flags?|code))?|qc_.*"
# Winds blow over a land mask, so these count only if the data on one side are no measurements.
_LAND = r"(is_?)?(land|sea|ocean|wet|lake|land_?sea)(_?mask)?|lsm"
_OCEAN_MODEL = r"[tuvf]mask|mask_(rho|u|v|psi)"
_OTHER = r".+mask|mask.+|.+[_ ]flags?"
_CORRELATION = r"sigma|corr(elation)?([_ ]?(value|coef\w*|peak))?|z?ncc"
_NAMES = "|".join(
    (_POSITIVE_IS_VALID, _ZERO_IS_VALID, _MASK, _FLUID, _SOLID, _QUALITY, _LAND, _OTHER, _CORRELATION, "vtkghosttype")
)
# With fewer pairs of neighbours than this, a side's roughness is not known.
_FEWEST_PAIRS = 20
# A side holds no measurements if it is this many times rougher than the other. Its roughness is the mean squared
# difference of neighbours over the mean square of its vectors.
_ROUGHER = 4.0
# It must also be this rough. White noise has a roughness of 2, or about 0.5 if it is all positive.
_NOISE_ROUGHNESS = 0.4
# A quality column with more distinct values than this is a continuous measure, and no set of codes.
_MOST_QUALITY_CODES = 12


def has_flag_name(name: str) -> bool:
    return bool(re.fullmatch(_NAMES, name.lower()))


def marks_vectors(name: str) -> bool:
    """False for a land mask or a correlation, which a file usually holds for other reasons than to mark vectors."""
    return not re.fullmatch(f"{_LAND}|{_CORRELATION}", name.lower())


@dataclass(frozen=True)
class Rule:
    """Which entries of a flag mark missing vectors."""

    text: str
    bad: Callable[[Array], Array]
    doubtful: bool = False


class Sides:
    """The vectors of one frame, for comparing two sets of them."""

    def __init__(self, values: Array, neighbours: Callable[[], list[Array]]) -> None:
        """`values` (n, m) are NaN where missing. `neighbours` gives, for each axis, each row's next row or -1."""
        self._values, self._neighbours = values, neighbours

    @property
    def has_data(self) -> bool:
        return has_data(self._values)

    def empty(self, first: Array, second: Array) -> int | None:
        """The one side, 0 or 1, that holds nothing but zero or missing vectors."""
        empty: Any = np.isnan(self._values).any(axis=1) | ~self._values.any(axis=1)
        found = [bool(empty[side].all()) for side in (first, second)]
        return found.index(True) if sum(found) == 1 else None

    def unmeasured(self, first: Array, second: Array, coast: bool = False) -> int | None:
        """The one side, 0 or 1, that holds no measurements: only zeros or NaN, noise about zero, or a constant.

        At a `coast`, a constant is the fill value of land, however rough the water is. Elsewhere it may be a uniform
        flow, so a noisy side is looked for first.
        """
        if (empty := self.empty(first, second)) is not None:
            return empty
        roughness = [self._roughness(side, side) / self._mean_square(side) for side in (first, second)]
        constant = [one == 0 for one in roughness]
        has_constant = sum(constant) == 1 and not np.isnan(roughness).any()
        if not (coast and has_constant):
            for side in (0, 1):
                if roughness[side] > max(_ROUGHER * roughness[1 - side], _NOISE_ROUGHNESS):
                    return side
        return constant.index(True) if has_constant else None

    def are_outliers(self, marked: Array) -> bool:
        """Whether the marked vectors differ from their neighbours far more than the others do."""
        return self._roughness(marked, ~marked, fewest=1) > _ROUGHER**2 * self._roughness(~marked, ~marked)

    def _mean_square(self, side: Array) -> float:
        return float(np.sum(np.nan_to_num(self._scaled[side]) ** 2) / max(side.sum(), 1)) or math.nan

    @functools.cached_property
    def _scaled(self) -> Array:
        finite = np.where(np.isfinite(self._values), self._values, np.nan)
        return np.asarray(finite / (abs(np.nan_to_num(finite)).max() or 1))

    def _roughness(self, first: Array, second: Array, fewest: int = _FEWEST_PAIRS) -> float:
        """The mean squared difference of neighbours, one from each set. NaN with fewer than `fewest` pairs."""
        squares = [np.zeros(0)]
        for following in self._neighbours():
            pairs = (following >= 0) & ((first & second[following]) | (second & first[following]))
            squares.append(np.sum((self._scaled[pairs] - self._scaled[following[pairs]]) ** 2, axis=1))
        joined = np.concatenate(squares)
        known = joined[~np.isnan(joined)]
        return float(known.mean()) if len(known) >= fewest else math.nan


def has_data(values: Array) -> bool:
    """Whether a frame has any value. One without cannot show what its flags mean, so the next frame decides."""
    return not np.isnan(values).all()


def rule_for(flag: Variable, column: Array, sides: Sides) -> Rule | Note | None:
    """The rule for a flag, or a note on why it is not applied. None if this frame does not tell.

    Vendors disagree on whether 1 marks valid or invalid vectors, so the data decide where they can.
    """
    name, known = flag.name, column[~np.isnan(column)]

    def named(*patterns: str) -> bool:
        return bool(re.fullmatch("|".join(patterns), name.lower()))

    if meanings := conventions.flag_meanings(flag):
        return Rule(f"{name} does not mean {' or '.join(meanings.names) or 'bad'}", meanings)
    if named(_POSITIVE_IS_VALID):
        return _above(name, 0)
    if named(_CORRELATION):
        return Rule(f"{name}!=-1", lambda flags: flags == -1) if (column == -1).any() else None
    if not sides.has_data:
        return None
    if len(known) == 0 or (len(known) == len(column) and np.ptp(known) == 0):
        return Note(f"{name} is the same throughout, and marks nothing", Option("valid"))
    # ROMS's mask_u has the meanings land and water.
    names_land = "land" in flag.attribute("flag_meanings").lower().split()
    if named(_QUALITY) or (flag.attribute("flag_meanings") and not names_land and not named(_LAND, _MASK)):
        return _by_quality(name, column, sides)
    fraction = known.min() >= 0 and known.max() <= 1 and bool(np.any(known % 1))
    fraction = fraction and not named(_ZERO_IS_VALID)
    high, low = (_above(name, 0.5), _at_most(name, 0.5)) if fraction else (_above(name, 0), _zero(name))
    if (known > 0).all() and len(known) == len(column) and not fraction:
        return Note(f"{name} is positive throughout, and marks nothing", Option("valid"), doubtful=not named(_LAND))
    by_region = named(_MASK, _FLUID, _SOLID, _LAND, _OTHER)
    sets = high.bad(column), low.bad(column)
    coast = names_land or named(_LAND, _OCEAN_MODEL)
    side = sides.unmeasured(*sets, coast=coast) if by_region else sides.empty(*sets)
    if side is not None:
        return (high, low)[side]
    if named(_FLUID) or ((column < 0).any() and column.all() and not named(_LAND, _OTHER)):
        return high
    if named(_SOLID):
        return low
    if (
        named(_ZERO_IS_VALID, _MASK)
        and np.mean(column != 0) <= 0.5
        and not (fraction or flag.attribute("flag_meanings"))
    ):
        return replace(low, doubtful=named(_MASK) and not sides.are_outliers(column != 0))
    if named(_LAND, _OTHER):
        return Note(f"{name} is not applied, as both sides of it hold data", Option("valid"), doubtful=not named(_LAND))
    raise DataError(
        f"{name} is not zero at {np.count_nonzero(column)} of {column.size} nodes, "
        "which may be the good or the bad ones",
        Option("valid", low.text),
        Option("valid", high.text, "{}"),
        Option("valid", "none", "{}"),
    )


def _by_quality(name: str, column: Array, sides: Sides) -> Rule | Note:
    """The rule for quality codes of unstated meaning.

    The commonest code is valid if the vectors of all others are empty or outliers. Of two codes, the rarer one is valid
    if the commoner one's vectors are empty.
    """
    codes, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(codes) > _MOST_QUALITY_CODES or np.any(codes % 1):
        return Note(f"{name} is a measure, and no threshold is applied to it", Option("valid"))
    valid_code = codes[counts.argmax()]
    others = column != valid_code
    if len(codes) == 2 and sides.empty(others, ~others) == 1:
        valid_code = codes[counts.argmin()]
    elif sides.empty(others, ~others) != 0 and not sides.are_outliers(others):
        raise DataError(
            f"{name} has the codes {', '.join(f'{code:g}' for code in codes)}, "
            "and the file does not say which are good",
            Option("valid", f"{name}=={valid_code:g}"),
            Option("valid", "none", "{}"),
        )
    return Rule(f"{name}=={valid_code:g}", lambda flags: flags != valid_code)


def _above(name: str, level: float) -> Rule:
    return Rule(f"{name}>{level}", lambda flags: ~(flags > level))


def _at_most(name: str, level: float) -> Rule:
    return Rule(f"{name}<={level}", lambda flags: ~(flags <= level))


def _zero(name: str) -> Rule:
    return Rule(f"{name}==0", lambda flags: flags != 0)
