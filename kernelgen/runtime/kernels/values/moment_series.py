"""The stencil q far from the origin, as a series in its moments μ: q D^α Θ = Σ_β μ_β D^(α+2β) Θ.

Nothing large cancels in this series.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from kernelgen.common.multiindex import Orders, up_to
from kernelgen.common.tensors import Array, map_axis
from kernelgen.runtime.kernels.values.stencil import CORE_STEPS, Stencil
from kernelgen.runtime.numerics import threads

# (r, low, high) -> the rows g_low … g_high
Radial = Callable[[Array, int, int], Array]

_TOLERANCE = 1e-11
# With more terms than this, the polynomials themselves begin to cancel.
_EXTRA_TERMS = 14
_BLOCK_NUMBERS = 1 << 16


class MomentSeries:
    """The series for derivatives `orders`, all of one total order. Its terms are grouped by |β|."""

    def __init__(self, stencil: Stencil, orders: Sequence[Orders], ell: int, green_degree: int, width: float) -> None:
        self._orders, self._total = orders, sum(orders[0])
        self._dimension = len(stencil.spacing)
        self._last = ell + _EXTRA_TERMS
        self._moments = stencil.moments(self._last + 3)
        self._degrees = np.indices(self._moments.shape).sum(axis=0)
        self._first = int(self._degrees[self._moments != 0].min())
        radii = [self._negligible_beyond(b, ell, green_degree) for b in range(ell + 1, self._last + 3)]
        # _radii[i]: from here outward the terms up to |β| = ell + i suffice.
        self._radii = np.maximum.accumulate(radii[::-1])[::-1][: self._last - ell + 1] + width
        self._ell = ell
        # Truncation falls like (radius/r)^(2·last) while the round-off of differences grows like
        # (r/h)^(2ℓ). They meet here; the constant is fitted to high-precision values.
        steps = min(stencil.steps, CORE_STEPS)
        growth = (2 * self._last) ** max(self._total - 2 * green_degree, 0)
        balance = (1e14 * growth / steps ** (2 * ell)) ** (0.5 / self._last)
        #: The series is used from this radius outward.
        self.start = max(min(self._radii[-1], balance * stencil.radius + width), 1.25 * stencil.radius + width)
        self._term = functools.cache(self._build_term)
        self._matrices = functools.cache(self._build_matrices)

    def __call__(self, x: Array, r: Array, radial: Radial, decay: float = 1.0) -> Array:
        """The values at (d, n) points, as (orders, n). Oscillating poles decay over lengths longer by 1/`decay`."""
        # The number of extra terms is rounded up to an even one, since each number has matrices of its own to build.
        needed = np.searchsorted(-self._radii, -r * decay)
        tiers = np.minimum(needed + needed % 2, len(self._radii) - 1)
        result = np.empty((len(self._orders), len(r)))
        for tier in np.flatnonzero(np.bincount(tiers)):
            chosen = np.flatnonzero(tiers == tier)
            matrices = self._matrices(max(self._ell + int(tier), self._first))
            for block in threads.blocks(len(chosen), _BLOCK_NUMBERS // (len(matrices) * len(self._orders))):
                here = chosen[block]
                result[:, here] = self._sum(matrices, x[:, here] ** 2, r[here], radial)
        for row, orders in zip(result, self._orders, strict=True):
            for axis in np.flatnonzero(np.array(orders) % 2):
                row *= x[axis]
        return result

    def _sum(self, matrices: list[tuple[slice, Array]], squares: Array, r: Array, radial: Radial) -> Array:
        """Σ_n g_n p_n(x²), with the polynomials p_n built up degree by degree."""
        count = max(rows.stop for rows, _ in matrices)
        low = self._lowest_term()
        polynomials = np.zeros((count, len(self._orders), len(r)))
        monomials = np.ones((1, len(r)))
        for degree, (rows, matrix) in enumerate(matrices):
            if degree:
                monomials = _raised(monomials, squares, degree)
            polynomials[rows] += (matrix @ monomials).reshape(-1, len(self._orders), len(r))
        total: Array = np.einsum("nap,np->ap", polynomials, radial(r, low, low + count - 1))
        return total

    def _lowest_term(self) -> int:
        return self._first + (self._total + 1) // 2

    def _build_matrices(self, last: int) -> list[tuple[slice, Array]]:
        """The coefficients of x^(2ε) g_n, from the terms with |β| ≤ last.

        Each degree |ε| has a slice of the n that occur, and a matrix with rows (n, α) and columns ε.
        """
        exponents = _exponents(self._dimension, last + self._total // 2)
        matrix = np.zeros((2 * last + self._total - self._lowest_term() + 1, len(self._orders), len(exponents)))
        for index, orders in enumerate(self._orders):
            odd, half = sum(order % 2 for order in orders), sum(order // 2 for order in orders)
            for b in range(self._first, last + 1):
                monomials = _exponents(self._dimension, b + half)
                # x^e g_n in a derivative of order N has 2n = N + |e|.
                rows = odd + b + half + monomials.sum(axis=1) - self._lowest_term()
                matrix[rows, index, np.arange(len(monomials))] += self._term(orders, b)
        matrices = []
        for degree in range(last + self._total // 2 + 1):
            block = matrix[..., exponents.sum(axis=1) == degree]
            used = np.flatnonzero(block.any(axis=(1, 2)))
            rows = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
            matrices.append((rows, block[rows].reshape(-1, block.shape[2])))
        return matrices

    def _build_term(self, orders: Orders, b: int) -> Array:
        window = (slice(b + 1),) * self._dimension
        term = np.where(self._degrees[window] == b, self._moments[window], 0)
        half = sum(order // 2 for order in orders)
        for axis, order in enumerate(orders):
            term = map_axis(_hermite(order, term.shape[axis], b + half + 1), term, axis)
        return np.asarray(term[tuple(_exponents(self._dimension, b + half).T)])

    def _negligible_beyond(self, b: int, ell: int, green_degree: int) -> float:
        """The radius from which the terms with |β| = b are below the tolerance, relative to r^-d."""
        j = ell + green_degree
        order = 2 * b + max(self._total, 2 * green_degree)
        # |D^N φ_j| ≲ N! N^(d/2−j−1) r^(2j−d−N) / (2^j (j−1)!), from the size of Gegenbauer polynomials.
        derivative = math.factorial(order) * order ** (self._dimension / 2 - j - 1) / (2**j * math.factorial(j - 1))
        excess = abs(self._moments[self._degrees == b]).sum() * derivative / _TOLERANCE
        return float(max(excess ** (1 / (2 * b - 2 * ell)), excess ** (1 / (order - 2 * j + self._dimension))))


def _raised(monomials: Array, variables: Array, degree: int) -> Array:
    """All monomials of `degree` from those of one less, in the order of `up_to`."""
    counts = [math.comb(degree - 1 + later, later) for later in reversed(range(len(variables)))]
    raised = np.empty((sum(counts), monomials.shape[1]))
    for variable, count, stop in zip(variables, counts, itertools.accumulate(counts), strict=True):
        np.multiply(monomials[-count:], variable, out=raised[stop - count : stop])
    return raised


@functools.cache
def _exponents(dimension: int, degree: int) -> Array:
    return np.array(up_to(dimension, degree))


@functools.cache
def _hermite(order: int, count: int, size: int) -> Array:
    """A matrix whose entry [ε, β] is the coefficient of x^(2ε + order mod 2) in (d/dx)^(order + 2β) f(x²/2)."""
    matrix = np.zeros((size, count))
    for beta in range(count):
        gamma = order + 2 * beta
        for i in range(gamma // 2 + 1):
            matrix[gamma // 2 - i, beta] = math.factorial(gamma) // (
                math.factorial(i) * math.factorial(gamma - 2 * i) * 2**i
            )
    return matrix
