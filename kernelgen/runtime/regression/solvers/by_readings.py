"""The solver for few readings: their covariance is factorised."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, map_axis, multiply_axis, row_products
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.cholesky import shifted_cholesky
from kernelgen.runtime.regression.inputs.places import Places
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.model.covariance import Covariance, as_read
from kernelgen.runtime.regression.model.local import Derivatives, leibniz, unresolved_share
from kernelgen.runtime.regression.model.waves import Separation, Waves
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.knots import Interpolation, affordable, knots_over, needed_cells
from kernelgen.runtime.regression.solvers.modes import SplineSpace
from kernelgen.runtime.regression.solvers.samplers import sampler_for
from kernelgen.runtime.regression.tuning import ROUND_OFF

_PAIRS_IN_A_BLOCK = 1 << 15
_NUMBERS_IN_A_BLOCK = 1 << 22


class _Group(NamedTuple):
    """The samples, or a wall, at only those places that have a reading."""

    readings: Readings
    #: How many of the parts it reads.
    parts: int
    factors: Derivatives | None

    @property
    def used(self) -> Array:
        return np.asarray(self.readings.weights.ravel() > 0)


class ByReadings(Solver):
    name = "readings"

    def __init__(self, regression: Regression) -> None:
        self._regression, self._prior = regression, regression.prior
        parts = len(self._prior.operators)
        self._groups = [self._group(regression.samples, parts), *(self._group(wall, 1) for wall in regression.walls)]
        factors = self._groups[0].factors
        peaks = 1.0 if factors is None else factors[min(factors)][:-1].max(axis=1)
        self._unresolved = np.zeros(regression.samples.weights.shape[1])
        if factors:
            self._unresolved[regression.samples.weights.any(axis=0)] = unresolved_share(factors)
        cells = needed_cells(self._prior, regression.degrees, regression.component_noise, peaks)
        # However many coefficients it takes, the spline holds the field to a small share of its own size.
        rough = np.maximum(regression.component_noise, np.sqrt(self._prior.component_variances(0).sum(axis=0)))
        least = np.maximum(needed_cells(self._prior, regression.degrees, rough), 2 * max(regression.degrees))
        shape = affordable(cells, least)
        columns = max(one.shape[1] for one in self._prior.operators)
        require_memory(
            32 * math.prod(shape) * len(self._prior.scales) * columns,
            f"a spline of {' × '.join(map(str, shape))} cells",
            Option("box", phrase="give a smaller {}"),
            Option("period", phrase="give a shorter {}"),
            Option("smoothing", phrase="give a longer {}"),
        )
        self.knots = [knots_over(self._prior.domain, shape, degree) for degree in regression.degrees]
        self.mean = self._posterior_mean(
            np.concatenate([one.readings.values.ravel()[one.used] for one in self._groups])
        )
        del self._cholesky  # it is large, and many fits never need it again

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_cholesky"}

    def variances(self, points: Array, nu: Orders) -> Array:
        prior, count = self._prior, self._prior.operators[0].shape[0]
        result = np.empty((len(points), count))
        for block in threads.blocks(len(points), _NUMBERS_IN_A_BLOCK // (count * len(self._cholesky))):
            block_points = points[block]
            shape = (count, block.stop - block.start)
            factors = prior.local.at(block_points, prior.operators[0].differentiated(nu)) if prior.local else None
            group = _Group(Readings(Places(scattered=block_points), np.zeros(shape), np.ones(shape)), 1, factors)
            pair = None if factors is None else (factors, factors)
            matrices = Covariance(prior, (block_points[:, None],) * 2, pair, parts=[0], nus=(nu, nu)).matrix()
            before = np.einsum("naiaj->an", matrices).ravel() + self._field_variances @ self._fields(group, nu) ** 2
            explained = linalg.solve_triangular(self._cholesky, self._rows(group, nu).T, lower=True, check_finite=False)
            after = np.maximum(before - np.einsum("rn,rn->n", explained, explained), np.finfo(float).eps * before)
            result[block] = after.reshape(shape).T
        return result

    def deviations(self, count: int, rng: np.random.Generator) -> Iterator[Coefficients]:
        """A field from the prior, less the fit to its own noisy readings."""
        regression, operators = self._regression, self._prior.operators
        spaces = [SplineSpace(knots) for knots in self.knots]
        samplers = [
            [sampler_for(spaces[part], operators[part], one.readings.places) for part in range(one.parts)]
            for one in self._groups
        ]
        for _ in range(count):
            potentials = [self._prior_draw(part, rng) for part in range(len(operators))]
            amplitudes = np.sqrt(self._field_variances) * rng.normal(size=len(self._field_variances))
            weights = regression.samples.weights
            noises = [regression.noise.draw(weights, rng, self._unresolved)[weights > 0]]
            for wall in self._groups[1:]:
                noises.append(rng.normal(size=wall.used.sum()) * wall.readings.weights.ravel()[wall.used] ** -0.5)
            values = []
            for group, sampler, noise in zip(self._groups, samplers, noises, strict=True):
                fields = [one.sample(np.moveaxis(potentials[part], -1, 0)[None]) for part, one in enumerate(sampler)]
                read = group.readings.of(np.sum(fields, axis=0)).ravel()[group.used]
                values.append(read + amplitudes @ self._fields(group) + noise)
            fitted = self._posterior_mean(np.concatenate(values))
            differences = [drawn - mean for drawn, mean in zip(potentials, fitted.potentials, strict=True)]
            yield Coefficients(differences, amplitudes - fitted.amplitudes)

    @functools.cached_property
    def _cholesky(self) -> Array:
        count = sum(int(one.used.sum()) for one in self._groups)
        require_memory(24 * count**2, f"the covariance of {count} readings", "give the walls fewer points")
        matrix = np.vstack([self._rows(one) for one in self._groups])
        noise, weights = self._regression.noise, self._regression.samples.weights
        deviations, start = noise.deviations(weights), 0
        for row in deviations if noise.correlations else ():
            factor = noise.factor[row > 0] * row[row > 0, None]
            stop = start + int(np.count_nonzero(row))
            matrix[start:stop, start:stop] += (factor @ factor.T).toarray()
            start = stop
        walls = [1 / one.readings.weights.ravel()[one.used] for one in self._groups[1:]]
        white = deviations**2 * (noise.shares[0] + self._unresolved)
        diagonal = np.diag(matrix) + np.concatenate([white[weights > 0], *walls])
        return shifted_cholesky(matrix, diagonal, ROUND_OFF, growth=10)

    @property
    def _field_variances(self) -> Array:
        return np.asarray(self._prior.field_variances[self._prior.fields.groups])

    def _group(self, readings: Readings, parts: int) -> _Group:
        kept, prior = readings.weights.any(axis=0), self._prior
        directions = None if readings.directions is None else readings.directions[:, kept]
        points = readings.places.points[kept]
        readings = Readings(Places(scattered=points), readings.values[:, kept], readings.weights[:, kept], directions)
        return _Group(readings, parts, prior.local.at(points, prior.orders) if prior.local else None)

    def _fields(self, group: _Group, nu: Orders | None = None) -> Array:
        """(fields, readings)."""
        fields = group.readings.of(self._prior.fields(group.readings.places.points, nu))
        return np.asarray(fields.reshape(len(fields), len(group.used))[:, group.used])

    def _rows(self, group: _Group, nu: Orders | None = None) -> Array:
        """The covariance of a group's readings, or of their derivative, with all the readings."""
        fields = self._fields(group, nu).T * self._field_variances
        return np.hstack([self._between(group, other, nu) + fields @ self._fields(other) for other in self._groups])

    def _between(self, left: _Group, right: _Group, nu: Orders | None) -> Array:
        points, others = left.readings.places.points, right.readings.places.points
        zero = (0,) * points.shape[1]
        parts = range(min(left.parts, right.parts))
        result = np.empty((*left.readings.values.shape, right.used.sum()))
        used = right.used

        def fill(block: slice) -> None:
            factors = None
            if left.factors and right.factors:
                factors = {mu: factor[:, block] for mu, factor in left.factors.items()}, right.factors
            covariance = Covariance(
                self._prior, (points[None, block], others[None]), factors, parts=parts, nus=(nu or zero, zero)
            )
            directions = [
                None if one.readings.directions is None else one.readings.directions[None, :, places]
                for one, places in ((left, block), (right, slice(None)))
            ]
            rows = as_read(covariance.matrix(), *directions).reshape(len(result), -1, len(used))
            result[:, block] = rows if used.all() else rows[..., used]

        threads.each(fill, threads.blocks(len(points), _PAIRS_IN_A_BLOCK // len(others)))
        result = result.reshape(-1, result.shape[-1])
        return result if left.used.all() else result[left.used]

    def _posterior_mean(self, values: Array) -> Coefficients:
        weights = linalg.cho_solve((self._cholesky, True), values, check_finite=False)
        pulls, amplitudes = [], np.zeros(len(self._field_variances))
        ends = np.cumsum([one.used.sum() for one in self._groups])
        for group, group_weights in zip(self._groups, np.split(weights, ends[:-1]), strict=True):
            amplitudes += self._field_variances * (self._fields(group) @ group_weights)
            rows = np.zeros(len(group.used))
            rows[group.used] = group_weights
            pulls.append(group.readings.as_components(rows.reshape(group.readings.values.shape)))
        return Coefficients([self._potential(part, pulls) for part in range(len(self.knots))], amplitudes)

    def _potential(self, part: int, pulls: Sequence[Array]) -> Array:
        """Its covariance with the readings times their weights, `pulls` (m, n) for each group."""
        prior, operator = self._prior, self._prior.operators[part]
        axes = [Interpolation(self.knots[part], axis) for axis in range(len(prior.lengths))]
        levels = np.zeros((len(prior.scales), *(len(one.coordinates) for one in axes), operator.shape[1]))
        for group, pull in zip(self._groups, pulls, strict=True):
            if part >= group.parts:
                continue
            #: For each derivative of a level's bell, (levels, n, P).
            strengths: dict[Orders, Array] = {}
            for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
                for count, on_factor, on_bell in leibniz(orders):
                    if group.factors or not any(on_factor):
                        factor = group.factors[on_factor] if group.factors else np.ones((len(levels), 1))
                        pulled = count * factor[..., None] * (pull.T @ matrix)
                        strengths[on_bell] = strengths.get(on_bell, 0) + pulled
            points = group.readings.places.points
            widest = max(*levels.shape[1:-1], math.prod(levels.shape[2:]))
            for block in threads.blocks(len(points), _NUMBERS_IN_A_BLOCK // widest):
                separations = [
                    Separation(prior.domain, axis, prior.lengths[axis], np.subtract.outer(x, axes[axis].coordinates))
                    for axis, x in enumerate(points[block].T)
                ]
                for level in np.flatnonzero(prior.variances[part]):
                    in_block = {orders: strength[level, block] for orders, strength in strengths.items()}
                    levels[level] += _bell_sum(separations, prior.scales[level], in_block).reshape(levels.shape[1:])
        return self._combined(levels, axes, prior.variances[part][:, None] * prior.columns[part])

    def _prior_draw(self, part: int, rng: np.random.Generator) -> Array:
        prior, knots = self._prior, self.knots[part]
        axes = [Interpolation(knots, axis) for axis in range(len(prior.lengths))]
        levels = []
        reach = math.sqrt(-2 * math.log(ROUND_OFF))
        for lengths in prior.level_lengths:
            tables = [
                Waves.of_bell(prior.domain, axis, length, reach, np.pi / knots.spacing[axis]).at(one.coordinates)
                for axis, (length, one) in enumerate(zip(lengths, axes, strict=True))
            ]
            values = rng.normal(size=(*(table.shape[1] for table in tables), len(prior.columns[part])))
            for axis, table in enumerate(tables):
                values = multiply_axis(table, values, axis)
            levels.append(values)
        return self._combined(np.array(levels), axes, np.sqrt(prior.variances[part][:, None] * prior.columns[part]))

    def _combined(self, levels: Array, axes: Sequence[Interpolation], scales: Array) -> Array:
        """The spline through the sum of the levels (levels, *nodes, P), times `scales` and their local factors."""
        if self._prior.local:
            levels = levels * self._prior.local.on_axes([one.coordinates for one in axes])[..., None]
        total: Array = np.einsum("l...p,lp->...p", levels, scales)
        for axis, interpolation in enumerate(axes):
            total = map_axis(interpolation, total, axis)
        return total


def _bell_sum(separations: Sequence[Separation], scale: float, strengths: dict[Orders, Array]) -> Array:
    """Σ over the readings and derivatives of strength · bell, on the tensor grid that the separations lead to."""
    bells = functools.cache(lambda axis, order: separations[axis].bell(order, scale))

    def along_the_others(first: int) -> Array:
        """(readings, nodes of the other axes · P), for the terms with this derivative along the first axis."""
        terms = (
            row_products([*(bells(axis, order) for axis, order in enumerate(orders) if axis), strength])
            for orders, strength in strengths.items()
            if orders[0] == first
        )
        return functools.reduce(np.add, terms)

    products = (bells(0, first).T @ along_the_others(first) for first in sorted({orders[0] for orders in strengths}))
    return np.asarray(functools.reduce(np.add, products))
