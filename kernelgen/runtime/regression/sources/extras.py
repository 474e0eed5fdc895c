"""Sources beside a potential: their strongest combinations, as further unknowns of the spline's fit."""

import hashlib
import math

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array, mesh
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.region import Region
from kernelgen.runtime.regression.linear.trends import Trends
from kernelgen.runtime.regression.sources.ridge import Basis
from kernelgen.runtime.regression.sources.shell import Hull

_UNKNOWNS = 600
# The strongest combination may be this many times the field's size. The others are held as their singular values fall.
_FREEDOM = 30.0


class SourceFields:
    """Called with points, it gives (fields, m, n), as `System` takes them. The trends are among them."""

    def __init__(self, kernel: Kernel, region: Region, trends: Trends, sizes: Array, precision: float) -> None:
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
            kernel, hull.shell(kernel, 0.5 * hull.width, _UNKNOWNS, 2 * _UNKNOWNS), trends, points, sizes
        )
        fields = self._basis(points) / sizes[:, None, None] / math.sqrt(len(points))
        _, singular, right = linalg.svd(fields.reshape(-1, fields.shape[2]), full_matrices=False)
        kept = _FREEDOM * singular > 0.01 * max(precision, 1e-6)
        self._mixing = right[kept].T / singular[kept]
        #: The inverse variance of each field's amplitude.
        self.penalty: Array = (_FREEDOM * singular[kept]) ** -2.0
        self._tables: dict[bytes, Array] = {}

    def __call__(self, points: Array) -> Array:
        key = hashlib.sha256(points.tobytes()).digest()
        if key not in self._tables:
            require_memory(
                32 * len(points) * len(self._kernel.components) * len(self.penalty),
                "the sources' fields",
                "thin the samples",
            )
            self._tables[key] = np.ascontiguousarray(np.moveaxis(self._basis.times(points, self._mixing), -1, 0))
        return self._tables[key]

    def solution(self, spline: Spline, amplitudes: Array, trend: Array | float) -> Solution:
        return self._basis.solution(self._region, self._mixing @ amplitudes, trend, spline)
