"""One level along one axis: its Gaussian covariance, and the random waves that have this covariance.

The covariance is exp(−s) with s = Δ² / 2ℓ², for the separation Δ and the length ℓ. A periodic axis is bent into a
circle, and Δ is the chord.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.readings.places import Domain


class Separation:
    """The exponent s for pairs of coordinates, and the chain rule dⁿ/dΔⁿ f(s) = Σ_j f⁽ʲ⁾(s) · factor(n, j)."""

    def __init__(self, domain: Domain, axis: int, length: float, offsets: Array) -> None:
        self._factors: dict[tuple[int, int], Any] = {(0, 0): 1.0}
        self._wave_number = 2 * np.pi / domain.lengths[axis] if domain.periodic[axis] else 0.0
        if self._wave_number:
            angles = self._wave_number * offsets
            scale = (self._wave_number * length) ** -2
            self.exponent: Array = 2 * scale * np.sin(angles / 2) ** 2
            self._slope = scale * self._wave_number * np.sin(angles)
            self._curvature = np.cos(angles) / length**2
        else:
            self._slope, self._curvature = offsets / length**2, length**-2
            self.exponent = offsets * self._slope / 2

    def factor(self, order: int, power: int) -> Any:
        """The partial Bell polynomial of Faà di Bruno's formula, for a `power` among the `chain_powers`."""
        if (order, power) not in self._factors:
            self._factors[order, power] = sum(
                math.comb(order - 1, step - 1) * self._derivative(step) * self.factor(order - step, power - 1)
                for step in range(1, (order if self._wave_number else min(order, 2)) + 1)
                if power - 1 in chain_powers(order - step, bool(self._wave_number))
            )
        return self._factors[order, power]

    def gaussian(self, order: int, scale: float) -> Array:
        """The derivative of this order of exp(−s / scale²) by the separation."""
        powers = chain_powers(order, bool(self._wave_number))
        polynomial = sum((-(scale**-2)) ** power * self.factor(order, power) for power in powers)
        return np.asarray(polynomial * decayed(self.exponent * -(scale**-2)))

    def _derivative(self, order: int) -> Any:
        first = self._slope if order % 2 else self._curvature
        return first if order <= 2 else (-(self._wave_number**2)) ** ((order - 1) // 2) * first


def chain_powers(order: int, periodic: bool) -> range:
    """The orders j of the f⁽ʲ⁾ that occur in dⁿ/dΔⁿ f(s). On an open axis, only two derivatives of s are not 0."""
    return range(min(order, 1) if periodic else (order + 1) // 2, order + 1)


def decayed(exponents: Array) -> Array:
    """The exponential, in place. It is cut off far below round-off, since arithmetic near underflow is slow."""
    return np.asarray(np.exp(np.maximum(exponents, -70.0, out=exponents), out=exponents))


@dataclass(frozen=True, eq=False)
class Waves:
    """Cosines whose sum, with independent standard normal weights, has a Gaussian covariance."""

    origin: float
    wave_numbers: Array
    phases: Array
    amplitudes: Array

    @classmethod
    def of_gaussian(cls, domain: Domain, axis: int, length: float, reach: float, highest: float = math.inf) -> "Waves":
        """Covariance and spectrum are cut off at `reach` standard deviations, and the wave numbers at `highest`."""
        periodic = domain.periodic[axis]
        frame_step = domain.frame_step(axis)
        step = 2 * np.pi / (domain.lengths[axis] + (0 if periodic else reach * max(length, frame_step)))
        most_cycles = reach / length / step + (reach if periodic else 0)
        cycles = np.arange(int(min(most_cycles, highest / step) + 1e-6) + 1)
        if periodic:
            variances = special.ive(cycles, (step * length) ** -2)
        else:
            variances = step * _spectrum(step * cycles, length, frame_step)
        index = np.arange(1, 2 * len(cycles))
        amplitudes = np.sqrt(variances[index // 2] * np.where(index > 1, 2, 1))
        return cls(domain.low[axis], step * (index // 2), np.pi / 2 * (index % 2 == 0), amplitudes)

    def at(self, coordinates: Array, order: int = 0) -> Array:
        """(coordinates, waves): the waves' values, or their derivative of this order."""
        angles = np.multiply.outer(coordinates - self.origin, self.wave_numbers) + (self.phases + order * np.pi / 2)
        return np.asarray(np.cos(angles) * (self.amplitudes * self.wave_numbers**order))


def _spectrum(wave_numbers: Array, length: float, frame_step: float) -> Array:
    """The power spectrum of a Gaussian covariance. Waves too fast for the frames are aliased to slower ones."""
    if length >= 2 * frame_step:
        return np.asarray(length / math.sqrt(2 * np.pi) * np.exp(-((wave_numbers * length) ** 2) / 2))
    lags = frame_step * np.arange(-16, 17)
    series = np.cos(np.outer(wave_numbers, lags)) @ np.exp(-((lags / length) ** 2) / 2)
    return np.asarray(frame_step / (2 * np.pi) * np.maximum(series, 0))
