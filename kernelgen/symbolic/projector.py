"""The orthogonal projector onto the fields that obey the constraints: 𝒫 = M(D) / den(Δ)."""

import textwrap
from dataclasses import dataclass
from functools import reduce

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.errors import SpecError
from kernelgen.symbolic.operators import adjoint, blocks, columns, scalar_matrix, symbol_of
from kernelgen.symbolic.work import Work

# Ranks and common factors are read off at this point. An unlucky choice cannot give a wrong
# kernel: the divisions below are exact or fail, and the derivation is proved afterwards.
_GENERIC_POINT = (10_007, 7_919, -4_513)


@dataclass(frozen=True)
class Projector:
    numerator: DomainMatrix
    #: Monic, in the one variable t = Δ.
    denominator: PolyElement
    #: The number of independent constraints.
    rank: int


def derive_projector(constraints: DomainMatrix, work: Work) -> Projector:
    size, ring = constraints.shape[1], constraints.domain.ring
    pieces = {tuple(block): _block(columns(constraints, block), work) for block in blocks(constraints)}
    rank = sum(piece.rank for piece in pieces.values())
    if rank == 0:
        raise SpecError("the constraints constrain nothing, as every field obeys them", "check for terms that cancel")
    if rank == size:
        raise SpecError(
            f"the constraints leave no field: {rank} independent equations on {size} components allow no "
            "localized solution, so the kernel is zero",
            "drop a constraint or add a component",
        )
    denominator = reduce(PolyElement.lcm, (piece.denominator for piece in pieces.values())).monic()
    entries = {}
    for block, piece in pieces.items():
        factor = in_laplacian(denominator.exquo(piece.denominator), ring.gens)
        for (i, j), entry in piece.numerator.to_dok().items():
            entries[block[i], block[j]] = entry * factor
    return Projector(DomainMatrix.from_dok(entries, (size, size), constraints.domain).to_dense(), denominator, rank)


def in_laplacian(polynomial: PolyElement, derivatives: tuple[PolyElement, ...]) -> PolyElement:
    """Substitute t = Δ."""
    laplacian = sum(derivative**2 for derivative in derivatives)
    terms = (laplacian**power * value for (power,), value in polynomial.items())
    return sum(terms, derivatives[0].ring.zero)


def _block(constraints: DomainMatrix, work: Work) -> Projector:
    """𝒫 = I − B* (B B*)⁻¹ B for independent rows B: the pseudo-inverse formula, almost everywhere."""
    size, ring = constraints.shape[1], constraints.domain.ring
    line = sympy.ring("t", ring.domain)[0]
    point = [ring.domain.convert(value) for value in _GENERIC_POINT[: ring.ngens]]
    _, independent = constraints.applyfunc(lambda entry: entry(*point), ring.domain).transpose().rref()
    if len(independent) in (0, size):
        return Projector(scalar_matrix(ring.zero if independent else ring.one, size), line.one, len(independent))
    basis = constraints.extract(list(independent), list(range(size)))
    adjugate, determinant = work.adjugate(work.product(basis, adjoint(basis)))
    unreduced = scalar_matrix(determinant, size) - work.product(work.product(adjoint(basis), adjugate), basis)
    entries = unreduced.to_list_flat()
    denominator = _radial_denominator(entries, determinant, line.gens[0])
    common, rest = divmod(determinant, in_laplacian(denominator, ring.gens))
    if rest or any(entry % common for entry in entries):
        raise _not_radial(entries, determinant)
    return Projector(unreduced.applyfunc(lambda entry: entry.exquo(common)), denominator, len(independent))


def _radial_denominator(entries: list[PolyElement], determinant: PolyElement, t: PolyElement) -> PolyElement:
    """den(t), if the reduced denominator is radial. Cancelling along one line avoids multivariate gcds."""
    fixed = _GENERIC_POINT[1 : determinant.ring.ngens]

    def on_line(entry: PolyElement) -> PolyElement:
        terms = (
            t ** orders[0] * value * int(sympy.prod(c**n for c, n in zip(fixed, orders[1:], strict=True)))
            for orders, value in entry.items()
        )
        return sum(terms, t.ring.zero)

    common = whole = on_line(determinant)
    for entry in map(on_line, entries):
        if entry % common:
            common = common.gcd(entry)
    along_squared = t - sum(value**2 for value in fixed)
    terms = (along_squared ** (power // 2) * value for (power,), value in whole.exquo(common).items())
    return sum(terms, t.ring.zero).monic()


def _not_radial(entries: list[PolyElement], determinant: PolyElement) -> SpecError:
    # Multivariate gcds can take hours on large polynomials, too long for a message.
    cancelled = len(determinant) <= (200 if determinant.ring.domain.is_QQ else 12)
    denominator = determinant.exquo(reduce(PolyElement.gcd, entries, determinant)) if cancelled else determinant
    shown = sympy.expand(symbol_of(scalar_matrix(denominator.monic(), 1))[0])
    shown = -shown if shown.could_extract_minus_sign() else shown
    return SpecError(
        f"the projector's denominator {'' if cancelled else '(before cancelling) '}{textwrap.shorten(str(shown), 300)} "
        "is not a polynomial in |ω|², so its Green function is not radial",
        "rescale the coordinates or components until it is, or use isotropic constraints",
    )
