"""The prior covariance of the field A(D) W between two sets of points, and its derivatives by the model's parameters.

Every level's covariance is a Gaussian exp(−s / scale²) of the same exponent s, which is half the squared distance in
units of the prior's lengths. So the field's covariance is a short sum of terms, each of them

    a constant m × m matrix  ·  a factor of the chain rule  ·  a sum over the levels

and its cost hardly grows with the number of levels. Arrays hold a batch of such sets, along their first axis.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.multiindex import Orders, plus
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.priors.levels.local_factors import Derivatives, leibniz
from kernelgen.runtime.regression.priors.levels.waves import Separation, chain_powers, decayed


class LevelSum(NamedTuple):
    """Σ over a part's levels of variance · D^left (local factor) · D^right (local factor) · G⁽ᵖᵒʷᵉʳ⁾(s).

    G is the level's Gaussian, and `power` is the order of its derivative by s.
    """

    part: int
    left: Orders
    right: Orders
    power: int


class Term(NamedTuple):
    level_sum: LevelSum
    #: The factor of the chain rule has this order and power along each axis.
    orders: Orders
    powers: Orders


@functools.lru_cache(maxsize=64)
def _expansion(
    operator: Operator, part: int, nus: tuple[Orders, Orders], periodic: tuple[bool, ...], local: bool
) -> dict[Term, Array]:
    """The terms of one part's covariance, each with its matrix (m, m, P) for the P columns of the potential."""
    sides = [
        [
            (count * matrix, on_factor, on_level)
            for orders, matrix in zip(operator.differentiated(nu), operator.coefficients, strict=True)
            for count, on_factor, on_level in leibniz(orders)
            if local or not any(on_factor)
        ]
        for nu in nus
    ]
    terms: dict[Term, Any] = defaultdict(float)
    for (first, left, on_left), (second, right, on_right) in itertools.product(*sides):
        orders = plus(on_left, on_right)
        matrix = (-1) ** sum(on_right) * np.einsum("ap,bp->abp", first, second)
        for powers in itertools.product(*map(chain_powers, orders, periodic)):
            terms[Term(LevelSum(part, left, right, sum(powers)), orders, powers)] += matrix
    return {term: matrix for term, matrix in terms.items() if matrix.any()}


class Covariance:
    def __init__(
        self,
        prior: LevelPrior,
        points: tuple[Array, Array],
        factors: tuple[Derivatives, Derivatives] | None = None,
        *,
        parts: Sequence[int] | None = None,
        nus: tuple[Orders, Orders] | None = None,
        blur: Array | None = None,
        reads_complement: Array | None = None,
    ) -> None:
        """The covariance between the derivatives `nus` of the field at two sets of points.

        `points` are (batch, n, d) and (batch, k, d), and `factors` are the local factors there. With `blur` (batch,),
        the field at each point is averaged with Gaussian weights of variance blur / 2, in units of the prior's lengths.
        `reads_complement` (batch, n) marks the points that read both parts, and not the first alone. It needs the same
        points on both sides.
        """
        left, right = points
        self._prior, self._zero = prior, (0,) * left.shape[-1]
        self._matrices: dict[Term, Array] = {}
        parts = range(len(prior.operators)) if parts is None else parts
        #: The levels that have any variance. The others are skipped.
        self._levels = np.flatnonzero(prior.variances[list(parts)].any(axis=0))
        for part in parts:
            if not part or prior.variances[part].any():
                arguments = part, nus or (self._zero, self._zero), prior.domain.periodic, factors is not None
                self._matrices |= _expansion(prior.operators[part], *arguments)
        self._terms = list(self._matrices)
        self._components = prior.operators[0].shape[0]
        self._weighted = np.array(
            [matrix @ prior.columns[term.level_sum.part] for term, matrix in self._matrices.items()]
        )
        self._separations = [
            Separation(prior.domain, axis, length, left[:, :, None, axis] - right[:, None, :, axis])
            for axis, length in enumerate(prior.lengths)
        ]
        scales = prior.scales[self._levels]
        squares = scales**2 + (np.zeros((1, 1)) if blur is None else blur[:, None])
        #: (batch, levels): the factor that a derivative by s puts on each Gaussian, and its height after the blur.
        self._rates, self._heights = -1 / squares, (scales**2 / squares) ** (len(self._zero) / 2)
        exponent: Any = sum(separation.exponent for separation in self._separations)
        gaussians = decayed(exponent[:, :, None] * self._rates[:, None, :, None])
        #: (batch, n, levels) and (batch, n, levels, k): the left factors, and the Gaussians times the right ones.
        self._left: dict[Orders, Any] = {self._zero: 1.0}
        self._gaussians = {self._zero: gaussians}
        if factors is not None:
            self._left = {mu: factor[self._levels].T.reshape(*left.shape[:2], -1) for mu, factor in factors[0].items()}
            by_batch = {
                mu: factor[self._levels].reshape(-1, *right.shape[:2]).swapaxes(0, 1)
                for mu, factor in factors[1].items()
            }
            self._gaussians = {
                mu: gaussians * by_batch[mu][:, None] for mu in {term.level_sum.right for term in self._terms}
            }
        chains = dict.fromkeys((term.orders, term.powers) for term in self._terms)
        self._chains = {key: self._chain_factor(*key) for key in chains}
        self._complement_chains = self._chains
        if reads_complement is not None:
            both = reads_complement[:, :, None] & reads_complement[:, None]
            self._complement_chains = {key: chain * both for key, chain in self._chains.items()}
        self._sums = self._level_sums([term.level_sum for term in self._terms])
        self._products = np.empty((len(left), len(self._terms), left.shape[1], right.shape[1]))
        for index, term in enumerate(self._terms):
            np.multiply(self._chain(term), self._sums[term.level_sum], out=self._products[:, index])

    def matrix(self) -> Array:
        """The covariance, as (batch, m, n, m, k)."""
        batch, _, count, others = self._products.shape
        flat = self._weighted.reshape(len(self._terms), -1).T @ self._products.reshape(batch, len(self._terms), -1)
        return np.ascontiguousarray(flat.reshape(batch, self._components, -1, count, others).swapaxes(2, 3))

    def factor_gradient(self, adjoint: Array) -> list[Derivatives]:
        """For each part, the gradient of Σ adjoint · matrix by the local factors. `adjoint` must be symmetric."""
        gradients: list[Derivatives] = [{} for _ in self._prior.operators]
        for level_sum, by_level in self._by_levels(self._by_sums(self._by_terms(adjoint))).items():
            empty = np.zeros((len(self._prior.scales) + 1, math.prod(by_level.shape[:2])))
            gradients[level_sum.part].setdefault(level_sum.left, empty)[self._levels] += (
                2 * by_level.reshape(empty.shape[1], -1).T
            )
        return gradients

    def changes(self, adjoint: Array, vector: Array) -> tuple[Array, Array]:
        """The derivatives of Σ adjoint · matrix (parameters,), and of matrix · vector (batch, parameters, m, n).

        The parameters are the logarithms of the variances, the lengths and the columns, in that order. The prior must
        have no local factors.
        """
        by_terms = self._by_terms(adjoint)
        by_sums = self._by_sums(by_terms)
        #: (batch, terms, m, k): each term's matrix times the vector.
        mixed = self._weighted @ vector[:, None]
        #: (batch, terms, m, n): each term times the vector, before its matrix.
        unmixed = vector[:, None] @ self._products.swapaxes(2, 3)
        gradients, images = zip(
            self._variance_changes(by_sums, mixed),
            self._length_changes(by_terms, unmixed, mixed),
            self._column_changes(adjoint, unmixed),
            strict=True,
        )
        return np.concatenate(gradients), np.concatenate(images, axis=1)

    def _variance_changes(self, by_sums: dict[LevelSum, Array], mixed: Array) -> tuple[Array, Array]:
        gradient = np.zeros(self._prior.variances.shape)
        gaussians = self._gaussians[self._zero]
        for level_sum, change in self._by_levels(by_sums).items():
            gradient[level_sum.part, self._levels] += change.sum(axis=(0, 1))
        batch, count, levels, others = gaussians.shape
        images = np.zeros((batch, *gradient.shape, self._components, count))
        vectors = np.empty((batch, count, len(self._terms), self._components, others))
        for index, term in enumerate(self._terms):
            chain = np.broadcast_to(self._chain(term), (batch, count, others))
            np.multiply(chain[:, :, None], mixed[:, None, index], out=vectors[:, :, index])
        products = gaussians @ vectors.reshape(batch, count, -1, others).swapaxes(2, 3)
        products = products.reshape(batch, count, levels, len(self._terms), -1).transpose(3, 0, 2, 4, 1)
        for (level_sum, *_), change in zip(self._terms, products, strict=True):
            images[:, level_sum.part, self._levels] += change * self._coefficients(level_sum)[..., None, None]
        return gradient.ravel(), images.reshape(batch, -1, self._components, count)

    def _length_changes(self, by_terms: Array, unmixed: Array, mixed: Array) -> tuple[Array, Array]:
        """A length enters a term through s, and through each derivative of s in it. All of these scale as length⁻²."""
        raised = [term.level_sum._replace(power=term.level_sum.power + 1) for term in self._terms]
        sums = self._level_sums(raised)
        steeper = np.empty_like(self._products)
        for index, term in enumerate(self._terms):
            np.multiply(self._chain(term), sums[raised[index]], out=steeper[:, index])
        powers = np.array([term.powers for term in self._terms])
        batch = len(by_terms)
        flat = by_terms.reshape(batch, len(powers), -1)
        gradient = np.vecdot(flat, self._products.reshape(flat.shape)).sum(axis=0) @ powers
        images = np.einsum("ta,btmn->bamn", powers, self._weighted @ unmixed)
        contracted = np.einsum("btnk,btnk->bnk", by_terms, steeper)
        applied = np.einsum("btnk,btmk->bmnk", steeper, mixed)
        for axis, separation in enumerate(self._separations):
            gradient[axis] += np.vdot(contracted, separation.exponent)
            images[:, axis] += np.vecdot(applied, separation.exponent[:, None])
        return -2 * gradient, -2 * images

    def _column_changes(self, adjoint: Array, unmixed: Array) -> tuple[Array, Array]:
        columns, batch = self._prior.columns, len(adjoint)
        starts = np.cumsum([0, *map(len, columns)])
        if starts[-1] == len(columns):  # the variance of a single column only repeats the levels' variances
            return np.zeros(len(columns)), np.zeros((batch, len(columns), *unmixed.shape[2:]))
        matrices = np.zeros((starts[-1], *self._weighted.shape))
        for index, (term, term_matrix) in enumerate(self._matrices.items()):
            part = term.level_sum.part
            matrices[starts[part] : starts[part + 1], index] = np.moveaxis(term_matrix * columns[part], -1, 0)
        products = self._products.reshape(batch, len(self._terms), -1)
        contracted = np.sum(products @ self._by_entries(adjoint).swapaxes(1, 2), axis=0)
        return matrices.reshape(starts[-1], -1) @ contracted.ravel(), np.einsum("ptam,btmn->bpan", matrices, unmixed)

    def _chain_factor(self, orders: Orders, powers: Orders) -> Any:
        """The product of the chain rule's factors over the axes."""
        by_axis = zip(self._separations, orders, powers, strict=True)
        factors = [separation.factor(order, power) for separation, order, power in by_axis if order]
        return functools.reduce(np.multiply, factors) if factors else 1.0

    def _chain(self, term: Term) -> Any:
        return (self._complement_chains if term.level_sum.part else self._chains)[term.orders, term.powers]

    def _coefficients(self, level_sum: LevelSum) -> Array:
        """(batch or 1, levels): the constant factor on each level's Gaussian in this sum."""
        return np.asarray(
            self._prior.variances[level_sum.part, self._levels] * self._heights * self._rates**level_sum.power
        )

    def _level_sums(self, wanted: Sequence[LevelSum]) -> dict[LevelSum, Array]:
        """The value (batch, n, k) of each wanted sum."""
        sums: dict[LevelSum, Array] = {}
        for right, gaussians in self._gaussians.items():
            chosen = [one for one in dict.fromkeys(wanted) if one.right == right]
            rows = np.stack([self._coefficients(one)[:, None] * self._left[one.left] for one in chosen], axis=2)
            products = np.empty((len(chosen), *gaussians.shape[:2], gaussians.shape[3]))
            np.matmul(rows, gaussians, out=np.moveaxis(products, 0, 2))
            sums |= dict(zip(chosen, products, strict=True))
        return sums

    def _by_entries(self, adjoint: Array) -> Array:
        return adjoint.swapaxes(2, 3).reshape(len(adjoint), self._components**2, -1)

    def _by_terms(self, adjoint: Array) -> Array:
        """The gradient of Σ adjoint · matrix by each term's product. This is the transpose of `matrix`."""
        flat = self._weighted.reshape(len(self._terms), math.prod(self._weighted.shape[1:])) @ self._by_entries(adjoint)
        return np.asarray(flat.reshape(self._products.shape))

    def _by_sums(self, by_terms: Array) -> dict[LevelSum, Array]:
        """The gradient by each sum over the levels, from that by the terms."""
        by_sums: dict[LevelSum, Array] = {}
        for index, term in enumerate(self._terms):
            chained = by_terms[:, index] * self._chain(term)
            if term.level_sum in by_sums:
                chained += by_sums[term.level_sum]
            by_sums[term.level_sum] = chained
        return by_sums

    def _by_levels(self, by_sums: dict[LevelSum, Array]) -> dict[LevelSum, Array]:
        """For each sum, the gradient (batch, n, levels) by its left local factors."""
        found = {}
        for right, gaussians in self._gaussians.items():
            chosen = [one for one in by_sums if one.right == right]
            products = np.stack([by_sums[one] for one in chosen], axis=2) @ gaussians.swapaxes(2, 3)
            for index, one in enumerate(chosen):
                found[one] = products[:, :, index] * self._coefficients(one)[:, None]
        return found


def as_read(matrix: Array, left: Array | None, right: Array | None) -> Array:
    """The covariance (batch, readings, readings) of readings, from that of the components (batch, m, n, m, k).

    `left` and `right` are the directions (batch, rows, m, points) of each side's readings, or None for components.
    """
    if left is not None:
        matrix = np.einsum("banck,bran->brnck", matrix, left)
    if right is not None:
        matrix = np.einsum("banck,brck->banrk", matrix, right)
    return matrix.reshape(len(matrix), math.prod(matrix.shape[1:3]), -1)
