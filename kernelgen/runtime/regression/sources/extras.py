"""Sources beside a potential: their strongest combinations, as further unknowns of the spline's fit."""

import math

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, mesh
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.model.trends import Trends
from kernelgen.runtime.regression.sources.basis import Basis
from kernelgen.runtime.regression.sources.shell import Hull
from kernelgen.runtime.regression.tuning import ROUND_OFF

_UNKNOWNS = 600


class SourceFields:
    """`FixedFields`: sources with independent strengths, and the trends."""

    def __init__(self, kernel: Kernel, region: Region, trends: Trends, sizes: Array) -> None:
        self._kernel, self._region = kernel, region
        # The spline fills the box, so the sources lie outside all of it.
        survey = mesh(
            [
                np.linspace(low, high, 40 if kernel.dimension < 3 else 11)
                for low, high in zip(region.domain.low, region.domain.high, strict=True)
            ]
        )
        points = survey.reshape(-1, kernel.dimension)
        hull = Hull(points)
        self._basis = Basis(
            kernel, hull.shell(kernel, 0.5 * hull.width, _UNKNOWNS, 2 * _UNKNOWNS), (), trends, points, sizes
        )
        self._clearance = hull.clearance(0.5 * hull.width)
        count = self._basis.source_count
        fields = self._basis(points)[..., :count] / sizes[:, None, None] / math.sqrt(len(points))
        _, singular, right = linalg.svd(fields.reshape(-1, count), full_matrices=False)
        kept = singular**2 > 1e-4 * ROUND_OFF * singular[0] ** 2
        self._mixing = linalg.block_diag(right[kept].T, np.diag(1 / self._basis.scales[count:]))
        self.groups: Array = np.concatenate([np.full(kept.sum(), 2), trends.groups])

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        size = len(points) * len(self._kernel.components) * len(self.groups)
        require_memory(32 * size, "the sources' fields", "thin the samples")
        return np.ascontiguousarray(np.moveaxis(self._basis.times(points, self._mixing, nu), -1, 0))

    def solution(self, spline: Spline, amplitudes: Array, mean: Array) -> Solution:
        return self._basis.solution(self._region, self._clearance, self._mixing @ amplitudes, mean, spline)
