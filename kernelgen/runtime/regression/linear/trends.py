"""The constant and affine fields that obey the constraints, and the one nearest to some readings."""

import math
from dataclasses import replace

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import centred_frame, obeying_trends
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.linear.modes import Domain
from kernelgen.runtime.regression.linear.readings import Readings


class Trends:
    """They are matrices as in `Trend`, and have no slope along a period."""

    def __init__(self, constraints: Operator | None, components: int, box: Grid, domain: Domain, degree: int) -> None:
        self.box = box
        half, self._size = centred_frame(box)
        self._centre = box.origin + half
        basis = obeying_trends(constraints, components, self._size, [degree > 0 and not own for own in domain.periodic])
        #: (fields, m, 1 + d).
        self.basis: Array = basis.T.reshape(-1, components, 1 + len(half))
        self.penalty: Array = np.zeros(len(self.basis))

    def __call__(self, points: Array) -> Array:
        """(fields, m, n)."""
        return np.asarray(self.basis @ self.factors(points))

    def factors(self, points: Array) -> Array:
        return np.vstack([np.ones(len(points)), (points - self._centre).T / self._size])

    def subtracted(self, readings: Readings, matrices: Array) -> Readings:
        """The readings less those of a trend, or of one in each lane."""
        fields = matrices.reshape(-1, *matrices.shape[-2:]) @ self.factors(readings.places.points)
        return replace(readings, values=readings.values - readings.of(fields))

    def nearest(self, readings: Readings) -> Array:
        """(lanes, m, 1 + d)."""
        factors, flat = (
            self.factors(readings.places.points),
            self.basis.reshape(len(self.basis), math.prod(self.basis.shape[1:])),
        )
        matrices = []
        for values, weights in zip(
            readings.values, np.broadcast_to(readings.weights, readings.values.shape), strict=True
        ):
            rows = [factors] * len(values)
            if readings.directions is not None:
                rows = [(readings.directions[:, None] * factors).reshape(-1, factors.shape[1])]
            gram = flat @ linalg.block_diag(*((own * w) @ own.T for own, w in zip(rows, weights, strict=True))) @ flat.T
            right = flat @ np.concatenate([own @ (w * y) for own, w, y in zip(rows, weights, values, strict=True)])
            matrices.append(balanced_inverse(gram) @ right @ flat)
        return np.reshape(matrices, (len(matrices), *self.basis.shape[1:]))


def balanced_inverse(gram: Array) -> Array:
    """The pseudo-inverse of a Gram matrix whose fields differ widely in size."""
    sizes = np.sqrt(np.diag(gram))
    scale = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
    return np.asarray(np.linalg.pinv(gram / scale, 1e-12, hermitian=True) / scale)
