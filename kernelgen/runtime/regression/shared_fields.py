"""Moves fields that belong to both parts, such as harmonic flows, from the complement to the constrained part.

The posterior divides such a field between the parts. In a channel that the samples fill, the complement's share is its
projection onto the constrained fields. Elsewhere it is sought among the polynomials of low degree, multiplied by the
longer waves along any periodic axis.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from kernelgen.common.tensors import Array, Shape, map_axis, mesh
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.projection.box import BoxProjection
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.priors.terms import Term
from kernelgen.runtime.regression.readings.places import Domain, Places
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression
from kernelgen.runtime.regression.solvers.knots import Interpolation
from kernelgen.runtime.regression.solvers.spaces import Space, SplineSpace
from kernelgen.runtime.regression.tuning import TUNING

# Two fields are the same if the sine of the angle between them is below this, which is half of the digits.
_SAME = 1e-7
# The most cycles along a period. A shorter harmonic wave decays too quickly from an open end for a polynomial.
_MOST_CYCLES = 12
# The polynomials' degree for each number of open axes. It gives up to about 150 functions.
_DEGREES = {1: 64, 2: 16, 3: 7}
# Components are weighted alike, unless one is this many times smaller than the largest. It may then have other units.
_UNLIKE_SIZES = 10


def with_shared_fields_moved(
    regression: Regression, knots: Sequence[Knots], mean: Coefficients, neighbourhood: Neighbourhood, sizes: Array
) -> Coefficients:
    """Makes the complement as small as possible over the sampled region, so that the parts are orthogonal there.

    In a series this is done at each time. The terms take no share then, since they vary too little in time.
    """
    prior, even_grid, space = regression.prior.levels, neighbourhood.even_grid, regression.domain.space
    assert prior
    domain = Domain(prior.domain.low[space], prior.domain.high[space], prior.domain.periodic[space])
    places = Places((even_grid.axes or ())[space])
    operators = [one.over(len(domain.low)) for one in prior.operators]
    scales = np.where(_UNLIKE_SIZES * sizes > sizes.max(), sizes.max(), sizes)[:, None]
    bases = _bases(domain, knots[0].cells[space], places.shape)
    near = (neighbourhood.depths <= TUNING.wide_gap).reshape(len(places.points), -1).any(axis=1)
    plain = near.all() and not regression.walls and not prior.domain.clock and np.ptp(scales) == 0
    if plain and _is_channel(domain) and (moved := _moved_by_projection(operators, knots, mean)):
        mean, bases = moved, bases[:1]  # a flow across the channel has no periodic potential, so it is moved below
    fixed = None if prior.domain.clock else regression.prior.terms
    shared = [fields for fields in (_shared(operators, fixed, basis, scales) for basis in bases) if len(fields.second)]
    if not shared:
        return mean
    repeated = ((places.points == domain.high) & domain.periodic).any(axis=1)
    roots = np.sqrt(np.where(near, 1, TUNING.gap_weight)) * ~repeated / scales
    in_space = [one.along(space) for one in knots]
    second = operators[1]
    axes = places.axes or ()
    # Each spline coefficient along time is treated as a separate field in space.
    by_moment = mean.potentials[1].reshape(*in_space[1].sizes, -1, second.shape[1])
    design = [
        np.concatenate([_on_grid(second, one.basis, one.basis.unpacked(one.second), axes) for one in shared]) * roots
    ]
    targets = _on_grid(second, SplineSpace(in_space[1]), np.moveaxis(by_moment, (-2, -1), (0, 1)), axes) * near * roots
    for wall in regression.walls:  # what is moved must not flow through them
        points = wall.places.points[:, space]
        flow = wall.of(np.concatenate([one.basis.at(second, points, one.second) for one in shared]))
        design.append(flow * TUNING.wall_weight / scales.min())
    matrix = np.hstack([block.reshape(len(block), -1) for block in design]).T
    right = np.zeros((len(matrix), len(targets)))
    right[: targets[0].size] = targets.reshape(len(targets), -1).T
    weights = np.linalg.lstsq(matrix, right)[0]
    (constrained, complement), fields = mean
    by_basis = np.split(weights, np.cumsum([len(one.second) for one in shared]))
    for one, part_weights in zip(shared, by_basis, strict=False):
        in_first = _in_time(part_weights.T, knots[1], knots[0]) if fixed is None else part_weights.T
        gained = one.basis.spline(in_space[0], in_first @ one.first)
        constrained = constrained + gained.reshape(constrained.shape)
        complement = complement - one.basis.spline(in_space[1], part_weights.T @ one.second).reshape(complement.shape)
        if fixed is not None:
            fields = fields + part_weights[:, 0] @ one.fields
    return Coefficients([constrained, complement], fields)


def _is_channel(domain: Domain) -> bool:
    """Whether exactly one of several axes is open, and the others are periodic.

    Where two open ends meet, the shared field is singular. The two parts' splines cannot both represent it there, so
    moving it would change their sum.
    """
    return len(domain.periodic) > 1 and domain.periodic.count(False) == 1


def _moved_by_projection(
    operators: Sequence[Operator], knots: Sequence[Knots], mean: Coefficients
) -> Coefficients | None:
    """Moves the complement's projection onto the constrained fields.

    Returns None if the projection needs a different degree for each component of a potential. The fit's splines have
    one degree for all.
    """
    first, second = map(BoxProjection, operators, knots)
    if not (first.has_one_degree and second.has_one_degree):
        return None
    constrained, complement = mean.potentials
    gained = list(first.of_spline(operators[1], list(np.moveaxis(complement, -1, 0))).components)
    lost = list(second.of_spline(operators[0], gained).components)
    return mean._replace(potentials=[constrained + np.stack(gained, -1), complement - np.stack(lost, -1)])


def _in_time(coefficients: Array, given: Knots, wanted: Knots) -> Any:
    """Converts spline coefficients along time to the `wanted` knots, since the parts' splines may differ in degree."""
    interpolation = Interpolation(wanted, -1)
    return interpolation @ (SplineSpace(given).on_axis(-1, 0, interpolation.coordinates) @ coefficients)


class _Polynomials:
    def __init__(self, domain: Domain, degree: int, cycles: Sequence[int]) -> None:
        """Polynomials along the open axes, times a cosine or sine with the given `cycles` along each periodic axis."""
        self._domain, self.cycles = domain, cycles
        self.shape = tuple(
            (2 if n else 1) if periodic else degree + 1 for n, periodic in zip(cycles, domain.periodic, strict=True)
        )
        indices = np.indices(self.shape).reshape(len(cycles), -1)
        self._indices = tuple(indices[:, np.logical_not(domain.periodic) @ indices <= degree])

    def nodes(self) -> Array:
        """(n, d): enough points for the values there to determine a combination of these functions."""
        shares = [
            np.arange(count) / (4 * n or 1) if periodic else (1 + legendre.leggauss(count + 2)[0]) / 2
            for count, n, periodic in zip(self.shape, self.cycles, self._domain.periodic, strict=True)
        ]
        return np.asarray(self._domain.low + self._domain.lengths * mesh(shares).reshape(-1, len(shares)))

    def on_axis(self, axis: int, derivative: int, coordinates: Array) -> Array:
        """(coordinates, functions): a derivative of each of this axis's functions."""
        length, count = self._domain.lengths[axis], self.shape[axis]
        shares = (coordinates - self._domain.low[axis]) / length
        if self._domain.periodic[axis]:
            turn = 2 * np.pi * self.cycles[axis]
            angles = np.add.outer(turn * shares, np.pi / 2 * (np.arange(count) + derivative))
            return np.asarray(np.cos(angles) * (turn / length) ** derivative)
        return np.asarray(legendre.legval(2 * shares - 1, legendre.legder(np.eye(count), derivative, 2 / length)).T)

    def unknowns(self, operator: Operator) -> int:
        return operator.shape[1] * len(self._indices[0])

    def unpacked(self, weights: Array) -> Array:
        """Arranges weights (batch, unknowns) as a tensor (batch, P, *shape), with zeros above the total degree."""
        packed = weights.reshape(len(weights), -1, len(self._indices[0]))
        tensor = np.zeros((*packed.shape[:2], *self.shape))
        tensor[:, :, *self._indices] = packed
        return tensor

    def at(self, operator: Operator, points: Array, weights: Array) -> Array:
        """(batch, m, n): the fields of the potentials (batch, unknowns)."""
        packed = weights.reshape(len(weights), operator.shape[1], -1)
        total = np.zeros(())
        for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
            tables = (self.on_axis(a, orders[a], points[:, a])[:, indices] for a, indices in enumerate(self._indices))
            total = total + matrix @ (packed @ functools.reduce(np.multiply, tables).T)
        return total

    def spline(self, knots: Knots, weights: Array) -> Array:
        """The B-spline coefficients (*knots.sizes, batch · P) of the potentials (batch, unknowns)."""
        axes = [Interpolation(knots, axis) for axis in range(len(self._indices))]
        space = Space(knots, [one @ self.on_axis(axis, 0, one.coordinates) for axis, one in enumerate(axes)])
        return space.coefficients(self.unpacked(weights).reshape(-1, *self.shape))


class _Shared(NamedTuple):
    """For each shared field, its weights in the first potential, in the terms, and in the second potential."""

    basis: _Polynomials
    first: Array
    fields: Array
    second: Array


def _bases(domain: Domain, cells: Shape, nodes: Shape) -> list[_Polynomials]:
    """One basis for each combination of cycles along the periods, no finer than the splines and the nodes resolve."""
    open_axes = domain.periodic.count(False)
    if not open_axes:
        return []
    degree = _DEGREES[open_axes]
    if not any(domain.periodic):
        degree = min(degree, int(2 * math.sqrt(min(cells))))
    most = [
        min(n // 4, m // 3, _MOST_CYCLES) if periodic else 0
        for n, m, periodic in zip(cells, nodes, domain.periodic, strict=True)
    ]
    return [_Polynomials(domain, degree, cycles) for cycles in itertools.product(*(range(n + 1) for n in most))]


def _shared(operators: Sequence[Operator], fields: Term | None, basis: _Polynomials, scales: Array) -> _Shared:
    """The fields that both parts can form from this basis, found from the principal angles between their spans."""
    points = basis.nodes()
    first, second = (basis.at(one, points, np.eye(basis.unknowns(one))) for one in operators)
    fixed = first[:0] if fields is None else fields(points) * (not any(basis.cycles))
    (held, to_held), (others, to_others) = (
        _orthonormal(fields / scales) for fields in (np.concatenate([first, fixed]), second)
    )
    overlaps = others @ held.T
    combinations, sines, _ = linalg.svd(others - overlaps @ held, full_matrices=False)
    shared = combinations[:, sines < _SAME].T
    to_first, to_fields = np.split(shared @ overlaps @ to_held, [len(first)], axis=1)
    return _Shared(basis, to_first, to_fields, shared @ to_others)


def _orthonormal(fields: Array) -> tuple[Array, Array]:
    """Returns orthonormal rows that span the fields, and the combinations of the fields that give those rows."""
    flat = fields.reshape(len(fields), -1)
    norms = np.linalg.norm(flat, axis=1)
    norms[norms == 0] = 1
    left, singular, right = linalg.svd(flat / norms[:, None], full_matrices=False)
    kept = singular > _SAME * singular[0]
    return right[kept], (left[:, kept] / singular[kept]).T / norms


def _on_grid(operator: Operator, space: Space | _Polynomials, amplitudes: Array, axes: Sequence[Array]) -> Array:
    """The fields (batch, m, nodes) on a grid, for potentials with the `amplitudes` (batch, P, *modes)."""
    total = np.zeros(())
    for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
        values = amplitudes
        for axis, order in enumerate(orders):
            values = map_axis(space.on_axis(axis, order, axes[axis]), values, axis + 2)
        total = total + matrix @ values.reshape(*values.shape[:2], -1)
    return total
