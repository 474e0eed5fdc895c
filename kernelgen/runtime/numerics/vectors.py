"""A tensor B-spline's derivatives at one point, and their transpose, as explicit vector code for numba."""

import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import bspline

#: Part of the key of whatever inlines this code, since numba's cache watches only the caller's own file.
VERSION = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()


def layout(degree: int, components: int, orders: Sequence[Orders]) -> str:
    """The shape of a problem, as one constant for the compiler."""
    return json.dumps([degree, components, orders])


class _Window:
    """The coefficients round one point. A row along the last axis is one vector, components and all."""

    def __init__(self, shape: str, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self._degree, self._components, orders = json.loads(shape)
        self._orders = [tuple(one) for one in orders]
        self._builder, self._code = builder, _Vectors(builder)
        data, self._strides, self._fractions, self._terms = (
            context.make_array(signature.args[index])(context, builder, arguments[index]).data for index in (1, 3, 4, 5)
        )
        self._first = builder.gep(data, [arguments[2]])
        self._size, self._last = self._degree + 1, len(orders[0]) - 1
        self._weights = functools.cache(self._build_weights)

    def contract(self) -> None:
        rows = self._partial_sums(0, self._first)
        for index, orders in enumerate(self._orders):
            row = self._code.multiply_add(self._along_last(orders[-1]), rows[orders[:-1]], None)
            for component, value in enumerate(self._code.fold(row, self._components)):
                place = cgutils.gep_inbounds(self._builder, self._terms, index * self._components + component)
                self._builder.store(value, place)

    def spread(self) -> None:
        rows: dict[Orders, Any] = {}
        for index, orders in enumerate(self._orders):
            previous = self._code.load(
                cgutils.gep_inbounds(self._builder, self._terms, index * self._components), self._components
            )
            repeated = self._code.pick(previous, list(range(self._components)) * self._size)
            rows[orders[:-1]] = self._code.multiply_add(self._along_last(orders[-1]), repeated, rows.get(orders[:-1]))
        self._add_rows(0, self._first, rows)

    def _partial_sums(self, axis: int, pointer: Any) -> dict[Orders, Any]:
        """Rows summed over the axes from `axis` to the last but one, for each wanted derivative along them."""
        if axis == self._last:
            return {(): self._code.load(pointer, self._size * self._components)}
        sums: dict[Orders, Any] = {}
        for tap, place in enumerate(self._taps(axis, pointer)):
            inner = self._partial_sums(axis + 1, place)
            for earlier in sorted({one[axis:-1] for one in self._orders}):
                sums[earlier] = self._code.multiply_add(
                    self._weight(axis, earlier[0], tap), inner[earlier[1:]], sums.get(earlier)
                )
        return sums

    def _add_rows(self, axis: int, pointer: Any, rows: dict[Orders, Any]) -> None:
        """The transpose of `_partial_sums`."""
        if axis == self._last:
            self._code.add_to(pointer, rows[()])
            return
        for tap, place in enumerate(self._taps(axis, pointer)):
            inner: dict[Orders, Any] = {}
            for earlier, row in rows.items():
                inner[earlier[1:]] = self._code.multiply_add(
                    self._weight(axis, earlier[0], tap), row, inner.get(earlier[1:])
                )
            self._add_rows(axis + 1, place, inner)

    def _taps(self, axis: int, pointer: Any) -> Iterator[Any]:
        stride = self._code.element(self._strides, axis)
        for _ in range(self._size):
            yield pointer
            pointer = self._builder.gep(pointer, [stride])

    def _weight(self, axis: int, derivative: int, tap: int) -> Any:
        return self._code.pick(self._weights(axis, derivative), [tap] * (self._size * self._components))

    def _along_last(self, derivative: int) -> Any:
        repeated_taps = [tap for tap in range(self._size) for _ in range(self._components)]
        return self._code.pick(self._weights(self._last, derivative), repeated_taps)

    def _build_weights(self, axis: int, derivative: int) -> Any:
        polynomials = bspline.basis(self._degree, derivative)[: self._size - derivative]
        return self._code.horner(polynomials, self._code.element(self._fractions, axis))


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


#: (layout, coefficients, start, strides, fractions, terms): writes each derivative of each component to `terms`.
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
        half = vector.type.count // 2
        vector = self._builder.fadd(
            self.pick(vector, list(range(half))), self.pick(vector, list(range(half, 2 * half)))
        )
        elements = [self._builder.extract_element(vector, ir.IntType(32)(index)) for index in range(half)]
        return [functools.reduce(self._builder.fadd, elements[first::length]) for first in range(length)]
