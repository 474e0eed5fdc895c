"""Which vectors are missing: by flag columns, by zeros, or by a stand-in value."""

import operator
import re
from collections.abc import Mapping

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import ReadOptions

_POSITIVE_IS_VALID = r"chc|(is|vtk)?[_ ]?valid(ity|pointmask)?|vector ?type|typevector|good"
_ZERO_IS_VALID = r"flags?|(is_?)?mask(ed)?|status|invalid|outlier|vtkghosttype"
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    "<=": operator.le,
    "=": operator.eq,
    ">": operator.gt,
    "<": operator.lt,
}
_STAND_INS = (-99999.0, -9999.0, -999.0, -999.9, 999.0, 9999.0, 99999.0, 9.99e9, 9.99e8)


def is_flag(name: str, options: ReadOptions) -> bool:
    if options.valid not in (None, "none") and name in [rule[0] for rule in _rules(options.valid)]:
        return True
    return name not in options.expected_components and bool(
        re.fullmatch(f"{_POSITIVE_IS_VALID}|{_ZERO_IS_VALID}", name.lower())
    )


def looks_like_flag(column: Array) -> bool:
    return bool(np.all((column == np.rint(column)) & (abs(column) <= 255))) and len(np.unique(column)) <= 6


def blank_missing(
    values: Array, flags: Mapping[str, Array], options: ReadOptions, zeros_missing: bool, notes: list[Note]
) -> Array:
    """`values` (..., m) as float64, with NaN in every vector that is missing."""
    values = np.array(values, float)
    missing = np.isnan(values).any(axis=-1) | _stand_ins(values, options.missing_value, notes)
    zero = ~values.any(axis=-1)
    if options.valid is None:
        for name, column in flags.items():
            missing = missing | _flagged(name, column, missing | zero, notes)
    elif options.valid != "none":
        for name, comparison, number in _rules(options.valid):
            if name not in flags:
                raise DataError(
                    f"the validity rule names {quoted(name)}, which the file does not have", "see `kernelgen info`"
                )
            missing = missing | ~_COMPARISONS[comparison](flags[name], number)
        notes.append(Note(f"valid where {options.valid}"))
    if options.zeros == "missing" or (zeros_missing and options.zeros is None):
        notes.append(Note(f"{zero.sum()} zero vectors taken as missing", Option("zeros", "valid")))
        missing = missing | zero
    elif (zero & ~missing).any():
        notes.append(Note(f"{(zero & ~missing).sum()} zero vectors taken as data", Option("zeros", "missing")))
    values[missing] = np.nan
    if np.isinf(values).any():
        raise DataError(
            "some values are infinite", Option("missing_value", "inf", "if they mark missing vectors, give {}")
        )
    return values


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


def _flagged(name: str, column: Array, empty: Array, notes: list[Note]) -> Array:
    """Vendors disagree on whether 1 marks good or bad vectors. Where one side holds no data, that decides."""
    positive = column > 0
    if re.fullmatch(_POSITIVE_IS_VALID, name.lower()):
        positive_valid = True
    elif not column.any() or positive.all():
        notes.append(
            Note(f"{name} is {'positive' if column.any() else 'zero'} throughout, and marks nothing", Option("valid"))
        )
        return np.zeros(column.shape, bool)
    elif empty[column != 0].all() != empty[~positive].all():
        positive_valid = bool(empty[~positive].all())
    elif (column < 0).any() and column.all():
        positive_valid = True
    elif re.fullmatch(_ZERO_IS_VALID, name.lower()) and np.mean(column != 0) <= 0.5:
        positive_valid = False
    else:
        raise DataError(
            f"{name} is not zero at {np.count_nonzero(column)} of {column.size} nodes, which may be the good or "
            f"the bad ones",
            Option("valid", f"{name}==0"),
            Option("valid", f"{name}>0", "{}"),
            Option("valid", "none", "{}"),
        )
    bad: Array = ~positive if positive_valid else column != 0
    notes.append(
        Note(f"valid where {name}{'>0' if positive_valid else '==0'}: {bad.sum()} vectors fail", Option("valid"))
    )
    return bad


def _stand_ins(values: Array, given: float | None, notes: list[Note]) -> Array:
    sizes = abs(values)
    if given is not None:
        marked = sizes == given if np.isinf(given) else np.isclose(values, given, rtol=1e-6, atol=0)
    else:
        marked = sizes >= 999
        if marked.any():  # a stand-in is a well-known number that dwarfs the data
            large = values[marked]
            marked[marked] = np.isfinite(large) & (
                (abs(large) >= 1e20) | np.isin(large.astype("f8").round(1), _STAND_INS)
            )
            others = sizes[~marked & np.isfinite(values)]
            marked &= sizes > (5 * others.max() if others.any() else np.inf)
    if marked.any():
        notes.append(Note(f"the value {values[marked][0]:g} taken as missing", Option("missing_value")))
    return np.asarray(marked.any(axis=-1))
