"""A sum of exponential solutions, alone or beside a spline or sources."""

from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity
from kernelgen.runtime.fields.exponentials.waves import Waves
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel


class WaveSum(Evaluator):
    residual_points = 8

    def __init__(self, kernel: Kernel, grid: Grid, bounds: Array, waves: Waves, rest: Evaluator | None = None) -> None:
        """The field is the real part of the sum of the `waves`, plus the `rest`."""
        self.waves, self.rest = waves, rest
        self.fills_its_box = rest is None or rest.fills_its_box
        super().__init__(kernel, kernel.parts.constrained, grid, bounds)

    def covers(self, points: Array) -> Array:
        return super().covers(points) if self.rest is None else self.rest.covers(points)

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        if None in quantities:
            self.of_potential()
        points, ones = offsets + self.grid.origin, np.ones((len(self.waves), 1))
        values = np.hstack([self.waves.derivative(nu).total(points, ones)[..., 0] for nu in quantities])
        return np.asarray(values + self.rest.evaluate(offsets, quantities) if self.rest else values)

    def of_potential(self) -> Evaluator:
        raise KernelgenError(
            f"this field of {self.kernel.name} is a sum of exponential solutions, so it has no potential",
            "use its values",
        )

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        return self.on_axes(
            [step / refine * np.arange(n) for step, n in zip(self.grid.spacing, counts, strict=True)], quantity
        )

    def require_derivative(self, order: int) -> None:
        if self.rest:
            self.rest.require_derivative(order)
