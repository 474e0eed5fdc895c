"""Sheets of sources beside a survey. Each is one level of the prior."""

import copy
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.source_sum import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.placement.sheets import SheetLattices
from kernelgen.runtime.regression.priors.sheet_design import SheetDesign
from kernelgen.runtime.regression.priors.sources import SourceLayers
from kernelgen.runtime.regression.priors.terms import Design, weighted_products
from kernelgen.runtime.regression.readings.patches import Patches

# In tolls, on the top sheet, which holds most of the sources and can pass for noise.
_TOP_TOLL = 1 / 4
# A lattice lacks the short waves that sources between its nodes would give. The next finer sheet makes up for them,
# with this share of the variance.
_BEYOND_THE_LATTICE = 0.01
# A sheet's field is taken at a group's centre if the sheet is so many times deeper than the group's radius.
_SMOOTH_WITHIN = 6.0
_PAIRS_AT_ONCE = 1 << 19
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
            Layer(family, lattices.positions(level), lattices.depth(level))
            for level in range(lattices.count)
            for family in kernel.sources
        ]
        #: (variances, layers).
        self._chain = np.eye(len(layers)) + _BEYOND_THE_LATTICE * np.eye(len(layers), k=-len(kernel.sources))
        super().__init__(kernel, layers, points, sizes)
        self.beliefs.tolls[:] = _TOP_TOLL / 2.0**self._levels

    def design(self, points: Array) -> Design:
        held = [pair for pair in zip(self.layers, self._levels.tolist(), strict=True) if len(pair[0].positions)]
        return SheetDesign(self.kernel, self.lattices, held, self.scales, points)

    def covariances(self, patches: Patches, variances: Array) -> Array:
        """From the sources near each patch. A sheet that is finer than the patch's groups averages out in them."""
        batch, count, dimension = patches.points.shape
        readings = patches.values[0].size
        total, variances = np.zeros((batch, len(variances), readings, readings)), variances @ self._chain
        radius = np.sqrt(np.mean(np.var(patches.quadrature[..., :-1], axis=2).sum(axis=-1)))
        for index, (layer, level) in enumerate(zip(self.layers, self._levels.tolist(), strict=True)):
            if variances[:, index].max() < self.accuracy**2 or layer.distance < radius / 2 or not len(layer.positions):
                continue
            fields = []
            nodes = patches.quadrature if layer.distance < _SMOOTH_WITHIN * radius else patches.points[:, :, None]
            points = nodes.reshape(batch, -1, dimension).clip(self.lattices.low, self.lattices.high)
            corners, window = self.lattices.windows(level, points.min(axis=1), points.max(axis=1))
            for some in threads.blocks(batch, _PAIRS_AT_ONCE // (points.shape[1] * len(window))):
                relative = (points[some] - corners[some, None]).reshape(-1, dimension)
                at_nodes = replace(layer, positions=window).fields(self.kernel, relative, (0,) * dimension)
                fields.append(
                    at_nodes.reshape(len(at_nodes), -1, count, nodes.shape[2], at_nodes.shape[-1]).mean(axis=3)
                )
            read = patches.read(np.concatenate(fields, axis=1).transpose(1, 3, 0, 2))
            product = weighted_products(read, np.repeat(self.column_scales[index], len(window))[None] ** 2)[:, 0]
            for chosen in np.flatnonzero(variances[:, index]):
                total[:, chosen] += variances[chosen, index] * product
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
