"""A derivation as plain sympy objects, for users who go on with the mathematics."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.derivation import Derivation
from kernelgen.symbolic.green import Green
from kernelgen.symbolic.operators import frequencies, scalar_matrix, symbol_of


class Branch(NamedTuple):
    """The columns of `polarisations`, times exp(i ω·x), obey the constraints wherever `relation` is zero."""

    relation: sympy.Expr
    polarisations: sympy.Matrix
    multiplicity: int


@dataclass(frozen=True)
class Symbolic:
    """Each operator is given by its symbol, the matrix by which it multiplies exp(i ω·x)."""

    #: One symbol for each coordinate. They are real, unless the law has exponential solutions, which may decay.
    omega: tuple[sympy.Symbol, ...]
    #: L(iω), with a row for each equation and a column for each component.
    constraints: sympy.Matrix
    #: 𝒫(ω), onto the localized fields that obey the constraints.
    projector: sympy.Matrix
    #: A(iω), which takes a potential to a field. It has no columns if there is no potential.
    potential: sympy.Matrix
    #: The Green function Θ of the distance `r`: the kernel's, or else that of the only family of sources, or None.
    green: sympy.Expr | None
    r: sympy.Symbol
    #: The product of the branches' relations, which is zero for a wave that obeys the law. None if there are none.
    dispersion: sympy.Expr | None
    branches: tuple[Branch, ...]


def symbolic_results(derivation: Derivation) -> Symbolic:
    part, r = derivation.constrained, sympy.Symbol("r", positive=True)
    green = derivation.green
    if green is None and len(derivation.sources) == 1:
        green = derivation.sources[0].green
    real = frequencies(part.constraints)
    omega = tuple(sympy.Symbol(one.name) for one in real) if derivation.dispersion else real

    def symbol(operator: DomainMatrix) -> sympy.Matrix:
        return symbol_of(operator).xreplace(dict(zip(real, omega, strict=True)))

    def relation(polynomial: PolyElement) -> sympy.Expr:
        """The polynomial in ω, divided by the power of i in its leading term."""
        return sympy.expand(symbol(scalar_matrix(polynomial, 1))[0] / sympy.I ** sum(polynomial.LM))

    branches = tuple(
        Branch(relation(one.relation), symbol(one.polarisations), one.multiplicity) for one in derivation.dispersion
    )
    denominator = sympy.factor(symbol(scalar_matrix(derivation.denominator, 1))[0])
    return Symbolic(
        omega=omega,
        constraints=symbol(part.constraints),
        projector=symbol(part.numerator) / denominator,
        potential=symbol(part.from_potential),
        green=green and green_function(green, len(derivation.spec.coordinates), r),
        r=r,
        dispersion=sympy.Mul(*dict.fromkeys(branch.relation for branch in branches)) if branches else None,
        branches=branches,
    )


def green_function(green: Green, dimension: int, r: sympy.Symbol) -> sympy.Expr:
    """Θ written out. The thin plate splines' weights are exact, and the others are rounded to float64."""
    terms = [weight * _thin_plate(order, dimension, r) for order, weight in green.thin_plate.items()]
    square = sympy.Dummy("square")
    for pole in green.poles:
        splines = [_sobolev(sympy.sqrt(square), dimension, r)]
        for order in range(1, len(pole.weights)):  # 1/(t − κ²)^(j+1) is the derivative of 1/(t − κ²)^j by κ², over j
            splines.append(splines[-1].diff(square) / order)
        total = sum(_number(weight) * spline for weight, spline in zip(pole.weights, splines, strict=True))
        total = sympy.sympify(total).subs(square, _number(pole.square))
        if pole.square.imag:
            total = 2 * sympy.re(total, evaluate=False)
        elif pole.square.real < 0:  # the standing wave
            total = sympy.re(total, evaluate=False)
        terms.append(total)
    return sympy.Add(*terms)


def _number(value: complex) -> sympy.Expr:
    real, imaginary = (
        sympy.Integer(int(part)) if part.is_integer() else sympy.Float(part) for part in (value.real, value.imag)
    )
    return real + sympy.I * imaginary


def _thin_plate(order: int, dimension: int, r: sympy.Symbol) -> sympy.Expr:
    """The thin plate spline φ_j of order j, with Δ^j φ_j = δ."""
    power, factorial = r ** (2 * order - dimension), math.factorial(order - 1)
    if dimension == 2:
        return power * sympy.log(r) / (2 * sympy.pi * 4 ** (order - 1) * factorial**2)
    half = sympy.Rational(dimension, 2)
    return power * sympy.gamma(half - order) / ((-4) ** order * sympy.pi**half * factorial)


def _sobolev(kappa: sympy.Expr, dimension: int, r: sympy.Symbol) -> sympy.Expr:
    """The Sobolev spline S, with (Δ − κ²) S = δ."""
    if dimension == 2:
        return -sympy.besselk(0, kappa * r) / (2 * sympy.pi)
    return -sympy.exp(-kappa * r) / (2 * kappa if dimension == 1 else 4 * sympy.pi * r)
