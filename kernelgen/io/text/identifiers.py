"""The columns that the user names as tracks or groups. Their cells are text, so 1.1 and 1.10 are two labels."""

import math
from contextlib import suppress
from dataclasses import replace

from kernelgen.errors import DataError
from kernelgen.io import names
from kernelgen.io.contents import number_for_label
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.io.text.headers import column_labels
from kernelgen.io.text.rows import Text
from kernelgen.io.units import scale_ratio


def columns(table: Text, options: ReadOptions) -> list[int]:
    """The columns of the tracks and groups, except those also used as numbers, as y is if it labels survey lines."""
    words = [word for word in (options.tracks, options.groups) if word]
    if not words:
        return []
    labels = [Variable("")] * table.numbers.shape[1]
    with suppress(DataError):  # reported later, unless the user labels the columns
        labels = column_labels(table) or labels
    picked = [names.column_of(labels, word) for word in options.columns]
    if None in picked:
        relabelled = [*map(names.parse_label, options.columns), *labels[len(picked) :]]
        labels = relabelled[: len(labels)]
        picked = []
    found = {column for word in words if (column := names.column_of(labels, word)) is not None}
    return [
        column for column in sorted(found) if column not in picked and not _is_a_coordinate(labels[column], options)
    ]


def _is_a_coordinate(label: Variable, options: ReadOptions) -> bool:
    in_space = names.axis_of(label, options.expected_coordinates) is not None or names.is_height(label)
    if options.time_axis is not None:  # any length may be such a law's axis
        in_space = in_space or names.is_vertical(label) or scale_ratio({label.unit: 1}, {"m": 1}) is not None
    return in_space or names.is_frame(label)


def numbered(table: Text) -> Text:
    """The table with a number for each distinct label. NaN and its other spellings still mean that there is none."""
    words = dict(table.words)
    for column in table.identifiers:
        texts = {cell: "" if math.isnan(table.dialect.number(cell) or 0) else cell for cell in set(words[column])}
        numbers = {text: number_for_label(text) for text in texts.values()}
        words[column] = [texts[cell] for cell in words[column]]
        table.numbers[:, column] = [numbers[text] for text in words[column]]
    return replace(table, words=words)
