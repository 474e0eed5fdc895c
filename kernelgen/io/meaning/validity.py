"""Which vectors are missing: by flag columns, by zeros, or by a fill value such as -9999."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError, quoted
from kernelgen.io.meaning.flags import Rule, Sides, has_flag_name, rule_for
from kernelgen.io.model import ReadOptions, Variable

_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    "<=": operator.le,
    "=": operator.eq,
    ">": operator.gt,
    "<": operator.lt,
}
_FILL_VALUES = (-99999.0, -9999.0, -999.0, -999.9, 999.0, 9999.0, 99999.0, 9.99e9, 9.99e8)
# Any value of at least this size may be a fill value too.
_HUGE = 1e20
# A fill value is more than this many times larger than all the data.
_FILL_VALUE_RATIO = 5


def is_flag(name: str, options: ReadOptions) -> bool:
    """Whether a column or array is a flag. The spec's own names are not, unless the user's rule names them."""
    if name in ruled_names(options):
        return True
    if name == "outlier" and options.own_output:
        return False
    return name not in (*options.expected_components, *options.expected_coordinates) and has_flag_name(name)


def ruled_names(options: ReadOptions) -> list[str]:
    """The names in the user's validity rules."""
    return [] if options.valid in (None, "none") else [rule[0] for rule in _rules(options.valid)]


def concerns(flag: Variable, components: Sequence[Variable], others: Sequence[Variable]) -> bool:
    """False for the quality flag of another quantity, such as temperature_qc."""

    def owned_by(variables: Sequence[Variable]) -> bool:
        return any(
            flag.name in one.attribute("ancillary_variables").split() or flag.name.startswith(f"{one.name}_")
            for one in variables
        )

    return owned_by(components) or not owned_by([one for one in others if not has_flag_name(one.name)])


def looks_like_flag(column: Array) -> bool:
    """Whether a column holds at most six distinct integers, each of which fits in a byte."""
    return bool(np.all((column == np.rint(column)) & (abs(column) <= 255))) and len(np.unique(column)) <= 6


class Validity:
    """Finds the missing vectors of a series. The first frame that shows a flag's rule sets it for all frames."""

    def __init__(self, options: ReadOptions, zeros_missing: bool = False) -> None:
        self._options = options
        self._zeros_missing = zeros_missing and options.zeros is None
        self._rules: dict[str, Rule] = {}

    def blank(
        self, values: Array, flags: Mapping[Variable, Array], neighbours: Callable[[], list[Array]], notes: list[Note]
    ) -> Array:
        """`values` (n, m) as float64, with NaN in every vector that is missing."""
        options, values = self._options, np.array(values, float)
        # With a spec, the fit can use single components. Without one, a vector that lacks any is missing.
        missing = _has_fill_value(values, options.missing_value, notes)
        if not options.expected_components:
            missing = missing | np.isnan(values).any(axis=-1)
        values[missing] = np.nan
        zero = ~values.any(axis=-1)
        if options.valid is None:
            sides = Sides(values, neighbours)
            for bad in [self._flagged(flag, column.astype(float), sides, notes) for flag, column in flags.items()]:
                values[bad] = np.nan
        elif options.valid != "none":
            values[_against_rules(options.valid, {flag.name: column for flag, column in flags.items()})] = np.nan
            notes.append(Note(f"valid where {options.valid}"))
        if options.zeros == "missing" or self._zeros_missing:
            notes.append(Note(f"{zero.sum()} zero vectors taken as missing", Option("zeros", "valid")))
            values[zero] = np.nan
        elif note := note_on_zeros(values, neighbours):
            notes.append(replace(note, doubtful=note.doubtful and options.zeros is None))
        if np.isinf(values).any():
            raise DataError(
                "some values are infinite", Option("missing_value", "inf", "if they mark missing vectors, give {}")
            )
        return values

    def _flagged(self, flag: Variable, column: Array, sides: Sides, notes: list[Note]) -> Array:
        found = self._rules.get(flag.name) or rule_for(flag, column, sides)
        if not isinstance(found, Rule):
            if found is not None:
                notes.append(found)
            return np.zeros(len(column), bool)
        self._rules[flag.name] = found
        bad = found.bad(column)
        text = f"valid where {found.text}: {bad.sum()} vectors fail"
        if found.doubtful:
            text += ", but the data do not show which side is meant"
        notes.append(Note(text, Option("valid"), found.doubtful))
        return bad


def note_on_zeros(values: Array, neighbours: Callable[[], list[Array]]) -> Note | None:
    """A note on zero vectors, if any. One layer of them may be a wall, but a whole cell of them suggests a mask."""
    zero = ~values.any(axis=-1)
    if not zero.any():
        return None
    patch: Any = zero & np.nan_to_num(values).any()
    for following in neighbours():
        patch = patch & patch[following] & (following >= 0)
    text = f"{zero.sum()} zero vectors taken as data"
    if patch.any():
        return Note(f"{text}, but a patch of exact zeros looks like a mask", Option("zeros", "missing"), doubtful=True)
    return Note(text, Option("zeros", "missing"))


def grid_neighbours(rows: Array, axes: Iterable[int], count: int) -> list[Array]:
    """For each axis, the next row along it of each of the `count` rows, or -1. `rows` has each node's row, or -1."""
    found = []
    for axis in axes:
        lines = np.moveaxis(rows, axis, 0)
        following = np.full(count + 1, -1)
        following[lines[:-1]] = lines[1:]
        found.append(following[:-1])
    return found


def whole_grid_neighbours(shape: Shape) -> list[Array]:
    return grid_neighbours(np.arange(math.prod(shape)).reshape(shape), range(len(shape)), math.prod(shape))


def _against_rules(text: str, flags: Mapping[str, Array]) -> Array:
    failures = []
    for name, comparison, number in _rules(text):
        if name not in flags:
            raise DataError(
                f"the validity rule names {quoted(name)}, which the file does not have", "see `kernelgen info`"
            )
        failures.append(~_COMPARISONS[comparison](flags[name], number))
    return np.asarray(np.any(failures, axis=0))


def _rules(text: str) -> list[tuple[str, str, float]]:
    rules = []
    for rule in text.split(","):
        match = re.fullmatch(r"\s*(.+?)\s*(==|!=|>=|<=|=|>|<)\s*([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)\s*", rule)
        if match is None:
            raise DataError(
                f"the validity rule is {quoted(text)}", "write it like 'flag==0', 'CHC>0,snr>=1.5' or 'none'"
            )
        rules.append((f"column {match[1]}" if match[1].isdecimal() else match[1], match[2], float(match[3])))
    return rules


def _has_fill_value(values: Array, given: float | None, notes: list[Note]) -> Array:
    """Which vectors hold the `given` fill value, or else a well-known one that is far larger than the data."""
    sizes = abs(values)
    if given is not None:
        marked = sizes == given if np.isinf(given) else np.isclose(values, given, rtol=1e-6, atol=0)
    else:
        marked = sizes >= 999
        if marked.any():
            large = values[marked]
            is_well_known = (abs(large) >= _HUGE) | np.isin(large.astype("f8").round(1), _FILL_VALUES)
            marked[marked] = np.isfinite(large) & is_well_known
            others = sizes[~marked & np.isfinite(values)]
            marked &= sizes > (_FILL_VALUE_RATIO * others.max() if others.any() else np.inf)
    if marked.any():
        notes.append(Note(f"the value {values[marked][0]:g} taken as missing", Option("missing_value")))
    return np.asarray(marked.any(axis=-1))
