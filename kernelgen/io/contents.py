"""What a file holds, before anything is made of it."""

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
    """The file is whole, but empty of values. In a series it is a frame without samples."""


@dataclass(frozen=True, eq=False)
class Stored:
    """An array in a file. `data` may be lazy: it is only indexed and converted."""

    variable: Variable
    data: Any
    #: None where the format has no names for dimensions.
    dimensions: tuple[str, ...] | None = None
    #: (dimension's position, index) if this is one component of an array that stacks them.
    pick: tuple[int, int] | None = None
    #: Whether values are missing by the file's own conventions, beyond those that are NaN.
    invalid: Callable[[Array], Array] | None = None

    @property
    def is_numeric(self) -> bool:
        return self.data.dtype.kind in "fiubc"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for position, n in enumerate(self.data.shape) if not self.pick or position != self.pick[0])

    @property
    def grid(self) -> tuple[tuple[str, int], ...]:
        """Equal for arrays on the same nodes, in whatever order named dimensions are stored."""
        return tuple(sorted(zip(self.dimensions or map(str, range(len(self.shape))), self.shape, strict=True)))

    def component(self, variable: Variable, position: int, index: int) -> "Stored":
        """One of those that are stacked along the dimension at `position`."""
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
    #: The caller's options, with what the file itself says to expect.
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
    #: Each row's line, if the file has lines.
    lines: Sequence[int] = ()
    #: For each column of text that looks meant as numbers, one of its cells.
    unread: Mapping[int, str] = field(default_factory=dict)
    #: Whether some columns lie at other places than others, so that a row without any component is no sample.
    mixed_places: bool = False
    #: (rows, d), if the one component is the field's part along these directions.
    directions: Array | None = None
    #: The cells of each column of text.
    words: Mapping[int, Sequence[str]] = field(default_factory=dict)
    #: The names of the columns that the file's own structure shows to be the same for all samples of a frame.
    framing: Sequence[str] = ()
    #: Whether the samples are known to be at other places in each frame, so that no one grid holds them.
    moving: bool = False

    def only(self, rows: Array) -> "Table":
        """Those rows, by their indices."""
        kept = rows.tolist()
        return replace(
            self,
            numbers=self.numbers[rows],
            lines=[self.lines[row] for row in kept] if len(self.lines) else (),
            directions=None if self.directions is None else self.directions[rows],
            words={column: [cells[row] for row in kept] for column, cells in self.words.items()},
        )

    def label_numbers(self, column: int) -> Array:
        """A column that tells things apart, as numbers. The same text has the same number in every file."""
        if column not in self.words:
            return self.numbers[:, column]
        cells = self.words[column]
        numbers = {text: number_for_label(text) for text in set(cells)}
        return np.array([numbers[text] for text in cells])


def number_for_label(cell: str) -> float:
    """A whole number that is plainly written stands for itself, and any other text has a hash."""
    text = cell.strip().strip(' "')
    if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text):
        return float(text)
    # Six bytes fit a float exactly, and give a million labels a chance of 0.2% that any two are mixed up.
    return float(int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest())) if text else math.nan


def projections(components: Sequence[Variable], arrays: Sequence[Stored]) -> list[Auxiliary]:
    """The CF grid mappings that the components name."""
    named = {word.rstrip(":") for one in components for word in one.attribute("grid_mapping").split()}
    variables = (array.variable for array in arrays)
    return [Auxiliary(one, np.array(0)) for one in variables if one.name in named and one.is_projection]


def short_names(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Paths such as results/u by their last part, unless that is ambiguous."""
    short = [path.rpartition("/")[2] for path in arrays]
    return {
        name if short.count(name) == 1 else path: data for name, (path, data) in zip(short, arrays.items(), strict=True)
    }


def stacked_frames(path: str, frames: Sequence[Array], axis: int) -> Array:
    """An array of each frame as one. Coordinates that every frame repeats are kept once."""
    coordinates = axis_of(Variable(path.rpartition("/")[2])) is not None
    if coordinates and all(np.array_equal(one, frames[0]) for one in frames):
        return frames[0]
    return np.stack(frames, axis)
