"""A sum over sources on a shell round the samples, alone or beside a spline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads

_PAIRS_IN_A_BLOCK = 1 << 15


@dataclass(frozen=True, eq=False)
class Shell:
    """Sources at `distance` from the convex region n·x ≤ height, for each of the normals."""

    normals: Array
    heights: Array
    distance: float
    #: For each of the kernel's families, (sources, d).
    positions: list[Array]

    def covers(self, points: Array) -> Array:
        """Close to the sources, their sum is not the field."""
        blocks = threads.blocks(len(points), 4096)
        excess = [np.max(points[block] @ self.normals.T - self.heights, axis=1) for block in blocks]
        return np.asarray(np.concatenate([np.zeros(0), *excess]) <= self.distance / 3)

    def fields(self, kernel: Kernel, points: Array, nu: Orders) -> Array:
        """(m, points, unknowns): each column of each source."""
        parts = []
        for family, positions in zip(kernel.sources, self.positions, strict=True):
            offsets = (points[:, None] - positions).reshape(-1, points.shape[1])
            own = family.fields(kernel.formulas, offsets, nu, self.distance).reshape(
                *family.operator.shape, len(points), -1
            )
            parts.append(own.swapaxes(1, 2).reshape(len(own), len(points), -1))
        return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]

    def through(self, kernel: Kernel, points: Array, nu: Orders, use: Callable[[Array], Array]) -> Array:
        """`use` of the fields, which gives (m, points, ...), a block of points at a time."""
        blocks = threads.blocks(len(points), _PAIRS_IN_A_BLOCK // sum(map(len, self.positions)))
        return np.concatenate(
            threads.each(lambda block: use(self.fields(kernel, points[block], nu)), blocks, "sources"), axis=1
        )


class SourceSum(Evaluator):
    residual_points = 16
    fills_its_box = False

    def __init__(
        self, kernel: Kernel, grid: Grid, bounds: Array, shell: Shell, strengths: Array, spline: Spline | None = None
    ) -> None:
        super().__init__(kernel, kernel.parts.constrained, grid, bounds)
        self._shell, self._strengths, self._spline = shell, strengths, spline

    def covers(self, points: Array) -> Array:
        inside = super().covers(points)
        inside[inside] = self._shell.covers(points[inside])
        return inside

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        if None in quantities:
            if self._spline:
                raise KernelgenError(
                    f"a field of {self.kernel.name} has a part that no potential gives", "use its values"
                )
            return np.zeros((len(offsets), 0))
        points = offsets + self.grid.origin
        sums = [
            self._shell.through(self.kernel, points, nu or (), lambda fields: fields @ self._strengths).T
            for nu in quantities
        ]
        return np.asarray(np.hstack(sums) + (self._spline.evaluate(offsets, quantities) if self._spline else 0))

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        return self.on_axes(
            [step / refine * np.arange(n) for step, n in zip(self.grid.spacing, counts, strict=True)], quantity
        )

    def require_derivative(self, order: int) -> None:
        if self._spline:
            self._spline.require_derivative(order)
        most = max(map(len, self.kernel.formulas)) - 1 - max(family.operator.degree for family in self.kernel.sources)
        if order > most:
            raise KernelgenError(f"a derivative of order {order} is over the limit of {most} for sources", "lower it")
