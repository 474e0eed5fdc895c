"""What the three ways of evaluating a fitted field have in common."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import Operator

# A derivative of the field, or None for its potential.
Quantity = Orders | None

_SLOW_SECONDS = 60


class Field(ABC):
    """A function that obeys the constraints, defined between the corners in `bounds`."""

    def __init__(self, kernel: Kernel, part: Part, grid: Grid, bounds: Array | None) -> None:
        self.kernel, self.part, self.grid = kernel, part, grid
        self.bounds = np.outer([-1e300, 1e300], np.ones(kernel.dimension)) if bounds is None else bounds

    def at(self, points: Array, quantities: tuple[Quantity, ...], trend: Array) -> tuple[Array, Array]:
        """(the quantities side by side plus trend @ (1, x − origin), the indices of points out of bounds)."""
        inside = ((points >= self.bounds[0]) & (points <= self.bounds[1])).all(axis=1)
        values = np.zeros((len(points), len(trend)))
        if inside.any():
            offsets = points[inside] - self.grid.origin
            values[inside] = self.evaluate(offsets, quantities) + trend[:, 0] + offsets @ trend[:, 1:].T
        return values, np.flatnonzero(~inside)

    @abstractmethod
    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        """(n, d) offsets from the grid's origin -> (n, all quantities' components)."""

    @abstractmethod
    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        """(*counts, components) on the grid `refine` times finer than the samples."""

    def require_derivative(self, order: int) -> None:
        self.kernel.require_smoothness(order)

    def sum_kernel(self, quantity: Quantity) -> tuple[Operator, Orders]:
        """(operator, ν) such that the quantity is the lattice sum with the kernel q D^ν operator(D) Θ."""
        if quantity is None:
            return self.part.to_potential, (0,) * self.kernel.dimension
        return self.part.numerator, quantity


def warn_if_slow(seconds: float, points: int) -> None:
    if seconds > _SLOW_SECONDS:
        warnings.warn(
            f"the direct sum at {points} points will take about {seconds / 60:.0f} minutes; "
            'method="spline" takes under a microsecond a point inside the box, and on_grid uses the FFT',
            KernelgenWarning,
            stacklevel=2,
        )
