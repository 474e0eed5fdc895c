"""The arrays or the table that a file holds, before their meaning is decided."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import Auxiliary, ReadOptions, Variable
from kernelgen.io.names import axis_of


class NoSamplesError(DataError):
    """The file is intact but holds no values. In a series it becomes an empty frame."""


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in a file. `data` may be lazy: it is only indexed and converted."""

    variable: Variable
    data: Any
    #: None where the format has no names for dimensions.
    dimensions: tuple[str, ...] | None = None
    #: (dimension's position, index) if this is one component of an array that stacks them.
    pick: tuple[int, int] | None = None
    #: Marks the values that are missing by the file's own conventions, such as a valid range.
    invalid: Callable[[Array], Array] | None = None

    @property
    def is_numeric(self) -> bool:
        return self.data.dtype.kind in "fiubc"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for position, n in enumerate(self.data.shape) if not self.pick or position != self.pick[0])

    @property
    def grid(self) -> tuple[tuple[str, int], ...]:
        """The dimensions and their lengths. Arrays on the same nodes agree, however named dimensions are ordered."""
        return tuple(sorted(zip(self.dimensions or map(str, range(len(self.shape))), self.shape, strict=True)))

    def component(self, variable: Variable, position: int, index: int) -> "Stored":
        """The component at `index`, of an array that stacks components along the dimension at `position`."""
        dimensions = self.dimensions and self.dimensions[:position] + self.dimensions[position + 1 :]
        return replace(self, variable=variable, dimensions=dimensions, pick=(position, index))

    def read(self, index: Sequence[int | slice]) -> Array:
        full = list(index)
        if self.pick:
            full.insert(*self.pick)
        values = np.asarray(self.data[tuple(full)])
        return np.where(self.invalid(values), np.nan, values) if self.invalid else values


@dataclass(frozen=True)
class Arrays:
    arrays: Sequence[Stored]
    #: The caller's options, with the names that the file's own metadata say to expect.
    options: ReadOptions
    notes: list[Note] = field(default_factory=list)
    #: The 1-D arrays that give the frames' coordinates, where dimensions have no names.
    frame_names: Sequence[str] = ()


@dataclass(frozen=True)
class Table:
    #: (rows, columns). Columns of text are NaN.
    numbers: Array
    #: None without a header.
    labels: Sequence[Variable] | None
    zeros_are_missing: bool
    notes: list[Note]
    #: Each row's line number in the file, if it has lines.
    lines: Sequence[int] = ()
    #: For each column of text that seems meant to hold numbers, one of its cells, for messages.
    unread: Mapping[int, str] = field(default_factory=dict)
    #: Whether some columns lie at nodes and others in cells. A row without any component is then no sample.
    mixed_places: bool = False
    #: (rows, d) unit vectors, if the table's one component is the field's projection on them.
    directions: Array | None = None
    #: The cells of each column of text.
    words: Mapping[int, Sequence[str]] = field(default_factory=dict)
    #: The names of the columns that are constant within a frame, as known from the file's structure.
    framing: Sequence[str] = ()
    #: Whether the samples are known to be at other places in each frame, so that no one grid holds them.
    moving: bool = False

    def only(self, rows: Array) -> "Table":
        """The table with only the rows of these indices."""
        kept = rows.tolist()
        return replace(
            self,
            numbers=self.numbers[rows],
            lines=[self.lines[row] for row in kept] if len(self.lines) else (),
            directions=None if self.directions is None else self.directions[rows],
            words={column: [cells[row] for row in kept] for column, cells in self.words.items()},
        )

    def label_numbers(self, column: int) -> Array:
        """A column of labels, as numbers. The same text gets the same number in every file."""
        if column not in self.words:
            return self.numbers[:, column]
        cells = self.words[column]
        numbers = {text: number_for_label(text) for text in set(cells)}
        return np.array([numbers[text] for text in cells])


def number_for_label(cell: str) -> float:
    """A label as a number: its value if it is a plain integer, NaN if it is empty, and otherwise a hash."""
    text = cell.strip().strip(' "')
    if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text):
        return float(text)
    if not text:
        return math.nan
    # Six bytes fit a float exactly. Among a million labels, the chance that any two collide is 0.2%.
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest()))


def projections(components: Sequence[Variable], arrays: Sequence[Stored]) -> list[Auxiliary]:
    """The CF grid mappings that the components name."""
    named = {word.rstrip(":") for one in components for word in one.attribute("grid_mapping").split()}
    variables = (array.variable for array in arrays)
    return [Auxiliary(one, np.array(0)) for one in variables if one.name in named and one.is_projection]


def short_names(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays with paths such as results/u shortened to their last part, unless that is ambiguous."""
    short = [path.rpartition("/")[2] for path in arrays]
    return {
        name if short.count(name) == 1 else path: data for name, (path, data) in zip(short, arrays.items(), strict=True)
    }


def stacked_frames(path: str, frames: Sequence[Array], axis: int) -> Array:
    """The frames stacked along `axis`. A coordinate that is the same in every frame is kept only once."""
    coordinates = axis_of(Variable(path.rpartition("/")[2])) is not None
    if coordinates and all(np.array_equal(one, frames[0]) for one in frames):
        return frames[0]
    return np.stack(frames, axis)
