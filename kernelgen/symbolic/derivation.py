"""Everything the compiler derives from a spec, with the proof that it is right."""

from dataclasses import dataclass

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import continuous_derivatives
from kernelgen.spec.model import Spec
from kernelgen.symbolic.green import Green, derive_green
from kernelgen.symbolic.operators import adjoint, constraint_matrix, scalar_matrix
from kernelgen.symbolic.potential import factor_potential
from kernelgen.symbolic.projector import derive_projector, in_laplacian
from kernelgen.symbolic.radial import RadialForm, radial_forms
from kernelgen.symbolic.work import Work


@dataclass(frozen=True)
class Part:
    """One side of the Helmholtz–Hodge decomposition."""

    constraints: DomainMatrix  # L, with L M = 0
    numerator: DomainMatrix  # M
    from_potential: DomainMatrix  # A
    to_potential: DomainMatrix  # C, with M = A C


@dataclass(frozen=True)
class Derivation:
    spec: Spec
    ell: int
    k: int
    rank: int
    denominator: PolyElement
    green: Green
    constrained: Part
    complement: Part
    radial: dict[Orders, RadialForm]

    @property
    def smoothness(self) -> int:
        """The number of continuous derivatives of the kernel."""
        return continuous_derivatives(self.ell, len(self.spec.coordinates))


def derive(spec: Spec, ell: int | None = None, k: int | None = None) -> Derivation:
    ell, k = spec.spline_orders(ell, k)
    constraints = constraint_matrix(spec)
    dimension = len(spec.coordinates)
    with Work() as work:
        projector = derive_projector(constraints, work)
        identity = scalar_matrix(in_laplacian(projector.denominator, constraints.domain.gens), len(spec.components))
        constrained = _part(constraints, projector.numerator, work)
        # What is orthogonal to every A w obeys A* u = 0.
        complement = _part(adjoint(constrained.from_potential), identity - projector.numerator, work)
    prove(constrained, complement)
    green = derive_green(projector.denominator, ell)
    highest = continuous_derivatives(projector.denominator.degree() + ell, dimension)
    radial = radial_forms(dimension, highest)
    return Derivation(spec, ell, k, projector.rank, projector.denominator, green, constrained, complement, radial)


def prove(constrained: Part, complement: Part) -> None:
    """Check the defining identities as exact polynomials. A failure is a fault of the compiler."""
    claims = {"M is self-adjoint": constrained.numerator - adjoint(constrained.numerator)}
    for name, part in (("kernel", constrained), ("complement", complement)):
        claims[f"the constraints annihilate the {name}"] = part.constraints * part.numerator
        claims[f"the constraints annihilate the {name}'s potential"] = part.constraints * part.from_potential
        claims[f"the {name} factors through its potential"] = part.from_potential * part.to_potential - part.numerator
    for claim, remainder in claims.items():
        if not remainder.is_zero_matrix:
            raise AssertionError(f"kernelgen could not prove that {claim}; please report this spec")


def _part(constraints: DomainMatrix, numerator: DomainMatrix, work: Work) -> Part:
    return Part(constraints, numerator, *factor_potential(constraints, numerator, work))
