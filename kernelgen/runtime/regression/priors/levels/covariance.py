"""The prior covariance of A(D) W between two sets of points, and how it changes with the model.

Every level is a function of one exponent s. So the covariance is a short sum of terms, each of them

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
    """Σ over a part's levels of variance · D^left (local factor) · D^right (local factor) · bell⁽ᵖᵒʷᵉʳ⁾(s)."""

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
    """Each term's matrix (m, m, P), for each column of the potential."""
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
        """Between the derivatives `nus` of the field at `points`, (batch, n, d) and (batch, k, d).

        `factors` are the local ones there. With `blur` (batch,), each point stands for the mean over a bell whose
        variance is half of that, in units of the prior's lengths. `reads_complement` (batch, n) is for the same points
        on both sides, of which some read the first part alone.
        """
        left, right = points
        self._prior, self._zero = prior, (0,) * left.shape[-1]
        self._matrices: dict[Term, Array] = {}
        parts = range(len(prior.operators)) if parts is None else parts
        #: Levels without variance cost nothing.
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
        #: (batch, levels): what a derivative by s multiplies a bell by, and what is left of its height.
        self._rates, self._heights = -1 / squares, (scales**2 / squares) ** (len(self._zero) / 2)
        exponent: Any = sum(separation.exponent for separation in self._separations)
        gaussians = decayed(exponent[:, :, None] * self._rates[:, None, :, None])
        #: (batch, n, levels) and (batch, n, levels, k): the left factors, and the bells times the right ones.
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
        self._chains = {
            key: functools.reduce(
                np.multiply,
                [separation.factor(n, j) for separation, n, j in zip(self._separations, *key, strict=True) if n]
                or [1.0],
            )
            for key in chains
        }
        self._complement_chains = self._chains
        if reads_complement is not None:
            both = reads_complement[:, :, None] & reads_complement[:, None]
            self._complement_chains = {key: chain * both for key, chain in self._chains.items()}
        self._sums = self._level_sums([term.level_sum for term in self._terms])
        self._products = np.empty((len(left), len(self._terms), left.shape[1], right.shape[1]))
        for index, term in enumerate(self._terms):
            np.multiply(self._chain(term), self._sums[term.level_sum], out=self._products[:, index])

    def matrix(self) -> Array:
        """(batch, m, n, m, k)."""
        batch, _, count, others = self._products.shape
        flat = self._weighted.reshape(len(self._terms), -1).T @ self._products.reshape(batch, len(self._terms), -1)
        return np.ascontiguousarray(flat.reshape(batch, self._components, -1, count, others).swapaxes(2, 3))

    def factor_gradient(self, pull: Array) -> list[Derivatives]:
        """For each part, the gradient of Σ pull · matrix with respect to the local factors. `pull` is symmetric."""
        gradients: list[Derivatives] = [{} for _ in self._prior.operators]
        for level_sum, by_level in self._by_levels(self._by_sums(self._by_terms(pull))).items():
            empty = np.zeros((len(self._prior.scales) + 1, math.prod(by_level.shape[:2])))
            gradients[level_sum.part].setdefault(level_sum.left, empty)[self._levels] += (
                2 * by_level.reshape(empty.shape[1], -1).T
            )
        return gradients

    def changes(self, pull: Array, vector: Array) -> tuple[Array, Array]:
        """For the logarithms of the variances, lengths and columns in turn, without local factors:

        the derivatives of Σ pull · matrix (parameters,), and those of matrix · vector (batch, parameters, m, n).
        """
        by_terms = self._by_terms(pull)
        by_sums = self._by_sums(by_terms)
        #: (batch, terms, m, k): each term's matrix times the vector.
        mixed = self._weighted @ vector[:, None]
        #: (batch, terms, m, n): each term times the vector, before its matrix.
        unmixed = vector[:, None] @ self._products.swapaxes(2, 3)
        gradients, images = zip(
            self._variance_changes(by_sums, mixed),
            self._length_changes(by_terms, unmixed, mixed),
            self._column_changes(pull, unmixed),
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
        """A length enters a term through s, and through each power of s's derivatives. All go as length⁻²."""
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
        pulled = np.einsum("btnk,btnk->bnk", by_terms, steeper)
        applied = np.einsum("btnk,btmk->bmnk", steeper, mixed)
        for axis, separation in enumerate(self._separations):
            gradient[axis] += np.vdot(pulled, separation.exponent)
            images[:, axis] += np.vecdot(applied, separation.exponent[:, None])
        return -2 * gradient, -2 * images

    def _column_changes(self, pull: Array, unmixed: Array) -> tuple[Array, Array]:
        columns, batch = self._prior.columns, len(pull)
        starts = np.cumsum([0, *map(len, columns)])
        if starts[-1] == len(columns):  # one column is as good as the levels' variances
            return np.zeros(len(columns)), np.zeros((batch, len(columns), *unmixed.shape[2:]))
        matrices = np.zeros((starts[-1], *self._weighted.shape))
        for index, (term, term_matrix) in enumerate(self._matrices.items()):
            part = term.level_sum.part
            matrices[starts[part] : starts[part + 1], index] = np.moveaxis(term_matrix * columns[part], -1, 0)
        products = self._products.reshape(batch, len(self._terms), -1)
        pulled = np.sum(products @ self._by_entries(pull).swapaxes(1, 2), axis=0)
        return matrices.reshape(starts[-1], -1) @ pulled.ravel(), np.einsum("ptam,btmn->bpan", matrices, unmixed)

    def _chain(self, term: Term) -> Any:
        return (self._complement_chains if term.level_sum.part else self._chains)[term.orders, term.powers]

    def _coefficients(self, level_sum: LevelSum) -> Array:
        """(batch or 1, levels)."""
        return np.asarray(
            self._prior.variances[level_sum.part, self._levels] * self._heights * self._rates**level_sum.power
        )

    def _level_sums(self, wanted: Sequence[LevelSum]) -> dict[LevelSum, Array]:
        """Each (batch, n, k)."""
        sums: dict[LevelSum, Array] = {}
        for right, gaussians in self._gaussians.items():
            chosen = [one for one in dict.fromkeys(wanted) if one.right == right]
            rows = np.stack([self._coefficients(one)[:, None] * self._left[one.left] for one in chosen], axis=2)
            products = np.empty((len(chosen), *gaussians.shape[:2], gaussians.shape[3]))
            np.matmul(rows, gaussians, out=np.moveaxis(products, 0, 2))
            sums |= dict(zip(chosen, products, strict=True))
        return sums

    def _by_entries(self, pull: Array) -> Array:
        return pull.swapaxes(2, 3).reshape(len(pull), self._components**2, -1)

    def _by_terms(self, pull: Array) -> Array:
        """The transpose of `matrix`."""
        flat = self._weighted.reshape(len(self._terms), math.prod(self._weighted.shape[1:])) @ self._by_entries(pull)
        return np.asarray(flat.reshape(self._products.shape))

    def _by_sums(self, by_terms: Array) -> dict[LevelSum, Array]:
        by_sums: dict[LevelSum, Array] = {}
        for index, term in enumerate(self._terms):
            chained = by_terms[:, index] * self._chain(term)
            by_sums[term.level_sum] = (
                np.add(chained, by_sums[term.level_sum], out=chained) if term.level_sum in by_sums else chained
            )
        return by_sums

    def _by_levels(self, by_sums: dict[LevelSum, Array]) -> dict[LevelSum, Array]:
        """Each (batch, n, levels): with respect to its left factors."""
        found = {}
        for right, gaussians in self._gaussians.items():
            chosen = [one for one in by_sums if one.right == right]
            products = np.stack([by_sums[one] for one in chosen], axis=2) @ gaussians.swapaxes(2, 3)
            for index, one in enumerate(chosen):
                found[one] = products[:, :, index] * self._coefficients(one)[:, None]
        return found


def as_read(matrix: Array, left: Array | None, right: Array | None) -> Array:
    """(batch, m, n, m, k) -> (batch, readings, readings), along any directions (batch, rows, m, points)."""
    if left is not None:
        matrix = np.einsum("banck,bran->brnck", matrix, left)
    if right is not None:
        matrix = np.einsum("banck,brck->banrk", matrix, right)
    return matrix.reshape(len(matrix), math.prod(matrix.shape[1:3]), -1)
