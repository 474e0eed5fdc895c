"""Bytes to a block of numbers and the lines above it, whatever the encoding, separator and decimal mark."""

import codecs
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from kernelgen import limits
from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.contents import NoSamplesError
from kernelgen.io.model import ReadOptions
from kernelgen.io.text.cells import LONGEST_NUMBER, SEPARATORS, Dialect, column_unit, is_blank, is_summary

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_LINES = 60


@dataclass(frozen=True)
class Text:
    preamble: list[str]
    dialect: Dialect
    #: (rows, columns). Columns of text are NaN.
    numbers: Array
    #: Each row's line in the file.
    lines: Sequence[int]
    #: The cells of each column of text, and the unit that a column's numbers carry.
    words: Mapping[int, list[str]] = field(default_factory=dict)
    units: Mapping[int, str] = field(default_factory=dict)
    #: The columns among `words` that look like numbers, but are labels and are compared as text.
    identifiers: Sequence[int] = ()


def parse_table(
    text: str, options: ReadOptions, notes: list[Note], identifiers: Callable[[Text], list[int]] = lambda _: []
) -> Text:
    """The table in a text. `identifiers` is given the table without its rows, and picks the columns of labels."""
    lines = (text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text).split("\n")
    lines = _with_cells_whole(lines) if '"' in text else lines
    dialect, pattern = _sniff(lines[options.skip_lines or 0 :], options)
    start = _first_row(lines, dialect, pattern) if options.skip_lines is None else options.skip_lines
    stop = len(lines)
    while stop > start and (is_blank(lines[stop - 1]) or _is_prose(lines[stop - 1], dialect, pattern)):
        stop -= 1
    if footer := sum(not is_blank(line) for line in lines[stop:]):
        notes.append(Note(f"{footer} lines of text after the table left out"))
    while stop > start and _is_summary_among_numbers(lines[stop - 1], dialect, pattern):
        notes.append(Note(f"line {stop} is left out as no sample: {quoted(lines[stop - 1])}"))
        stop -= 1
        while stop > start and is_blank(lines[stop - 1]):
            stop -= 1
    if start >= stop:
        raise _no_rows(lines)
    separator = next((name for name, mark in SEPARATORS.items() if mark == dialect.separator), dialect.separator)
    mark = "comma" if dialect.decimal == "," else "point"
    notes.append(Note(f"table from line {start + 1}, separator {separator}, decimal {mark}"))
    if options.skip_lines is None and (above := _rows_above(lines[:start], dialect, pattern)):
        text = f"line {above[0]} looks like a row, but text follows it, and the table is read from line {start + 1}"
        notes.append(Note(text, Option("skip_lines"), doubtful=True))
    for number in (start - 1, stop) if options.skip_lines is None else (stop,):
        if 0 <= number < len(lines) and _is_half_a_row(lines[number], dialect, pattern):
            notes.append(Note(f"line {number + 1} is left out as text, but may be a damaged row", doubtful=True))
    # No header needs more than this, and the patterns that read one are slow on a long line.
    preamble = [line[: 1000 + 200 * len(pattern)] for line in lines[:start]]
    kept = [one for one in identifiers(Text(preamble, dialect, np.zeros((0, len(pattern))), ())) if pattern[one]]
    numbers = _tidy_numbers(lines[start:stop], dialect)
    if numbers is None:
        pattern = tuple(numeric and column not in kept for column, numeric in enumerate(pattern))
        return replace(_cell_by_cell(preamble, lines[start:stop], dialect, pattern), identifiers=kept)
    rows: Sequence[int] = range(start + 1, stop + 1)
    rows = rows if len(rows) == len(numbers) else [n for n in rows if lines[n - 1].strip()]
    words = {column: [dialect.cells(lines[n - 1])[column] for n in rows] for column in kept}
    return Text(preamble, dialect, numbers, rows, words, identifiers=kept)


def _with_cells_whole(lines: list[str]) -> list[str]:
    """The lines, with each quoted cell that holds line breaks (RFC 4180) joined into its first line.

    The cell's further lines are emptied, so that all lines keep their numbers.
    """
    for first in [number for number, line in enumerate(lines) if line.count('"') % 2]:
        if lines[first].count('"') % 2 and re.search(r'(?:^|[,;\t|])"(?:[^"]|"")*$', lines[first][-1000:]):
            following = range(first + 1, min(first + _SAMPLE_LINES, len(lines)))
            last = next((number for number in following if lines[number].count('"') % 2), None)
            if last and re.match(r'(?:[^"]|"")*"(?:[,;\t|]|$)', lines[last][:1000]):
                lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]
    return lines


def _rows_above(lines: list[str], dialect: Dialect, pattern: tuple[bool, ...]) -> list[int]:
    return [n for n, line in enumerate(lines, 1) if _may_be_a_row(line, dialect) and dialect.numeric(line) == pattern]


def _is_summary_among_numbers(line: str, dialect: Dialect, pattern: tuple[bool, ...]) -> bool:
    """Whether a line has a word such as Total or Mean in a column of numbers, or in front of them.

    Columns of text are searched later, by `without_summaries`.
    """
    cells = dialect.cells(line)
    if len(cells) != len(pattern):
        return bool(cells) and is_summary(cells[0])
    return any(is_summary(cell) for cell, numeric in zip(cells, pattern, strict=True) if numeric)


def _is_half_a_row(line: str, dialect: Dialect, pattern: tuple[bool, ...]) -> bool:
    """Whether a line has a row's width but only half of its numbers, as a damaged row may."""
    if not _may_be_a_row(line, dialect) or _is_summary_among_numbers(line, dialect, pattern):
        return False
    numeric = dialect.numeric(line)
    return len(numeric) == len(pattern) and 2 * sum(numeric) == sum(pattern)


def _may_be_a_row(line: str, dialect: Dialect) -> bool:
    """Whether a line has a decimal mark. The numbers in a header, such as a grid's size, are integers."""
    return dialect.decimal in line and not is_blank(line) and len(line) < 10_000


def decode(content: bytes, encoding: str | None, notes: list[Note]) -> str:
    if encoding is None:
        encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) // 3:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise DataError(
                f"the file is not {encoding} text ({error})", Option("encoding", phrase="give the right {}")
            ) from None
    notes.append(Note("not UTF-8: names read as Windows-1252, which cannot affect numbers", Option("encoding")))
    return content.decode("cp1252", errors="replace")


def _is_prose(line: str, dialect: Dialect, pattern: tuple[bool, ...]) -> bool:
    """Whether at least half of the cells that should be numbers are text. Even a damaged row has fewer."""
    cells = [cell for cell, wanted in itertools.zip_longest(dialect.cells(line), pattern, fillvalue=True) if wanted]
    values = [dialect.number(cell) for cell in cells if isinstance(cell, str) and cell.strip(" \t-")]
    return 2 * values.count(None) >= len(values)


def _sniff(lines: list[str], options: ReadOptions) -> tuple[Dialect, tuple[bool, ...]]:
    """The dialect that turns most of a sample into numbers, and which columns are numeric in it."""
    sample = _sample(lines)
    if sample and min(map(len, sample)) > LONGEST_NUMBER * limits.TABLE_COLUMNS:
        raise _too_wide()
    dialects = _dialects(options)
    rows_by_dialect = {dialect: rows for dialect in dialects if (rows := _numeric_rows(sample, dialect))}
    if not rows_by_dialect:  # labels and dates may outnumber the numbers, which is safe to assume only with a separator
        separated = [dialect for dialect in dialects if dialect.separator not in (None, dialect.decimal)]
        rows_by_dialect = {
            dialect: rows for dialect in separated if (rows := _numeric_rows(sample, dialect, labelled=True))
        }
    if not rows_by_dialect:
        raise _no_rows(lines)
    best = max(rows_by_dialect, key=lambda dialect: _score(rows_by_dialect[dialect], len(sample)))
    rows = rows_by_dialect[best]
    if len(rows[0]) > limits.TABLE_COLUMNS:
        raise _too_wide()
    numeric = [any(column) for column in zip(*rows[len(rows) // 4 :], strict=True)]
    split = [cells for cells in map(best.cells, sample[len(sample) // 4 :]) if len(cells) == len(numeric)]
    labels = [_holds_labels([cells[column] for cells in split], best) for column in range(len(numeric))]
    return best, tuple(has_numbers and not is_label for has_numbers, is_label in zip(numeric, labels, strict=True))


def _holds_labels(cells: list[str], dialect: Dialect) -> bool:
    """Whether a column holds labels such as P007, of which some may be empty or integers."""
    values = [dialect.number(cell) for cell in cells]
    numbers = [cell for cell, value in zip(cells, values, strict=True) if value is not None and not math.isnan(value)]
    words = [cell for cell, value in zip(cells, values, strict=True) if value is None and any(map(str.isalpha, cell))]
    return len(words) > max(len(numbers), 1) and not any(dialect.decimal in cell for cell in numbers)


def _sample(lines: list[str]) -> list[str]:
    """Lines from the second half of the file, which no preamble reaches."""
    spread = lines[len(lines) // 2 :: max(len(lines) // _SAMPLE_LINES, 1)] + lines[-_SAMPLE_LINES // 2 :]
    sample = list(itertools.filterfalse(is_blank, spread))
    return sample or list(itertools.filterfalse(is_blank, lines))[-_SAMPLE_LINES:]


def _dialects(options: ReadOptions) -> list[Dialect]:
    given = SEPARATORS.get(options.separator or "", options.separator)
    if given is not None and (len(given) != 1 or given in '"\r\n'):
        raise DataError(f"the separator is {quoted(given)}", f"give one character or one of {', '.join(SEPARATORS)}")
    separators = [given] if options.separator else SEPARATORS.values()
    return [Dialect(separator, decimal) for separator in separators for decimal in options.decimal or ".,"]


def _numeric_rows(sample: list[str], dialect: Dialect, labelled: bool = False) -> list[tuple[bool, ...]]:
    """Which cells are numbers, in the lines that have the commonest width and are mostly numbers.

    If they are `labelled`, two numbers will do, or one beside a date.
    """
    rows = [dialect.numeric(line) for line in sample if any(map(str.isdigit, line))]
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    if not labelled:
        fewest = width // 2 + 1
    elif any(re.search(r"\d{4}-\d\d-\d\d", line) for line in sample[-1:]):
        fewest = 1
    else:
        fewest = 2
    return [row for row in rows if len(row) == width and sum(row) >= fewest]


def _score(rows: list[tuple[bool, ...]], lines: int) -> tuple[bool, int]:
    """A sort key for dialects: whether most lines are all numbers, and then the excess of numbers over text.

    The first part is needed since "1,5<tab>2,5" also splits at its commas into mostly numbers.
    """
    return 2 * sum(map(all, rows)) > lines, sum(row.count(True) - row.count(False) for row in rows)


def _too_wide() -> DataError:
    return DataError(
        f"the rows are wider than {limits.TABLE_COLUMNS} columns, the limit", "write one row for each sample"
    )


def _no_rows(lines: list[str]) -> DataError:
    """The error for a file without rows. It counts as empty if it holds no more than a header."""
    has_numbers = any(re.match(r"\W*\d", line) for line in lines if not is_blank(line))
    is_header = len(lines) <= _SAMPLE_LINES and not has_numbers
    return (NoSamplesError if is_header else DataError)(
        "no rows of numbers were found", "check that it is a table", Option("separator"), Option("decimal")
    )


def _first_row(lines: list[str], dialect: Dialect, pattern: tuple[bool, ...]) -> int:
    """The index of the first row: the start of the first three rows that no prose interrupts."""
    start, run = len(lines), 0
    for number, line in enumerate(lines):
        if is_blank(line):
            continue
        if _is_prose(line, dialect, pattern):
            start, run = len(lines), 0
        elif len(dialect.cells(line)) == len(pattern):
            start, run = min(start, number), run + 1
            if run == 3:
                break
    return start


def _tidy_numbers(rows: list[str], dialect: Dialect) -> Array | None:
    """The rows parsed by numpy.loadtxt, which is fast. None if it cannot read them."""
    if dialect.decimal == dialect.separator:
        return None
    plain = rows if dialect.decimal == "." else "\n".join(rows).translate(str.maketrans(",.", ".?")).split("\n")
    try:
        return np.loadtxt(plain, delimiter=dialect.separator, ndmin=2, quotechar='"', comments=None)
    except ValueError:
        return None


def _cell_by_cell(preamble: list[str], rows: list[str], dialect: Dialect, pattern: tuple[bool, ...]) -> Text:
    numbers, lines, kept = [], [], []
    for number, line in enumerate(rows, len(preamble) + 1):
        if is_blank(line):
            continue
        cells = dialect.cells(line)
        if len(cells) != len(pattern):
            raise DataError(
                f"line {number} has {len(cells)} cells where the others have {len(pattern)}: {quoted(line)}",
                "if the file is one table, correct that line",
                "if it is of another format, export it as a table with one row for each sample",
            )
        row = [dialect.number(cell) if wanted else np.nan for cell, wanted in zip(cells, pattern, strict=True)]
        if None in row:
            raise DataError(
                f"line {number} has {quoted(cells[row.index(None)].strip())} where a number belongs",
                "if the file is one table, give it plain numbers with one decimal mark and no thousands separators",
                "if it is of another format, export it as a table",
            )
        if any(value == value for value in row):  # a row of dashes or NaN holds nothing
            numbers.append(row)
            lines.append(number)
            kept.append(cells)
    table = np.array(numbers, float).reshape(-1, len(pattern))
    columns = [[cells[column] for cells in kept] for column in range(len(pattern))]
    words = {column: cells for column, cells in enumerate(columns) if not pattern[column]}
    units = {
        column: column_unit(columns[column], table[:, column], lines)
        for column in range(len(pattern))
        if pattern[column]
    }
    return Text(preamble, dialect, table, lines, words, units)
