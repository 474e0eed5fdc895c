"""The fields of layers of sources, of currents and of the trends, in groups that each have one variance."""

from collections.abc import Sequence

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.source_sum import Clearance, Layer, SourceSum
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.model.trends import Trends


class Basis:
    """The unknowns are the layers' strengths, the currents and the trends' amplitudes.

    They are scaled so that each group, with a variance of 1, gives a field of about the components' sizes.
    """

    def __init__(
        self,
        kernel: Kernel,
        layers: Sequence[Layer],
        conductors: Sequence[tuple[Layer, Array]],
        trends: Trends,
        points: Array,
        sizes: Array,
    ) -> None:
        self.kernel, self.layers, self.conductors, self.trends = kernel, layers, conductors, trends
        self._ends = np.cumsum([0, *(np.prod(layer.shape) for layer in layers)])
        self.source_count = int(self._ends[-1])
        # A layer's columns differ in their units, and so in their scales.
        counts = [layer.shape[1] for layer in layers for _ in range(layer.shape[0])] + [1] * len(conductors)
        columns = np.concatenate([np.repeat(np.arange(len(counts)), counts), len(counts) + trends.groups])
        others = len(layers) + np.arange(len(conductors) + 2)
        self.groups: Array = np.concatenate(
            [np.repeat(np.arange(len(layers)), np.diff(self._ends)), others[:-2], others[-2:][trends.groups]]
        ).astype(int)
        self.scales: Array = np.ones(len(columns))
        squares = np.mean((self(points[:: len(points) // 100 + 1]) / sizes[:, None, None]) ** 2, axis=(0, 1))
        self._kinds = columns
        self._kind_scales = (np.bincount(columns, squares) + 1e-300) ** -0.5
        self.scales = self._kind_scales[columns]

    def scales_like(self, reference: "Basis") -> Array:
        """For a part of the sources of `reference`, so that a variance means the same in both."""
        return np.asarray(reference._kind_scales[self._kinds])

    def __call__(self, points: Array) -> Array:
        """(m, points, unknowns)."""
        zero = (0,) * self.kernel.dimension
        fields = np.concatenate(
            [*(one.fields(self.kernel, points, zero) for one in self.layers), self.others(points, zero)], axis=2
        )
        fields *= self.scales
        return fields

    def design(self, readings: Readings, members: Array) -> Array:
        """(rows · members, unknowns): what each unknown gives for those samples' readings."""
        fields = self(readings.places.points[members])
        if readings.directions is not None:
            fields = np.einsum("mnk,mn->nk", fields, readings.directions[:, members])
        return fields.reshape(-1, fields.shape[-1])

    def others(self, points: Array, nu: Orders) -> Array:
        """(m, points, unknowns): of the currents and the trends, not scaled."""
        currents = [layer.total(self.kernel, points, nu, elements)[..., None] for layer, elements in self.conductors]
        return np.concatenate([*currents, np.moveaxis(self.trends(points, nu), 0, -1)], axis=2)

    def split(self, unknowns: Array) -> list[Array]:
        """(unknowns, ...) -> each layer's own strengths, and then the others."""
        return np.split((unknowns.T * self.scales).T, self._ends[1:])

    def times(self, points: Array, unknowns: Array, nu: Orders | None = None) -> Array:
        """(m, points, ...): the fields of these unknowns, or their derivative."""
        *strengths, rest = self.split(unknowns)
        nu = nu or (0,) * self.kernel.dimension
        sums = (
            layer.total(self.kernel, points, nu, layer_strengths)
            for layer, layer_strengths in zip(self.layers, strengths, strict=True)
        )
        return np.asarray(sum(sums, self.others(points, nu) @ rest))

    def solution(
        self, region: Region, clearance: Clearance, unknowns: Array, mean: Array, spline: Spline | None = None
    ) -> Solution:
        """With a uniform field and any spline added."""
        *strengths, rest = self.split(unknowns)
        currents, amplitudes = np.split(rest, [len(self.conductors)])
        terms = [*zip(self.layers, strengths, strict=True)]
        terms += [
            (layer, current * elements) for (layer, elements), current in zip(self.conductors, currents, strict=True)
        ]
        evaluator = SourceSum(self.kernel, region.box, region.bounds, clearance, terms, spline)
        return Solution(evaluator, self.trends.trend(amplitudes, mean))
