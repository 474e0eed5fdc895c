"""The constant and affine fields that obey the constraints, and the one nearest to some readings."""

import math

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import up_to
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import centred_frame, on_polynomials
from kernelgen.runtime.kernels.kernel import null_space
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.linear.modes import Domain
from kernelgen.runtime.regression.linear.readings import Readings


class Trends:
    """They are matrices as in `Trend`, and have no slope along a period."""

    def __init__(self, constraints: Operator | None, components: int, box: Grid, domain: Domain, degree: int) -> None:
        self.box = box
        half, self._size = centred_frame(box)
        self._centre, powers = box.origin + half, up_to(len(half), 1)
        allowed = np.array([True, *(degree > 0 and not periodic for periodic in domain.periodic)])
        basis = np.eye(components * len(powers))[:, np.tile(allowed, components)]
        if constraints is not None:
            basis = basis @ null_space(on_polynomials(constraints, powers, self._size) @ basis)
        #: (fields, m, 1 + d).
        self.basis: Array = basis.T.reshape(-1, components, len(powers))
        self.penalty: Array = np.zeros(len(self.basis))

    def __call__(self, points: Array) -> Array:
        """(fields, m, n)."""
        return np.asarray(self.basis @ self.factors(points))

    def factors(self, points: Array) -> Array:
        return np.vstack([np.ones(len(points)), (points - self._centre).T / self._size])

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
