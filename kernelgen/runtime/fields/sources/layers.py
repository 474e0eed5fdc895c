"""Layers of sources, and the region that is far enough from them for their sum to be valid."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.sources import Sources
from kernelgen.runtime.numerics import threads

_PAIRS_IN_A_BLOCK = 1 << 15


@dataclass(frozen=True, eq=False)
class Layer:
    """Sources of one family, all at about the same `distance` from the samples.

    Each source has one strength for each column of the family's operator, so the strengths are (columns, sources).
    """

    family: Sources
    positions: Array
    distance: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.family.operator.shape[1], len(self.positions)

    def fields(self, kernel: Kernel, points: Array, nu: Orders) -> Array:
        """The derivative `nu` of the field of each unit strength, (m, points, columns · sources)."""
        return self._in_blocks(kernel, points, nu, lambda fields: fields)

    def total(self, kernel: Kernel, points: Array, nu: Orders, strengths: Array) -> Array:
        """The derivative `nu` of the layer's field, (m, points, ...), for strengths (columns · sources, ...)."""
        if strengths.ndim == 1:
            total = self.family.quick_sum(points, self.positions, strengths.reshape(self.shape), nu, self.distance)
            if total is not None:
                return total
        return self._in_blocks(kernel, points, nu, lambda fields: fields @ strengths)

    def real_terms(self, strengths: Array) -> list[tuple["Layer", Array]]:
        """As `Sources.real_terms`, for flattened strengths."""
        terms = self.family.real_terms(strengths.reshape(self.shape))
        return [(replace(self, family=family), own.ravel()) for family, own in terms]

    def _in_blocks(self, kernel: Kernel, points: Array, nu: Orders, use: Callable[[Array], Array]) -> Array:
        """Applies `use` to the `fields` of one block of points at a time, and joins its (m, points, ...) results."""
        by_axis = np.ascontiguousarray(self.positions.T)  # numpy is slow along a short last axis

        def of_block(block: slice) -> Array:
            offsets = np.subtract(points.T[:, block, None], by_axis[:, None], order="C").reshape(len(by_axis), -1)
            fields = self.family.fields(kernel.formulas, offsets.T, nu, self.distance)
            fields = fields.reshape(*self.family.operator.shape, -1, len(self.positions))
            return use(fields.swapaxes(1, 2).reshape(len(fields), fields.shape[2], -1))

        blocks = threads.blocks(len(points), _PAIRS_IN_A_BLOCK // len(self.positions))
        found = threads.each(of_block, blocks, "sources")
        return np.concatenate(found, axis=1) if len(found) > 1 else found[0]


@dataclass(frozen=True, eq=False)
class Clearance:
    """The region in which a sum over sources is valid.

    A point x is in it if normals @ x ≤ heights, and if a rim sample is nearer to x than every inner source.
    """

    normals: Array
    heights: Array
    #: (n, d) each: the sources inside holes and concave parts of the sampled region, and the samples round those.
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
