"""Sheets of sources beside a survey. Each is one level of the prior."""

import copy
from dataclasses import replace

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.source_sum import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.placement.sheets import SheetLattices
from kernelgen.runtime.regression.priors.sheet_design import SheetDesign
from kernelgen.runtime.regression.priors.sources import SourceLayers
from kernelgen.runtime.regression.priors.terms import Design, weighted_products
from kernelgen.runtime.regression.readings.patches import Patches

# In tolls, on the top sheet, which holds most of the sources and can pass for noise.
_TOP_TOLL = 1 / 2
# A lattice lacks the short waves that sources between its nodes would give. The next finer sheet makes up for them,
# with this share of the variance.
_BEYOND_THE_LATTICE = 0.01
# The shortest wave that a sheet holds, in its steps.
_SHORTEST_WAVE = 4


class Sheets(SourceLayers):
    has_fast_design = True
    accuracy = 1e-3

    def __init__(self, kernel: Kernel, lattices: SheetLattices, points: Array, sizes: Array) -> None:
        self.lattices = lattices
        #: Of each layer. A level has one for each family of sources.
        self._levels = np.repeat(np.arange(lattices.count), len(kernel.sources))
        layers = [
            Layer(family, lattices.positions(level, lattices.low, lattices.high), lattices.depth(level))
            for level in range(lattices.count)
            for family in kernel.sources
        ]
        #: (variances, layers).
        self._chain = np.eye(len(layers)) + _BEYOND_THE_LATTICE * np.eye(len(layers), k=-len(kernel.sources))
        super().__init__(kernel, layers, points, sizes)
        self.beliefs.tolls[:] = _TOP_TOLL / 2.0**self._levels

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        nu = nu or (0,) * self.kernel.dimension
        held = [layer for layer in self.layers if len(layer.positions)]
        fields = np.concatenate([layer.fields(self.kernel, points, nu) for layer in held], axis=2)
        fields *= self.scales
        return np.moveaxis(fields, -1, 0)

    @property
    def top_depth(self) -> float:
        return next(layer.distance for layer in self.layers if len(layer.positions))

    def design(self, points: Array) -> Design:
        held = [pair for pair in zip(self.layers, self._levels.tolist(), strict=True) if len(pair[0].positions)]
        return SheetDesign(self.kernel, self.lattices, held, self.scales, points)

    def covariances(self, patches: Patches, variances: Array) -> Array:
        """From the sources near each patch. A sheet that is finer than the patch's groups averages out in them."""
        batch, count, nodes, dimension = patches.quadrature.shape
        readings = patches.values[0].size
        total, variances = np.zeros((batch, len(variances), readings, readings)), variances @ self._chain
        for number, points in enumerate(patches.quadrature):
            radius = np.sqrt(np.mean(np.var(points[..., :-1], axis=1).sum(axis=-1)))
            flat = points.reshape(-1, dimension).clip(self.lattices.low, self.lattices.high)
            directions = None if patches.directions is None else patches.directions[number, None]
            for index, (layer, level) in enumerate(zip(self.layers, self._levels.tolist(), strict=True)):
                if not variances[:, index].any() or layer.distance < radius / 2 or not len(layer.positions):
                    continue
                near = replace(layer, positions=self.lattices.positions(level, flat.min(axis=0), flat.max(axis=0)))
                fields = near.fields(self.kernel, flat, (0,) * dimension)
                fields = np.moveaxis(fields.reshape(len(fields), count, nodes, -1).mean(axis=2), -1, 0)
                scales = np.repeat(self.column_scales[index], near.shape[1])
                product = weighted_products(
                    replace(patches, directions=directions).read(fields[None]), scales[None] ** 2
                )
                for chosen in np.flatnonzero(variances[:, index]):
                    total[number, chosen] += variances[chosen, index] * product[0, 0]
        return total

    def above(self, variances: Array, floor: float) -> "Sheets":
        """The deepest sheet always stays."""
        is_idle = (variances @ self._chain <= floor) & (self._levels < self.lattices.count - 1)
        smaller = copy.copy(self)
        smaller.layers = [
            replace(layer, positions=layer.positions[:0]) if idle else layer
            for layer, idle in zip(self.layers, is_idle, strict=True)
        ]
        smaller._number()
        return smaller

    def wavelength(self, variances: Array, floor: float) -> float:
        level = np.min(self._levels[variances > floor], initial=self.lattices.count - 1)
        return float(_SHORTEST_WAVE * self.lattices.step * 2.0**level)

    def _number(self) -> None:
        super()._number()
        self.profiles = self._chain @ self.profiles


def step_for(smoothing: float) -> float:
    """Of the top sheet."""
    return smoothing / _SHORTEST_WAVE
