"""The paper's smooth thin plate spline of width c, which replaces φ_j = E r^n, with n = 2j − d:

odd d: E √(c^(2n) + r^(2n))          even d: (E/n) (cⁿ + rⁿ) ln(cⁿ + rⁿ)
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.values.green import thin_plate_factor

# Its Fourier transform is tabulated in these steps of c|ω|, up to where it has died away.
_STEP, _HIGHEST = 0.04, 320.0


class SmoothTerms:
    """g_k = 2^k (d/ds)^k Θ with s = r², called like `RadialTerms`.

    The bracket in Θ is a product of factors s − s_i, with the s_i on a circle. So the derivatives of its logarithm are
    plain sums.
    """

    kappas = np.zeros(0, complex)

    def __init__(self, dimension: int, order: int, width: float) -> None:
        self._power = 2 * order - dimension
        self._width = width
        self._logarithmic = dimension % 2 == 0
        self._degree = self._power // 2 if self._logarithmic else self._power
        self._roots = width**2 * np.exp(1j * np.pi * (2 * np.arange(self._degree) + 1) / self._degree)
        self._factor = thin_plate_factor(order, dimension)

    def __call__(self, r: Array, low: int, high: int, without: Sequence[int] = ()) -> Array:
        s = r * r
        unit = s + self._width**2  # the Taylor series are in steps of this
        bracket = s**self._degree + self._width ** (2 * self._degree)
        ratios = -unit / (s - self._roots[:, None])
        powers = np.ones((self._degree, len(s)), complex)
        logarithm = np.empty((high + 1, len(s)))
        logarithm[0] = np.log(bracket)
        for k in range(1, high + 1):
            powers *= ratios
            logarithm[k] = -powers.real.sum(axis=0) / k
        series = np.zeros_like(logarithm)
        if self._logarithmic:
            for k in range(min(self._degree, high) + 1):
                term = math.comb(self._degree, k) * s ** (self._degree - k) * unit**k if k else bracket
                series[k:] += term * logarithm[: high + 1 - k] / self._power
        else:
            series[0] = np.sqrt(bracket)
            slopes = logarithm * np.arange(high + 1)[:, None] / 2
            for k in range(1, high + 1):
                series[k] = np.einsum("in,in->n", slopes[1 : k + 1], series[k - 1 :: -1][:k]) / k
        orders = np.arange(low, high + 1)[:, None]
        return np.asarray(self._factor * series[low:] * special.factorial(orders) * (2 / unit) ** orders)

    def bessel(self, r: Array, low: int, high: int, poles: Sequence[int]) -> Array:
        return np.zeros((high - low + 1, len(r)))


def smoothing_factor(dimension: int, order: int, scaled: Array) -> Array:
    """The smooth spline's transform over the plain one's, at c|ω| = `scaled`."""
    return np.where(scaled < _HIGHEST, _transform(dimension, order)(np.minimum(scaled, _HIGHEST)), 0)


@functools.cache
def _transform(dimension: int, order: int) -> Any:
    """The Fourier transform of Δ^j Θ, which is δ spread over a few c, as a function of c|ω|. j is `order`."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = np.concatenate([np.arange(0, 3, 0.025), np.arange(3, 40.1, 0.25)])
    r = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    terms = SmoothTerms(dimension, order, 1.0)(r, 0, 2 * order)
    for _ in range(order):  # the g_k of Δf is (d + 2k) g_(k+1) + r² g_(k+2) of f
        terms = (dimension + 2 * np.arange(len(terms) - 2))[:, None] * terms[1:-1] + r**2 * terms[2:]
    mass = terms[0] * r ** (dimension - 1) * (np.diff(edges)[:, None] * weights).ravel()
    wave = (np.cos, special.j0, lambda x: np.sinc(x / np.pi))[dimension - 1]
    scaled = np.concatenate([np.arange(0, 16, _STEP), np.arange(16, _HIGHEST + 1, 8 * _STEP)])
    # Taken as a change from 1, so that the low orders cancel as they should.
    values = 1 + (wave(np.outer(scaled, r)) - 1) @ mass / mass.sum()
    return make_interp_spline(np.concatenate([-scaled[:0:-1], scaled]), np.concatenate([values[:0:-1], values]), 7)
