"""The solutions that no potential gives lie on the zeros of p, the last invariant factor of L.

p is the greatest common divisor of L's largest minors, over that of the next smaller ones. Each factor f of it has an
operator B with L B ≡ 0 modulo f, which turns the solutions of the scalar equation f Θ = 0 into those of the system.
"""

import itertools
import random
from dataclasses import dataclass

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.operators import as_matrix, columns, degree, on_generic_line, scalar_matrix
from kernelgen.symbolic.projector import independent_rows
from kernelgen.symbolic.syzygies import Column, new_generators, solutions_of
from kernelgen.symbolic.work import Work

#: Irreducible polynomials, each with its multiplicity.
Factors = list[tuple[PolyElement, int]]

# Three random combinations are already unlikely to share a factor by chance. The fourth is for safety.
_COMBINATIONS = 4


@dataclass(frozen=True)
class Block:
    """Some of the components, and the constraints on them when all the others are zero."""

    components: list[int]
    #: The number of components in the whole system.
    size: int
    constraints: DomainMatrix
    #: The columns of the operator A of the block's potential, if they are known.
    gauge: list[Column] | None
    #: The factors of the greatest common divisor of the largest minors, and the factors of p.
    divisor_factors: Factors
    factors: Factors
    #: A bound on B's degree.
    bound: int


def factor_block(constraints: DomainMatrix, components: list[int], gauge: list[Column] | None, work: Work) -> Block:
    size, own = constraints.shape[1], columns(constraints, components)
    own = own.extract([index for index, row in enumerate(own.to_list()) if any(row)], list(range(len(components))))
    rows = independent_rows(own)
    if not rows:
        return Block(components, size, own, gauge, [], [], 0)
    divisor, invariant, bound = _on_line(own, len(rows), work)
    factors = []
    if divisor.degree():  # its factors are among those of any one of the largest minors
        independent = own.extract(rows, list(range(len(components))))
        _, minor = work.adjugate(columns(independent, independent_rows(independent.transpose())))
        factors = [factor for factor, _ in minor.factor_list()[1]]
    return Block(
        components, size, own, gauge, _multiplicities(factors, divisor), _multiplicities(factors, invariant), bound
    )


def solutions_modulo(block: Block, factor: PolyElement, work: Work) -> DomainMatrix:
    """B, with a row for every component of the system.

    Its columns are the b for which L b is a multiple of the `factor` f, apart from multiples of f and of A's columns.
    """
    known = [*scalar_matrix(factor, len(block.components)).to_list(), *(block.gauge or [])]
    found: list[Column] = []
    for order in range(max(block.bound, degree([factor]) - 1) + 1):
        if block.gauge is None:
            known += new_generators(known, solutions_of(block.constraints, order, work), order, work)
        candidates = solutions_of(block.constraints, order, work, [factor] * block.constraints.shape[0])
        found += new_generators(known + found, candidates, order, work)
    entries = {
        (row, number): entry
        for number, column in enumerate(found)
        for row, entry in zip(block.components, column, strict=True)
    }
    return as_matrix(entries, (block.size, len(found)), factor.ring)


def _multiplicities(factors: list[PolyElement], product: PolyElement) -> Factors:
    """How often each factor divides a polynomial that is known along the generic line."""
    found = []
    for factor in factors:
        along = on_generic_line(factor)
        count = next(count for count in itertools.count() if product % along ** (count + 1))
        if count:
            found.append((factor, count))
    return found


def _on_line(constraints: DomainMatrix, rank: int, work: Work) -> tuple[PolyElement, PolyElement, int]:
    """The largest minors' greatest common divisor and p, along the generic line, and a bound on B's degree.

    They are cheap to find on a line. The determinant of a random square combination of L's rows and columns is a
    multiple of the divisor, and a few such determinants share no other factor.
    """
    line = on_generic_line(constraints.domain.ring.one).ring
    along = constraints.to_dense().applyfunc(on_generic_line, line.to_domain())
    rng = random.Random(0)

    def mixing(rows: int, columns: int) -> DomainMatrix:
        entries = [
            [line(rng.randrange(1, 50) if rows != columns else int(i == j)) for j in range(columns)]
            for i in range(rows)
        ]
        return DomainMatrix(entries, (rows, columns), along.domain)

    squares = [
        mixing(rank, along.shape[0]) * along * mixing(along.shape[1], rank)
        for _ in range(1 if along.shape == (rank, rank) else _COMBINATIONS)
    ]
    adjugates, determinants = zip(*map(work.adjugate, squares), strict=True)
    divisor = work.gcd(determinants)
    if divisor == line.one:
        return divisor, divisor, 0
    entries = [entry for adjugate in adjugates for entry in adjugate.to_list_flat()]
    smaller = work.gcd(entries)
    return divisor, divisor.exquo(smaller), degree(entries) - degree([smaller])
