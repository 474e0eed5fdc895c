"""Solutions as sums over sources: B(D) Θ, with p Θ = δ and L B ≡ 0 modulo p.

p is the part of L's last invariant factor that is a polynomial in one elliptic operator Q(D) of second order. A linear
change of coordinates turns Q into Δ.
"""

from dataclasses import dataclass

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.green import Green, derive_green
from kernelgen.symbolic.operators import degree, substituted
from kernelgen.symbolic.solutions.factors import Block, Factors, solutions_modulo
from kernelgen.symbolic.work import Work

# Sources are used in these dimensions. On a line a few exponentials give every solution, and in four dimensions the
# runtime has no Green functions.
_DIMENSIONS = (2, 3)


@dataclass(frozen=True)
class Sources:
    #: Q(D), and p in the one variable t = Q.
    quadric: PolyElement
    polynomial: PolyElement
    green: Green
    operator: DomainMatrix  # B
    #: The number of functions on a closed surface that fix a solution inside it.
    boundary_conditions: int

    @property
    def factor(self) -> PolyElement:
        """p as a polynomial in D."""
        return substituted(self.polynomial, self.quadric)


def derive_sources(block: Block, work: Work) -> list[Sources]:
    """One family for each Q."""
    found = []
    orders = {quadric: polynomial.degree() for quadric, polynomial in _by_quadric(block.divisor_factors).items()}
    for quadric, polynomial in _by_quadric(block.factors).items():
        operator = solutions_modulo(block, substituted(polynomial, quadric), work)
        if operator.shape[1]:
            found.append(Sources(quadric, polynomial, derive_green(polynomial, 0), operator, orders[quadric]))
    return found


def radial_form(factor: PolyElement) -> tuple[PolyElement, PolyElement] | None:
    """Q and the factor as a polynomial in t = Q, or None if sources cannot represent the factor's solutions."""
    ring = factor.ring
    if ring.ngens not in _DIMENSIONS:
        return None
    leading = ring.from_dict({orders: value for orders, value in factor.items() if sum(orders) == degree([factor])})
    quadric = leading.sqf_part().monic()
    polynomial = _in_quadric(factor, quadric, sympy.ring("t", ring.domain)[1]) if _is_elliptic(quadric) else None
    return None if polynomial is None else (quadric, polynomial)


def _by_quadric(factors: Factors) -> dict[PolyElement, PolyElement]:
    """For each Q, the product of the factors that are polynomials in it."""
    found: dict[PolyElement, PolyElement] = {}
    for factor, count in factors:
        if form := radial_form(factor):
            quadric, polynomial = form
            found[quadric] = found.get(quadric, polynomial.ring.one) * polynomial**count
    return found


def _in_quadric(piece: PolyElement, quadric: PolyElement, t: PolyElement) -> PolyElement | None:
    """The monic polynomial in t = Q that `piece` is a multiple of, if there is one."""
    polynomial, power = t.ring.zero, 0
    while piece:
        piece, rest = divmod(piece, quadric)
        if not rest.is_ground:
            return None
        polynomial = polynomial + t**power * rest.LC
        power = power + 1
    return polynomial.monic()


def metric_of(quadric: PolyElement) -> sympy.Matrix:
    """The symmetric matrix S in Q = Dᵀ S D."""
    return sympy.hessian(quadric.as_expr(), quadric.ring.symbols) / 2


def _is_elliptic(quadric: PolyElement) -> bool:
    return degree([quadric]) == 2 and bool(metric_of(quadric).evalf(40).is_positive_definite)
