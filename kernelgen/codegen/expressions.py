"""Exact polynomials as numexpr strings."""

import sys
from collections.abc import Iterable

import sympy
from sympy.polys.matrices import DomainMatrix

from kernelgen.common.multiindex import AXES, operand
from kernelgen.errors import SpecError
from kernelgen.symbolic.radial import RadialForm

# A long sum is cut into lines that the runtime adds up. Each is then readable, and far
# below numexpr's limits of 63 operands and 255 registers.
_LINE_WIDTH = 88

Lines = tuple[str, ...]


def number(value: sympy.Expr | complex) -> str:
    """The nearest float64, as text that reads back equal."""
    nearest = complex(value.evalf(30) if isinstance(value, sympy.Expr) else value)
    if value != 0 and not sys.float_info.min < abs(nearest) < sys.float_info.max:
        raise SpecError("a derived coefficient is beyond the range of float64", "rescale the units")
    return repr(nearest) if nearest.imag else repr(nearest.real)


def operator_entries(matrix: DomainMatrix) -> dict[tuple[int, int], Lines]:
    """Each entry that is not zero, as a linear form in the operands D, Dx, Dxy, …"""
    exact = matrix.domain.domain.to_sympy
    return {
        place: _sum((exact(value), [operand(orders)]) for orders, value in entry.terms())
        for place, entry in sorted(matrix.to_dok().items())
    }


def radial_expression(form: RadialForm) -> Lines:
    return _sum(
        (
            coefficient,
            [*(_power(axis, power) for axis, power in zip(AXES, powers, strict=False) if power), f"g{n}"],
        )
        for (n, powers), coefficient in form.items()
    )


def _power(name: str, exponent: int) -> str:
    return name if exponent == 1 else f"{name}**{exponent}"


def _sum(terms: Iterable[tuple[sympy.Expr | int, list[str]]]) -> Lines:
    lines: list[str] = []
    for coefficient, factors in terms:
        text = number(coefficient)
        negative, size = text.startswith("-"), text.removeprefix("-")
        product = "*".join(factors if size == "1.0" else [size, *factors])
        if lines and len(lines[-1]) + len(product) + 3 <= _LINE_WIDTH:
            lines[-1] += f" {'-' if negative else '+'} {product}"
        else:
            lines.append(f"-{product}" if negative else product)
    return tuple(lines)
