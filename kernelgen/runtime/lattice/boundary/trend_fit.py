"""The constant or affine field that obeys the constraints and lies nearest to gridded samples."""

import numpy as np

from kernelgen.common.tensors import Array, along
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import centred_frame, obeying_trends
from kernelgen.runtime.kernels.kernel import Part


class TrendFit:
    """Least squares on the valid nodes, among the fields of `degree` 0 or 1 that obey the constraints.

    A trend is given by its (m, 1 + d) matrix: u = matrix @ (1, ξ), with the scaled coordinates ξ of `Trend`.
    """

    def __init__(self, part: Part, grid: Grid, valid: Array, degree: int) -> None:
        half, size = centred_frame(grid)
        dimension = len(half)
        self._valid, self._complete = valid, bool(valid.all())
        self._coordinates = [np.linspace(-reach, reach, n) / size for reach, n in zip(half, grid.shape, strict=True)]
        identity = np.eye(part.constraints.shape[1])
        basis = obeying_trends(part.constraints, len(identity), size, [degree > 0] * dimension)
        # Slopes are taken about the valid nodes' centroid, so that a slope which the data do not determine is zero.
        if self._complete:
            products = valid.size * np.diag([1, *(np.mean(x**2) for x in self._coordinates)])
        else:
            weights = valid[None].astype(float)
            products = np.concatenate([self._moments(weights * factor) for factor in self._factors()])
        recentre = np.eye(1 + dimension)
        recentre[0] = products[0] / products[0, 0]
        if basis.size:
            basis = np.kron(identity, np.linalg.inv(recentre)) @ np.linalg.qr(np.kron(identity, recentre) @ basis)[0]
        gram = basis.T @ np.kron(identity, products) @ basis
        self._solve = basis @ np.linalg.pinv(gram, rcond=1e-13, hermitian=True) @ basis.T

    def remove(self, values: Array) -> Array:
        """Subtract the best trend in place, zero the missing nodes, and return the trend's matrix."""
        self._mask(values)
        return self.subtract(values, self.best(values))

    def best(self, values: Array) -> Array:
        """The best trend's matrix, for values that are zero at the missing nodes."""
        return np.asarray(self._solve @ self._moments(values).ravel()).reshape(len(values), -1)

    def subtract(self, values: Array, matrix: Array) -> Array:
        """Subtract the given trend in place, zero the missing nodes, and return `matrix`."""
        for component, weights in zip(values, matrix, strict=True):
            *others, last = (weight * factor for weight, factor in zip(weights, self._factors(), strict=True))
            component -= sum(others)
            component -= last
        self._mask(values)
        return matrix

    def on_nodes(self, matrix: Array) -> Array:
        """The trend at every node, with shape (m, *nodes)."""
        pairs = zip(matrix.T, self._factors(), strict=True)
        return np.asarray(sum(along(weights, 0, self._valid.ndim + 1) * factor for weights, factor in pairs))

    def _mask(self, values: Array) -> None:
        if not self._complete:
            values *= self._valid

    def _factors(self) -> list[Array]:
        """The functions 1, ξ₁, …, ξ_d at the nodes, shaped to broadcast."""
        return [np.ones(1), *(along(x, axis, self._valid.ndim) for axis, x in enumerate(self._coordinates))]

    def _moments(self, values: Array) -> Array:
        """Σ values · (1, ξ) over the nodes, with shape (m, 1 + d)."""
        marginals = []
        while values.ndim > 1:
            marginals.append(values.reshape(*values.shape[:2], -1).sum(axis=2))
            values = values.sum(axis=1)
        return np.stack([marginals[0].sum(axis=1), *map(np.matmul, marginals, self._coordinates)], axis=1)
