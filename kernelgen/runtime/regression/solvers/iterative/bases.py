"""The unknowns of one part's potential: modes for the uniform levels, and Gaussian bumps for the local ones."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from kernelgen.common.tensors import Array, multiply_axis
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.determinacy import balanced_rank
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.levels.local_levels import LocalLevel
from kernelgen.runtime.regression.solvers.iterative import normal_matrix
from kernelgen.runtime.regression.solvers.iterative.normal_matrix import GriddedWeights
from kernelgen.runtime.regression.solvers.knots import Interpolation
from kernelgen.runtime.regression.solvers.spaces import Space, SplineSpace

# A coefficient below this fraction of a bump's height is round-off.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of one function along each axis, for each column of the potential."""

    part: int
    space: Space
    operator: Operator
    #: Each amplitude's prior standard deviation, and its strength: the precision that the readings give it, over its
    #: prior precision. For modes, both are (P, *space.shape).
    deviations: Array
    strengths: Array

    @property
    def sampled_space(self) -> Space:
        """The space to which the result of `amplitudes` refers."""
        return self.space

    def amplitudes(self, unknowns: Array) -> Array:
        """The amplitudes (batch, P, *sampled_space.shape) for the unknowns (batch, unknowns)."""
        return np.asarray(unknowns.reshape(-1, *self.deviations.shape) * self.deviations)

    def unknowns(self, amplitudes: Array) -> Array:
        """The transpose of `amplitudes`."""
        return np.asarray((amplitudes * self.deviations).reshape(len(amplitudes), -1))

    def strong(self, strength: float) -> tuple[slice | Array, ...]:
        """The index of the leading block of modes that includes all with at least this strength."""
        places = np.nonzero((self.strengths >= strength).any(axis=0))
        return tuple(slice(int(indices.max(initial=0)) + 1) for indices in places)

    def above(self, strength: float) -> "Basis":
        chosen = (slice(None), *self.strong(strength))
        space = self.space.leading(self.deviations[chosen].shape[1:])
        return replace(self, space=space, deviations=self.deviations[chosen], strengths=self.strengths[chosen])

    def products(self) -> Array:
        """(d, unknowns of a column): for each product, the index of its function along each axis."""
        return np.indices(self.space.shape).reshape(len(self.space.shape), -1)

    def fields(self, points: Array) -> Array:
        """(unknowns, m, n): the field of each unknown at the points."""
        indices = self.products()
        tables = functools.cache(lambda axis, order: self.space.on_axis(axis, order, points[:, axis]).T[indices[axis]])
        result = np.zeros((self.operator.shape[1], indices.shape[1], self.operator.shape[0], len(points)))
        for orders, matrix in zip(self.operator.orders, self.operator.coefficients, strict=True):
            product = functools.reduce(np.multiply, map(tables, range(len(orders)), orders))
            for row, column in np.argwhere(matrix):
                result[column, :, row] += product * (matrix[row, column] * self.deviations[column].reshape(-1, 1))
        return result.reshape(math.prod(result.shape[:2]), *result.shape[2:])


@dataclass(frozen=True, eq=False)
class BumpBasis(Basis):
    """Gaussian bumps. Its space has every level's 1D Gaussians along each axis, and only some products are used.

    `deviations` and `strengths` are (P, bumps). The bumps are added up level by level, as splines.
    """

    #: (d, bumps), as `products` gives them.
    indices: Array
    #: (levels + 1, d): the index of each level's first Gaussian along each axis.
    starts: Array

    @functools.cached_property
    def sampled_space(self) -> Space:
        return SplineSpace(self.space.knots)

    def amplitudes(self, unknowns: Array) -> Array:
        scaled = super().amplitudes(unknowns)
        total = np.zeros((*scaled.shape[:2], *self.space.knots.sizes))
        for level in self._levels:
            tensor = np.zeros((*scaled.shape[:2], *(matrix.shape[1] for matrix in level.matrices)))
            tensor[:, :, *level.indices] = scaled[..., level.bumps]
            for axis, matrix in reversed(list(enumerate(level.matrices, 2))):
                tensor = multiply_axis(matrix, tensor, axis)
            total[:, :, *level.support] += tensor
        return total

    def unknowns(self, amplitudes: Array) -> Array:
        chosen = np.empty((len(amplitudes), *self.deviations.shape))
        for level in self._levels:
            tensor = amplitudes[:, :, *level.support]
            for axis, matrix in enumerate(level.matrices, 2):
                tensor = multiply_axis(matrix.T, tensor, axis)
            chosen[..., level.bumps] = tensor[:, :, *level.indices]
        return super().unknowns(chosen)

    def strong(self, strength: float) -> tuple[slice | Array, ...]:
        return np.nonzero((self.strengths >= strength).any(axis=0))

    def above(self, strength: float) -> "BumpBasis":
        (chosen,) = self.strong(strength)
        deviations, strengths, indices = (array[:, chosen] for array in (self.deviations, self.strengths, self.indices))
        return replace(self, deviations=deviations, strengths=strengths, indices=indices)

    def products(self) -> Array:
        return self.indices

    @functools.cached_property
    def _levels(self) -> list["_BumpLevel"]:
        found = []
        for first, last in itertools.pairwise(self.starts):
            own = np.flatnonzero((self.indices[0] >= first[0]) & (self.indices[0] < last[0]))
            factors = [vectors[:, a:b] for vectors, a, b in zip(self.space.vectors, first, last, strict=True)]
            reached = [np.flatnonzero(abs(one).max(axis=1) > _NEGLIGIBLE) for one in factors]
            support = tuple(slice(rows[0], rows[-1] + 1) if len(rows) else slice(1) for rows in reached)
            matrices = [np.ascontiguousarray(one[rows]) for one, rows in zip(factors, support, strict=True)]
            found.append(_BumpLevel(own, self.indices[:, own] - first[:, None], support, matrices))
        return found


class _BumpLevel(NamedTuple):
    #: The indices of this level's bumps among all bumps, and of each one's Gaussian along each axis.
    bumps: Array
    indices: Array
    #: Along each axis, the B-splines that its bumps overlap, and its Gaussians' coefficients in those.
    support: tuple[slice, ...]
    matrices: list[Array]


def mode_basis(
    part: int, space: Space, operator: Operator, variances: Array, weights: Sequence[GriddedWeights]
) -> Basis:
    seen = sum(normal_matrix.diagonal(gridded, space, operator) for gridded in weights)
    return Basis(part, space, operator, np.sqrt(variances), gauge_fixed(operator, variances * seen))


def bump_basis(
    prior: LevelPrior, part: int, knots: Knots, levels: Sequence[LocalLevel], weights: Sequence[GriddedWeights]
) -> BumpBasis:
    vectors = []
    for axis in range(len(knots.cells)):
        interpolation = Interpolation(knots, axis)
        factors = np.hstack([level.bumps(prior.domain, axis, interpolation.coordinates) for level in levels])
        vector = interpolation @ factors
        vectors.append(np.where(abs(vector) > 1e-30, vector, 0))  # numbers near underflow are slow to compute with
    starts = np.cumsum([[0] * len(vectors), *(list(map(len, level.sites)) for level in levels)], axis=0)
    operator, seen = prior.operators[part], []
    for level, (first, last) in zip(levels, itertools.pairwise(starts), strict=True):
        own = Space(knots, [factors[:, a:b] for factors, a, b in zip(vectors, first, last, strict=True)])
        seen.append(sum(normal_matrix.diagonal(gridded, own, operator)[:, *level.indices] for gridded in weights))
    indices = np.hstack([level.indices + start[:, None] for level, start in zip(levels, starts, strict=False)])
    variances = np.outer(prior.columns[part], np.concatenate([level.variances for level in levels]))
    strengths = gauge_fixed(operator, variances * np.hstack(seen))
    return BumpBasis(part, Space(knots, vectors), operator, np.sqrt(variances), strengths, indices, starts)


def gauge_fixed(operator: Operator, weights: Array) -> Array:
    """Adjusts weights (P, ...) as if a gauge, such as that of the curl, were fixed.

    Potentials that give no field need no steps, so coupled columns each get their total weight over their rank.
    """
    used = abs(operator.coefficients).sum(axis=0)
    result = weights.copy()
    count, labels = connected_components(used.T @ used)
    symbol = operator.generic_symbol()
    for members in (labels == label for label in range(count)):
        if (rank := balanced_rank(symbol[:, members])) < members.sum():
            result[members] = weights[members].sum(axis=0) / rank
    return result
