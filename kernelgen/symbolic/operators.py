"""Matrices of polynomials in D, as sympy DomainMatrix objects over one ring."""

import math
from collections.abc import Sequence

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement, PolyRing

from kernelgen.spec.model import Spec


def constraint_matrix(spec: Spec) -> DomainMatrix:
    """L in L(D) u = 0, over the smallest number field that holds its coefficients."""
    values = sorted({value for row in spec.rows for entry in row for value in entry.values()}, key=str)
    field, elements = sympy.construct_domain([*values, sympy.S.One], extension=True, field=True)
    exact = dict(zip(values, elements, strict=False))
    domain = field.poly_ring(*(sympy.Symbol(f"D{name}") for name in spec.coordinates))
    rows = [
        [domain.ring.from_dict({orders: exact[value] for orders, value in entry.items()}) for entry in row]
        for row in spec.rows
    ]
    return DomainMatrix(rows, (len(rows), len(spec.components)), domain)


def adjoint(matrix: DomainMatrix) -> DomainMatrix:
    """A(-D)ᵀ, whose symbol is the conjugate transpose of A(iω)."""
    ring = matrix.domain.ring
    return matrix.transpose().applyfunc(
        lambda entry: ring.from_dict({orders: -c if sum(orders) % 2 else c for orders, c in entry.items()})
    )


def frequencies(matrix: DomainMatrix) -> tuple[sympy.Symbol, ...]:
    """The symbols ω_x, ω_y, …, one for each derivative."""
    return tuple(sympy.Symbol(f"ω_{derivative.name[1:]}", real=True) for derivative in matrix.domain.symbols)


def symbol_of(matrix: DomainMatrix) -> sympy.Matrix:
    """The matrix with D replaced by iω."""
    waves = {d: sympy.I * omega for d, omega in zip(matrix.domain.symbols, frequencies(matrix), strict=True)}
    return matrix.to_Matrix().xreplace(waves)


def degree(entries: list[PolyElement]) -> int:
    """The highest total degree among the polynomials."""
    return max((sum(orders) for entry in entries for orders in entry), default=0)


def scalar_matrix(value: PolyElement, size: int) -> DomainMatrix:
    return DomainMatrix.diag([value] * size, value.ring.to_domain()).to_dense()


def blocks(constraints: DomainMatrix) -> list[list[int]]:
    """The groups of components that the constraints couple."""
    groups = [{column} for column in range(constraints.shape[1])]
    for row in constraints.to_list():
        touched = [group for group in groups if any(row[column] for column in group)]
        groups = [group for group in groups if group not in touched] + [set().union(*touched)]
    return sorted(sorted(group) for group in groups if group)


def columns(matrix: DomainMatrix, chosen: list[int]) -> DomainMatrix:
    return matrix.extract(list(range(matrix.shape[0])), chosen)


# Ranks and common factors are read off at this point. An unlucky choice cannot give a wrong
# kernel: the divisions below are exact or fail, and the derivation is proved afterwards.
GENERIC_POINT = (10_007, 7_919, -4_513, 6_113)
# The direction of a line through that point, along which no factor that a person would write is constant.
_GENERIC_DIRECTION = (1_009, -2_741, 3_571, 4_999)


def on_generic_line(entry: PolyElement) -> PolyElement:
    """A polynomial in D restricted to that line, as a polynomial in the line's parameter t."""
    ring, t = sympy.ring("t", entry.ring.domain)
    line = [t * step + start for step, start in zip(_GENERIC_DIRECTION, GENERIC_POINT, strict=True)]
    terms = (math.prod(x**n for x, n in zip(line, orders, strict=False)) * value for orders, value in entry.items())
    return sum(terms, ring.zero)


def on_line(entry: PolyElement, fixed: Sequence[int], t: PolyElement) -> PolyElement:
    """A polynomial in D as one in t, with t for its first variable and the numbers `fixed` for the others."""
    terms = (
        t ** orders[0] * value * math.prod(c**n for c, n in zip(fixed, orders[1:], strict=True))
        for orders, value in entry.items()
    )
    return sum(terms, t.ring.zero)


def substituted(polynomial: PolyElement, form: PolyElement) -> PolyElement:
    """A polynomial in t, with `form`, a polynomial in D, substituted for t."""
    return sum((form**power * value for (power,), value in polynomial.items()), form.ring.zero)


def laplacian(ring: PolyRing) -> PolyElement:
    return sum((derivative**2 for derivative in ring.gens), ring.zero)


def as_matrix(entries: dict[tuple[int, int], PolyElement], shape: tuple[int, int], ring: PolyRing) -> DomainMatrix:
    return DomainMatrix.from_dok(
        {place: entry for place, entry in entries.items() if entry}, shape, ring.to_domain()
    ).to_dense()
