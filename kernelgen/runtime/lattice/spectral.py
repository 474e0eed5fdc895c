"""The periodic spline's results at its nodes, as products in Fourier space. Any block of frequencies stands alone."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array, Shape, along
from kernelgen.runtime.fields.spline import spline_degree
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.numerics import bspline


class SpectralBlock:
    def __init__(self, kernel: Kernel, shape: Shape, steps: Array, cycles: Sequence[Array]) -> None:
        """`steps` are negative along an axis that descends. `cycles` are the block's, along each axis."""
        self._kernel, self._shape, self._steps, self._cycles = kernel, shape, steps, cycles

    def potential(self, part: Part, spectrum: Array) -> Array:
        omega = fourier.frequencies(self._cycles, self._shape, self._steps)
        symbol = fourier.matrix_symbol(self._kernel, part.to_potential, abs(self._steps), omega)
        potential = fourier.multiply(symbol, spectrum, part.to_potential.shape[0])
        for axis, (k, n) in enumerate(zip(self._cycles, self._shape, strict=True)):
            potential *= along(2 * abs(k) < n, axis, len(self._shape))
        return potential

    def field(self, part: Part, spectrum: Array) -> Array:
        degree, operator = spline_degree(self._kernel, part), part.from_potential

        def derivative(axis: int, order: int) -> Array:
            angles = 2 * np.pi * self._cycles[axis] / self._shape[axis]
            ratio = bspline.node_symbol(degree, angles, order) / bspline.node_symbol(degree, angles)
            return along(ratio / self._steps[axis] ** order, axis, len(self._shape))

        potential = self.potential(part, spectrum)
        field = np.zeros((operator.shape[0], *potential.shape[1:]), complex)
        for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
            wave = math.prod(itertools.starmap(derivative, enumerate(orders)))
            for row, column in np.argwhere(matrix):
                field[row] += matrix[row, column] * wave * potential[column]
        if not any(k[0] for k in self._cycles):
            mean: Any = (slice(None), *(0,) * len(self._shape))
            field[mean] = part.free_constants() @ spectrum[mean]
        return field
