"""The orthogonal projector onto the fields that obey the constraints: 𝒫 = M(D) / den(D)."""

from dataclasses import dataclass
from functools import reduce

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.errors import SpecError
from kernelgen.symbolic.operators import (
    GENERIC_POINT,
    adjoint,
    as_matrix,
    blocks,
    columns,
    laplacian,
    on_line,
    scalar_matrix,
    substituted,
)
from kernelgen.symbolic.work import Work


@dataclass(frozen=True)
class Projector:
    numerator: DomainMatrix
    #: A polynomial in D.
    denominator: PolyElement
    #: The denominator as a monic polynomial in t = Δ, or None if it does not depend on Δ alone.
    radial: PolyElement | None
    #: The number of independent constraints.
    rank: int


def derive_projector(constraints: DomainMatrix, work: Work) -> Projector:
    size, ring = constraints.shape[1], constraints.domain.ring
    pieces = {tuple(block): _block(columns(constraints, block), work) for block in blocks(constraints)}
    rank = sum(piece.rank for piece in pieces.values())
    if rank == 0:
        raise SpecError("the constraints constrain nothing, as every field obeys them", "check for terms that cancel")
    radials = [piece.radial for piece in pieces.values() if piece.radial is not None]
    radial = reduce(PolyElement.lcm, radials).monic() if len(radials) == len(pieces) else None
    if radial is None:
        denominator = reduce(PolyElement.lcm, (piece.denominator for piece in pieces.values())).monic()
    else:
        denominator = substituted(radial, laplacian(ring))
    entries = {}
    for block, piece in pieces.items():
        factor = denominator.exquo(piece.denominator)
        for (i, j), entry in piece.numerator.to_dok().items():
            entries[block[i], block[j]] = entry * factor
    return Projector(as_matrix(entries, (size, size), ring), denominator, radial, rank)


def independent_rows(constraints: DomainMatrix) -> list[int]:
    """The indices of a largest set of linearly independent rows."""
    ring = constraints.domain.ring
    point = [ring.domain.convert(value) for value in GENERIC_POINT[: ring.ngens]]
    return list(constraints.applyfunc(lambda entry: entry(*point), ring.domain).transpose().rref()[1])


def _block(constraints: DomainMatrix, work: Work) -> Projector:
    """𝒫 = I − B* (B B*)⁻¹ B for independent rows B: the pseudo-inverse formula, almost everywhere."""
    size, ring = constraints.shape[1], constraints.domain.ring
    line = sympy.ring("t", ring.domain)[0]
    independent = independent_rows(constraints)
    if len(independent) in (0, size):
        return Projector(
            scalar_matrix(ring.zero if independent else ring.one, size), ring.one, line.one, len(independent)
        )
    basis = constraints.extract(list(independent), list(range(size)))
    adjugate, determinant = work.adjugate(work.product(basis, adjoint(basis)))
    unreduced = scalar_matrix(determinant, size) - work.product(work.product(adjoint(basis), adjugate), basis)
    entries = unreduced.to_list_flat()
    radial = _radial_denominator(entries, determinant, line.gens[0])
    denominator = substituted(radial, laplacian(ring))
    common, rest = divmod(determinant, denominator)
    if rest or any(entry % common for entry in entries):
        common = work.gcd([determinant, *entries])
        common, radial = common * determinant.exquo(common).LC, None
    numerator = unreduced.applyfunc(lambda entry: entry.exquo(common))
    return Projector(numerator, determinant.exquo(common), radial, len(independent))


def _radial_denominator(entries: list[PolyElement], determinant: PolyElement, t: PolyElement) -> PolyElement:
    """The reduced denominator as a polynomial in t = Δ, on the assumption that it is one. The caller checks that.

    Cancelling along one line avoids greatest common divisors in several variables.
    """
    fixed = GENERIC_POINT[1 : determinant.ring.ngens]
    common = full = on_line(determinant, fixed, t)
    for entry in (on_line(entry, fixed, t) for entry in entries):
        if entry % common:
            common = common.gcd(entry)
    along_squared = t - sum(value**2 for value in fixed)
    terms = (along_squared ** (power // 2) * value for (power,), value in full.exquo(common).items())
    return sum(terms, t.ring.zero).monic()
