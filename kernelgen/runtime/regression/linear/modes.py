"""The functions among which a potential is sought: splines, in a basis that is ordered by wave number.

Along an open axis, mode k is the polynomial of degree k in sin(αθ) that is orthogonal to the lower ones, with θ from
−π/2 to π/2. For α = 1 these are cosines, which force flat ends. For α < 1 they span the cosines of a longer
interval, and so converge geometrically to any smooth function, up to its ends.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array, Shape, multiply_axis
from kernelgen.runtime.fields.spline_plan import Knots
from kernelgen.runtime.numerics import bspline


@dataclass(frozen=True)
class Domain:
    low: Array
    high: Array
    periodic: tuple[bool, ...]

    @property
    def lengths(self) -> Array:
        return np.asarray(self.high - self.low)


class AxisModes:
    def __init__(self, length: float, cells: int, degree: int, periodic: bool, highest: float, stretch: float) -> None:
        """The modes with wave numbers up to `highest`. `stretch` is the longer interval's length over `length`."""
        self.spacing, size = length / cells, cells + degree
        if periodic:
            count = min(2 * whole(highest * length / (2 * np.pi)) + 1, cells - 1 + cells % 2)
            cycles = (np.arange(count) + 1) // 2
            angles = 2 * np.pi * np.outer(np.arange(size), cycles) / cells
            vectors = np.where(np.arange(count) % 2, np.sin(angles), np.cos(angles)) * np.sqrt(
                (2 - (cycles == 0)) / cells
            )
            step = 2 * np.pi / length
        else:
            alpha = min(max(round(size / (cells * stretch), 2), 0.05), 1.0)
            step = np.pi * alpha / (size * self.spacing * math.sin(alpha * np.pi / 2))
            cycles = np.arange(min(whole(highest / step) + 2, size, MOST_MODES))
            vectors = _orthogonal_polynomials(size, alpha, len(cycles))
            # As for Legendre polynomials, free ends add half a wave.
            cycles = cycles + (cycles > 0) * min(0.5, 5 * (1 - alpha))
        #: (coefficients, modes).
        self.vectors: Array = vectors
        self.wave_numbers: Array = step * cycles
        #: Each mode's integrated square. A spline damps the short waves of its coefficients.
        self.energies: Array = self.spacing * bspline.node_symbol(
            2 * degree + 1, np.minimum(self.wave_numbers * self.spacing, np.pi)
        )


#: Along one axis. The basis is dense, so its cost grows faster than this.
MOST_MODES = 2048


class Space:
    """The tensor product of each axis's modes. Amplitudes have the shape (..., *shape)."""

    def __init__(self, domain: Domain, cells: Shape, degree: int, highest: Array, stretch: Array) -> None:
        self.domain, self._sampled = domain, dict[object, Array]()
        self.axes = [
            AxisModes(length, count, degree, *rest)
            for length, count, *rest in zip(domain.lengths, cells, domain.periodic, highest, stretch, strict=True)
        ]
        self.shape = tuple(len(axis.wave_numbers) for axis in self.axes)
        self.knots = Knots(degree, domain.low, domain.lengths / cells, cells, domain.periodic, np.zeros(len(cells)))

    def on_axis(self, axis: int, derivative: int, coordinates: Array) -> Array:
        """(coordinates, modes)."""
        key = axis, derivative, coordinates.tobytes()
        if key not in self._sampled:
            knots, vectors = self.knots, self.axes[axis].vectors
            located = knots.locate(coordinates - knots.origin[axis], axis)
            matrix = bspline.sampling_matrix(knots.degree, derivative, *located, len(vectors))
            self._sampled[key] = np.asarray(matrix @ vectors / knots.spacing[axis] ** derivative)
        return self._sampled[key]

    def coefficients(self, amplitudes: Array) -> Array:
        """(lanes, *shape) -> the B-splines' coefficients, with the lanes last."""
        for index in range(len(self.axes) - 1, 0, -1):
            amplitudes = multiply_axis(self.axes[index].vectors, amplitudes, index + 1)
        return multiply_axis(self.axes[0].vectors, np.moveaxis(amplitudes, 0, -1), 0)

    def amplitudes(self, coefficients: Array) -> Array:
        """The transpose of `coefficients`."""
        values = np.moveaxis(multiply_axis(self.axes[0].vectors.T, coefficients, 0), -1, 0)
        for index, axis in enumerate(self.axes[1:], 2):
            values = multiply_axis(axis.vectors.T, values, index)
        return values


def whole(value: float) -> int:
    """Rounded up, in a way that round-off from a change of units cannot tip."""
    return math.ceil(value - 1e-6)


@functools.lru_cache(maxsize=64)
def _orthogonal_polynomials(size: int, alpha: float, count: int) -> Array:
    angles = np.pi * ((np.arange(size) + 0.5) / size - 0.5)
    if alpha == 1:
        degrees = np.arange(count)
        return np.asarray(np.cos(np.outer(np.pi / 2 - angles, degrees)) * np.sqrt((2 - (degrees == 0)) / size))
    variable, rows = np.sin(alpha * angles), np.empty((count, size))
    rows[0] = size**-0.5
    for degree in range(1, count):  # Arnoldi's recurrence, since the powers themselves are nearly dependent
        row, same_parity = variable * rows[degree - 1], rows[degree % 2 : degree : 2]
        row = (row + (-1) ** degree * row[::-1]) / 2
        for _ in range(2):
            row -= (same_parity @ row) @ same_parity
        rows[degree] = row / math.sqrt(row @ row)
    return np.ascontiguousarray(rows.T)
