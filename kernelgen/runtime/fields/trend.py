"""The uniform and linear part of a field. It is taken out of the samples first, and added back exactly."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from kernelgen.common.multiindex import Orders, up_to
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import null_space
from kernelgen.runtime.kernels.operator import Operator


class Trend:
    """The affine field u = matrix @ (1, ξ), with ξ = (x − the box's centre) / the box's largest half width."""

    def __init__(self, grid: Grid, matrix: Array) -> None:
        self.grid, self.matrix = grid, matrix

    def about_origin(self, nu: Orders) -> Array:
        """The (m, 1 + d) matrix M for which the trend's derivative `nu` is M @ (1, x − origin)."""
        half, size = centred_frame(self.grid)
        slopes = self.matrix[:, 1:] / size
        result = np.zeros_like(self.matrix)
        if sum(nu) == 0:
            result[:, 0], result[:, 1:] = self.matrix[:, 0] - slopes @ half, slopes
        elif sum(nu) == 1:
            result[:, 0] = slopes[:, nu.index(1)]
        return result

    def potential_terms(self, operator: Operator) -> tuple[list[Orders], Array]:
        """(the powers of ξ, their weights (p, powers)) of a polynomial W that solves A(D) W = u by least squares."""
        half, size = centred_frame(self.grid)
        powers = up_to(len(half), operator.degree + 1)
        field = np.zeros((len(self.matrix), len(powers)))
        field[:, : self.matrix.shape[1]] = self.matrix
        system = on_polynomials(operator, powers, size)
        scales = np.linalg.norm(system, axis=0)
        scales[scales == 0] = 1
        return powers, (np.linalg.lstsq(system / scales, field.ravel())[0] / scales).reshape(-1, len(powers))

    def potential(self, operator: Operator, points: Array) -> Array:
        if not (operator.shape[1] and self.matrix.any()):
            return np.zeros((len(points), operator.shape[1]))
        half, size = centred_frame(self.grid)
        powers, weights = self.potential_terms(operator)
        scaled = (points - self.grid.origin - half) / size
        result = np.zeros((len(points), len(weights)))
        for power, weight in zip(powers, weights.T, strict=True):
            result += np.outer(math.prod(scaled[:, axis] ** n for axis, n in enumerate(power)), weight)
        return result


def centred_frame(grid: Grid) -> tuple[Array, float]:
    """(the box's half widths, the largest of them)."""
    half = (grid.end - grid.origin) / 2
    return half, float(half.max())


def on_polynomials(operator: Operator, powers: list[Orders], size: float) -> Array:
    """The operator as a matrix on the coefficients of polynomials in x / size."""
    rows, columns = operator.shape
    system = np.zeros((rows, len(powers), columns, len(powers)))
    for (orders, matrix), (index, power) in itertools.product(
        zip(operator.orders, operator.coefficients, strict=True), enumerate(powers)
    ):
        if factor := math.prod(map(math.perm, power, orders)):
            lowered = powers.index(tuple(a - b for a, b in zip(power, orders, strict=True)))
            system[:, lowered, :, index] += factor * matrix / size ** sum(orders)
    return system.reshape(rows * len(powers), math.prod(system.shape[2:]))


def obeying_trends(
    constraints: Operator | None, components: int, size: float, sloped: Sequence[bool], units: Array | float = 1.0
) -> Array:
    """A basis of the trends that obey the constraints, if there are any, and vary only along the `sloped` axes.

    Each column is a trend's flattened matrix. The columns are orthonormal once their entries are divided by `units`.
    """
    powers = up_to(len(sloped), 1)
    basis = (np.eye(components * len(powers)) * units)[:, np.tile([True, *sloped], components)]
    return basis if constraints is None else basis @ null_space(on_polynomials(constraints, powers, size) @ basis)
