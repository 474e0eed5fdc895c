"""The solutions that no potential gives lie on the zeros of p, the last invariant factor of L.

p is the greatest common divisor of L's largest minors, over that of the next smaller ones. Each factor f of it has an
operator B with L B ≡ 0 modulo f, which turns the solutions of the scalar equation f Θ = 0 into those of the system.
"""

import random
from dataclasses import dataclass

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.operators import as_matrix, columns, degree, scalar_matrix
from kernelgen.symbolic.projector import independent_rows
from kernelgen.symbolic.syzygies import Column, new_generators, solutions_of
from kernelgen.symbolic.work import Work

#: Irreducible polynomials, each with its multiplicity.
Factors = list[tuple[PolyElement, int]]


@dataclass(frozen=True)
class Block:
    """Some of the components, and the constraints on them when all the others are zero."""

    components: list[int]
    #: The number of all the components.
    size: int
    constraints: DomainMatrix
    #: The columns of its potential's operator, if they are known.
    gauge: list[Column] | None
    #: Of the largest minors' greatest common divisor, and of p.
    divisor_factors: Factors
    factors: Factors
    #: A bound on B's degree.
    bound: int


def factor_block(constraints: DomainMatrix, components: list[int], gauge: list[Column] | None, work: Work) -> Block:
    own = columns(constraints, components)
    divisor, invariant, bound = _invariant_factor(own, work)
    return Block(
        components, constraints.shape[1], own, gauge, divisor.factor_list()[1], invariant.factor_list()[1], bound
    )


def solutions_modulo(block: Block, factor: PolyElement, work: Work) -> DomainMatrix:
    """B, over all the components: the b with L b = f c that neither f nor the potential accounts for."""
    known = [*scalar_matrix(factor, len(block.components)).to_list(), *(block.gauge or [])]
    found: list[Column] = []
    for order in range(max(block.bound, degree([factor]) - 1) + 1):
        if block.gauge is None:
            known += new_generators(known, solutions_of(block.constraints, order, work), order, work)
        candidates = solutions_of(block.constraints, order, work, factor)
        found += new_generators(known + found, candidates, order, work)
    entries = {
        (row, number): entry
        for number, column in enumerate(found)
        for row, entry in zip(block.components, column, strict=True)
    }
    return as_matrix(entries, (block.size, len(found)), factor.ring)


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
