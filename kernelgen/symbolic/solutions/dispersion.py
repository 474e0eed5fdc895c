"""Solutions as sums of exponentials: B(ζ) e^(ζ·x), with p(ζ) = 0 and L B ≡ 0 modulo a power of p.

p, the dispersion relation, is an irreducible factor of L's last invariant factor that sources cannot represent. The
columns of B are the polarisations.
"""

from dataclasses import dataclass

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.common.multiindex import Orders
from kernelgen.symbolic.operators import blocks, columns, degree
from kernelgen.symbolic.solutions.factors import Block, factor_block, solutions_modulo
from kernelgen.symbolic.solutions.sources import radial_form
from kernelgen.symbolic.work import Work


@dataclass(frozen=True)
class Dispersion:
    """One branch of exponential solutions."""

    relation: PolyElement  # p
    polarisations: DomainMatrix  # B
    multiplicity: int
    #: For the free solutions of a driven law: the driving components, which are zero in them.
    without: tuple[int, ...] = ()

    @property
    def factor(self) -> PolyElement:
        return self.relation**self.multiplicity


def derive_dispersion(block: Block, work: Work, without: tuple[int, ...] = ()) -> list[Dispersion]:
    """One branch for each factor that sources cannot represent."""
    branches = []
    for factor, count in block.factors:
        if radial_form(factor) is None:
            polarisations = solutions_modulo(block, factor**count, work)
            if polarisations.shape[1]:
                branches.append(Dispersion(factor.monic(), polarisations, count, without))
    return sorted(branches, key=_sort_key)


def _sort_key(branch: Dispersion) -> list[tuple[Orders, bool]]:
    """The relation's terms and their signs. Sorted by these, branches keep their order when a parameter changes."""
    exact = branch.relation.ring.domain.to_sympy
    return [(orders, bool(exact(value) > 0)) for orders, value in branch.relation.terms()]


def free_branches(constraints: DomainMatrix, block: Block, time_axis: int | None, work: Work) -> list[Dispersion]:
    """The free solutions of a law with a measured source: for u_t = u_xx + q, those with q = 0.

    The potential gives these too, but only for special potentials, which no prior on the potential would favour.
    """
    if not block.gauge:
        return []
    driving = [index for index in block.components if degree(columns(constraints, [index]).to_list_flat()) == 0]
    branches = _undriven(constraints, block, driving, work)
    if branches or time_axis is None:
        return branches
    # A component that only names a derivative, such as the flux in F = −u_x, drives nothing.
    evolving = [row for row in constraints.to_list() if any(entry.degree(time_axis) > 0 for entry in row)]
    return _undriven(constraints, block, [index for index in driving if any(row[index] for row in evolving)], work)


def _undriven(constraints: DomainMatrix, block: Block, driving: list[int], work: Work) -> list[Dispersion]:
    driven = [index for index in block.components if index not in driving]
    if not (driving and driven):
        return []
    branches = []
    for group in blocks(columns(constraints, driven)):
        free = factor_block(constraints, [driven[index] for index in group], None, work)
        branches += derive_dispersion(free, work, tuple(driving))
    return branches
