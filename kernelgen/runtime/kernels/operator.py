"""Matrices of differential operators, held as the numexpr formulas of a generated module."""

import functools
import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from kernelgen.common.multiindex import AXES, Orders, operand, plus
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.formulas import Formula, evaluate, sum_of

# A symbol counts as zero where it is below this fraction of its terms.
_ROUND_OFF = 1e-13


class Operator:
    """Each entry is a linear form in D, Dx, Dxy, …; entries that are left out are zero."""

    def __init__(self, dimension: int, shape: tuple[int, int], entries: Mapping[tuple[int, int], Formula]) -> None:
        self.shape = shape
        self.entries = dict(entries)
        names: set[str] = set(re.findall(r"D[xyzt]*", str(list(entries.values())))) or {"D"}
        #: The derivatives that occur.
        self.orders = tuple(sorted(tuple(name.count(axis) for axis in AXES[:dimension]) for name in names))
        self.degree = max(map(sum, self.orders))

    @classmethod
    def from_terms(
        cls, dimension: int, shape: tuple[int, int], terms: Iterable[tuple[int, int, Orders, float]]
    ) -> "Operator":
        """An operator from terms (row, column, derivative orders, weight)."""
        entries: dict[tuple[int, int], list[str]] = defaultdict(list)
        for row, column, orders, weight in terms:
            entries[row, column].append(f"{float(weight)!r}*{operand(orders)}")
        return cls(dimension, shape, {place: sum_of(summands) for place, summands in entries.items()})

    def equals(self, other: "Operator") -> bool:
        return self.orders == other.orders and np.array_equal(self.coefficients, other.coefficients)

    def combine(self, derivatives: Sequence[Array] | Array) -> dict[tuple[int, int], Array]:
        """The entries, given one array for each of `orders`. Equal formulas share their result."""
        operands = dict(zip(map(operand, self.orders), derivatives, strict=True))
        results = {formula: evaluate(formula, operands) for formula in dict.fromkeys(self.entries.values())}
        return {place: results[formula] for place, formula in self.entries.items()}

    def matrices(self, derivatives: Array) -> Array:
        """The matrices (n, rows, columns), from n values (orders, n) of each derivative."""
        result = np.zeros((derivatives.shape[1], *self.shape), derivatives.dtype)
        for (row, column), values in self.combine(derivatives).items():
            result[:, row, column] = values
        return result

    @functools.cached_property
    def coefficients(self) -> Array:
        """(orders, rows, columns): the matrix that multiplies each derivative."""
        return self.matrices(np.eye(len(self.orders)))

    def symbol(self, omega: Array) -> Array:
        """The symbol at (..., d) frequencies ω, which has iω in place of D, as an array (..., rows, columns)."""
        return np.tensordot(np.prod((1j * omega[..., None, :]) ** np.array(self.orders), axis=-1), self.coefficients, 1)

    def at(self, zeta: Array) -> Array:
        """The matrices (n, rows, columns) with (n, d) complex vectors in place of D, by the entries' own formulas."""
        return self.matrices(np.array([np.prod(zeta**orders, axis=1) for orders in np.array(self.orders)]))

    def generic_symbol(self, lengths: Array | float = 1.0) -> Array:
        """The symbol at a frequency along no special direction, where it has its full rank."""
        return self.symbol(np.sqrt(1.0 + np.arange(len(self.orders[0]))) / lengths)

    def over(self, dimension: int) -> "Operator":
        """The operator in another dimension. It must have no derivatives along the last axes, if those are removed."""
        return Operator(dimension, self.shape, self.entries)

    @functools.cached_property
    def stacked(self) -> Array:
        """The coefficients side by side, as (rows, orders · columns), to multiply a flat vector of derivatives."""
        return np.hstack(list(self.coefficients))

    def relative_size(self, derivatives: Array, less: Sequence[float] = ()) -> float:
        """The largest |operator(u) − less|, over the size that the terms could have if none cancelled.

        `derivatives` are those of u at n points, as an array (n, orders · columns).
        """
        sizes = abs(self.stacked).sum(axis=1) * abs(derivatives).max()
        residuals = abs(derivatives @ self.stacked.T - (less or 0))
        return float(np.max(residuals / np.where(sizes > 0, sizes, 1), initial=0))

    def differentiated(self, nu: Orders) -> tuple[Orders, ...]:
        """The derivatives that occur in D^nu times this operator."""
        return tuple(plus(orders, nu) for orders in self.orders)

    def derivative(self, nu: Orders) -> "Operator":
        """D^nu times this operator."""
        orders, weights = self.differentiated(nu), self.coefficients
        terms = [(row, column, orders[n], weights[n, row, column]) for n, row, column in np.argwhere(weights).tolist()]
        return Operator.from_terms(len(nu), self.shape, terms)


def has_real_zero(polynomial: Operator) -> bool:
    """Whether a scalar symbol that never changes sign vanishes at a real frequency other than 0."""
    from scipy import optimize

    orders = np.array(polynomial.orders)
    weights = polynomial.coefficients[:, 0, 0]
    weights = weights * (-1.0) ** (orders.sum(axis=1) // 2)

    def relative_value(omega: Array) -> float:
        """The symbol's magnitude, over the sum of the magnitudes of its terms."""
        terms = weights * np.prod(omega**orders, axis=1)
        return float(abs(terms.sum()) / (abs(terms).sum() or math.inf))

    directions = [
        np.array(signs, float) for signs in itertools.product((-1, 0, 1), repeat=orders.shape[1]) if any(signs)
    ]
    trials = (size * direction for direction in directions for size in 10.0 ** np.arange(-4, 5))
    starts = sorted(trials, key=relative_value)
    searches = (
        optimize.minimize(
            lambda step, at=at: relative_value(at * (1 + step)),
            0 * at + 0.01,
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-16},
        )
        for at in starts[:4]
    )
    return relative_value(starts[0]) < _ROUND_OFF or any(found.fun < _ROUND_OFF for found in searches)


def identity_operator(dimension: int, components: int = 1) -> Operator:
    return Operator(dimension, (components, components), {(n, n): "D" for n in range(components)})
