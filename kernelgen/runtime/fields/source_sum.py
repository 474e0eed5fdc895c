"""A sum over sources that lie apart from the samples, alone or beside a spline."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common import multiindex
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.evaluator import Evaluator, Quantity
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.splines.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator, identity_operator
from kernelgen.runtime.kernels.phasors import PhasorKernel, for_both_parts
from kernelgen.runtime.kernels.sources import Sources
from kernelgen.runtime.numerics import threads

_PAIRS_IN_A_BLOCK = 1 << 15


@dataclass(frozen=True, eq=False)
class Layer:
    """Sources of one family at about one distance from the samples. Their strengths are (columns, sources)."""

    family: Sources
    positions: Array
    distance: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.family.operator.shape[1], len(self.positions)

    def fields(self, kernel: Kernel, points: Array, nu: Orders) -> Array:
        """(m, points, columns · sources)."""
        return self.through(kernel, points, nu, lambda fields: fields)

    def total(self, kernel: Kernel, points: Array, nu: Orders, strengths: Array) -> Array:
        """(m, points, ...), for strengths (columns · sources, ...)."""
        if strengths.ndim == 1:
            total = self.family.quick_sum(points, self.positions, strengths.reshape(self.shape), nu, self.distance)
            if total is not None:
                return total
        return self.through(kernel, points, nu, lambda fields: fields @ strengths)

    def real_terms(self, strengths: Array) -> list[tuple["Layer", Array]]:
        """As `Sources.real_terms`, for flattened strengths."""
        terms = self.family.real_terms(strengths.reshape(self.shape))
        return [(replace(self, family=family), own.ravel()) for family, own in terms]

    def through(self, kernel: Kernel, points: Array, nu: Orders, use: Callable[[Array], Array]) -> Array:
        """`use` of the fields, which gives (m, points, ...), a block of points at a time."""
        by_axis = np.ascontiguousarray(self.positions.T)  # numpy is slow along a short last axis

        def of_block(block: slice) -> Array:
            offsets = np.subtract(points.T[:, block, None], by_axis[:, None], order="C").reshape(len(by_axis), -1)
            fields = self.family.fields(kernel.formulas, offsets.T, nu, self.distance)
            fields = fields.reshape(*self.family.operator.shape, -1, len(self.positions))
            return use(fields.swapaxes(1, 2).reshape(len(fields), fields.shape[2], -1))

        blocks = threads.blocks(len(points), _PAIRS_IN_A_BLOCK // len(self.positions))
        found = threads.each(of_block, blocks, "sources")
        return np.concatenate(found, axis=1) if found[1:] else found[0]


@dataclass(frozen=True, eq=False)
class Clearance:
    """Where a sum is the field: within each n·x ≤ height, and nearer to a rim sample than to an inner source."""

    normals: Array
    heights: Array
    #: (n, d) each: sources in holes and bays, and samples round them.
    inner_sources: Array
    rim_samples: Array

    def covers(self, points: Array) -> Array:
        blocks = threads.blocks(len(points), 4096)
        excess = [np.max(points[block] @ self.normals.T - self.heights, axis=1, initial=-1) for block in blocks]
        inside = np.concatenate([np.zeros(0), *excess]) <= 0
        if len(self.inner_sources) and len(points):
            inside &= self._tree.query(points)[1] >= len(self.inner_sources)
        return np.asarray(inside)

    @functools.cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.vstack([self.inner_sources, self.rim_samples]))


class SourceSum(Evaluator):
    residual_points = 16
    fills_its_box = False

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        bounds: Array,
        clearance: Clearance,
        terms: Sequence[tuple[Layer, Array]],
        spline: Spline | None = None,
    ) -> None:
        """`terms` are the layers with their flattened strengths."""
        self.clearance, self.spline = clearance, spline
        self.terms = [term for layer, strengths in terms for term in layer.real_terms(strengths)]
        gradient = _for_kernel(kernel, _gradient(kernel.dimension))
        self._has_potential = not spline and all(layer.family.operator.equals(gradient) for layer, _ in terms)
        part = (
            replace(kernel.parts.constrained, from_potential=gradient)
            if self._has_potential
            else kernel.parts.constrained
        )
        super().__init__(kernel, part, grid, bounds)

    def covers(self, points: Array) -> Array:
        inside = super().covers(points)
        inside[inside] = self.clearance.covers(points[inside])
        return inside

    def evaluate(self, offsets: Array, quantities: Sequence[Quantity]) -> Array:
        points, zero = offsets + self.grid.origin, (0,) * self.kernel.dimension
        sums = [self._sum(self.terms if nu else self._scalar_terms(), points, nu or zero) for nu in quantities]
        return np.asarray(np.hstack(sums) + (self.spline.evaluate(offsets, quantities) if self.spline else 0))

    def _sum(self, terms: Sequence[tuple[Layer, Array]], points: Array, nu: Orders) -> Array:
        return np.sum([layer.total(self.kernel, points, nu, strengths) for layer, strengths in terms], axis=0).T  # type: ignore[no-any-return]

    def of_potential(self) -> Evaluator:
        other = super().of_potential()
        assert isinstance(other, SourceSum)
        other.terms = self._scalar_terms()
        return other

    def _scalar_terms(self) -> list[tuple[Layer, Array]]:
        """Those of the potential whose gradient the field is."""
        if not self._has_potential:
            raise KernelgenError(
                f"this field of {self.kernel.name} is no gradient of one function, so it has no potential",
                "use its values",
            )
        scalar = _for_kernel(self.kernel, identity_operator(self.kernel.dimension))
        return [
            (replace(layer, family=layer.family.with_operator(scalar)), strengths) for layer, strengths in self.terms
        ]

    def on_grid(self, counts: Shape, refine: int, quantity: Quantity) -> Array:
        return self.on_axes(
            [step / refine * np.arange(n) for step, n in zip(self.grid.spacing, counts, strict=True)], quantity
        )

    def require_derivative(self, order: int) -> None:
        if self.spline:
            self.spline.require_derivative(order)
        most = max(map(len, self.kernel.formulas)) - 1 - max(family.operator.degree for family in self.kernel.sources)
        if order > most:
            raise KernelgenError(f"a derivative of order {order} is over the limit of {most} for sources", "lower it")


def _for_kernel(kernel: Kernel, operator: Operator) -> Operator:
    return for_both_parts(operator) if isinstance(kernel, PhasorKernel) else operator


def _gradient(dimension: int) -> Operator:
    entries = {(axis, 0): multiindex.operand(multiindex.unit(dimension, axis)) for axis in range(dimension)}
    return Operator(dimension, (dimension, 1), entries)
