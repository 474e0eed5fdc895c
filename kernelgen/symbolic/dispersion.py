"""Solutions as sums of exponentials: B(ζ) e^(ζ·x), with p(ζ) = 0 and L B ≡ 0 modulo a power of p.

p is an irreducible factor of L's last invariant factor that no sources serve.
"""

from dataclasses import dataclass

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.factors import Block, factor_block, solutions_modulo
from kernelgen.symbolic.operators import blocks, columns, degree
from kernelgen.symbolic.sources import radial_form
from kernelgen.symbolic.work import Work


@dataclass(frozen=True)
class Dispersion:
    #: p.
    relation: PolyElement
    #: B.
    polarisations: DomainMatrix
    multiplicity: int
    #: The components that drive the others, and are zero in these free solutions.
    without: tuple[int, ...] = ()


def derive_dispersion(block: Block, work: Work, without: tuple[int, ...] = ()) -> list[Dispersion]:
    """One branch for each factor that no sources serve."""
    branches = []
    for factor, count in block.factors:
        if radial_form(factor) is None:
            polarisations = solutions_modulo(block, factor**count, work)
            if polarisations.shape[1]:
                branches.append(Dispersion(factor.monic(), polarisations, count, without))
    return branches


def free_branches(constraints: DomainMatrix, block: Block, work: Work) -> list[Dispersion]:
    """Of a law with a measured source, such as u_t = u_xx + q, the solutions with q = 0.

    The potential gives these too, but as a coincidence that no prior on it would favour.
    """
    driving = tuple(index for index in block.components if degree(columns(constraints, [index]).to_list_flat()) == 0)
    driven = [index for index in block.components if index not in driving]
    if not (block.gauge and driving and driven):
        return []
    branches = []
    for group in blocks(columns(constraints, driven)):
        free = factor_block(constraints, [driven[index] for index in group], None, work)
        branches += derive_dispersion(free, work, driving)
    return branches
