"""The stencil q(Δ̃), as a polynomial in the second differences Δ̃_j along each axis."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, map_axis

#: Nearly all of a stencil's weight lies within this many steps of its centre.
CORE_STEPS = 4


@dataclass(frozen=True)
class Stencil:
    """Σ_α coefficients[α] Π_j Δ̃_j^α_j. An axis of length 1 is not differenced."""

    coefficients: Array
    spacing: Array

    @classmethod
    def polyharmonic(cls, ell: int, k: int, spacing: Array) -> "Stencil":
        """q = (Σ_j h_j⁻² Σ_{i<k} a_i Δ̃_j^(i+1))^ℓ, up to total degree ℓ + k − 1.

        h is the spacing, and a_i = 2 (−1)^i i!² / (2i + 2)!, so that the bracket approximates Δ to the order 2k.
        """
        shape = (ell + k,) * len(spacing)
        product = np.zeros(shape)
        product.flat[0] = 1
        for _ in range(ell):
            factor, product = product, np.zeros(shape)
            for axis, step in enumerate(spacing):
                for i in range(k):
                    a = (-1) ** i * 2 * math.factorial(i) ** 2 / math.factorial(2 * i + 2)
                    product += a / step**2 * map_axis(np.eye(ell + k, k=-i - 1), factor, axis)
        product[np.indices(shape).sum(axis=0) >= ell + k] = 0
        return cls(product, spacing)

    @property
    def axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.coefficients.shape) if length > 1]

    @property
    def radius(self) -> float:
        return float(max((self.coefficients.shape[axis] - 1) * self.spacing[axis] for axis in self.axes))

    def split(self, axes: Sequence[int]) -> Iterator[tuple[Array, "Stencil"]]:
        """Expand the differences along `axes`. Yields each set of mirror-image offsets, with the stencil left there."""
        weights = self._weights(axes)
        for steps in np.ndindex(*(length if axis in axes else 1 for axis, length in enumerate(weights.shape))):
            rest = weights[tuple(slice(n, n + 1) if axis in axes else slice(None) for axis, n in enumerate(steps))]
            if rest.any():
                reach = np.argwhere(rest).max(axis=0)
                yield (
                    _mirror_images(steps) * self.spacing,
                    Stencil(rest[tuple(map(slice, reach + 1))], self.spacing),
                )

    @property
    def steps(self) -> int:
        return int(np.argwhere(self.coefficients).sum(axis=1).max())

    def peel(self, steps: int) -> tuple[list[tuple[Array, float]], "Stencil"]:
        """The (offset, weight) pairs farther than `steps` from the centre, and the stencil within."""
        outer = np.indices(self.coefficients.shape).sum(axis=0) > steps
        rim = np.where(outer, self._weights(self.axes), 0)
        core = rim
        for axis in self.axes:
            core = map_axis(np.rint(np.linalg.inv(_difference_weights(rim.shape[axis]))), core, axis)
        core = np.where(outer, 0, self.coefficients - core)
        pairs = [
            (offset * self.spacing, rim[tuple(at)]) for at in np.argwhere(rim) for offset in _mirror_images(tuple(at))
        ]
        return pairs, Stencil(core[(slice(steps + 1),) * core.ndim], self.spacing)

    def moments(self, count: int) -> Array:
        """μ in q = Σ_β μ[β] D^(2β), for β_j < count."""
        moments = self.coefficients
        for axis in self.axes:
            scales = self.spacing[axis] ** (2.0 * np.arange(count))
            moments = map_axis(scales[:, None] * _difference_series(moments.shape[axis], count), moments, axis)
        return moments

    def symbol(self, frequencies: Sequence[Array]) -> Array:
        """q at a tensor grid of frequencies, where Δ̃_j is −4 sin²(h_j ω_j / 2)."""
        symbol = self.coefficients
        for axis, omega in enumerate(frequencies):
            difference = -4 * np.sin(self.spacing[axis] * omega / 2) ** 2
            symbol = map_axis(np.vander(difference, symbol.shape[axis], increasing=True), symbol, axis)
        return symbol

    def _weights(self, axes: Sequence[int]) -> Array:
        """The coefficients, with offsets in place of powers of Δ̃ along `axes`."""
        weights = self.coefficients
        for axis in axes:
            weights = map_axis(_difference_weights(weights.shape[axis]), weights, axis)
        return weights


def _mirror_images(steps: Orders) -> Array:
    signs = 1 - 2 * np.indices([2 if step else 1 for step in steps]).reshape(len(steps), -1).T
    images: Array = signs * np.array(steps)
    return images


def _difference_weights(size: int) -> Array:
    """A matrix whose entry [n, a] is the weight of f(x ± n h) in Δ̃^a f."""
    return np.array([[(-1) ** (a + n) * math.comb(2 * a, a + n) for a in range(size)] for n in range(size)], float)


@functools.cache
def _difference_series(size: int, count: int) -> Array:
    """A matrix whose entry [n, a] is the coefficient of z^(2n) in (2 cosh z − 2)^a."""
    single = [0.0, *(2 / math.factorial(2 * n) for n in range(1, count))]
    columns = [np.eye(count)[0]]
    for _ in range(1, size):
        columns.append(np.convolve(columns[-1], single)[:count])
    return np.array(columns).T
