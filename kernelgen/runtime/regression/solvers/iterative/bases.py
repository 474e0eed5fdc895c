"""The unknowns of one part's potential: the modes of its even levels, or the bumps of its local ones."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.fields.spline_plan import Knots
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.determinacy import balanced_rank
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.levels.local_levels import LocalLevel
from kernelgen.runtime.regression.solvers.iterative import normal_matrix
from kernelgen.runtime.regression.solvers.iterative.normal_matrix import GriddedWeights
from kernelgen.runtime.regression.solvers.knots import Interpolation
from kernelgen.runtime.regression.solvers.spaces import Space


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of one function along each axis, for each column of the potential."""

    part: int
    space: Space
    operator: Operator
    #: Each amplitude's prior standard deviation, and the readings' weight on it over the prior's. They are
    #: (P, *space.shape), or (P, products) if only some products are unknowns.
    deviations: Array
    strengths: Array
    #: (d, products): which those are.
    indices: Array | None = None

    def amplitudes(self, unknowns: Array) -> Array:
        """(batch, unknowns) -> (batch, P, *space.shape)."""
        scaled: Array = unknowns.reshape(-1, *self.deviations.shape) * self.deviations
        if self.indices is None:
            return scaled
        tensor = np.zeros((*scaled.shape[:2], *self.space.shape))
        tensor[:, :, *self.indices] = scaled
        return tensor

    def unknowns(self, amplitudes: Array) -> Array:
        """The transpose of `amplitudes`."""
        chosen = amplitudes if self.indices is None else amplitudes[:, :, *self.indices]
        return np.asarray((chosen * self.deviations).reshape(len(chosen), -1))

    def strong(self, strength: float) -> tuple[slice, ...] | tuple[Array]:
        """An index of the products: of the leading modes, which hold all that are as strong, or of such bumps."""
        places = np.nonzero((self.strengths >= strength).any(axis=0))
        if self.indices is None:
            return tuple(slice(int(indices.max(initial=0)) + 1) for indices in places)
        return (places[0],)

    def above(self, strength: float) -> "Basis":
        chosen = (slice(None), *self.strong(strength))
        smaller = replace(self, deviations=self.deviations[chosen], strengths=self.strengths[chosen])
        if self.indices is None:
            return replace(smaller, space=self.space.leading(smaller.deviations.shape[1:]))
        return replace(smaller, indices=self.indices[chosen])

    def fields(self, points: Array) -> Array:
        """(unknowns, m, n)."""
        shape: Shape = self.space.shape
        indices = np.indices(shape).reshape(len(shape), -1) if self.indices is None else self.indices
        tables = functools.cache(lambda axis, order: self.space.on_axis(axis, order, points[:, axis]).T[indices[axis]])
        result = np.zeros((self.operator.shape[1], indices.shape[1], self.operator.shape[0], len(points)))
        for orders, matrix in zip(self.operator.orders, self.operator.coefficients, strict=True):
            product = functools.reduce(np.multiply, map(tables, range(len(orders)), orders))
            for row, column in np.argwhere(matrix):
                result[column, :, row] += product * (matrix[row, column] * self.deviations[column].reshape(-1, 1))
        return result.reshape(math.prod(result.shape[:2]), *result.shape[2:])


def basis_of(
    part: int,
    space: Space,
    operator: Operator,
    variances: Array,
    weights: Sequence[GriddedWeights],
    indices: Array | None,
) -> Basis:
    seen = sum(normal_matrix.diagonal(gridded, space, operator) for gridded in weights)
    strengths = variances * (seen if indices is None else np.asarray(seen)[:, *indices])
    return Basis(part, space, operator, np.sqrt(variances), gauge_fixed(operator, strengths), indices)


def bumps(prior: LevelPrior, part: int, knots: Knots, levels: Sequence[LocalLevel]) -> tuple[Space, Array, Array]:
    """(a space that has every level's factors along each axis, the bumps' variances (P, bumps), their indices)."""
    vectors = []
    for axis in range(len(knots.cells)):
        interpolation = Interpolation(knots, axis)
        factors = np.hstack([level.bumps(prior.domain, axis, interpolation.coordinates) for level in levels])
        vector = interpolation @ factors
        vectors.append(np.where(abs(vector) > 1e-30, vector, 0))  # numbers near underflow are slow to compute with
    counts = np.array([list(map(len, level.sites)) for level in levels])
    starts = np.cumsum(counts, axis=0) - counts
    indices = np.hstack([level.indices + start[:, None] for level, start in zip(levels, starts, strict=True)])
    variances = np.outer(prior.columns[part], np.concatenate([level.variances for level in levels]))
    return Space(knots, vectors), variances, indices


def gauge_fixed(operator: Operator, weights: Array) -> Array:
    """(P, ...) -> the same, as if a gauge such as the curl's were fixed, since its own modes need no steps."""
    used = abs(operator.coefficients).sum(axis=0)
    result = weights.copy()
    count, labels = connected_components(used.T @ used)
    symbol = operator.generic_symbol()
    for members in (labels == label for label in range(count)):
        if (rank := balanced_rank(symbol[:, members])) < members.sum():
            result[members] = weights[members].sum(axis=0) / rank
    return result
