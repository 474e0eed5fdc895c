"""Local factors: each level's amplitude is multiplied by exp(g), with g a smooth Gaussian field of its own.

One more factor, after the finest level's, represents detail that no level resolves, such as a fault between two
stations. It raises the white noise there.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, multiply_axis
from kernelgen.runtime.regression.priors.levels.waves import Waves
from kernelgen.runtime.regression.readings.places import Domain
from kernelgen.runtime.regression.tuning import TUNING

# The waves of g extend to this many standard deviations of its spectrum.
_REACH = 3.5

#: For each derivative, an array (levels + 1, points).
Derivatives = dict[Orders, Array]


def leibniz(orders: Orders) -> Iterator[tuple[int, Orders, Orders]]:
    """The terms (c, μ, ν) of Leibniz's rule, D^orders (a b) = Σ c · D^μ a · D^ν b."""
    for first in itertools.product(*(range(order + 1) for order in orders)):
        rest = tuple(order - taken for order, taken in zip(orders, first, strict=True))
        yield math.prod(map(math.comb, orders, first)), first, rest


def unresolved_share(factors: Derivatives) -> Array:
    """(points,): the share of the noise's variance that is added to it as white noise."""
    return np.asarray(TUNING.unresolved_share * factors[min(factors)][-1] ** 2)


class LocalBasis:
    """The waves of each level's g. Their weights form one vector, whose prior is standard normal."""

    def __init__(self, domain: Domain, widths: Array, alive: int) -> None:
        """`widths` (levels, d) are the lengths over which the factors vary. Only the first `alive` levels count."""
        levels = np.arange(len(widths) + 1)
        # The unused levels affect nothing but the last factor, so one independent field is enough for all of them.
        own = np.append(levels[: min(alive, len(widths))], len(widths))
        widths = widths[np.minimum(own, len(widths) - 1)]
        self.waves = [
            [Waves.of_gaussian(domain, axis, width, _REACH) for axis, width in enumerate(level)] for level in widths
        ]
        self._shapes = [[len(axis.amplitudes) for axis in level] for level in self.waves]
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        self.size = int(self._ends[-1])
        correlations = TUNING.local_correlation ** abs(np.subtract.outer(levels, own))
        #: (levels + 1, fields): the matrix that gives each level's g from the independent fields.
        self.cascade: Array = np.linalg.solve(np.linalg.cholesky(correlations[own]), correlations.T).T

    def by_level(self, weights: Array) -> list[Array]:
        parts = np.split(TUNING.local_spread * weights, self._ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


class LocalTable:
    """The basis at some points, with the derivatives that an operator of these orders takes of the factors."""

    def __init__(self, basis: LocalBasis, points: Array, orders: Sequence[Orders]) -> None:
        self._basis = basis
        self._orders = sorted({first for derivative in orders for _, first, _ in leibniz(derivative)})
        most = max(map(max, self._orders))
        self._tables = [
            [[waves.at(x, order) for order in range(most + 1)] for waves, x in zip(level, points.T, strict=True)]
            for level in basis.waves
        ]

    def factors(self, weights: Array) -> Derivatives:
        """exp(g) and its derivatives, by D exp(g) = exp(g) D g."""
        levels = self._basis.by_level(weights)
        by_level = [self._logs(tables, one) for tables, one in zip(self._tables, levels, strict=True)]
        logs = {orders: self._basis.cascade @ [found[orders] for found in by_level] for orders in self._orders}
        factors = {self._orders[0]: np.exp(logs[self._orders[0]])}
        for orders in self._orders[1:]:
            step = np.eye(len(orders), dtype=int)[np.flatnonzero(orders)[0]]
            terms = leibniz(tuple(orders - step))
            factors[orders] = np.sum([c * logs[tuple(mu + step)] * factors[nu] for c, mu, nu in terms], axis=0)
        return factors

    def gradient(self, factors: Derivatives, by_factors: Derivatives) -> Array:
        """The gradient by the weights, from the gradient `by_factors` by the factors and their derivatives."""
        by_logs = {orders: np.zeros_like(factor) for orders, factor in factors.items()}
        for orders, by_factor in by_factors.items():
            for c, mu, nu in leibniz(orders):
                by_logs[mu] += c * by_factor * factors[nu]
        by_logs = {orders: self._basis.cascade.T @ by_log for orders, by_log in by_logs.items()}
        levels = [
            self._spread(tables, {orders: by_log[level] for orders, by_log in by_logs.items()})
            for level, tables in enumerate(self._tables)
        ]
        return np.asarray(TUNING.local_spread * np.concatenate(levels))

    def _logs(self, tables: Sequence[Sequence[Array]], weights: Array) -> Derivatives:
        """One independent field and its derivatives. The axes are summed in turn, so derivatives share partial sums."""
        first, *others = tables
        sums: Derivatives = {
            (order,): first[order] @ weights.reshape(len(weights), -1) for order in {mu[0] for mu in self._orders}
        }
        for axis, by_order in enumerate(others, 1):
            sums = {
                mu: by_order[mu[-1]][:, None] @ sums[mu[:-1]].reshape(*by_order[0].shape, -1)
                for mu in {orders[: axis + 1] for orders in self._orders}
            }
        return {orders: total.ravel() for orders, total in sums.items()}

    def _spread(self, tables: Sequence[Sequence[Array]], values: Derivatives) -> Array:
        """The transpose of `_logs`."""
        sums = {orders: value[:, None] for orders, value in values.items()}
        for by_order in tables[:0:-1]:
            merged = {}
            for earlier in {orders[:-1] for orders in sums}:
                own = sorted(orders for orders in sums if orders[:-1] == earlier)
                left = np.stack([by_order[orders[-1]] for orders in own], axis=-1)
                merged[earlier] = (left @ np.stack([sums[orders] for orders in own], axis=1)).reshape(len(left), -1)
            sums = merged
        return np.ravel(sum(tables[0][order].T @ sums[(order,)] for (order,) in sorted(sums)))


@dataclass(frozen=True, eq=False)
class LocalFactors:
    basis: LocalBasis
    weights: Array

    def at(self, points: Array, orders: Sequence[Orders]) -> Derivatives:
        return LocalTable(self.basis, points, orders).factors(self.weights)

    def on_axes(self, axes: Sequence[Array]) -> Array:
        """(levels, *nodes): each level's factor on a tensor grid."""
        return np.asarray(np.exp(np.tensordot(self.basis.cascade[:-1], self._independent_fields(axes), 1)))

    def of_level(self, level: int, axes: Sequence[Array]) -> Array:
        fields = self._independent_fields(axes, level + 1)
        return np.asarray(np.exp(np.tensordot(self.basis.cascade[level, : len(fields)], fields, 1)))

    def _independent_fields(self, axes: Sequence[Array], count: int | None = None) -> list[Array]:
        fields = []
        for level, log_factor in zip(self.basis.waves[:count], self.basis.by_level(self.weights), strict=False):
            for axis, (waves, coordinates) in enumerate(zip(level, axes, strict=True)):
                log_factor = multiply_axis(waves.at(coordinates), log_factor, axis)
            fields.append(log_factor)
        return fields
