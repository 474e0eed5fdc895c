"""The names and units of a table's columns, from the lines above it."""

import re

from kernelgen.common.messages import Option
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Variable
from kernelgen.io.names import UNIT, axis_of, parse_label
from kernelgen.io.text.cells import SEPARATORS, Dialect
from kernelgen.io.text.rows import Text

# The names are looked for in this many lines above the table, and more readily in the nearest ones.
_HEADER_LINES, _NEAREST_LINES = 100, 8
# A comment's mark, and a word that announces the names.
_OPENING = (
    r"(?i)^(?:\s*(?:[#%!]+|//) ?)?"
    r"(?:\s*(?:data )?(?:columns?|fields|format|variables|header|labels|names)(?: are)?\s*[:=]\s*)?"
)
# A name with its bracketed or bare unit, and COMSOL's "@ t=0".
_LABEL = re.compile(
    rf"""("[^"]*"|(?:[^\s,;\[(]+(?:\s*\[[^\]]*\]|\s*\([^)]*\)|\s+(?:{UNIT})(?!\S))*))(?:\s+@\s+\S+)?""",
    re.IGNORECASE,
)


def column_labels(table: Text) -> list[Variable] | None:
    """The columns' names and units, or None if the table has no header."""
    lines = [line.strip(" ") for line in table.preamble if line.strip(" \t,;#%-=")]
    count = table.numbers.shape[1]
    for convention in (_variables_statement, _numbered_lines, _quantity_pairs, _field_calculator):
        if len(labels := convention(lines, count)) == count:
            return labels
    return _with_length_unit(_header_row(lines, table.dialect, count), lines)


def zeros_are_missing(preamble: list[str]) -> bool:
    """Whether the header is that of DaVis, which writes masked vectors as zeros."""
    return any(re.search(r"DaVis|^#\s*(?i:davis)", line) for line in preamble)


def tecplot_variables(text: str) -> list[Variable]:
    """The labels in Tecplot's statement VARIABLES = "X mm", "Y mm", …"""
    match = re.search(
        r"(?is)\bVARIABLES\s*=(.*?)(?:\bZONE\b|\n\s*(?:TEXT|GEOMETRY|CUSTOMLABELS)\b|\b\w+AUXDATA\b|\b\w+\s*=|$)", text
    )
    return [parse_label(label) for label in _LABEL.findall(match[1])] if match else []


def _variables_statement(lines: list[str], count: int) -> list[Variable]:
    labels = tecplot_variables("\n".join(lines))
    if labels and len(labels) != count:
        raise DataError(f"VARIABLES names {len(labels)} columns but the rows have {count}", Option("columns"))
    return labels


def _field_calculator(lines: list[str], count: int) -> list[Variable]:
    """Ansys: X, Y, Z, Complex Vector data "<Bx,By,Bz>", with each real part before its imaginary one."""
    match = re.search(r'(?i)X, *Y, *Z, *(Complex )?Vector data "(.*)"', "\n".join(lines))
    if match is None:
        return []
    vector_names = re.fullmatch(r"<(\w+), *(\w+), *(\w+)>", match[2])
    parts = ("_re", "_im") if match[1] else ("",)
    return [
        *map(Variable, "xyz"),
        *(Variable(name + part) for name in (vector_names.groups() if vector_names else "uvw") for part in parts),
    ]


def _numbered_lines(lines: list[str], count: int) -> list[Variable]:
    """One line for each column, as OPERA's "4 BX [TESLA]" or "# Column 4: Bx", or one line like "# 1:x 2:y"."""
    numbered = r"(?i)[\s#%!]*(?:col(?:umn)?\.?\s*)?\(?(\d{1,3})(?:\s*[:.)=-]\s*|\s+)([^\W\d].*)"
    in_one_line = r"(?<![\w.])(\d{1,3})[:)] ?([^\W\d][^,;:]*?)(?=[\s,;(]+\d+[:)]|\s*$)"
    side_by_side = [re.findall(in_one_line, line) for line in lines[-_NEAREST_LINES:]]
    for pairs in (*side_by_side, [match.groups() for line in lines if (match := re.fullmatch(numbered, line))]):
        if [int(number) for number, _ in pairs] == list(range(1, count + 1)):
            return [parse_label(label) for _, label in pairs]
    return []


def _quantity_pairs(lines: list[str], count: int) -> list[Variable]:
    """DaVis: "position" "mm" "position" "mm" "velocity" "m/s", with no names."""
    line = next((line for line in lines if re.match(r"(?i)#\s*davis.*vector", line)), "")
    units = re.findall(r'"([^"]*)"', line)[1::2]
    dimension = 3 if count >= 6 and len(units) >= 4 else 2
    if len(units) <= dimension or count - dimension not in (2, 3):
        return []
    return [
        *map(Variable, "xyz"[:dimension], units),
        *(Variable(name, units[-1]) for name in "uvw"[: count - dimension]),
    ]


def _header_row(lines: list[str], dialect: Dialect, count: int) -> list[Variable] | None:
    """The last line with one label for each column, preferring one that names a coordinate."""
    rows = [_split(re.sub(_OPENING, "", line), dialect, count) for line in lines[-_HEADER_LINES:]]
    for index in reversed(range(len(rows))):
        labels = [parse_label(cell) for cell in rows[index]]
        axes = {axis_of(label) for label in labels} - {None}
        # Far above the table, a single word may match a coordinate's name by chance.
        fewest_axes = 2 if index < len(rows) - _NEAREST_LINES else 1
        if len(labels) == count and len(axes) >= fewest_axes:
            next_row = rows[index + 1] if index + 1 < len(rows) else []
            units = [cell.strip(' "[]()') for cell in next_row]
            if len(units) == count and any(re.fullmatch(UNIT, unit, re.IGNORECASE) for unit in units):
                return [Variable(label.name, label.unit or unit) for label, unit in zip(labels, units, strict=True)]
            return labels
    if rows and len(rows[-1]) == count:
        return [parse_label(cell) for cell in rows[-1]]
    if rows and not re.search("[=:]", lines[-1]) and {0, 1} <= {axis_of(parse_label(cell)) for cell in rows[-1]}:
        raise DataError(f"the header {quoted(lines[-1])} does not match the {count} columns", Option("columns"))
    return None


def _split(line: str, dialect: Dialect, count: int) -> list[str]:
    for separator in (dialect.separator, *SEPARATORS.values()):
        if separator:
            cells = Dialect(separator, ".").cells(line)
            if len(cells) >= max(count, 2) and not any(map(str.strip, cells[count:])):
                return cells[:count]
    words = _LABEL.findall(line)
    alternatives = (words, re.split(r"\s{2,}", line.strip()), line.split())
    return next((cells for cells in alternatives if len(cells) == count), words)


def _with_length_unit(labels: list[Variable] | None, lines: list[str]) -> list[Variable] | None:
    """The labels with the coordinates' unit, which COMSOL gives on a line of its own."""
    match = re.search(r"(?i)length unit[:,;\s]+(\w+)", "\n".join(lines))
    if labels is None or match is None:
        return labels
    return [Variable(label.name, label.unit or match[1]) if axis_of(label) is not None else label for label in labels]
