"""The solutions that no potential gives: B(D) Θ, with p Θ = δ and L B ≡ 0 modulo p.

p is the last invariant factor of L: the greatest common divisor of its largest minors, over that of the next smaller
ones. It must be a polynomial in an elliptic Q(D), which a change of coordinates turns into Δ.
"""

import itertools
import random
import textwrap
from dataclasses import dataclass

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.errors import SpecError
from kernelgen.symbolic.green import Green, derive_green
from kernelgen.symbolic.operators import as_matrix, blocks, columns, degree, scalar_matrix, substituted
from kernelgen.symbolic.projector import independent_rows
from kernelgen.symbolic.syzygies import Column, new_generators, solutions_of
from kernelgen.symbolic.work import Work


@dataclass(frozen=True)
class Sources:
    #: Q(D), and p in the one variable t = Q.
    quadric: PolyElement
    polynomial: PolyElement
    green: Green
    #: B.
    operator: DomainMatrix
    #: How many functions on a closed surface fix a solution inside it.
    boundary_conditions: int

    @property
    def factor(self) -> PolyElement:
        """p in D."""
        return substituted(self.polynomial, self.quadric)


def derive_sources(constraints: DomainMatrix, potential: DomainMatrix, work: Work) -> list[Sources]:
    """One family for each group of coupled components and each Q."""
    found, size = [], constraints.shape[1]
    for block in blocks(constraints):
        block_constraints = columns(constraints, block)
        divisor, invariant, bound = _invariant_factor(block_constraints, work)
        gauge = [
            column
            for column in potential.extract(block, list(range(potential.shape[1]))).transpose().to_list()
            if any(column)
        ]
        orders = {quadric: polynomial.degree() for quadric, polynomial in _by_quadric(divisor).items()}
        for quadric, polynomial in _by_quadric(invariant).items():
            factor = substituted(polynomial, quadric)
            if generators := _generators(block_constraints, factor, gauge, max(bound, degree([factor]) - 1), work):
                entries = {
                    (row, n): entry
                    for n, column in enumerate(generators)
                    for row, entry in zip(block, column, strict=True)
                }
                operator = as_matrix(entries, (size, len(generators)), factor.ring)
                found.append(Sources(quadric, polynomial, derive_green(polynomial, 0), operator, orders[quadric]))
    return found


def _invariant_factor(constraints: DomainMatrix, work: Work) -> tuple[PolyElement, PolyElement, int]:
    """(the largest minors' divisor, p, a bound on B's degree), from a few random square combinations of L.

    Each determinant is a multiple of the divisor, and three of them share nothing else.
    """
    rank = len(independent_rows(constraints))
    ring = constraints.domain.ring
    rng = random.Random(0)
    if rank == 0:
        return ring.one, ring.one, 0

    def mixing(rows: int, columns: int) -> DomainMatrix:
        entries = [
            [ring(rng.randrange(1, 50) if rows != columns else int(i == j)) for j in range(columns)]
            for i in range(rows)
        ]
        return DomainMatrix(entries, (rows, columns), constraints.domain)

    squares = [
        mixing(rank, constraints.shape[0]) * constraints.to_dense() * mixing(constraints.shape[1], rank)
        for _ in range(1 if constraints.shape == (rank, rank) else 4)
    ]
    adjugates, determinants = zip(*map(work.adjugate, squares), strict=True)
    divisor = work.gcd(determinants)
    if divisor == ring.one:
        return divisor, divisor, 0
    entries = [entry for adjugate in adjugates for entry in adjugate.to_list_flat()]
    smaller = work.gcd(entries)
    return divisor, divisor.exquo(smaller), degree(entries) - degree([smaller])


def _by_quadric(factor: PolyElement) -> dict[PolyElement, PolyElement]:
    """Q -> the part of `factor` that is a polynomial in it."""
    ring = factor.ring
    t = sympy.ring("t", ring.domain)[1]
    if ring.ngens == 1:  # an ordinary differential equation's solutions are among those of p(D) p(−D)
        factor = factor.lcm(factor.compose(ring.gens[0], -ring.gens[0]))
        factor = factor * ring.gens[0] ** (factor.degree() % 2)
        return {ring.gens[0] ** 2: _in_quadric(factor, ring.gens[0] ** 2, t)} if factor.degree() else {}
    found: dict[PolyElement, PolyElement] = {}
    for piece, count in factor.factor_list()[1]:
        leading = ring.from_dict({orders: value for orders, value in piece.items() if sum(orders) == degree([piece])})
        quadric = leading.sqf_part().monic()
        polynomial = _in_quadric(piece, quadric, t) if _is_elliptic(quadric) else None
        if polynomial is None:
            raise _out_of_reach(piece, quadric)
        found[quadric] = found.get(quadric, t.ring.one) * polynomial**count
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
    """S in Q = Dᵀ S D."""
    return sympy.hessian(quadric.as_expr(), quadric.ring.symbols) / 2


def _is_elliptic(quadric: PolyElement) -> bool:
    return degree([quadric]) == 2 and bool(metric_of(quadric).evalf(40).is_positive_definite)


def _out_of_reach(piece: PolyElement, leading: PolyElement) -> SpecError:
    samples = (
        leading.as_expr().subs(dict(zip(leading.ring.symbols, point, strict=True)))
        for point in itertools.product(range(-3, 4), repeat=leading.ring.ngens)
        if any(point)
    )
    if all(value > 0 for value in samples):
        reason = "which is elliptic, but no polynomial in one quadratic form, so its Green function is not radial"
    else:
        reason = (
            "which is not elliptic: as with waves, heat and advection, its solutions are carried along "
            "characteristics, and no sum over sources outside the samples gives them"
        )
    shown = textwrap.shorten(str(piece.monic().as_expr()).replace("**", "^"), 200)
    return SpecError(
        f"the constraints have solutions governed by {shown}, {reason}",
        "drop the equation that brings it in, or fit each time on its own",
    )


def _generators(
    constraints: DomainMatrix, factor: PolyElement, gauge: list[Column], bound: int, work: Work
) -> list[Column]:
    """The b with L b = p c that neither p nor the potential accounts for."""
    rows, size = constraints.shape
    extended = constraints.to_dense().hstack(scalar_matrix(factor, rows))
    known = [*scalar_matrix(factor, size).to_list(), *gauge]
    found: list[Column] = []
    for order in range(bound + 1):
        candidates = [column[:size] for column in solutions_of(extended, order, work) if any(column[:size])]
        found += new_generators(known + found, candidates, order, work)
    return found
