"""A derivation as LaTeX that an author can paste. The output needs the amsmath package."""

from collections.abc import Iterable

import sympy

from kernelgen.spec.typeset import Typesetter, combinations, formula
from kernelgen.symbolic.derivation import Derivation
from kernelgen.symbolic.display import potential_names, projector_fraction
from kernelgen.symbolic.green import Green
from kernelgen.symbolic.operators import adjoint, frequencies, laplacian, symbol_of
from kernelgen.symbolic.results import green_function
from kernelgen.symbolic.solutions.dispersion import Dispersion
from kernelgen.symbolic.solutions.sources import Sources

# A matrix whose rows have more terms than this runs off the page, and is listed entry by entry.
_TERMS_IN_A_ROW = 9


def as_latex(derivation: Derivation) -> str:
    writer = _Writer(derivation)
    paragraphs = [writer.constraints()]
    if derivation.constrained.from_potential.shape[1]:
        paragraphs += [writer.gram(), writer.projector(), writer.potential()]
    if derivation.green:
        paragraphs.append(writer.kernel(derivation.green))
    paragraphs += map(writer.sources, derivation.sources)
    paragraphs += map(writer.exponentials, derivation.dispersion)
    return "\n\n".join("\n".join(lines) for lines in paragraphs)


class _Writer:
    """Each public method gives the lines of one paragraph."""

    def __init__(self, derivation: Derivation) -> None:
        self._derivation, self._spec, self._part = derivation, derivation.spec, derivation.constrained
        self._set = Typesetter(self._spec.coordinates)
        self._omega = dict(zip(frequencies(self._part.constraints), self._set.along_axes(r"\omega"), strict=True))

    def constraints(self) -> list[str]:
        rows = self._set.equations(self._part.constraints.to_Matrix(), self._spec.components, self._spec.forcing)
        lines = [r"\paragraph{Constraints}", _aligned(rows)]
        if self._spec.shear:
            lines.append(rf"The shear ({self._listed(self._spec.shear)}) is $\sqrt{{2}}$ times the tensor's (Mandel).")
        return lines

    def gram(self) -> list[str]:
        gram = symbol_of(self._part.constraints * adjoint(self._part.constraints))
        return [
            r"\paragraph{Gram symbol}",
            rf"$G = P^{{*}} P$ has rank {self._derivation.rank}.",
            *self._hermitian("G", gram),
        ]

    def projector(self) -> list[str]:
        denominator, numerator = projector_fraction(self._derivation)
        names = self._omega | {sympy.Symbol("|ω|"): r"\lvert\omega\rvert"}
        return [
            r"\paragraph{Projector}",
            _aligned([rf"\mathcal{{P}}(\omega) &= \frac{{M(\omega)}}{{{formula(denominator, names)}}}"]),
            *self._hermitian("M", numerator),
        ]

    def potential(self) -> list[str]:
        potentials = map(self._set.name, potential_names(self._derivation))
        fields = self._set.applied(self._part.from_potential.to_Matrix(), potentials)
        return [r"\paragraph{Potential}", self._components(fields)]

    def kernel(self, green: Green) -> list[str]:
        derivation, shape, delta = self._derivation, self._spec.shape, sympy.Symbol("Delta")
        assert derivation.radial_denominator is not None
        operator = derivation.radial_denominator.as_expr(delta) * delta**derivation.ell
        lines = [r"\paragraph{Green function}", _aligned(self._green(operator, green))]
        if shape:
            lines.append(rf"$\Theta$ is then smoothed over $c = {shape:g}$ times the spacings' geometric mean.")
        return [
            *lines,
            rf"With $\ell = {derivation.ell}$ the kernel has "
            f"{'any number of' if shape else derivation.smoothness} continuous derivatives.",
            f"With $k = {derivation.k}$ the error is $O(h^{{{2 * derivation.k}}})$,",
            "one order less for each derivative.",
        ]

    def sources(self, family: Sources) -> list[str]:
        is_isotropic = family.quadric == laplacian(family.quadric.ring)
        operator = family.polynomial.as_expr(sympy.Symbol("Delta" if is_isotropic else "Q"))
        strengths = [rf"\Theta\, c_{{{number + 1}}}" for number in range(family.operator.shape[1])]
        lines = [r"\paragraph{Sources outside the samples}", _aligned(self._green(operator, family.green))]
        if not is_isotropic:
            (quadric,) = self._set.applied(sympy.Matrix([family.quadric.as_expr()]), [r"\Theta"])
            lines.append(rf"Here $Q \Theta = {quadric}$, and $r$ is taken in the coordinates in which $Q = \Delta$.")
        fields = self._set.applied(family.operator.to_Matrix(), strengths)
        return [*lines, "A source of any strengths $c_j$ has the field", self._components(fields)]

    def exponentials(self, branch: Dispersion) -> list[str]:
        zeta = dict(zip(branch.relation.ring.symbols, self._set.along_axes(r"\zeta"), strict=True))
        amplitudes = [f"a_{{{number + 1}}}" for number in range(branch.polarisations.shape[1])]
        without = self._listed(self._spec.components[index] for index in branch.without)
        lines = [
            r"\paragraph{Exponential solutions}",
            f"Without {without}, and on the dispersion relation" if without else "On the dispersion relation",
            _aligned([f"{formula(branch.relation.as_expr(), zeta)} &= 0"]),
            r"the constraints are obeyed by $\exp(\zeta \cdot x)$ times the polarisation",
            self._components(combinations(branch.polarisations.to_Matrix(), amplitudes, zeta)),
            "with any amplitudes $a_j$.",
        ]
        if branch.multiplicity > 1:
            lines.append(rf"Its derivatives by $\zeta$ up to the order {branch.multiplicity - 1} obey them too.")
        return lines

    def _listed(self, names: Iterable[str]) -> str:
        return ", ".join(f"${self._set.name(name)}$" for name in names)

    def _components(self, fields: list[str]) -> str:
        sides = zip(self._spec.components, fields, strict=True)
        return _aligned(f"{self._set.name(component)} &= {field}" for component, field in sides)

    def _green(self, operator: sympy.Expr, green: Green) -> list[str]:
        theta = green_function(green, len(self._spec.coordinates), sympy.Symbol("r", positive=True))
        rounded = theta.xreplace({number: sympy.Float(number, 6) for number in theta.atoms(sympy.Float)})
        shown = rf"\left({formula(operator)}\right)" if operator.is_Add else formula(operator)
        return [rf"{shown} \Theta &= \delta", rf"\Theta &= {formula(rounded)}"]

    def _hermitian(self, letter: str, matrix: sympy.Matrix) -> list[str]:
        matrix = matrix.expand()
        if matrix.shape == (1, 1):
            return [_aligned([f"{letter} &= {formula(matrix[0], self._omega)}"])]
        widths = (max(len(sympy.Add.make_args(entry)) for entry in column) for column in matrix.T.tolist())
        if sum(widths) <= _TERMS_IN_A_ROW:
            rows = (" & ".join(formula(entry, self._omega) for entry in row) for row in matrix.tolist())
            return [_aligned([f"{letter} &= \\begin{{pmatrix}}\n" + " \\\\\n".join(rows) + "\n\\end{pmatrix}"])]
        upper = sorted((i, j) for i, j in matrix.todok() if i <= j)
        return [
            f"${letter}$ is Hermitian. Its entries on and above the diagonal are zero but for",
            _aligned(f"{letter}_{{{i + 1},{j + 1}}} &= {formula(matrix[i, j], self._omega)}" for i, j in upper),
        ]


def _aligned(rows: Iterable[str]) -> str:
    return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"
