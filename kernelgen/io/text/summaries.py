"""Finds rows that are not samples but summarise the table, such as a spreadsheet's total."""

import itertools
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import quoted
from kernelgen.io.text.cells import is_summary, is_total, may_hold_totals
from kernelgen.io.text.rows import Text

# A spreadsheet has no more rows of statistics than this at either end.
_MOST_SUMMARIES = 10
# Among fewer rows, one may well be the sum of the others by chance.
_FEWEST_SUMMED = 5
# As a fraction of the sum of a column's absolute values. A total is computed before its terms are rounded.
_ROUNDING = 1e-3


def without_summaries(table: Text, notes: list[Note]) -> Text:
    labelled = _labelled(table)
    for row, label in sorted(labelled.items())[:_MOST_SUMMARIES]:
        notes.append(Note(f"line {table.lines[row]} is labelled {quoted(label)}, and is left out as no sample"))
    table = _without(table, list(labelled))
    if (total := _sum_of_the_others(table)) is not None:
        notes.append(Note(f"line {table.lines[total]} is the sum of the other rows, and is left out", doubtful=True))
        return _without(table, [total])
    return table


def _labelled(table: Text) -> dict[int, str]:
    """Row -> label, for the rows labelled as summaries.

    A station may be called MAX or MEAN, so such words count only at the table's ends. Totals count anywhere.
    """
    found: dict[int, str] = {}
    for cells in table.words.values():
        rows = [row for row, cell in enumerate(cells) if is_total(cell)] if may_hold_totals(cells) else []
        leading, trailing = (len(list(itertools.takewhile(is_summary, end))) for end in (cells, reversed(cells)))
        rows += [*range(leading), *range(len(cells) - trailing, len(cells))]
        if 2 * len(set(rows)) < len(cells):  # otherwise the word says what kind of value each row holds
            found |= {row: cells[row].strip() for row in rows}
    return found


def _sum_of_the_others(table: Text) -> int | None:
    """The index of the first or last row, if each of its numbers is the sum of the column's other rows."""
    numbers = table.numbers
    if len(numbers) <= _FEWEST_SUMMED:
        return None
    for row, others in ((len(numbers) - 1, numbers[:-1]), (0, numbers[1:])):
        filled = np.flatnonzero(np.isfinite(numbers[row]))
        if len(filled) > 1 and all(_is_sum(numbers[row, column], others[:, column]) for column in filled):
            # On a symmetric grid all sums are near zero. So at least one total must lie outside the range of its terms,
            # and match their sum to 1%.
            totals, terms = numbers[row, filled], others[:, filled]
            outside = (totals > np.fmax.reduce(terms)) | (totals < np.fmin.reduce(terms))
            if np.any(outside & np.isclose(np.nansum(terms, axis=0), totals, rtol=10 * _ROUNDING, atol=0)):
                return row
    return None


def _is_sum(total: float, terms: Array) -> bool:
    terms = terms[~np.isnan(terms)]
    return bool(abs(terms.sum() - total) <= _ROUNDING * abs(terms).sum())


def _without(table: Text, rows: list[int]) -> Text:
    if not rows:
        return table
    kept = np.delete(np.arange(len(table.numbers)), rows).tolist()
    return replace(
        table,
        numbers=table.numbers[kept],
        lines=[table.lines[row] for row in kept],
        words={column: [cells[row] for row in kept] for column, cells in table.words.items()},
    )
