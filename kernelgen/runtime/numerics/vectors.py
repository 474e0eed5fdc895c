"""A tensor B-spline's derivatives at one point, and their transpose, as explicit vector code for numba."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import bspline

#: Part of the key of whatever inlines this code, since numba's cache watches only the caller's own file.
VERSION = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()
# The number of doubles in a vector that nearly every processor has, or can make from two registers.
_NARROW_VECTOR = 4


class Block(NamedTuple):
    """Splines of the same degrees, whose coefficients are interleaved, and the derivatives that are wanted of them."""

    #: The block's position in the table, in units of the first stride.
    place: int
    degrees: Orders
    splines: int
    orders: Sequence[Orders]
    #: Whether the table ends with zeros, so that a row may be read in whole vectors, with zero weights for the rest.
    padded: bool = False

    @property
    def lanes(self) -> int:
        """The number of doubles that are read for one row along the last axis."""
        length = (self.degrees[-1] + 1) * self.splines
        return -(-length // _NARROW_VECTOR) * _NARROW_VECTOR if self.padded else length


def layout(blocks: Sequence[Block]) -> str:
    """The shape of a problem, as one constant for the compiler."""
    return json.dumps(blocks)


def blocks_of(shape: str) -> list[Block]:
    """The inverse of `layout`."""
    return [
        Block(place, tuple(degrees), splines, list(map(tuple, orders)), padded)
        for place, degrees, splines, orders, padded in json.loads(shape)
    ]


class _Window:
    """The coefficients around one point. A row along the last axis is one vector.

    `strides` has the distance between blocks, and then one for each axis but the last.
    """

    def __init__(self, shape: str, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._blocks = blocks_of(shape)
        self._builder, self._code = builder, _Vectors(builder)
        data, strides, fractions, self._terms = (
            context.make_array(signature.args[index])(context, builder, arguments[index]).data for index in (1, 3, 4, 5)
        )
        self._last = len(self._blocks[0].degrees) - 1
        self._fractions = [self._code.element(fractions, axis) for axis in range(self._last + 1)]
        between_blocks, *self._strides = (self._code.element(strides, axis) for axis in range(self._last + 1))
        first = builder.gep(data, [arguments[2]])
        self._starts = [
            builder.gep(first, [builder.mul(between_blocks, between_blocks.type(block.place))])
            for block in self._blocks
        ]
        self._weights = functools.cache(self._build_weights)

    def contract(self) -> None:
        terms = []
        for block, start in zip(self._blocks, self._starts, strict=True):
            rows = self._partial_sums(block, 0, start)
            for orders in block.orders:
                row = self._code.multiply_add(self._along_last(block, orders[-1]), rows[orders[:-1]], None)
                terms += self._code.fold(row, block.splines)
        for index, value in enumerate(terms):
            self._builder.store(value, cgutils.gep_inbounds(self._builder, self._terms, index))

    def spread(self) -> None:
        index = 0
        for block, start in zip(self._blocks, self._starts, strict=True):
            rows: dict[Orders, Any] = {}
            for orders in block.orders:
                given = self._code.load(cgutils.gep_inbounds(self._builder, self._terms, index), block.splines)
                repeated = self._code.pick(given, [lane % block.splines for lane in range(block.lanes)])
                weights = self._along_last(block, orders[-1])
                rows[orders[:-1]] = self._code.multiply_add(weights, repeated, rows.get(orders[:-1]))
                index += block.splines
            self._add_rows(block, 0, start, rows)

    def _partial_sums(self, block: Block, axis: int, pointer: Any) -> dict[Orders, Any]:
        """Rows summed over the axes from `axis` to the last but one, for each wanted derivative along them."""
        if axis == self._last:
            return {(): self._code.load(pointer, block.lanes)}
        sums: dict[Orders, Any] = {}
        for tap, place in enumerate(self._taps(block, axis, pointer)):
            inner = self._partial_sums(block, axis + 1, place)
            for earlier in sorted({one[axis:-1] for one in block.orders}):
                sums[earlier] = self._code.multiply_add(
                    self._weight(block, axis, earlier[0], tap), inner[earlier[1:]], sums.get(earlier)
                )
        return sums

    def _add_rows(self, block: Block, axis: int, pointer: Any, rows: dict[Orders, Any]) -> None:
        """The transpose of `_partial_sums`."""
        if axis == self._last:
            self._code.add_to(pointer, rows[()])
            return
        for tap, place in enumerate(self._taps(block, axis, pointer)):
            inner: dict[Orders, Any] = {}
            for earlier, row in rows.items():
                inner[earlier[1:]] = self._code.multiply_add(
                    self._weight(block, axis, earlier[0], tap), row, inner.get(earlier[1:])
                )
            self._add_rows(block, axis + 1, place, inner)

    def _taps(self, block: Block, axis: int, pointer: Any) -> Iterator[Any]:
        for _ in range(block.degrees[axis] + 1):
            yield pointer
            pointer = self._builder.gep(pointer, [self._strides[axis]])

    def _weight(self, block: Block, axis: int, derivative: int, tap: int) -> Any:
        return self._code.pick(self._weights(axis, block.degrees[axis], derivative), [tap] * block.lanes)

    def _along_last(self, block: Block, derivative: int) -> Any:
        taps = [lane // block.splines for lane in range(block.lanes)]
        return self._code.pick(self._weights(self._last, block.degrees[-1], derivative), taps)

    def _build_weights(self, axis: int, degree: int, derivative: int) -> Any:
        polynomials = bspline.basis(degree, derivative)[: degree + 1 - derivative]
        padded = np.pad(polynomials, ((0, 0), (0, -(degree + 1) % _NARROW_VECTOR)))
        return self._code.horner(padded, self._fractions[axis])


def _intrinsic(write: Callable[[_Window], None]) -> Any:
    def typed(
        _context: Any, shape: Any, coefficients: Any, start: Any, strides: Any, fractions: Any, terms: Any
    ) -> Any:
        if not isinstance(shape, types.StringLiteral):
            return None

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            write(_Window(shape.literal_value, context, builder, signature, arguments))
            return context.get_dummy_value()

        return types.void(shape, coefficients, start, strides, fractions, terms), generate

    return intrinsic(prefer_literal=True)(typed)


#: (layout, coefficients, start, strides, fractions, terms): writes each derivative of each spline to `terms`.
contract = _intrinsic(_Window.contract)
#: The same arguments: adds `terms` to the coefficients, with the same weights.
spread = _intrinsic(_Window.spread)


class _Vectors:
    """LLVM vectors of any length, which LLVM splits into the registers that the machine has."""

    _FUSE = ("contract",)

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def element(self, pointer: Any, index: int) -> Any:
        return self._builder.load(cgutils.gep_inbounds(self._builder, pointer, index))

    def load(self, pointer: Any, length: int) -> Any:
        kind = ir.VectorType(ir.DoubleType(), length)
        return self._builder.load(self._builder.bitcast(pointer, kind.as_pointer()), align=8)

    def add_to(self, pointer: Any, vector: Any) -> None:
        total = self._builder.fadd(self.load(pointer, vector.type.count), vector, flags=self._FUSE)
        self._builder.store(total, self._builder.bitcast(pointer, vector.type.as_pointer()), align=8)

    def pick(self, vector: Any, indices: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), indices)
        return self._builder.shuffle_vector(vector, vector, mask)

    def multiply_add(self, left: Any, right: Any, addend: Any) -> Any:
        product = self._builder.fmul(left, right, flags=self._FUSE)
        return product if addend is None else self._builder.fadd(product, addend, flags=self._FUSE)

    def horner(self, rows: Array, scalar: Any) -> Any:
        """Σ_power rows[power] · scalar^power."""
        kind = ir.VectorType(ir.DoubleType(), rows.shape[1])
        single = self._builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, ir.IntType(32)(0))
        variable = self.pick(single, [0] * rows.shape[1])
        total = ir.Constant(kind, rows[-1].tolist())
        for row in rows[-2::-1]:
            total = self.multiply_add(total, variable, ir.Constant(kind, row.tolist()))
        return total

    def fold(self, vector: Any, length: int) -> list[Any]:
        """The sum of the vector's consecutive pieces of `length` lanes, as scalars."""
        while vector.type.count % (2 * length) == 0:
            half = vector.type.count // 2
            vector = self._builder.fadd(
                self.pick(vector, list(range(half))), self.pick(vector, list(range(half, 2 * half)))
            )
        elements = [self._builder.extract_element(vector, ir.IntType(32)(index)) for index in range(vector.type.count)]
        return [functools.reduce(self._builder.fadd, elements[first::length]) for first in range(length)]
