"""Exact constants, kept to a size that the symbolic stage can work with."""

import math
import re
from fractions import Fraction

import sympy

from kernelgen import limits
from kernelgen.errors import SpecError, quoted

FUNCTIONS = {"exp": sympy.exp, "log": sympy.log, "sin": sympy.sin, "cos": sympy.cos, "tan": sympy.tan}
_LARGEST = 10**limits.NUMBER_DIGITS
_TOO_LARGE = f"a number has more than {limits.NUMBER_DIGITS} digits; rescale the units"
# The most nodes in a constant's expression tree. Exact arithmetic slows as it grows.
_MOST_OPERATIONS = 120


def literal(text: str) -> sympy.Expr:
    """A decimal literal, exactly as written: 0.1 is 1/10."""
    exponent = re.search(r"[eE]([-+]?\d+)", text)
    if len(text) > 2 * limits.NUMBER_DIGITS or (exponent and abs(int(exponent[1])) > 2 * limits.NUMBER_DIGITS):
        raise SpecError(_TOO_LARGE)
    return checked(sympy.Rational(Fraction(text)))


def checked(value: sympy.Expr) -> sympy.Expr:
    """Expand `value`, so that zero is recognised. Refuse it if it is past a limit, or is not a finite real number."""
    if not value.is_Rational:
        value = sympy.expand(value)
        if sum(1 for _ in sympy.preorder_traversal(value)) > _MOST_OPERATIONS:
            raise SpecError("a constant is too complicated to keep exact", "give it as a decimal number")
        approximate = value.evalf(20)
        if not (approximate.is_Number and approximate.is_finite):
            raise SpecError(f"the constant {quoted(value)} is not a finite real number", "use real coefficients")
        if abs(approximate) > _LARGEST:
            raise SpecError(_TOO_LARGE)
    if any(max(abs(part.p), part.q) > _LARGEST for part in value.atoms(sympy.Rational)):
        raise SpecError(_TOO_LARGE)
    return value


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if not exponent.is_Rational or exponent.q > limits.FIELD_DEGREE:
        raise SpecError(
            f"the exponent {quoted(exponent)} is not a simple fraction", "give the power as a decimal number"
        )
    if base == 0 and exponent < 0:
        raise SpecError("division by zero", "check the parameters")
    if base.is_Rational:
        digits = math.log10(max(abs(base.p), base.q))
        if abs(exponent) * digits > limits.NUMBER_DIGITS:
            raise SpecError(_TOO_LARGE)
        return checked(base**exponent)
    if abs(exponent) > 4 * limits.OPERATOR_ORDER:
        raise SpecError(f"the exponent {quoted(exponent)} is too large", "give the power as a decimal number")
    integer_part = int(abs(exponent))
    result = base ** (abs(exponent) - integer_part)
    for _ in range(integer_part):  # one factor at a time, so that growth is caught early
        result = checked(result * base)
    return checked(result if exponent >= 0 else 1 / result)


def function(name: str, argument: sympy.Expr) -> sympy.Expr:
    if name == "sqrt":
        return power(argument, sympy.Rational(1, 2))
    if name == "exp" and abs(argument.evalf(20)) > limits.NUMBER_DIGITS * math.log(10):
        raise SpecError(_TOO_LARGE)
    return checked(FUNCTIONS[name](argument))


def algebraic(value: sympy.Expr) -> sympy.Expr:
    """`value` with each transcendental part, such as pi, rounded to a fraction of 20 digits."""
    if value.is_Rational:
        return value
    if value.is_Add or value.is_Mul:
        return value.func(*map(algebraic, value.args))
    if value.is_Pow and (value.exp.is_Integer or value.base.is_algebraic):
        return algebraic(value.base) ** value.exp
    if isinstance(value, sympy.sin | sympy.cos):
        # Through the half-angle tangent, so that sin² + cos² = 1 still holds exactly.
        tangent = _rounded(sympy.tan(value.args[0] / 2))
        return (2 * tangent if isinstance(value, sympy.sin) else 1 - tangent**2) / (1 + tangent**2)
    return _rounded(value)


def field_degree(values: list[sympy.Expr]) -> int:
    """An upper bound on the degree of the number field that holds `values`."""
    roots = {(part.base, part.exp.q) for value in values for part in value.atoms(sympy.Pow)}
    # √2, √3 and √6 need two generators, not three.
    primes = {
        (factor, index)
        for base, index in roots
        for factor in (sympy.factorint(base, limit=1000) if base.is_Integer else [base])
    }
    return min(math.prod(int(index) for _, index in group) for group in (roots, primes))


def _rounded(value: sympy.Expr) -> sympy.Expr:
    return sympy.Rational(Fraction(str(value.evalf(20))))
