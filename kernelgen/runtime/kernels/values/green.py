"""The radial terms g_n = (r⁻¹ d/dr)ⁿ Θ of a Green function, without cancellation at any κr.

Where |κ| r is small, a Bessel term nearly cancels the thin plate terms. There its ascending series
is merged with them, in a singular part (odd powers of r, or logarithms) and a polynomial in r².
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from kernelgen.common.tensors import Array

#: The ascending series is used up to this |κ| r.
SERIES_REACH = 4.0
# The closed form of g_n loses digits out to |κ| r ≈ n, so higher n use the series farther: (first n, last n, reach).
_LONGER_REACHES = ((8, 13, 6.5), (14, 21, 10.0), (22, 999, 15.0))
_SERIES_TERMS = 36
# Beyond this Re(κ) r, a Bessel term is taken as zero.
_UNDERFLOW = 200.0


class Green:
    """Θ by its partial fractions: Σ_j thin_plate[j] / t^j + Σ poles[κ²][j-1] / (t − κ²)^j, with t = Δ.

    The poles are ordered by rising |κ|. A complex pole implies its conjugate, and a negative one gives a standing wave.
    """

    def __init__(
        self,
        dimension: int,
        denominator: Sequence[float],
        thin_plate: Mapping[int, float],
        poles: Mapping[complex, Sequence[complex]] | None = None,
    ) -> None:
        self.dimension = dimension
        self.denominator = tuple(denominator)
        self.thin_plate = dict(thin_plate)
        self.poles = {square: tuple(weights) for square, weights in (poles or {}).items()}
        self.degree = len(denominator) - 1

    @property
    def oscillating(self) -> list[complex]:
        """The poles −k² that give waves which never decay."""
        return [square for square in self.poles if not square.imag and square.real < 0]


class RadialTerms:
    """g_n with lengths in units of `unit`, less a polynomial that the stencil annihilates.

    That polynomial is huge for small κ. Its terms below `annihilated_degree` are left out for every pole with
    |κ|·`step` ≤ 1. They are subtracted from the closed form too, so that all points of a stencil see one function.
    """

    def __init__(self, green: Green, ell: int, unit: float, step: float, annihilated_degree: int) -> None:
        self._dimension = green.dimension
        self._order = green.degree + ell
        self._annihilated_terms = (annihilated_degree + 1) // 2
        area = np.float64(unit) ** 2
        self._thin_plate = {j: weight * area ** (j - self._order) for j, weight in green.thin_plate.items()}
        self._squares = np.array([square * area for square in green.poles], complex)
        self._weights = [
            (2 if square.imag else 1) * np.array(weights) * area ** (np.arange(len(weights)) + 1 - self._order)
            for square, weights in green.poles.items()
        ]
        self.kappas = np.sqrt(self._squares)
        self._trimmed = int(np.sum(abs(self.kappas) * step <= 1))
        self._series = functools.cache(self._build_series)

    def __call__(self, r: Array, low: int, high: int, without: Sequence[int] = ()) -> Array:
        """g_low … g_high, one row each. The poles in `without` are left out, and must be beyond the series' reach."""
        if not len(self.kappas):
            return self._series(0)(r, low, high)
        terms = self._with_reach(r, low, high, without, SERIES_REACH)
        scaled = abs(self.kappas)[:, None] * r
        for first, last, reach in _LONGER_REACHES:
            first, last = max(first, low), min(last, high)
            here = ((scaled > SERIES_REACH) & (scaled <= reach)).any(axis=0)
            if first <= last and here.any():
                terms[first - low : last - low + 1, here] = self._with_reach(r[here], first, last, without, reach)
        return terms

    def _with_reach(self, r: Array, low: int, high: int, without: Sequence[int], reach: float) -> Array:
        small_poles = np.searchsorted(abs(self.kappas[: min(without, default=None)]), reach / r, side="right")
        terms = np.empty((high - low + 1, len(r)))
        for small in range(small_poles.min(), small_poles.max() + 1):
            here = small_poles == small
            large = [pole for pole in range(small, len(self.kappas)) if pole not in without]
            terms[:, here] = self._series(small)(r[here], low, high) + self.bessel(r[here], low, high, large)
        return terms

    def bessel(self, r: Array, low: int, high: int, poles: Sequence[int]) -> Array:
        """The closed form of the given poles alone."""
        terms = np.zeros((high - low + 1, len(r)))
        half = self._dimension / 2
        for pole in poles:
            kappa, weights = self.kappas[pole], self._weights[pole]
            near = kappa.real * r < _UNDERFLOW
            if not near.any():
                continue
            # With B_μ = (r/κ)^μ K_μ(κr), the term 1/(t − κ²)^j gives (−1)^j B_(j−d/2) / ((2π)^(d/2) 2^(j−1) (j−1)!),
            # and r⁻¹ d/dr B_μ = −B_(μ−1).
            ladder = _bessel_ladder(
                kappa if kappa.imag else kappa.real, r[near], 1 - half - high, len(weights) + high - low
            )
            mixing = np.zeros((len(terms), len(ladder)), weights.dtype)
            for j, weight in enumerate(weights, 1):
                for n in range(low, high + 1):
                    mixing[n - low, j - 1 + high - n] = (
                        weight * (-1) ** (j + n) / (2 ** (j - 1) * math.factorial(j - 1))
                    )
            terms[:, near] += (mixing @ ladder).real / (2 * np.pi) ** half
        return terms

    def _build_series(self, small: int) -> "_Series":
        """The series of the thin plate terms and the first `small` poles, in powers of scale·r², of order 1."""
        if small == 0:
            first = min(self._thin_plate, default=1)
            last = max(self._thin_plate, default=1)
            scale = 1.0
            weights = [self._thin_plate.get(j, 0.0) for j in range(first, last + 1)]
        else:
            first = self._order if small == len(self.kappas) else 1
            last = self._order + _SERIES_TERMS
            scale = abs(self._squares[small - 1])
            # The whole fraction starts at t^-order. Below that, the small poles' terms sum to minus the
            # large ones', which do not cancel.
            weights = [
                self._at_infinity(j, range(small), scale, first)
                if j >= self._order
                else -self._at_infinity(j, range(small, len(self.kappas)), scale, first)
                for j in range(first, last + 1)
            ]
        singular = [weight * thin_plate_factor(j, self._dimension) for j, weight in enumerate(weights, first)]
        regular = np.zeros(max(last if small else 0, self._annihilated_terms if self._trimmed else 0))
        for pole in range(max(small, self._trimmed)):
            # A pole in series form adds its terms from `start` on. A closed form holds all, so those before must go.
            start = self._annihilated_terms if pole < self._trimmed else 0
            if pole < small:
                regular[start:] += self._polynomial(pole, len(regular), scale)[start:]
            else:
                regular[:start] -= self._polynomial(pole, start, scale)
        return _Series(self._dimension, first, scale, np.array(singular), regular)

    def _at_infinity(self, j: int, poles: range, scale: float, first: int) -> float:
        """The weight of t^-j in the poles' expansion for large t, over scale^(j − first)."""
        terms = (
            weight * math.comb(j - 1, i - 1) * (self._squares[pole] / scale) ** (j - i) * scale ** (first - i)
            for pole in poles
            for i, weight in enumerate(self._weights[pole][:j], 1)
        )
        return float(np.real(sum(terms)))

    def _polynomial(self, pole: int, length: int, scale: float) -> Array:
        """The regular part of a pole's ascending series, by powers of scale·r²."""
        square, n = self._squares[pole], np.arange(length)
        # A simple pole gives τ^exponent (plain + logarithmic · log τ) r^(2n), with τ = κ².
        exponent = n + self._dimension / 2 - 1
        logarithmic = np.zeros(length)
        if self._dimension == 2:
            logarithmic = np.array([thin_plate_factor(j + 1, 2) for j in range(length)]) / 2
            harmonic = np.concatenate([[0], np.cumsum(1 / n[1:])])
            plain = 2 * logarithmic * (np.euler_gamma - np.log(2) - harmonic)
        else:
            factorials = np.array([float(math.factorial(2 * j + self._dimension // 2)) for j in range(length)])
            plain = (1 / (4 * np.pi) if self._dimension == 3 else -0.5) / factorials
        total = np.zeros(length, complex)
        for j, weight in enumerate(self._weights[pole], 1):
            total += weight * square ** exponent[0] * (plain + logarithmic * np.log(square))
            # The next order of pole is ∂/∂τ of this one, over j.
            plain = (exponent * plain + logarithmic) / j
            logarithmic = exponent * logarithmic / j
            exponent = exponent - 1
        polynomial: Array = (total * (square / scale) ** n).real
        return polynomial


class _Series:
    """r^(2·first − d) Σ singular_i s^i (times log r if d = 2) + Σ regular_i s^i, with s = scale·r²."""

    def __init__(self, dimension: int, first: int, scale: float, singular: Array, regular: Array) -> None:
        self._power = 2 * first - dimension
        self._scale, self._regular = scale, regular
        self._has_logarithm = dimension == 2
        self._singular = singular
        self._rows = functools.cache(self._differentiate)

    def __call__(self, r: Array, low: int, high: int) -> Array:
        plain, logarithmic, regular = self._rows(low, high)
        if high == low and plain.size == 1 and not (self._has_logarithm or regular.any()):  # a single power, as 1/r is
            return np.asarray(plain * r ** (self._power - 2 * low))
        squares = r * r
        terms = self._polynomials(plain, squares)
        if logarithmic.any():
            terms = terms + self._polynomials(logarithmic, squares) * np.log(r)
        exponent = self._power - 2 * low
        factor = r**exponent if exponent % 2 else squares ** (exponent // 2)  # numpy is quicker with small powers
        result = np.empty((len(plain), len(r)))
        np.multiply(terms[0], factor, out=result[0])
        step = 1 / squares if high > low else 1.0
        for row, polynomial in zip(result[1:], terms[1:], strict=True):
            factor *= step
            np.multiply(polynomial, factor, out=row)
        if regular.size:
            result += self._polynomials(regular, squares)
        return result

    def _polynomials(self, coefficients: Array, squares: Array) -> Array:
        """Σ_i coefficients[n, i] s^i, a row for each n. Constants are left as one column, which broadcasts."""
        count = coefficients.shape[1]
        return coefficients if count == 1 else coefficients @ _power_rows(self._scale * squares, count)

    def _differentiate(self, low: int, high: int) -> list[Array]:
        exponents = self._power + 2 * np.arange(len(self._singular))
        nothing = np.zeros_like(self._singular)
        rows = [
            (nothing, self._singular, self._regular)
            if self._has_logarithm
            else (self._singular, nothing, self._regular)
        ]
        for n in range(high):
            plain, logarithmic, regular = rows[-1]
            lowered = np.zeros_like(regular)
            lowered[:-1] = 2 * self._scale * np.arange(1, len(regular)) * regular[1:]
            rows.append(((exponents - 2 * n) * plain + logarithmic, (exponents - 2 * n) * logarithmic, lowered))
        return [np.array(family) for family in zip(*rows[low:], strict=True)]


def _power_rows(base: Array, count: int) -> Array:
    """base⁰, base¹, …, one row each."""
    rows = np.ones((count, len(base)), base.dtype)
    for power in range(1, count):
        np.multiply(rows[power - 1], base, out=rows[power])
    return rows


def thin_plate_factor(j: int, dimension: int) -> float:
    """The factor E in the thin plate spline φ_j = E r^(2j−d), which has a further factor log r if d = 2."""
    if dimension == 2:
        return 1 / (2 * math.pi * 4.0 ** (j - 1) * math.factorial(j - 1) ** 2)
    return 1 / (2 * math.factorial(2 * j - 1)) if dimension == 1 else -1 / (4 * math.pi * math.factorial(2 * j - 2))


def _bessel_ladder(kappa: complex, r: Array, lowest: float, count: int) -> Array:
    """B_μ = (r/κ)^μ K_μ(κr) for μ = lowest, lowest + 1, …"""
    from scipy import special

    z, start = kappa * r, lowest % 1
    if start:
        half = np.sqrt(np.pi / (2 * z)) * np.exp(-z)
        bessel = [half, half * (1 + 1 / z)]
    elif not kappa.real:  # Hankel's functions, from the real ones, are many times quicker than K of a complex number
        x = z.imag
        bessel = [-np.pi / 2 * (special.y0(x) + 1j * special.j0(x)), -np.pi / 2 * (special.j1(x) - 1j * special.y1(x))]
    else:
        bessel = [special.kv(0, z), special.kv(1, z)] if kappa.imag else [special.k0(z), special.k1(z)]
    orders = lowest + np.arange(count)
    while len(bessel) <= abs(orders).max():  # upward recurrence is stable for K
        bessel.append(bessel[-2] + 2 * (start + len(bessel) - 1) / z * bessel[-1])
    ladder = _power_rows(r / kappa, count) * (r / kappa) ** lowest
    for row, order in zip(ladder, orders, strict=True):
        row *= bessel[int(abs(order))]
    return ladder
