"""A derivation as text, for `explain` and for the header of a generated module."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy.polys.matrices import DomainMatrix

from kernelgen import limits
from kernelgen.symbolic.derivation import Derivation
from kernelgen.symbolic.green import Green
from kernelgen.symbolic.operators import adjoint, degree, laplacian, scalar_matrix, symbol_of
from kernelgen.symbolic.solutions.sources import Sources


@dataclass(frozen=True)
class Section:
    title: str
    equations: Sequence[tuple[sympy.Expr, sympy.Expr]] = ()
    notes: Sequence[str] = ()


def as_text(derivation: Derivation) -> str:
    blocks = []
    for section in _sections(derivation):
        lines = [f"{left} = {right}".replace("**", "^") for left, right in section.equations]
        blocks.append("\n".join([section.title, *(f"    {line}" for line in (*lines, *section.notes))]))
    return "\n\n".join(blocks)


def potential_names(derivation: Derivation) -> list[str]:
    """W, or W1, W2 and so on. The W is repeated until no component's name starts with it."""
    count, stem = derivation.constrained.from_potential.shape[1], "W"
    while any(component.startswith(stem) for component in derivation.spec.components):
        stem += "W"
    return [stem] if count == 1 else [f"{stem}{number + 1}" for number in range(count)]


def projector_fraction(derivation: Derivation) -> tuple[sympy.Expr, sympy.Matrix]:
    """The projector's denominator and numerator (den, M) in ω, with the sign that makes den positive."""
    radial = derivation.radial_denominator
    if radial is None:
        denominator = sympy.expand(symbol_of(scalar_matrix(derivation.denominator, 1))[0])
        sign = -1 if denominator.could_extract_minus_sign() else 1
    else:
        denominator = radial.as_expr(-(sympy.Symbol("|ω|") ** 2))
        sign = (-1) ** radial.degree()
    return sign * denominator, sign * symbol_of(derivation.constrained.numerator)


def _sections(derivation: Derivation) -> list[Section]:
    spec, part, name = derivation.spec, derivation.constrained, sympy.Symbol
    count = part.from_potential.shape[1]
    potentials = potential_names(derivation)
    noun = "components" if count > 1 else "component"
    shear = [f"{', '.join(spec.shear)}: sqrt(2) times the tensor shear (Mandel)."] if spec.shear else []
    sections = [
        Section(
            "Constraints",
            [
                (row, sympy.Symbol(repr(constant)) if constant else sympy.S.Zero)
                for row, constant in zip(_applied(part.constraints, spec.components), spec.forcing, strict=True)
            ],
            [f"D{spec.coordinates[0]} is the derivative along {spec.coordinates[0]}.", *shear],
        ),
        Section(
            f"Gram symbol G = P*P, of rank {derivation.rank}",
            _entries("G", symbol_of(part.constraints * adjoint(part.constraints))),
            ["Hermitian; entries that are zero or below the diagonal are left out, here and below."],
        ),
    ]
    if count:
        sections.append(_projector_section(derivation))
        if derivation.green:
            sections.append(_green_section(derivation, derivation.green))
        sections += [
            Section(
                "Potential",
                list(zip(map(name, spec.components), _applied(part.from_potential, potentials), strict=True)),
                [f"{count} {noun}, of order {degree(part.from_potential.to_list_flat())}."],
            ),
            Section(
                "Smoothness and order",
                notes=[
                    f"ell = {derivation.ell}: the kernel has "
                    f"{'any number of' if spec.shape else derivation.smoothness} continuous derivatives.",
                    f"k = {derivation.k}: the error is O(h^{2 * derivation.k}), one order less for each derivative.",
                ],
            ),
        ]
    sections += [_source_section(derivation, family) for family in derivation.sources]
    return sections + [_dispersion_section(derivation, number) for number in range(len(derivation.dispersion))]


def _projector_section(derivation: Derivation) -> Section:
    name, radial = sympy.Symbol, derivation.radial_denominator
    denominator, numerator = projector_fraction(derivation)
    notes = []
    if radial is None and len(derivation.spec.coordinates) <= limits.SPACE_AXES:
        notes.append("den is no polynomial in |ω|^2, so the kernel has no closed form.")
    return Section("Projector 𝒫(ω) = M / den", [(name("den"), denominator), *_entries("M", numerator)], notes)


def _source_section(derivation: Derivation, family: Sources) -> Section:
    name, quadric = sympy.Symbol, family.quadric
    isotropic = quadric == laplacian(quadric.ring)
    variable = name("Δ" if isotropic else "Q")
    strengths = [f"c{number + 1}*Θ" for number in range(family.operator.shape[1])]
    fields = zip(map(name, derivation.spec.components), _applied(family.operator, strengths), strict=True)
    theta, squares, notes = _green_terms(family.green)
    equations = [
        (family.polynomial.as_expr(variable) * name("Θ", commutative=False), name("delta")),
        (name("Θ"), theta),
        *squares,
    ]
    if not isotropic:
        equations.insert(0, (variable, quadric.as_expr()))
        notes.append("Lengths in Θ are in the coordinates in which Q is Δ.")
    notes.append("No potential gives these solutions.")
    return Section("Sources outside the samples", [*equations, *fields], notes)


def _dispersion_section(derivation: Derivation, number: int) -> Section:
    name, spec, branch = sympy.Symbol, derivation.spec, derivation.dispersion[number]
    zeta = {derivative: name(f"ζ_{derivative.name[1:]}") for derivative in branch.relation.ring.symbols}
    amplitudes = sympy.Matrix([name(f"a{column + 1}") for column in range(branch.polarisations.shape[1])])
    fields = branch.polarisations.to_Matrix().xreplace(zeta) * amplitudes
    notes = [
        "First the dispersion relation, then the polarisations, with any amplitudes a.",
        "These multiply exp(ζ·x). A wave has ζ = i k in space, and ζ = -i ω in time.",
    ]
    if branch.multiplicity > 1:
        notes.append(
            f"The factor occurs {branch.multiplicity} times, so derivatives by ζ up to the order "
            f"{branch.multiplicity - 1} are solutions too."
        )
    if branch.without:
        notes.append(f"These are the free solutions, without {', '.join(spec.components[n] for n in branch.without)}.")
    return Section(
        f"Exponential solutions, branch {number + 1} of {len(derivation.dispersion)}",
        [
            (branch.relation.as_expr().xreplace(zeta), sympy.S.Zero),
            *zip(map(name, spec.components), fields, strict=True),
        ],
        notes,
    )


def _applied(operator: DomainMatrix, names: Sequence[str]) -> list[sympy.Expr]:
    # Non-commutative, so that the derivative is printed before what it acts on.
    return list(operator.to_Matrix() * sympy.Matrix([sympy.Symbol(name, commutative=False) for name in names]))


def _entries(letter: str, matrix: sympy.Matrix) -> list[tuple[sympy.Expr, sympy.Expr]]:
    upper = sorted((i, j) for i, j in matrix.todok() if i <= j)
    return [(sympy.Symbol(f"{letter}[{i + 1},{j + 1}]"), sympy.expand(matrix[i, j])) for i, j in upper]


def _green_section(derivation: Derivation, green: Green) -> Section:
    name, radial, shape = sympy.Symbol, derivation.radial_denominator, derivation.spec.shape
    theta, squares, notes = _green_terms(green)
    operator = (radial.as_expr(name("Δ")) if radial is not None else 1) * name("Δ") ** derivation.ell
    if shape:
        notes.append(f"Θ is then smoothed over c = {shape:g} times the spacings' geometric mean.")
    equations = [(operator * name("Θ", commutative=False), name("delta")), (name("Θ"), theta)]
    return Section("Green function", [*equations, *squares], notes)


def _green_terms(green: Green) -> tuple[sympy.Expr, list[tuple[sympy.Expr, sympy.Expr]], list[str]]:
    """Θ as a sum of named splines, an equation for each pole's κ², and notes that explain the names."""
    name = sympy.Symbol
    terms = [weight * name(f"φ_{order}") for order, weight in green.thin_plate.items()]
    squares = []
    notes = ["φ_j is the thin plate spline, with Δ^j φ_j = δ."] if terms else []
    for number, pole in enumerate(green.poles, 1):
        squares.append((name(f"κ_{number}") ** 2, _rounded(pole.square)))
        pole_sum = sum(_rounded(weight) * name(f"S_{number}_{j}") for j, weight in enumerate(pole.weights, 1))
        terms.append(2 * sympy.re(pole_sum, evaluate=False) if pole.square.imag else pole_sum)
    if green.poles:
        notes.append("S_n_j is the decaying Sobolev (Bessel) spline, with (Δ - κ_n^2)^j S_n_j = δ.")
    if any(pole.square.real < 0 and not pole.square.imag for pole in green.poles):
        notes.append("For a negative κ^2 it is the standing wave instead, such as cos(|κ|r)/r.")
    return sympy.Add(*terms), squares, notes


def _rounded(value: complex) -> sympy.Expr:
    real, imaginary = (
        sympy.Integer(int(part)) if part.is_integer() and abs(part) < 1e9 else sympy.Float(part, 12)
        for part in (value.real, value.imag)
    )
    return real + sympy.I * imaginary
