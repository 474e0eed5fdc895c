"""Sheets of sources beside a survey. Each is one level of the prior."""

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.sources.layers import Layer
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.noise.uneven import PRIOR_READINGS, weighted_sums
from kernelgen.runtime.regression.placement.sheets import SheetLattices
from kernelgen.runtime.regression.priors.sheet_design import SheetDesign
from kernelgen.runtime.regression.priors.sources import SourceLayers
from kernelgen.runtime.regression.priors.terms import Design, weighted_products
from kernelgen.runtime.regression.readings.patches import Patches

# The penalty slope for the top sheet, in units of `Tuning.log_variance_penalty`. That sheet holds most of the sources,
# and can mimic noise. The slope halves with each deeper sheet.
_TOP_PENALTY = 1 / 4
# A lattice lacks the short waves that sources between its nodes would give. The next finer sheet makes up for them,
# with this share of the variance.
_BEYOND_THE_LATTICE = 0.01
# A sheet's field is taken at a group's centre if the sheet's depth is at least this many times the group's radius.
_SMOOTH_WITHIN = 6.0
_PAIRS_AT_ONCE = 1 << 19
# The shortest wavelength that a sheet represents, in its own steps.
_SHORTEST_WAVE = 4
# The standard deviation of the Gaussian weights of a local variance, in a sheet's steps. It must reach from one line of
# the survey to the next.
_LOCAL_WIDTH = 2.0


class Sheets(SourceLayers):
    has_fast_design = True
    accuracy = 1e-3

    def __init__(self, kernel: Kernel, lattices: SheetLattices, points: Array, sizes: Array) -> None:
        self.lattices = lattices = lattices.resolving(max(family.wave_number for family in kernel.sources))
        #: The level of each layer. A level has one layer for each family of sources.
        self._levels = np.repeat(np.arange(lattices.count), len(kernel.sources))
        layers = [
            Layer(family, lattices.positions(level), lattices.depth(level))
            for level in range(lattices.count)
            for family in kernel.sources
        ]
        #: (variances, layers): what each variance gives to its own layer, and to the next finer one.
        self._variance_map = np.eye(len(layers)) + _BEYOND_THE_LATTICE * np.eye(len(layers), k=-len(kernel.sources))
        #: For each level, a factor on each source's standard deviation.
        self._factors: list[Array] = []
        super().__init__(kernel, layers, points, sizes)
        self.beliefs.penalty_slopes[:] = _TOP_PENALTY / 2.0**self._levels

    def design(self, points: Array) -> Design:
        occupied = [pair for pair in zip(self.layers, self._levels.tolist(), strict=True) if len(pair[0].positions)]
        return SheetDesign(self.kernel, self.lattices, occupied, self.scales, points, self._factor)

    def with_local_variances(self, points: Array, squares: Array, freedoms: Array) -> tuple["Sheets", Array]:
        """Each sheet's local variance is a mean over a few of its own steps, so deep sheets stay nearly uniform."""
        local, mean = copy.copy(self), squares.sum() / freedoms.sum()
        local._factors = []
        for level in range(self.lattices.count):
            shape = self.lattices.counts(level)
            nodes = np.ravel_multi_index(tuple(self.lattices.indices(level, points).round().astype(int)), shape)
            totals = np.array(
                [np.bincount(nodes, one, math.prod(shape)).reshape(shape) for one in (squares / mean, freedoms)]
            )
            sums = weighted_sums(totals, _LOCAL_WIDTH * self.lattices.refinement(level)) + PRIOR_READINGS
            local._factors.append(np.sqrt(sums[0] / sums[1]))
        local._index_amplitudes()
        return local, local._factor(0, points) ** 2

    def covariances(self, patches: Patches, variances: Array) -> Array:
        """Only the sources near each patch are summed. A sheet that is finer than the groups averages out in them."""
        batch, count, dimension = patches.points.shape
        readings = patches.values[0].size
        total, variances = np.zeros((batch, len(variances), readings, readings)), variances @ self._variance_map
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
                at_nodes = at_nodes.reshape(len(at_nodes), -1, count, nodes.shape[2], at_nodes.shape[-1])
                fields.append(at_nodes.mean(axis=3) if nodes.shape[2] > 1 else at_nodes[..., 0, :])
            read = patches.read(np.concatenate(fields, axis=1).transpose(1, 3, 0, 2))
            if self._factors:
                factors = self._factor(level, (corners[:, None] + window).reshape(-1, dimension)).reshape(batch, -1)
                read = read * np.tile(factors, layer.shape[0])[..., None, None]
            product = weighted_products(read, np.repeat(self.column_scales[index], len(window))[None] ** 2)[:, 0]
            for chosen in np.flatnonzero(variances[:, index]):
                total[:, chosen] += variances[chosen, index] * product
        return total

    def above(self, variances: Array, floor: float) -> "Sheets":
        """Sheets whose variance is below the floor lose their sources, except for the deepest."""
        is_negligible = (variances @ self._variance_map <= floor) & (self._levels < self.lattices.count - 1)
        smaller = copy.copy(self)
        smaller.layers = [
            replace(layer, positions=layer.positions[:0]) if negligible else layer
            for layer, negligible in zip(self.layers, is_negligible, strict=True)
        ]
        smaller._index_amplitudes()
        return smaller

    def wavelength(self, variances: Array, floor: float) -> float:
        level = np.min(self._levels[variances > floor], initial=self.lattices.count - 1)
        return float(_SHORTEST_WAVE * self.lattices.step * 2.0**level)

    def _index_amplitudes(self) -> None:
        super()._index_amplitudes()
        self.profiles = self._variance_map @ self.profiles
        pairs = zip(self.layers, self._levels.tolist(), strict=True)
        self.scales *= np.concatenate(
            [np.tile(self._factor(level, one.positions), one.shape[0]) for one, level in pairs]
        )

    def _factor(self, level: int, points: Array) -> Array:
        """(n,): the local factor on the standard deviation of a sheet's sources below or above these points."""
        if not self._factors:
            return np.ones(len(points))
        indices = self.lattices.indices(level, points)
        return np.asarray(ndimage.map_coordinates(self._factors[level], indices, order=1, mode="nearest"))


def step_for(smoothing: float) -> float:
    """The top sheet's step for this smoothing wavelength."""
    return smoothing / _SHORTEST_WAVE
