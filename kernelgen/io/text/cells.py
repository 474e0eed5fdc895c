"""How a line of a text table splits into cells, and a cell becomes a number."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen import limits
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.names import UNIT

COMMENT_MARKS = ("#", "%", "!", "//")
# None means any white space. If two separators read a table equally well, the earlier one is taken.
SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "bar": "|", "space": None}
LONGEST_NUMBER = 60
# Fortran drops the E from an exponent of three digits.
_WITHOUT_E = re.compile(r"([-+]?\d*\.\d+)([-+]\d{3})")
_WITH_UNIT = re.compile(rf"(.*[\d.]) ?({UNIT}|[mµμu]?s|T)", re.IGNORECASE)
_WITH_SEPARATOR = re.compile(r"(.*\w\.?)[,;]")
_WORDS = dict.fromkeys(
    ("", "na", "n/a", "null", "none", "-", "--", "nan(ind)", "-nan(ind)", "-1.#ind", "1.#qnan"), np.nan
)
_SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?")
_WORDS |= {"true": 1.0, "false": 0.0} | dict.fromkeys(_SPREADSHEET_ERRORS, np.nan)
_TOTAL = r"(?:.+[ _-])?(?:sub-?)?totals?(?:[ _(-].*)?|sums?|summe|gesamt\w*|totaal|totale|totaux|somme|suma|σ|∑"
_STATISTIC = (
    r"mean|average|avg|median|min(?:imum)?|max(?:imum)?|std(?:[ _.]?dev)?|stdev|sd|standard[ _]deviation|rms|count"
    r"|variance|range|mittelwert|moyenne|\d\d%"
)


@dataclass(frozen=True)
class Dialect:
    separator: str | None
    decimal: str

    def cells(self, line: str) -> list[str]:
        if self.separator is None or '"' not in line:
            return line.split(self.separator, 2 * limits.TABLE_COLUMNS)
        try:
            return next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is empty, or None if it is text."""
        text = cell.strip().strip('"').lower()
        if text in _WORDS:
            return _WORDS[text]
        if "_" in text or (self.decimal == "," and "." in text):
            return None
        try:
            return float(text.replace(self.decimal, ".").replace("−", "-").replace("d", "e"))
        except ValueError:
            pass
        if len(text) > LONGEST_NUMBER:
            return None
        if re.search("[\uff10-\uff19]", text):
            return self.number(unicodedata.normalize("NFKC", text))  # full-width digits
        if match := _WITHOUT_E.fullmatch(text):
            return self.number(f"{match[1]}e{match[2]}")
        match = _WITH_UNIT.fullmatch(text) or (_WITH_SEPARATOR.fullmatch(text) if self.separator is None else None)
        return self.number(match[1]) if match else None

    def numeric(self, line: str) -> tuple[bool, ...]:
        """Which cells are numbers or empty."""
        return tuple(self.number(cell) is not None for cell in self.cells(line))


def is_blank(line: str) -> bool:
    """Whether a line is a comment, or holds nothing but separators."""
    text = line.lstrip()
    return not text.strip(' \t,;|"') or (
        text.startswith(COMMENT_MARKS) and not text.lower().startswith(_SPREADSHEET_ERRORS)
    )


def may_hold_totals(cells: Sequence[str]) -> bool:
    """A quick test of a whole column for the stems of the words that `is_total` accepts."""
    text = " ".join(cells).lower()
    return any(start in text for start in ("tota", "sum", "somme", "gesamt", "σ", "∑"))


def is_total(cell: str) -> bool:
    return len(cell) < LONGEST_NUMBER and bool(re.fullmatch(_TOTAL, cell.strip(' ":.').lower()))


def is_summary(cell: str) -> bool:
    """Whether it labels a row of statistics, as spreadsheets have under a table."""
    return is_total(cell) or bool(re.fullmatch(_STATISTIC, cell.strip(' ":.').lower()))


def column_unit(cells: list[str], values: Array, lines: list[int]) -> str:
    """The unit that is written after each of a column's numbers, if any. Different units are refused."""
    units: dict[str, int] = {}
    # Zeros and empty cells often lack the unit.
    nonzero = np.flatnonzero(np.isfinite(values) & (values != 0)).tolist()
    for index in nonzero or range(min(len(cells), 1)):
        text = cells[index].strip(' ",;')
        match = _WITH_UNIT.fullmatch(text) if text[-1:].isalpha() else None
        units.setdefault(match[2] if match else "", index)
    if len(units) > 1:
        first, second = list(units.values())[:2]
        raise DataError(
            f"line {lines[second]} has {quoted(cells[second].strip())} where line {lines[first]} has "
            f"{quoted(cells[first].strip())}",
            "give the whole column in one unit",
        )
    return next(iter(units), "")
