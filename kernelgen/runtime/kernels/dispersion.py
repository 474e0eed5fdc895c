"""One branch of a law's exponential solutions: B(ζ) e^(ζ·x), with ζ on the zeros of a polynomial p."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator

# A root's real or imaginary part is round-off if it is below this fraction of the root.
_ROUND_OFF = 1e-13
# Polarisations are linearly dependent if a combination of them is below this fraction of their terms.
_DEPENDENT = 1e-7


@dataclass(frozen=True, eq=False)
class Dispersion:
    """L B ≡ 0 modulo p^multiplicity. So B(ζ) e^(ζ·x) obeys the law, and so do its lower derivatives by ζ."""

    #: p, as a (1, 1) operator without repeated factors.
    relation: Operator
    #: B, as an (m, columns) operator. Its columns may depend on each other.
    polarisations: Operator
    multiplicity: int = 1

    def degree_along(self, axis: int) -> int:
        return max(orders[axis] for orders in self.relation.orders)

    def zeros(self, vectors: Array, axis: int) -> tuple[Array, Array]:
        """Complete each of the (n, d) vectors to zeros of p, by solving for its entry along `axis`.

        Returns the zeros, and for each the index of the vector that it came from.
        """
        orders, degree = np.array(self.relation.orders), self.degree_along(axis)
        if not degree:
            return vectors[:0], np.zeros(0, int)
        others = np.delete(vectors, axis, axis=1)[:, None] ** np.delete(orders, axis, axis=1)
        by_power = np.equal.outer(orders[:, axis], np.arange(degree + 1)) * self.relation.coefficients[:, 0]
        terms = np.prod(others, axis=-1)
        coefficients = terms @ by_power
        # Where the leading coefficient vanishes, a root has gone to infinity.
        origins = np.flatnonzero(abs(coefficients[:, -1]) > _DEPENDENT * (abs(terms) @ abs(by_power[:, -1])))
        companions = np.zeros((len(origins), degree, degree), complex) + np.eye(degree, k=-1)
        companions[:, :, -1] = -coefficients[origins, :-1] / coefficients[origins, -1:]
        roots = np.linalg.eigvals(companions).ravel()
        least = _ROUND_OFF * abs(roots)
        found = np.repeat(vectors[origins].astype(complex), degree, axis=0)
        found[:, axis] = roots.real * (abs(roots.real) > least) + 1j * roots.imag * (abs(roots.imag) > least)
        return found, np.repeat(origins, degree)

    def gradient(self, vectors: Array) -> Array:
        """The gradient of p at (n, d) vectors ζ, as an array (n, d)."""
        return np.hstack([_by_zeta(self.relation, vectors, axis, 1)[:, 0] for axis in range(vectors.shape[1])])

    def rate(self, wavenumber: float, time_axis: int) -> float:
        """The largest frequency or rate of decay that plane waves of this wave number have, or 0."""
        dimension = len(self.relation.orders[0])
        slanted = np.sqrt(1.0 + np.arange(dimension)) * (np.arange(dimension) != time_axis)
        directions = np.vstack([np.delete(np.eye(dimension), time_axis, 0), slanted / (np.linalg.norm(slanted) or 1)])
        return float(abs(self.zeros(1j * wavenumber * directions, time_axis)[0][:, time_axis]).max(initial=0))

    def solutions(self, vectors: Array, axis: int, sizes: Array, lengths: Array) -> tuple[Array, Array]:
        """The independent solutions at n zeros ζ of p. Each is e^(ζ·x) times a polynomial in x along `axis`.

        Returns their coefficients (solutions, powers, m), and for each the index of its ζ. The solutions of one ζ are
        orthonormal, with the components in units of `sizes` (m,), and x in units of `lengths` (n,).
        """
        count, operator = self.multiplicity, self.polarisations
        derivatives = [operator.at(vectors), *(_by_zeta(operator, vectors, axis, n) for n in range(1, count))]
        bounds = [_by_zeta(operator, abs(vectors), axis, n, absolute=True) for n in range(count)]
        units = (lengths[:, None] ** np.arange(count))[..., None] / sizes

        def by_leibniz(factors: list[Array]) -> Array:
            """The derivatives of B(ζ) e^(ζ·x) by Leibniz's rule, as (n, powers · m, derivatives · columns)."""
            rows = [[math.comb(n, power) * factors[n - power] for n in range(count)] for power in range(count)]
            return np.asarray(np.block(rows) * units.reshape(len(vectors), -1, 1))

        scales = np.linalg.norm(by_leibniz(bounds), axis=1, keepdims=True)
        basis, singular, _ = np.linalg.svd(by_leibniz(derivatives) / np.maximum(scales, 1e-300), full_matrices=False)
        owners, columns = np.nonzero(singular > _DEPENDENT)
        return basis[owners, :, columns].reshape(len(owners), count, len(sizes)) / units[owners], owners


def _by_zeta(operator: Operator, vectors: Array, axis: int, order: int, absolute: bool = False) -> Array:
    """The symbol's derivative by one entry of ζ, as (n, rows, columns). `absolute` drops the coefficients' signs."""
    orders = np.array(operator.orders)
    lowered = np.maximum(orders - order * (np.arange(orders.shape[1]) == axis), 0)
    monomials = np.prod(vectors[:, None] ** lowered, axis=-1) * special.perm(orders[:, axis], order)
    return np.tensordot(monomials, abs(operator.coefficients) if absolute else operator.coefficients, 1)
