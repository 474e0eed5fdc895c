"""The constant or affine part of a field. It is kept apart from the lattice sum and added back exactly."""

import itertools
import math

import numpy as np

from kernelgen.multiindex import Orders, up_to
from kernelgen.runtime.arrays import Array, along
from kernelgen.runtime.grid import Grid
from kernelgen.runtime.kernel import Part, null_space
from kernelgen.runtime.operator import Operator


class Trend:
    """u = matrix @ (1, ξ), where ξ = (x − centre) / size is of order 1 in the box."""

    def __init__(self, grid: Grid, matrix: Array) -> None:
        self.grid, self.matrix = grid, matrix

    def about_origin(self, nu: Orders) -> Array:
        """(m, 1 + d): the derivative `nu` as matrix @ (1, x − origin)."""
        half, size = _frame(self.grid)
        slopes, result = self.matrix[:, 1:] / size, np.zeros_like(self.matrix)
        if sum(nu) == 0:
            result[:, 0], result[:, 1:] = self.matrix[:, 0] - slopes @ half, slopes
        elif sum(nu) == 1:
            result[:, 0] = slopes[:, nu.index(1)]
        return result

    def potential(self, operator: Operator, points: Array) -> Array:
        """A polynomial W with A(D) W = u, as far as one exists."""
        half, size = _frame(self.grid)
        powers = up_to(len(half), operator.degree + 1)
        field = np.zeros((len(self.matrix), len(powers)))
        field[:, : self.matrix.shape[1]] = self.matrix
        system = _on_polynomials(operator, powers, size)
        scales = np.linalg.norm(system, axis=0)
        scales[scales == 0] = 1
        weights = (np.linalg.lstsq(system / scales, field.ravel())[0] / scales).reshape(-1, len(powers))
        scaled = (points - self.grid.origin - half) / size
        result = np.zeros((len(points), len(weights)))
        for power, weight in zip(powers, weights.T, strict=True):
            result += np.outer(math.prod(scaled[:, axis] ** n for axis, n in enumerate(power)), weight)
        return result


class TrendFit:
    """Least squares on the valid nodes, among the fields of `degree` 0 or 1 that obey the constraints."""

    def __init__(self, part: Part, grid: Grid, valid: Array, degree: int) -> None:
        half, size = _frame(grid)
        dimension = len(half)
        self._valid = valid
        self._coordinates = [np.linspace(-reach, reach, n) / size for reach, n in zip(half, grid.shape, strict=True)]
        identity = np.eye(part.constraints.shape[1])
        basis = null_space(_on_polynomials(part.constraints, up_to(dimension, degree), size))
        basis = np.kron(identity, np.eye(1 + dimension, 1 + degree * dimension)) @ basis
        # Slopes are taken about the valid nodes' centroid, so that any that the data leave open are zero.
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
        values *= self._valid
        return self.subtract(values, self.best(values))

    def best(self, values: Array) -> Array:
        """The best trend's matrix, for values that are zero at the missing nodes."""
        return np.asarray(self._solve @ self._moments(values).ravel()).reshape(len(values), -1)

    def subtract(self, values: Array, matrix: Array) -> Array:
        for component, weights in zip(values, matrix, strict=True):
            component -= sum(weight * factor for weight, factor in zip(weights, self._factors(), strict=True))
        values *= self._valid
        return matrix

    def _factors(self) -> list[Array]:
        return [np.ones(1), *(along(x, axis, self._valid.ndim) for axis, x in enumerate(self._coordinates))]

    def _moments(self, values: Array) -> Array:
        """(m, 1 + d): Σ values · (1, ξ)."""
        axes = range(1, values.ndim)
        marginals = [values.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]
        return np.stack([marginals[0].sum(axis=1), *map(np.matmul, marginals, self._coordinates)], axis=1)


def _frame(grid: Grid) -> tuple[Array, float]:
    half = (grid.end - grid.origin) / 2
    return half, float(half.max())


def _on_polynomials(operator: Operator, powers: list[Orders], size: float) -> Array:
    """The operator as a matrix on the coefficients of polynomials in x / size."""
    rows, columns = operator.shape
    system = np.zeros((rows, len(powers), columns, len(powers)))
    for (orders, matrix), (index, power) in itertools.product(
        zip(operator.orders, operator.coefficients, strict=True), enumerate(powers)
    ):
        if factor := math.prod(map(math.perm, power, orders)):
            lowered = powers.index(tuple(a - b for a, b in zip(power, orders, strict=True)))
            system[:, lowered, :, index] += factor * matrix / size ** sum(orders)
    return system.reshape(rows * len(powers), -1)
