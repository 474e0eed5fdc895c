"""The least-squares projection of a field on a global grid onto the fields A(D) W, with W a sum of spherical harmonics.

A Fourier series in longitude leaves one function of the colatitude θ for each wave number m. For a component of a wind,
continued across the poles, this function is a cosine series for odd m and a sine series for even m. That series
interpolates the samples, and Gauss's quadrature then projects it exactly.
"""

import numpy as np
from scipy import special

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.sphere import legendre
from kernelgen.runtime.kernels.operator import Operator

# The steps of a global grid are within this share of their median, as a Gaussian grid's are.
_UNEVENNESS = 0.05
# A row within this many radians of a pole counts as lying on it.
_AT_A_POLE = 1e-4


def colatitudes_of(y: Array) -> Array:
    """The colatitudes, in radians, of the ordinates y on Mercator's map of the unit sphere."""
    angles = 2 * np.arctan(np.exp(-y))
    return np.asarray(np.where(np.sin(angles) < _AT_A_POLE, np.pi * (y < 0), angles))


def is_whole_sphere(x: Array, y: Array) -> bool:
    """Whether a grid on Mercator's map of the unit sphere is almost evenly spaced in angle, and covers the sphere.

    It may lack the rows at the poles themselves.
    """
    around = np.unique((x % (2 * np.pi)).round(6) % round(2 * np.pi, 6))
    down = np.sort(colatitudes_of(y))
    steps = np.diff(around, append=around[0] + 2 * np.pi), np.diff(down)
    is_even = all(abs(one / np.median(one) - 1).max() < _UNEVENNESS for one in steps if len(one) > 2 and one.min() > 0)
    reaches_the_poles = max(down[0], np.pi - down[-1]) < (1 + _UNEVENNESS) * np.median(steps[1])
    return bool(is_even and reaches_the_poles and steps[1].min() > 0 and 3 < len(down) <= legendre.HIGHEST_DEGREE)


class SphereProjection:
    def __init__(self, x: Array, y: Array) -> None:
        """The axes are on Mercator's map of the unit sphere."""
        colatitudes = colatitudes_of(y)
        longitude_count = round(2 * np.pi / np.median(np.diff(np.unique(x.round(6)))))
        # A sine series is zero at the poles, so rows there do not count toward its number of terms.
        sines, cosines = 1 + np.arange(np.count_nonzero(colatitudes % np.pi)), np.arange(len(y))
        self.degree = int(min(sines[-1], cosines[-1]))
        orders = np.arange(min((longitude_count - 1) // 2, self.degree) + 1)
        self._fourier = np.linalg.pinv(np.exp(-1j * np.outer(x, orders)).view(float), 1e-8)
        nodes, weights = special.roots_legendre(self.degree + 3)
        angles, secants = np.arccos(nodes), 1 / np.sqrt(1 - nodes**2)
        #: For even and for odd m, the matrix from the map's components on the grid's rows to the integrand at Gauss's
        #: nodes, times the quadrature's weights.
        self._to_nodes = [
            np.outer(weights * secants, np.cosh(y))
            * (wave(np.outer(angles, terms)) @ np.linalg.pinv(wave(np.outer(colatitudes, terms))))
            for wave, terms in ((np.sin, sines), (np.cos, cosines))
        ]
        self._table = legendre.Table(np.arctanh(nodes).round(14), len(orders), self.degree + 1)
        degrees = orders[:, None] + np.arange(self.degree + 1)
        # −Δ has the eigenvalue l (l + 1) on the harmonics of degree l.
        self._inverse = ((degrees > 0) & (degrees <= self.degree)) / np.maximum(degrees * (degrees + 1), 1)
        self.nbytes = self._fourier.nbytes + 2 * self._to_nodes[0].nbytes

    def moments(self, values: Array) -> Array:
        """The integrals over the map of each component times each harmonic. `values` is (longitudes, latitudes, 2)."""
        real = (self._fourier @ values.reshape(len(values), -1)).reshape(-1, 2, *values.shape[1:])
        by_order = np.ascontiguousarray(np.moveaxis(real, 1, -1)).reshape(len(real), values.shape[1], -1)
        at_nodes = np.empty((len(real), len(self._to_nodes[0]), by_order.shape[2]))
        for parity, matrix in enumerate(self._to_nodes):
            at_nodes[parity::2] = matrix @ by_order[parity::2]
        return self._table.analysis(at_nodes.view(complex))

    def potential(self, operator: Operator, moments: Array) -> Array:
        """The harmonic coefficients of W = (AᵀA)⁻¹ Aᵀ u, from the moments of u. AᵀA must be a multiple of −Δ."""
        of_y, of_x = (operator.coefficients[operator.orders.index(nu)] for nu in ((0, 1), (1, 0)))
        along_x = -1j * np.arange(len(moments))[:, None, None] * (moments[:, :-1] @ of_x)
        return np.asarray(
            (along_x + legendre.along_y_transposed(moments @ of_y))[..., 0] * self._inverse / np.sum(of_x**2)
        )
