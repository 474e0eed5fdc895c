"""Fields that both parts hold, such as harmonic flows. The posterior shares them out; they go to the constrained part.

They are found among the polynomials of low degree, or the longest waves of a period.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from kernelgen.common.multiindex import up_to
from kernelgen.common.tensors import Array, map_axis, mesh
from kernelgen.runtime.fields.spline_plan import Knots
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.places import Domain
from kernelgen.runtime.regression.model.prior import Prior
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression
from kernelgen.runtime.regression.solvers.knots import Interpolation
from kernelgen.runtime.regression.solvers.modes import Space, SplineSpace
from kernelgen.runtime.regression.tuning import TUNING

# A pair of fields is the same to half of the digits.
_SAME = 1e-7


def with_shared_fields_moved(
    regression: Regression, knots: Sequence[Knots], mean: Coefficients, neighbourhood: Neighbourhood, sizes: Array
) -> Coefficients:
    """The complement is left as small as can be over the sampled region, so the parts are orthogonal there."""
    prior, survey = regression.prior, neighbourhood.survey
    axes = survey.axes or ()
    # Components count alike unless their sizes are too unlike for that to have meaning.
    scales = np.where(10 * sizes > sizes.max(), sizes.max(), sizes)[:, None]
    basis = _Polynomials(prior.domain, min(knots[0].cells))
    to_first, to_fields, to_second = _pairs(prior, basis, scales)
    if not to_second.size:
        return mean
    near = neighbourhood.depths <= TUNING.wide_gap
    roots = np.sqrt(np.where(near, 1, TUNING.gap_weight)) / scales
    whole = SplineSpace(knots[1])
    complement = _on_grid(prior.operators[1], whole, np.moveaxis(mean.potentials[1], -1, 0)[None], axes)[0]
    design = [_on_grid(prior.operators[1], basis, basis.unpacked(to_second), axes) * roots]
    targets = [complement * near * roots]
    for wall in regression.walls:  # what is moved must not flow through them
        flow = wall.of(basis.at(prior.operators[1], wall.places.points, to_second))
        design.append(flow * TUNING.wall_weight / scales.min())
        targets.append(np.zeros(flow.shape[1:]))
    matrix = np.hstack([own.reshape(len(to_second), -1) for own in design]).T
    weights = np.linalg.lstsq(matrix, np.concatenate([own.ravel() for own in targets]))[0]
    gained, lost = (
        basis.spline(own, weights @ mixing) for own, mixing in zip(knots, (to_first, to_second), strict=True)
    )
    return Coefficients([mean.potentials[0] + gained, mean.potentials[1] - lost], mean.amplitudes + weights @ to_fields)


class _Polynomials:
    def __init__(self, domain: Domain, cells: int) -> None:
        """As many as the splines of so many cells hold well, up to about 150."""
        dimension = len(domain.low)
        self._domain, self.count = domain, 1 + min({1: 16, 2: 16, 3: 7}[dimension], int(2 * math.sqrt(cells)))
        self._indices = tuple(np.transpose(up_to(dimension, self.count - 1)))

    def on_axis(self, axis: int, derivative: int, coordinates: Array) -> Array:
        """(coordinates, count)."""
        length, index = self._domain.lengths[axis], np.arange(self.count)
        shares = (coordinates - self._domain.low[axis]) / length
        if self._domain.periodic[axis]:
            turns = 2 * np.pi * ((index + 1) // 2)
            angles = np.outer(shares, turns) + np.pi / 2 * (index % 2 + derivative)
            return np.asarray(np.cos(angles) * (turns / length) ** derivative)
        return np.asarray(
            legendre.legval(2 * shares - 1, legendre.legder(np.eye(self.count), derivative, 2 / length)).T
        )

    def unknowns(self, operator: Operator) -> int:
        return operator.shape[1] * len(self._indices[0])

    def unpacked(self, weights: Array) -> Array:
        """(lanes, unknowns) -> (lanes, P, *tensor)."""
        packed = weights.reshape(len(weights), -1, len(self._indices[0]))
        tensor = np.zeros((*packed.shape[:2], *(self.count,) * len(self._indices)))
        tensor[:, :, *self._indices] = packed
        return tensor

    def at(self, operator: Operator, points: Array, weights: Array) -> Array:
        """(lanes, m, n): the fields of the potentials (lanes, unknowns)."""
        packed, total = weights.reshape(len(weights), operator.shape[1], -1), np.zeros(())
        for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
            tables = (self.on_axis(a, orders[a], points[:, a])[:, own] for a, own in enumerate(self._indices))
            total = total + matrix @ (packed @ functools.reduce(np.multiply, tables).T)
        return total

    def spline(self, knots: Knots, weights: Array) -> Array:
        axes = [Interpolation(knots, axis) for axis in range(len(self._indices))]
        space = Space(knots, [one @ self.on_axis(axis, 0, one.coordinates) for axis, one in enumerate(axes)])
        return space.coefficients(self.unpacked(weights[None])[0])


def _pairs(prior: Prior, basis: _Polynomials, scales: Array) -> tuple[Array, Array, Array]:
    """For each shared field, its weights in the first potential, in the fixed fields, and in the second potential."""
    domain, count = prior.domain, basis.count + 2
    shares = [np.arange(count) / count if own else (1 + legendre.leggauss(count)[0]) / 2 for own in domain.periodic]
    points = domain.low + domain.lengths * mesh(shares).reshape(-1, len(shares))
    first, second = (basis.at(one, points, np.eye(basis.unknowns(one))) for one in prior.operators)
    (held, to_held), (others, to_others) = (
        _orthonormal(own / scales) for own in (np.concatenate([first, prior.fields(points)]), second)
    )
    overlaps = others @ held.T
    combinations, sines, _ = linalg.svd(others - overlaps @ held, full_matrices=False)
    shared = combinations[:, sines < _SAME].T
    to_first, to_fields = np.split(shared @ overlaps @ to_held, [len(first)], axis=1)
    return to_first, to_fields, shared @ to_others


def _orthonormal(fields: Array) -> tuple[Array, Array]:
    """(rows that span the fields, the combinations of the fields that give them)."""
    flat = fields.reshape(len(fields), -1)
    norms = np.linalg.norm(flat, axis=1)
    norms[norms == 0] = 1
    left, singular, right = linalg.svd(flat / norms[:, None], full_matrices=False)
    kept = singular > _SAME * singular[0]
    return right[kept], (left[:, kept] / singular[kept]).T / norms


def _on_grid(operator: Operator, space: Space | _Polynomials, amplitudes: Array, axes: Sequence[Array]) -> Array:
    """(lanes, P, *modes) -> (lanes, m, nodes)."""
    total = np.zeros(())
    for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
        values = amplitudes
        for axis, order in enumerate(orders):
            values = map_axis(space.on_axis(axis, order, axes[axis]), values, axis + 2)
        total = total + matrix @ values.reshape(*values.shape[:2], -1)
    return total
