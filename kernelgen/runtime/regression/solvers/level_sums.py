"""The levels' covariance with a set of readings, and the posterior's potentials as weighted sums of that covariance."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, map_axis, multiply_axis, row_products
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.priors.levels.covariance import Covariance, as_read
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.levels.local_factors import Derivatives, leibniz
from kernelgen.runtime.regression.priors.levels.waves import Separation, Waves
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.interface import Regression
from kernelgen.runtime.regression.solvers.knots import Interpolation, affordable, knots_over, needed_cells
from kernelgen.runtime.regression.solvers.samplers import Sampler, sampler_for
from kernelgen.runtime.regression.solvers.spaces import SplineSpace
from kernelgen.runtime.regression.tuning import ROUND_OFF

_PAIRS_IN_A_BLOCK = 1 << 15
_NUMBERS_IN_A_BLOCK = 1 << 22


class _Group(NamedTuple):
    """The readings of the samples or of one wall, with the local factors at their places."""

    readings: Readings
    #: The number of parts that these readings measure: all for samples, and one for a wall.
    parts: int
    factors: Derivatives | None

    @property
    def used(self) -> Array:
        return np.asarray(self.readings.weights.ravel() > 0)

    def subset(self, chosen: slice) -> "_Group":
        factors = self.factors and {mu: factor[:, chosen] for mu, factor in self.factors.items()}
        return _Group(self.readings.subset(chosen), self.parts, factors)


class LevelSums:
    def __init__(self, prior: LevelPrior, regression: Regression, sets: Sequence[Readings]) -> None:
        """The first of the `sets` measures the sum of the parts. The others are walls, and measure the first part."""
        self._prior, degrees, noise = prior, regression.degrees, regression.component_noise
        self._groups = [
            _Group(one, 1 if number else len(prior.operators), self._factors(one.places.points, prior.orders))
            for number, one in enumerate(sets)
        ]
        factors = self._groups[0].factors
        peaks = 1.0 if factors is None else factors[min(factors)][:-1].max(axis=1)
        # The spline's error must be a small fraction of the field's own size, however many coefficients that takes.
        rough = np.maximum(noise, np.sqrt(prior.component_variances(0).sum(axis=0)))
        least = np.maximum(needed_cells(prior, degrees, rough), 2 * max(degrees))
        shape = affordable(needed_cells(prior, degrees, noise, peaks), least)
        require_memory(
            32 * math.prod(shape) * len(prior.scales) * max(one.shape[1] for one in prior.operators),
            f"a spline of {' × '.join(map(str, shape))} cells",
            Option("box", phrase="give a smaller {}"),
            Option("period", phrase="give a shorter {}"),
            Option("smoothing", phrase="give a longer {}"),
        )
        self.knots = [knots_over(prior.domain, shape, degree) for degree in degrees]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_samplers"}

    def add_covariance(self, matrix: Array) -> None:
        """Adds the levels' covariance between all readings to `matrix`. By symmetry, each pair is computed once."""
        blocks, start = [], 0
        for group in self._groups:
            used = group.readings.weights > 0
            # (rows, places + 1): how many readings come before each.
            before = start + np.cumsum(np.pad(used, ((0, 0), (1, 0)))).reshape(len(used), -1)
            for some in threads.blocks(len(used.T), math.isqrt(_PAIRS_IN_A_BLOCK)):
                blocks.append((group.subset(some), list(map(slice, before[:, some.start], before[:, some.stop]))))
            start += int(used.sum())

        def add(pair: tuple[int, int]) -> None:
            (left, row_runs), (right, column_runs) = blocks[pair[0]], blocks[pair[1]]
            covariance = self._between(left, right, None)
            for rows, of_rows in zip(row_runs, _cut(covariance, row_runs, 0), strict=True):
                for columns, block in zip(column_runs, _cut(of_rows, column_runs, 1), strict=True):
                    matrix[rows, columns] += block
                    if pair[0] != pair[1]:
                        matrix[columns, rows] += block.T

        threads.each(add, [(first, second) for first in range(len(blocks)) for second in range(first + 1)])

    def covariance_with(self, wanted: Readings, nu: Orders) -> Array:
        """The covariance of the first part's derivative `nu`, read as `wanted`, with all the readings."""
        group = _Group(wanted, 1, self._factors(wanted.places.points, self._prior.operators[0].differentiated(nu)))
        count, rows = wanted.values.shape[::-1]

        def of_block(some: slice) -> Array:
            found = np.hstack([self._between(group.subset(some), other, nu) for other in self._groups])
            return found.reshape(rows, some.stop - some.start, -1)

        blocks = threads.blocks(count, _PAIRS_IN_A_BLOCK // self._groups[0].readings.values.shape[1])
        return np.concatenate(threads.each(of_block, blocks), axis=1).reshape(rows * count, -1)

    def variances(self, points: Array, nu: Orders) -> Array:
        """(m, n): the prior variances of the first part's derivative `nu`."""
        factors = self._factors(points, self._prior.operators[0].differentiated(nu))
        pair = None if factors is None else (factors, factors)
        matrices = Covariance(self._prior, (points[:, None],) * 2, pair, parts=[0], nus=(nu, nu)).matrix()
        return np.asarray(np.einsum("naiaj->an", matrices))

    def potentials(self, weights: Array) -> list[Array]:
        """The spline coefficients of each part's potential: its covariance with the readings, times their `weights`."""
        ends, by_group = np.cumsum([group.used.sum() for group in self._groups]), []
        for group, own in zip(self._groups, np.split(weights, ends[:-1]), strict=True):
            rows = np.zeros(len(group.used))
            rows[group.used] = own
            by_group.append(group.readings.as_components(rows.reshape(group.readings.values.shape)))
        return [self._potential(part, by_group) for part in range(len(self.knots))]

    def drawn(self, rng: np.random.Generator) -> tuple[list[Array], Array]:
        """Draws the potentials from the prior. Returns their spline coefficients and their readings without noise."""
        potentials, values = [self._prior_draw(part, rng) for part in range(len(self.knots))], []
        for group, samplers in zip(self._groups, self._samplers, strict=True):
            pairs = zip(samplers, potentials, strict=False)
            fields = np.sum(
                [sampler.sample(np.moveaxis(potential, -1, 0)[None]) for sampler, potential in pairs], axis=0
            )
            values.append(group.readings.of(fields).ravel()[group.used])
        return potentials, np.concatenate(values)

    @functools.cached_property
    def _samplers(self) -> list[list[Sampler]]:
        parts = list(zip(map(SplineSpace, self.knots), self._prior.operators, strict=True))
        return [[sampler_for(*part, group.readings.places) for part in parts[: group.parts]] for group in self._groups]

    def _factors(self, points: Array, orders: Sequence[Orders]) -> Derivatives | None:
        return self._prior.local.at(points, orders) if self._prior.local else None

    def _between(self, left: _Group, right: _Group, nu: Orders | None) -> Array:
        points = left.readings.places.points[None], right.readings.places.points[None]
        zero = (0,) * len(self._prior.lengths)
        factors = (left.factors, right.factors) if left.factors and right.factors else None
        covariance = Covariance(
            self._prior, points, factors, parts=range(min(left.parts, right.parts)), nus=(nu or zero, zero)
        )
        directions = [
            None if one.readings.directions is None else one.readings.directions[None, None] for one in (left, right)
        ]
        matrix = as_read(covariance.matrix(), *directions)[0]
        return np.asarray(matrix if left.used.all() and right.used.all() else matrix[np.ix_(left.used, right.used)])

    def _potential(self, part: int, weights: Sequence[Array]) -> Array:
        """One potential's covariance with the readings, times `weights`, which are (m, n) for each group."""
        prior, operator = self._prior, self._prior.operators[part]
        axes = [Interpolation(self.knots[part], axis) for axis in range(len(prior.lengths))]
        levels = np.zeros((len(prior.scales), *(len(one.coordinates) for one in axes), operator.shape[1]))
        for group, own in zip(self._groups, weights, strict=True):
            if part >= group.parts:
                continue
            #: (levels, n, P): the strength of each derivative of a level's Gaussian.
            strengths: dict[Orders, Array] = {}
            for orders, matrix in zip(operator.orders, operator.coefficients, strict=True):
                for count, on_factor, on_gaussian in leibniz(orders):
                    if group.factors or not any(on_factor):
                        factor = group.factors[on_factor] if group.factors else np.ones((len(levels), 1))
                        weighted = count * factor[..., None] * (own.T @ matrix)
                        strengths[on_gaussian] = strengths.get(on_gaussian, 0) + weighted
            points = group.readings.places.points
            widest = max(*levels.shape[1:-1], math.prod(levels.shape[2:]))
            for block in threads.blocks(len(points), _NUMBERS_IN_A_BLOCK // widest):
                separations = [
                    Separation(prior.domain, axis, prior.lengths[axis], np.subtract.outer(x, axes[axis].coordinates))
                    for axis, x in enumerate(points[block].T)
                ]
                for level in np.flatnonzero(prior.variances[part]):
                    in_block = {orders: strength[level, block] for orders, strength in strengths.items()}
                    levels[level] += _gaussian_sum(separations, prior.scales[level], in_block).reshape(levels.shape[1:])
        return self._combined(levels, axes, prior.variances[part][:, None] * prior.columns[part])

    def _prior_draw(self, part: int, rng: np.random.Generator) -> Array:
        prior, knots = self._prior, self.knots[part]
        axes = [Interpolation(knots, axis) for axis in range(len(prior.lengths))]
        levels = []
        reach = math.sqrt(-2 * math.log(ROUND_OFF))
        for lengths in prior.level_lengths:
            tables = [
                Waves.of_gaussian(prior.domain, axis, length, reach, np.pi / knots.spacing[axis]).at(one.coordinates)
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


def _cut(matrix: Array, runs: Sequence[slice], axis: int) -> list[Array]:
    """Splits the matrix along an axis into pieces as long as the runs."""
    return np.split(matrix, np.cumsum([run.stop - run.start for run in runs])[:-1], axis)


def _gaussian_sum(separations: Sequence[Separation], scale: float, strengths: dict[Orders, Array]) -> Array:
    """Σ strength · derivative of the Gaussian, over the readings and derivatives, at the nodes of the separations."""
    gaussians = functools.cache(lambda axis, order: separations[axis].gaussian(order, scale))

    def along_the_others(first: int) -> Array:
        """(readings, nodes of the other axes · P): the sum of the terms with this derivative along the first axis."""
        terms = (
            row_products([*(gaussians(axis, order) for axis, order in enumerate(orders) if axis), strength])
            for orders, strength in strengths.items()
            if orders[0] == first
        )
        return functools.reduce(np.add, terms)

    products = (
        gaussians(0, first).T @ along_the_others(first) for first in sorted({orders[0] for orders in strengths})
    )
    return np.asarray(functools.reduce(np.add, products))
