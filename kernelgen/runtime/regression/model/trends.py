"""The constant and affine fields that obey the constraints."""

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.fields.trend import Trend, centred_frame, obeying_trends
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.region import Region


class Trends:
    """The uniform fields, then all the affine ones. They have no slope along a period.

    Each of the two groups is orthonormal over the box, with the components in units of their sizes.
    """

    def __init__(self, constraints: Operator, region: Region, sizes: Array) -> None:
        self.box: Grid = region.box
        half, self._size = centred_frame(self.box)
        self._centre = self.box.origin + half
        scales = np.outer(1 / sizes, [1, *(half / self._size / 3**0.5)]).ravel()
        bases = []
        for sloped in (False, True):
            slopes = [sloped and not periodic for periodic in region.domain.periodic]
            basis = obeying_trends(constraints, len(sizes), self._size, slopes)
            bases.append(np.linalg.solve(np.linalg.qr(scales[:, None] * basis)[1].T, basis.T))
        #: (fields, m, 1 + d), as in `Trend`.
        self.basis: Array = np.vstack(bases).reshape(-1, len(sizes), 1 + len(half))
        self.groups: Array = np.repeat([0, 1], [len(basis) for basis in bases])

    def __call__(self, points: Array, nu: Orders | None = None) -> Array:
        """(fields, m, n)."""
        factors = np.vstack([np.ones(len(points)), (points - self._centre).T / self._size])
        if nu is not None and any(nu):
            factors = np.outer([0, *nu], np.full(len(points), (sum(nu) == 1) / self._size))
        return np.asarray(self.basis @ factors)

    def solution(self, spline: Spline, amplitudes: Array, mean: Array) -> Solution:
        return Solution(spline, self.trend(amplitudes, mean))

    def trend(self, amplitudes: Array, mean: Array) -> Trend:
        matrix = np.tensordot(amplitudes, self.basis, 1)
        matrix[:, 0] += mean
        return Trend(self.box, matrix)


def uniform_field(part: Part, readings: Readings) -> Array:
    """(m,): one that obeys the constraints, near the readings. It is taken out first, so offsets cost no digits."""
    used = readings.weights > 0
    if readings.directions is None:
        middle = np.array(
            [
                np.median(row[is_used]) if is_used.any() else 0
                for row, is_used in zip(readings.values, used, strict=True)
            ]
        )
    else:
        middle = np.linalg.lstsq(readings.directions.T[used[0]], readings.values[used])[0]
    return np.asarray(part.free_constants() @ middle)
