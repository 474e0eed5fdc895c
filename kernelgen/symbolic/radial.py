"""The radial form: each derivative of Θ as polynomials in x times g_n = (r⁻¹ d/dr)ⁿ Θ."""

from collections import Counter

from kernelgen.common.multiindex import Orders, plus, unit, up_to

# (n, powers of x) -> the integer coefficient of x^powers g_n.
RadialForm = dict[tuple[int, Orders], int]


def radial_forms(dimension: int, highest: int) -> dict[Orders, RadialForm]:
    """Every derivative up to order `highest`, from ∂_i (p g_n) = (∂_i p) g_n + x_i p g_(n+1)."""
    origin, *derivatives = up_to(dimension, highest)
    forms = {origin: {(0, origin): 1}}
    for orders in derivatives:
        axis = next(axis for axis, order in enumerate(orders) if order)
        up = unit(dimension, axis)
        down = tuple(-step for step in up)
        form: Counter[tuple[int, Orders]] = Counter()
        for (n, powers), coefficient in forms[plus(orders, down)].items():
            form[n + 1, plus(powers, up)] += coefficient
            if powers[axis]:
                form[n, plus(powers, down)] += coefficient * powers[axis]
        forms[orders] = dict(sorted(form.items()))
    return forms
