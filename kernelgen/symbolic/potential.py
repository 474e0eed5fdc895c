"""The lowest-order potential of a constraint system: M(D) = A(D) C(D) with L(D) A(D) = 0."""

import itertools

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.operators import adjoint, as_matrix, blocks, columns, degree
from kernelgen.symbolic.syzygies import Column, coefficient_matrix, multiples, new_generators, solutions_of
from kernelgen.symbolic.work import Work


def factor_potential(
    constraints: DomainMatrix, numerator: DomainMatrix, work: Work
) -> tuple[DomainMatrix, DomainMatrix]:
    """The factors (A, C) of M. A takes a potential to a field, and C(D) Θ is the potential's kernel."""
    size, ring = numerator.shape[0], numerator.domain.ring
    operator: dict[tuple[int, int], PolyElement] = {}
    factor: dict[tuple[int, int], PolyElement] = {}
    count = 0
    for block in blocks(constraints):
        target = numerator.extract(block, block)
        if target.is_zero_matrix:
            continue
        generators, solution = _factor_block(columns(constraints, block), target.transpose().to_list(), work)
        for generator, row in zip(generators, solution, strict=True):
            operator |= {(index, count): entry for index, entry in zip(block, generator, strict=True)}
            factor |= {(count, index): entry for index, entry in zip(block, row, strict=True)}
            count += 1
    return as_matrix(operator, (size, count), ring), as_matrix(factor, (count, size), ring)


def _factor_block(constraints: DomainMatrix, targets: list[Column], work: Work) -> tuple[list[Column], list[Column]]:
    """Add polynomial solutions of L a = 0, degree by degree, until they generate M's columns."""
    highest = max(map(degree, targets))
    generators: list[Column] = []
    for bound in range(highest + 1):
        if new := new_generators(generators, solutions_of(constraints, bound, work), bound, work):
            generators = _conventional(generators + new)
            if (solution := _express(targets, generators, highest, work)) is not None:
                return generators, solution
    raise AssertionError("M's own columns solve L a = 0, so the search ends by their degree")


def _express(targets: list[Column], generators: list[Column], bound: int, work: Work) -> list[Column] | None:
    """The C of least norm with A C = M, or None. For the curl, least norm is the Coulomb gauge."""
    ring = targets[0][0].ring
    products = multiples(generators, bound)
    count = len(products)
    reduced, pivots = work.rref(coefficient_matrix([column for _, _, column in products] + targets, ring))
    if pivots[-1] >= count:
        return None
    particular = {(pivots[row], column): value for (row, column), value in reduced[:, count:].to_dok().items()}
    weights = DomainMatrix.from_dok(particular, (count, len(targets)), ring.domain)
    if len(pivots) < count:
        gauge = reduced[:, :count].nullspace_from_rref(pivots)
        normal, _ = work.rref((gauge * gauge.transpose()).hstack(gauge * weights))
        weights -= gauge.transpose() * normal[:, gauge.shape[0] :]
    solution = [[ring.zero] * len(targets) for _ in generators]
    for (unknown, column), weight in weights.to_dok().items():
        index, monomial, _ = products[unknown]
        solution[index][column] += monomial * weight
    return solution


def _conventional(generators: list[Column]) -> list[Column]:
    """Order and sign a 3×3 operator to be self-adjoint where it can be, as the curl is."""
    if len(generators) == len(generators[0]) == 3:
        for order, signs in itertools.product(itertools.permutations(generators), itertools.product((1, -1), repeat=2)):
            signed = [[entry * sign for entry in column] for column, sign in zip(order, (*signs, 1), strict=True)]
            matrix = DomainMatrix(signed, (3, 3), signed[0][0].ring.to_domain())
            if matrix == adjoint(matrix):
                return signed
    return generators
