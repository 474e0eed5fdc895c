"""Polynomial solutions of L a = 0, degree by degree."""

import itertools
from collections.abc import Sequence

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement, PolyRing

from kernelgen.common.multiindex import up_to
from kernelgen.symbolic.operators import degree
from kernelgen.symbolic.work import Work

Column = list[PolyElement]


def coefficient_matrix(vectors: list[Column], ring: PolyRing) -> DomainMatrix:
    """A matrix with a column for each vector of polynomials, which holds that vector's coefficients."""
    rows: dict[object, int] = {}
    entries = {
        (rows.setdefault((index, orders), len(rows)), column): value
        for column, vector in enumerate(vectors)
        for index, entry in enumerate(vector)
        for orders, value in entry.items()
    }
    return DomainMatrix.from_dok(entries, (max(len(rows), 1), len(vectors)), ring.domain)


def multiples(generators: list[Column], bound: int) -> list[tuple[int, PolyElement, Column]]:
    """Each generator times each monomial, up to the degree `bound`, as (the generator's index, monomial, product)."""
    return [
        (index, monomial, [entry * monomial for entry in generator])
        for index, generator in enumerate(generators)
        for monomial in _monomials(generator[0].ring, bound - degree(generator))
    ]


def _monomials(ring: PolyRing, bound: int) -> list[PolyElement]:
    return [ring.term_new(orders, ring.domain.one) for orders in up_to(ring.ngens, bound)]


def solutions_of(
    constraints: DomainMatrix, bound: int, work: Work, moduli: Sequence[PolyElement | None] = ()
) -> list[Column]:
    """A basis of the polynomial solutions a up to the degree `bound`.

    If a row has an entry in `moduli`, that row of L a need only be a multiple of it, not zero.
    """
    ring = constraints.domain.ring
    images = constraints.transpose().to_list()
    unknowns = list(itertools.product(_monomials(ring, bound), range(len(images))))
    products = [[entry * monomial for entry in images[index]] for monomial, index in unknowns]
    if moduli:
        products = [
            [entry % modulus if modulus else entry for entry, modulus in zip(product, moduli, strict=True)]
            for product in products
        ]
    system = coefficient_matrix(products, ring)
    solutions = []
    reduced, pivots = work.rref(system)
    for _, weights in sorted(reduced.nullspace_from_rref(pivots).to_dod().items()):
        solutions.append([ring.zero] * len(images))
        for unknown, weight in weights.items():
            monomial, index = unknowns[unknown]
            solutions[-1][index] += monomial * weight
    return solutions


def _normalised(column: Column) -> Column:
    """Scale a column so that its first entry that is not zero has the leading coefficient 1.

    This gives the usual forms of (Dy, -Dx), the gradient and the symmetrised gradient.
    """
    leading = next(entry for entry in column if entry).LC
    return [entry.quo_ground(leading) for entry in column]


def new_generators(known: list[Column], candidates: list[Column], bound: int, work: Work) -> list[Column]:
    """The candidates that no combination of `known`, up to the degree `bound`, gives."""
    if not candidates:
        return []
    products = [column for _, _, column in multiples(known, bound)]
    _, pivots = work.rref(coefficient_matrix(products + candidates, candidates[0][0].ring))
    new = [_normalised(candidates[pivot - len(products)]) for pivot in pivots if pivot >= len(products)]
    return sorted(new, key=lambda column: [not entry for entry in column])
