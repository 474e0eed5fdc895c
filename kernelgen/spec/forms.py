"""The algebra behind the parser: sums of constant × derivative × component."""

from collections.abc import Iterable

import sympy

from kernelgen import limits
from kernelgen.common.multiindex import Orders, plus, unit
from kernelgen.errors import SpecError, quoted
from kernelgen.spec import constants

# A form is such a sum, as (component index, derivative orders) -> coefficient. The index is None in a term without a
# component, which is a constant or a bare derivative.
Form = dict[tuple[int | None, Orders], sympy.Expr]
# The steps that a power of a constant is charged, since sympy takes far longer for it than for a product.
_POWER_STEPS = 100


class Algebra:
    """Arithmetic on forms, with one budget of work for the whole spec."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self._no_orders = (0,) * dimension
        self._steps = 0

    def constant(self, value: sympy.Expr) -> Form:
        return self._collect([((None, self._no_orders), value)])

    def component(self, index: int) -> Form:
        return {(index, self._no_orders): sympy.S.One}

    def derivative(self, axis: int) -> Form:
        return {(None, unit(self.dimension, axis)): sympy.S.One}

    def value(self, form: Form, role: str) -> sympy.Expr:
        """The value of a form that must be a constant. `role` says in an error what it was used as."""
        if any(index is not None for index, _ in form):
            raise SpecError(f"a component is used as {role}, which is not linear", "use a constant there")
        if any(any(orders) for _, orders in form):
            raise SpecError(f"a derivative is used as {role}, which is not a polynomial", "use a constant there")
        return form.get((None, self._no_orders), sympy.S.Zero)

    def add(self, *forms: Form) -> Form:
        return self._collect(term for form in forms for term in form.items())

    def negate(self, form: Form) -> Form:
        return {key: -value for key, value in form.items()}

    def multiply(self, left: Form, right: Form) -> Form:
        self.spend(len(left) * len(right))
        terms = []
        for (left_index, left_orders), left_value in left.items():
            for (right_index, right_orders), right_value in right.items():
                if left_index is not None and right_index is not None:
                    raise SpecError(
                        "a product of components is not linear",
                        "keep one component in each term",
                        "make the product a component, as with ρu in div(ρu) = 0, and fit the data's product",
                    )
                orders = plus(left_orders, right_orders)
                if sum(orders) > limits.OPERATOR_ORDER:
                    raise _order_error(sum(orders))
                index = right_index if left_index is None else left_index
                terms.append(((index, orders), left_value * right_value))
        return self._collect(terms)

    def power(self, base: Form, exponent: sympy.Expr) -> Form:
        if set(base) <= {(None, self._no_orders)}:
            self.spend(_POWER_STEPS)
            return self.constant(constants.power(self.value(base, "a base"), exponent))
        if not exponent.is_Integer or exponent < 0:
            self.value(base, f"the base of the power {quoted(exponent)}")  # raises, since the base is no constant
        if exponent > limits.OPERATOR_ORDER and all(index is None for index, _ in base):
            raise _order_error(exponent)
        result = self.constant(sympy.S.One)
        for _ in range(int(exponent)):
            result = self.multiply(result, base)
        return result

    def spend(self, steps: int) -> None:
        self._steps += steps
        if self._steps > limits.EXPANSION_STEPS:
            raise SpecError(
                f"expanding the spec takes more than {limits.EXPANSION_STEPS} steps, the limit", "simplify it"
            )

    def _collect(self, terms: Iterable[tuple[tuple[int | None, Orders], sympy.Expr]]) -> Form:
        total: Form = {}
        for key, value in terms:
            self.spend(1 if value.is_Rational else 10 * (1 + len(value.args)))
            total[key] = constants.checked(total.get(key, sympy.S.Zero) + value)
        return {key: value for key, value in total.items() if value != 0}


def _order_error(order: object) -> SpecError:
    return SpecError(
        f"an operator of order {quoted(order)} is over the limit of {limits.OPERATOR_ORDER}", "lower the order"
    )
