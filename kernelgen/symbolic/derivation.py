"""Everything the compiler derives from a spec, with the proof that it is right."""

from collections.abc import Sequence
from dataclasses import dataclass

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen import limits
from kernelgen.common.choices import TIME_NAMES
from kernelgen.common.multiindex import Orders
from kernelgen.common.smoothness import kernel_smoothness
from kernelgen.errors import SpecError
from kernelgen.spec.model import Spec
from kernelgen.symbolic.green import Green, derive_green
from kernelgen.symbolic.operators import adjoint, blocks, columns, constraint_matrix, degree, scalar_matrix
from kernelgen.symbolic.potential import factor_potential
from kernelgen.symbolic.projector import derive_projector
from kernelgen.symbolic.radial import RadialForm, radial_forms
from kernelgen.symbolic.solutions.completeness import require_complete
from kernelgen.symbolic.solutions.dispersion import Dispersion, derive_dispersion, free_branches
from kernelgen.symbolic.solutions.factors import factor_block
from kernelgen.symbolic.solutions.sources import Sources, derive_sources
from kernelgen.symbolic.work import Work

# The field of a source can be differentiated this many times, or as often as its constraints need if that is more.
_SOURCE_DERIVATIVES = 4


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
    #: den as a polynomial in D, and as one in t = Δ if it depends on Δ alone.
    denominator: PolyElement
    radial_denominator: PolyElement | None
    #: None if the kernel has no closed form, or is zero.
    green: Green | None
    constrained: Part
    complement: Part
    radial: dict[Orders, RadialForm]
    #: The solutions that no potential gives.
    sources: Sequence[Sources] = ()
    dispersion: Sequence[Dispersion] = ()

    @property
    def smoothness(self) -> int:
        """The number of continuous derivatives of the kernel."""
        return kernel_smoothness(self.ell, len(self.spec.coordinates), self.spec.shape)


def derive(spec: Spec, ell: int | None = None, k: int | None = None) -> Derivation:
    """Derive and prove everything that a module holds. `ell` and `k` override the spec's."""
    ell, k = spec.spline_orders(ell, k)
    constraints = constraint_matrix(spec)
    dimension = len(spec.coordinates)
    with Work() as work:
        projector = derive_projector(constraints, work)
        identity = scalar_matrix(projector.denominator, len(spec.components))
        constrained = _part(constraints, projector.numerator, work)
        # What is orthogonal to every A w obeys A* u = 0.
        complement = _part(adjoint(constrained.from_potential), identity - projector.numerator, work)
        has_closed_form = projector.rank < len(spec.components) and dimension <= limits.SPACE_AXES
        radial = projector.radial if has_closed_form else None
        sources, dispersion = _beyond_potential(spec, constrained, radial is not None, work)
    prove(constrained, complement, sources, dispersion)
    green = None if radial is None else derive_green(radial, ell)
    if spec.shape and (radial is None or len(radial) > 1):
        raise SpecError("a smooth spline needs a projector whose denominator is a power of Δ", "leave out spline.shape")
    orders = [
        degree(family.operator.to_list_flat()) + max(_SOURCE_DERIVATIVES, degree(constraints.to_list_flat()))
        for family in sources
    ]
    if radial is not None:
        orders.append(2 * radial.degree() + kernel_smoothness(ell, dimension, spec.shape))
    forms = radial_forms(dimension, max(orders)) if orders else {}
    return Derivation(
        spec,
        ell,
        k,
        projector.rank,
        projector.denominator,
        radial,
        green,
        constrained,
        complement,
        forms,
        sources,
        dispersion,
    )


def _beyond_potential(spec: Spec, part: Part, is_radial: bool, work: Work) -> tuple[list[Sources], list[Dispersion]]:
    """The solutions that no potential gives. `is_radial` says whether the potential's kernel has a closed form."""
    time_axis = next((axis for axis, name in enumerate(spec.coordinates) if name in TIME_NAMES), None)
    sources, dispersion, families = [], [], []
    for components in blocks(part.constraints):
        potential = columns(part.from_potential.transpose(), components).to_list()
        block = factor_block(part.constraints, components, list(filter(any, potential)), work)
        own_sources, own_branches = derive_sources(block, work), derive_dispersion(block, work)
        own_families = [(family.operator, family.factor) for family in own_sources]
        own_families += [(branch.polarisations, branch.factor) for branch in own_branches]
        families.append((block, own_families))
        branches = own_branches + free_branches(part.constraints, block, time_axis, work)
        if block.gauge and is_radial and time_axis is None:
            # Drop the further solutions that are uniform along an axis. The paper's kernels, such as that of its
            # three Saint-Venant equations, are meant to exclude them.
            branches = [branch for branch in branches if not branch.relation.is_generator]
        sources += own_sources
        dispersion += branches
    has_potential_or_sources = bool(part.from_potential.shape[1] or sources)
    needs_exponentials = any(not branch.without for branch in dispersion) and not is_radial
    # The paper's method and the sums over sources may leave solutions out, such as the constant p of grad p = 0.
    if needs_exponentials or not has_potential_or_sources or len(spec.coordinates) > limits.SPACE_AXES:
        for block, own_families in families:
            require_complete(block, own_families, spec.components, work)
    if not (has_potential_or_sources or dispersion):
        left = "at most one" if any(spec.forcing) else "only zero"
        raise SpecError(
            f"the constraints leave no field to fit, as {left} obeys them",
            "drop a constraint or add a component",
        )
    return sources, dispersion


def prove(
    constrained: Part, complement: Part, sources: Sequence[Sources] = (), dispersion: Sequence[Dispersion] = ()
) -> None:
    """Check the defining identities as exact polynomials. A failure is a fault of the compiler."""
    claims = {"M is self-adjoint": constrained.numerator - adjoint(constrained.numerator)}
    for name, part in (("kernel", constrained), ("complement", complement)):
        claims[f"the constraints annihilate the {name}"] = part.constraints * part.numerator
        claims[f"the constraints annihilate the {name}'s potential"] = part.constraints * part.from_potential
        claims[f"the {name} factors through its potential"] = part.from_potential * part.to_potential - part.numerator
    for number, family in enumerate(sources, 1):
        images = constrained.constraints * family.operator
        claims[f"the constraints annihilate the sources B{number}"] = images.applyfunc(
            lambda entry, p=family.factor: entry % p
        )
    for number, branch in enumerate(dispersion, 1):
        images = constrained.constraints * branch.polarisations
        claims[f"the constraints annihilate the exponentials of branch {number}"] = images.applyfunc(
            lambda entry, p=branch.factor: entry % p
        )
    for claim, remainder in claims.items():
        if not remainder.is_zero_matrix:
            raise AssertionError(f"kernelgen could not prove that {claim}; please report this spec")


def _part(constraints: DomainMatrix, numerator: DomainMatrix, work: Work) -> Part:
    return Part(constraints, numerator, *factor_potential(constraints, numerator, work))
