"""A stencil far from the origin: q D^α Θ = Σ_β μ_β D^(α+2β) Θ, in which nothing large cancels."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from kernelgen.multiindex import Orders, up_to
from kernelgen.runtime import threads
from kernelgen.runtime.arrays import Array, map_axis
from kernelgen.runtime.green import power_rows
from kernelgen.runtime.stencil import CORE_STEPS, Stencil

# (r, low, high) -> the rows g_low … g_high
Radial = Callable[[Array, int, int], Array]

_TOLERANCE = 1e-12
# With more terms than this, the polynomials themselves begin to cancel.
_EXTRA_TERMS = 14
_BLOCK_NUMBERS = 1 << 18


class MomentSeries:
    """The series for derivatives `orders`, all of one total order. Its terms are grouped by |β|."""

    def __init__(self, stencil: Stencil, orders: Sequence[Orders], ell: int, green_degree: int) -> None:
        self._orders, self._total = orders, sum(orders[0])
        self._dimension = len(stencil.spacing)
        self._last = ell + _EXTRA_TERMS
        self._moments = stencil.moments(self._last + 3)
        self._degrees = np.indices(self._moments.shape).sum(axis=0)
        self._first = int(self._degrees[self._moments != 0].min())
        radii = [self._negligible_beyond(b, ell, green_degree) for b in range(ell + 1, self._last + 3)]
        # _radii[i]: from here outward the terms up to |β| = ell + i suffice.
        self._radii = np.maximum.accumulate(radii[::-1])[::-1][: self._last - ell + 1]
        self._ell = ell
        # Truncation falls like (radius/r)^(2·last) while the round-off of differences grows like
        # (r/h)^(2ℓ). They meet here; the constant is fitted to high-precision values.
        steps = min(stencil.steps, CORE_STEPS)
        growth = (2 * self._last) ** max(self._total - 2 * green_degree, 0)
        balance = (1e14 * growth / steps ** (2 * ell)) ** (0.5 / self._last)
        #: The series serves from this radius outward.
        self.start = max(min(self._radii[-1], balance * stencil.radius), 1.25 * stencil.radius)
        self._term = functools.cache(self._build_term)
        self._matrix = functools.cache(self._build_matrix)

    def __call__(self, x: Array, r: Array, radial: Radial, decay: float = 1.0) -> Array:
        """Points (d, n) -> (orders, n). Oscillating poles decay over lengths longer by 1/`decay`."""
        tiers = np.minimum(np.searchsorted(-self._radii, -r * decay), len(self._radii) - 1)
        result = np.empty((len(self._orders), len(r)))
        for tier in np.flatnonzero(np.bincount(tiers)):
            chosen = np.flatnonzero(tiers == tier)
            matrix = self._matrix(max(self._ell + int(tier), self._first))
            for block in threads.blocks(len(chosen), _BLOCK_NUMBERS // matrix.shape[2]):
                here = chosen[block]
                result[:, here] = self._sum(matrix, x[:, here], r[here], radial)
        for row, orders in zip(result, self._orders, strict=True):
            for axis in np.flatnonzero(np.array(orders) % 2):
                row *= x[axis]
        return result

    def _sum(self, matrix: Array, x: Array, r: Array, radial: Radial) -> Array:
        """Σ_n g_n p_n(x²), with the polynomials p_n as one matrix product."""
        count, rows, size = matrix.shape
        exponents = _exponents(self._dimension, self._last + self._total // 2)[:size]
        monomials = power_rows(x[0] ** 2, exponents.max() + 1)[exponents[:, 0]]
        for axis in range(1, self._dimension):
            monomials *= power_rows(x[axis] ** 2, exponents.max() + 1)[exponents[:, axis]]
        polynomials = (matrix.reshape(-1, size) @ monomials).reshape(count, rows, -1)
        low = self._lowest_term()
        total: Array = np.einsum("anp,np->ap", polynomials, radial(r, low, low + rows - 1))
        return total

    def _lowest_term(self) -> int:
        return self._first + (self._total + 1) // 2

    def _build_matrix(self, last: int) -> Array:
        """[α, n, ε]: the coefficient of x^(2ε) g_n, from the terms up to |β| = last."""
        exponents = _exponents(self._dimension, last + self._total // 2)
        matrix = np.zeros(
            (len(self._orders), 2 * last + self._total - self._lowest_term() + 1, len(exponents))
        )
        for index, orders in enumerate(self._orders):
            odd, half = sum(order % 2 for order in orders), sum(order // 2 for order in orders)
            for b in range(self._first, last + 1):
                own = _exponents(self._dimension, b + half)
                # x^e g_n in a derivative of order N has 2n = N + |e|.
                rows = odd + b + half + own.sum(axis=1) - self._lowest_term()
                matrix[index, rows, np.arange(len(own))] += self._term(orders, b)
        return matrix

    def _build_term(self, orders: Orders, b: int) -> Array:
        window = (slice(b + 1),) * self._dimension
        term = np.where(self._degrees[window] == b, self._moments[window], 0)
        half = sum(order // 2 for order in orders)
        for axis, order in enumerate(orders):
            term = map_axis(_hermite(order, term.shape[axis], b + half + 1), term, axis)
        return term[tuple(_exponents(self._dimension, b + half).T)]

    def _negligible_beyond(self, b: int, ell: int, green_degree: int) -> float:
        """The radius from which the terms with |β| = b are below the tolerance, relative to r^-d."""
        j = ell + green_degree
        order = 2 * b + max(self._total, 2 * green_degree)
        # |D^N φ_j| ≲ N! N^(d/2−j−1) r^(2j−d−N) / (2^j (j−1)!), from the size of Gegenbauer polynomials.
        derivative = (
            math.factorial(order) * order ** (self._dimension / 2 - j - 1) / (2**j * math.factorial(j - 1))
        )
        excess = abs(self._moments[self._degrees == b]).sum() * derivative / _TOLERANCE
        return float(
            max(excess ** (1 / (2 * b - 2 * ell)), excess ** (1 / (order - 2 * j + self._dimension)))
        )


@functools.cache
def _exponents(dimension: int, degree: int) -> Array:
    return np.array(up_to(dimension, degree))


@functools.cache
def _hermite(order: int, count: int, size: int) -> Array:
    """[ε, β]: the coefficient of x^(2ε + order mod 2) in the derivative of order γ = order + 2β of f(x²/2)."""
    matrix = np.zeros((size, count))
    for beta in range(count):
        gamma = order + 2 * beta
        for i in range(gamma // 2 + 1):
            matrix[gamma // 2 - i, beta] = math.factorial(gamma) // (
                math.factorial(i) * math.factorial(gamma - 2 * i) * 2**i
            )
    return matrix
