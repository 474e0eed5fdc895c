"""The periodic spline's values at its nodes, computed as products in Fourier space.

Frequencies do not couple, so a volume that is too large for memory can be treated one block of frequencies at a time.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape, along
from kernelgen.runtime.fields.splines.spline import spline_degree
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.numerics import bspline


def interpolating_symbol(degree: int, cycles: Array, nodes: int) -> Array:
    """The Fourier multiplier, along one axis, from values at the nodes of a period to their spline's coefficients."""
    # The direction of a wave at the Nyquist frequency is unknown, so it is dropped.
    return np.asarray((2 * abs(cycles) < nodes) / bspline.node_symbol(degree, 2 * np.pi * cycles / nodes))


class SpectralBlock:
    """Maps a block of the samples' spectrum to the same block of the spectrum of a part, or of its potential."""

    def __init__(self, kernel: Kernel, shape: Shape, steps: Array, cycles: Sequence[Array]) -> None:
        """`steps` are negative along descending axes. `cycles` are the block's cycles per period along each axis."""
        self._kernel, self._shape, self._steps, self._cycles = kernel, shape, steps, cycles

    def potential(self, part: Part, spectrum: Array) -> Array:
        return np.asarray(self._lattice_potential(part, spectrum) * self._derivative(part, (0,) * len(self._shape)))

    def field(self, part: Part, spectrum: Array) -> Array:
        operator = part.from_potential
        potential = self._lattice_potential(part, spectrum)
        field = np.zeros((operator.shape[0], *potential.shape[1:]), complex)
        for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
            wave = self._derivative(part, orders)
            for row, column in np.argwhere(matrix):
                field[row] += matrix[row, column] * wave * potential[column]
        if not any(k[0] for k in self._cycles):  # this block holds the zero frequency
            mean: Any = (slice(None), *(0,) * len(self._shape))
            field[mean] = part.free_constants() @ spectrum[mean]
        return field

    def _lattice_potential(self, part: Part, spectrum: Array) -> Array:
        omega = fourier.frequencies(self._cycles, self._shape, self._steps)
        symbol = fourier.matrix_symbol(self._kernel, part.to_potential, abs(self._steps), omega)
        return fourier.multiply(symbol, spectrum, part.to_potential.shape[0])

    def _derivative(self, part: Part, orders: Orders) -> Array:
        """The Fourier multiplier from values at the nodes to a derivative of their spline at the nodes."""
        degree = spline_degree(self._kernel, part)
        factors = (
            interpolating_symbol(degree, k, n) * bspline.node_symbol(degree, 2 * np.pi * k / n, order) / step**order
            for k, n, step, order in zip(self._cycles, self._shape, self._steps, orders, strict=True)
        )
        return np.asarray(math.prod(along(factor, axis, len(orders)) for axis, factor in enumerate(factors)))
