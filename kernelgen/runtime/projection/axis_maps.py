"""Matrices that act along one axis of an array, stored without their zeros, and products of them."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kernelgen.common.tensors import Array, Shape, along, as_lines, from_lines, multiply_lines
from kernelgen.runtime.numerics import threads

#: Far from its ends, a banded matrix on an evenly spaced axis repeats one row. So it is computed on a model axis of
#: this many cells, which is over twice the reach of any such matrix, and then stretched to the real length.
MODEL_CELLS = 256
# A band is cut into dense blocks of this many rows, which BLAS multiplies far faster than a sparse matrix.
_BLOCK_ROWS = 32
# An array is worked on in pieces that stay in cache, but with enough lines for BLAS to reach its full speed.
_NUMBERS_IN_A_PIECE, _FEWEST_LINES = 1 << 16, 256
# Entries below this share of the largest are round-off.
_NEGLIGIBLE = 2e-16


class Block(NamedTuple):
    """A dense piece of a matrix, starting at (row, column). It occurs `repeats` times in a row down the diagonal."""

    row: int
    column: int
    entries: Array
    repeats: int = 1


class AxisMatrix(ABC):
    @property
    @abstractmethod
    def rows(self) -> int: ...

    @abstractmethod
    def multiply(self, lines: Array, result: Array) -> None:
        """Applies the matrix along the middle axis of the 3-D array `lines`, and writes into `result`."""

    def __call__(self, array: Array, axis: int) -> Array:
        lines = as_lines(array, axis)
        before, length, after = lines.shape
        result = np.empty((before, self.rows, after))
        count = max(_NUMBERS_IN_A_PIECE // length, _FEWEST_LINES)
        pieces = itertools.product(threads.blocks(before, count // after), [slice(None)], threads.blocks(after, count))
        threads.each(lambda piece: self.multiply(lines[piece], result[piece]), list(pieces))
        return from_lines(result, array, axis)


@dataclass(frozen=True)
class BlockMatrix(AxisMatrix):
    """A matrix that is stored as dense blocks. Each of its rows lies in exactly one block."""

    blocks: Sequence[Block]

    @classmethod
    def stretched(cls, model: Array, extra: int) -> "BlockMatrix":
        """The banded matrix `model` with `extra` more rows and columns in its middle."""
        middle, least = len(model) // 2, _NEGLIGIBLE * abs(model).max()
        blocks = [*_band(model[:middle], 0, 0, least), *_band(model[middle:], middle + extra, extra, least)]
        _, column, (taps,), _ = _trimmed(model[middle : middle + 1], 0, 0, least)
        repeated = np.zeros((_BLOCK_ROWS, len(taps) + _BLOCK_ROWS - 1))
        for row in range(_BLOCK_ROWS):
            repeated[row, row : row + len(taps)] = taps
        repeats, rest = divmod(extra, _BLOCK_ROWS)
        if repeats:
            blocks.append(Block(middle, column, repeated, repeats))
        if rest:
            blocks.append(Block(middle + extra - rest, column + extra - rest, repeated[:rest, : len(taps) + rest - 1]))
        return cls(blocks)

    @property
    def nbytes(self) -> int:
        return sum(block.entries.nbytes for block in self.blocks)

    @property
    def rows(self) -> int:
        return sum(len(block.entries) * block.repeats for block in self.blocks)

    def multiply(self, lines: Array, result: Array) -> None:
        for row, column, entries, repeats in self.blocks:
            height, width = entries.shape
            target = result[:, row : row + height * repeats]
            if repeats == 1:
                multiply_lines(entries, lines[:, column : column + width], target)
                continue
            windows = sliding_window_view(lines[:, column:], width, axis=1)[:, : height * repeats : height]
            target = target.reshape(len(lines), repeats, height, -1)
            if lines.shape[2] == 1:
                np.matmul(windows[:, :, 0].swapaxes(0, 1), entries.T, out=target[..., 0].swapaxes(0, 1))
            else:
                np.matmul(entries, windows.swapaxes(2, 3), out=target)


@dataclass(frozen=True)
class ToModes(AxisMatrix):
    """The map from samples to their moments against the modes, first those of one parity and then the others.

    By symmetry, each parity needs only half of a line, which halves the work.
    """

    #: The matrices of the two parities. They act on the first half of a line, plus (even) or minus (odd) its mirror.
    first: Array
    second: Array
    first_is_even: bool
    #: The line is first continued at both ends, as by `continuations`.
    ends: tuple[Array, Array]

    @property
    def rows(self) -> int:
        return len(self.first) + len(self.second)

    def multiply(self, lines: Array, result: Array) -> None:
        ghosts, layers = self.ends[0].shape
        folded = np.empty((len(lines), self.first.shape[1], lines.shape[2]))
        before, after = (
            multiply_lines(weights, outermost, np.empty_like(folded[:, :ghosts]))
            for weights, outermost in ((self.ends[0], lines[:, :layers]), (self.ends[1][::-1], lines[:, -layers:]))
        )
        half = folded.shape[1] - ghosts
        targets = result[:, : len(self.first)], result[:, len(self.first) :]
        folds = (np.add, np.subtract) if self.first_is_even else (np.subtract, np.add)
        for combine, matrix, target in zip(folds, (self.first, self.second), targets, strict=True):
            combine(before, after, out=folded[:, :ghosts])
            combine(lines[:, :half], lines[:, : -half - 1 : -1], out=folded[:, ghosts:])
            multiply_lines(matrix, folded, target)


@dataclass(frozen=True)
class FromModes(AxisMatrix):
    """The map from amplitudes of modes, ordered by parity, to a line of coefficients. Symmetry halves the work."""

    #: The first half of each mode of the two parities, including the middle entry if the length is odd.
    first: Array
    second: Array
    length: int
    first_is_even: bool

    @property
    def rows(self) -> int:
        return self.length

    @property
    def nbytes(self) -> int:
        return self.first.nbytes + self.second.nbytes

    def multiply(self, lines: Array, result: Array) -> None:
        half, count = self.first.shape
        parts = [
            multiply_lines(matrix, amplitudes, np.empty((len(lines), half, lines.shape[2])))
            for matrix, amplitudes in ((self.first, lines[:, :count]), (self.second, lines[:, count:]))
        ]
        even, odd = parts if self.first_is_even else parts[::-1]
        np.add(even, odd, out=result[:, :half])
        np.subtract(even, odd, out=result[:, : -half - 1 : -1])


#: A 1-D array is the diagonal of a diagonal matrix, and None is the identity.
AxisMap = AxisMatrix | Array | None


class TensorMap:
    """A number times the Kronecker product of one map for each axis."""

    def __init__(self, maps: Sequence[AxisMap], weight: float = 1.0) -> None:
        self.matrices = [(axis, one) for axis, one in enumerate(maps) if isinstance(one, AxisMatrix)]
        diagonals = (along(one, axis, len(maps)) for axis, one in enumerate(maps) if isinstance(one, np.ndarray))
        #: The weight and the diagonal maps together, shaped to broadcast.
        self.factor = np.asarray(math.prod(diagonals, start=weight))

    def __call__(self, array: Array) -> Array:
        """Returns a new array, unless the map is the identity, which returns `array` itself."""
        result = array
        for axis, matrix in self.matrices:
            result = matrix(result, axis)
        if self.factor.ndim == 0 and self.factor == 1:
            return result
        return np.asarray(np.multiply(result, self.factor, out=None if result is array else result))

    def add_to(self, total: Array, array: Array) -> None:
        """total += self(array), without a temporary of the whole size where the map is diagonal."""
        if self.matrices:
            total += self(array)
            return
        factor = np.broadcast_to(self.factor, array.shape)
        for slab in slabs(array.shape):
            total[slab] += factor[slab] * array[slab]


def slabs(shape: Shape) -> list[slice]:
    """Slices along the first axis, each small enough to stay in cache."""
    return threads.blocks(shape[0], _NUMBERS_IN_A_PIECE // math.prod(shape[1:]))


def _band(rows: Array, row: int, column: int, least: float) -> list[Block]:
    return [_trimmed(rows[part], row + part.start, column, least) for part in threads.blocks(len(rows), _BLOCK_ROWS)]


def _trimmed(rows: Array, row: int, column: int, least: float) -> Block:
    used = np.flatnonzero((abs(rows) > least).any(axis=0))
    first, stop = (int(used[0]), int(used[-1]) + 1) if len(used) else (0, 0)
    return Block(row, column + first, rows[:, first:stop].copy())
