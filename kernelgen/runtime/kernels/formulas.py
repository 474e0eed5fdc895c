"""numexpr formulas, evaluated on the calling thread alone.

numexpr's own thread pool is shared with its other users, such as pandas, and resizing it can hang them.
"""

import functools
import itertools
import math
import re
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numexpr
import numpy as np

from kernelgen.common.multiindex import AXES, Orders
from kernelgen.common.tensors import Array

# One numexpr expression, or several to be added.
Formula = str | tuple[str, ...]

# numexpr hands arrays of 2,048 entries or more to its pool.
_SERIAL_LENGTH = 2047
# The most terms in one expression, since numexpr allows 63 operands.
_TERMS = 48


class _Programs(threading.local):
    """A compiled expression holds its own scratch space, so each thread needs its own."""

    def __init__(self) -> None:
        self.compiled = functools.lru_cache(maxsize=4096)(_compile)


class RadialTerm(NamedTuple):
    """weight · Π x^powers · g_order, with g_n = (r⁻¹ d/dr)ⁿ of a radial function."""

    weight: float
    powers: Orders
    order: int


def radial_terms(orders: Orders) -> list[RadialTerm]:
    """The terms of a radial function's derivative. There is one for each number of paired derivatives on each axis."""
    terms = []
    for pairs in itertools.product(*(range(n // 2, -1, -1) for n in orders)):
        pairings = (math.perm(n, 2 * k) // (math.factorial(k) * 2**k) for n, k in zip(orders, pairs, strict=True))
        powers = tuple(n - 2 * k for n, k in zip(orders, pairs, strict=True))
        terms.append(RadialTerm(float(math.prod(pairings)), powers, sum(orders) - sum(pairs)))
    return sorted(terms, key=lambda term: term.order)


def radial_formula(orders: Orders) -> Formula:
    """The formula of a radial function's derivative, with the terms that the compiler writes for it."""

    def text(term: RadialTerm) -> str:
        factors = [axis if n == 1 else f"{axis}**{n}" for axis, n in zip(AXES, term.powers, strict=False) if n]
        if term.weight != 1:
            factors.insert(0, repr(term.weight))
        return "*".join([*factors, f"g{term.order}"])

    return sum_of(list(map(text, radial_terms(orders))))


def sum_of(terms: Sequence[str]) -> Formula:
    lines = tuple(" + ".join(terms[start : start + _TERMS]) for start in range(0, len(terms), _TERMS))
    return lines if len(lines) > 1 else lines[0]


def evaluate(formula: Formula, operands: Mapping[str, Array]) -> Array:
    """The value of a formula. All its operands must have the same shape."""
    lines = (formula,) if isinstance(formula, str) else formula
    first, *others = (_line(line, operands) for line in lines)
    return sum(others, first)


def _line(line: str, operands: Mapping[str, Array]) -> Array:
    names = _names(line)
    inputs = [np.ravel(operands[name]) for name in names]
    kinds = tuple(complex if one.dtype.kind == "c" else np.float64 for one in inputs)
    program = _programs.compiled(line, tuple(zip(names, kinds, strict=True)))
    result = np.empty(len(inputs[0]), complex if complex in kinds else float)
    for start in range(0, len(result), _SERIAL_LENGTH):
        here = slice(start, start + _SERIAL_LENGTH)
        program(*[one[here] for one in inputs], out=result[here], ex_uses_vml=False)
    return result.reshape(operands[names[0]].shape)


@functools.lru_cache(maxsize=4096)
def _names(line: str) -> tuple[str, ...]:
    return tuple(sorted(set(re.findall(r"(?<![\w.])[A-Za-z]\w*", line))))


def _compile(line: str, signature: tuple[tuple[str, type], ...]) -> Any:
    return numexpr.NumExpr(line, signature, truediv=True)


_programs = _Programs()
