"""The evidence of a model for a batch of patches, as a score: −2 log of the probability of their readings.

For readings y with the covariance C, the score is yᵀ C⁻¹ y + log det C, up to a constant.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.parameters import Model
from kernelgen.runtime.regression.priors.levels.covariance import Covariance, as_read
from kernelgen.runtime.regression.priors.levels.local_factors import Derivatives, unresolved_share
from kernelgen.runtime.regression.readings.patches import PAIRS_IN_A_BATCH, Patches
from kernelgen.runtime.regression.tuning import ROUND_OFF


class Evidence(Protocol):
    """A score and its derivatives by the logarithms of a model's numbers, in the order of its `Parameters`."""

    score: float

    def newton_system(self) -> tuple[Array, Array]:
        """Returns the score's gradient, and the average information matrix, which approximates its Hessian."""


class Tabulated(NamedTuple):
    """Patches, with the precomputed matrices that the variances multiply to give their covariance."""

    patches: Patches
    #: (batch, variances, readings, readings). If `is_held`, the variances are fixed and only the sum is stored.
    terms: Array
    is_held: bool
    #: (correlations, batch, n, n): each correlated noise's covariance, over the variance that white noise would have.
    correlations: Array

    @classmethod
    def of(cls, patches: Patches, model: Model, is_held: bool = False) -> "Tabulated":
        variances, (batch, count) = model.prior.term_variances, patches.spreads.shape
        terms = model.prior.terms.covariances(patches, variances[None] if is_held else np.eye(len(variances)))
        correlations = [one.within(patches) for one in model.noise.correlations]
        return cls(patches, terms, is_held, np.reshape(correlations, (-1, batch, count, count)))


def merged(batches: Sequence[Tabulated]) -> list[Tabulated]:
    """Joins batches as far as their shapes and the processor's cache allow. Small batches cost mostly overhead."""
    runs: list[list[Tabulated]] = []
    for one in batches:
        shape = one.patches.spreads.shape
        if runs and one.patches.is_sample is None and runs[-1][0].patches.is_sample is None:
            count = shape[0] + sum(len(other.terms) for other in runs[-1])
            if runs[-1][0].patches.spreads.shape[1] == shape[1] and count * shape[1] ** 2 <= PAIRS_IN_A_BATCH:
                runs[-1].append(one)
                continue
        runs.append([one])
    return [run[0] if len(run) == 1 else _joined(run) for run in runs]


def _joined(run: Sequence[Tabulated]) -> Tabulated:
    patches, terms, is_held, correlations = zip(*run, strict=True)
    return Tabulated(Patches.joined(patches), np.concatenate(terms), is_held[0], np.concatenate(correlations, axis=1))


class PatchEvidence:
    """An `Evidence` from the factorised covariance of each patch."""

    def __init__(self, model: Model, tabulated: Tabulated, factors: Derivatives | None = None) -> None:
        """`factors` are the local factors at the patches' points. The score is ∞ if a factorisation fails."""
        self._model, self._tabulated, self._factors = model, tabulated, factors
        self._patches = patches = tabulated.patches
        batch = len(patches.values)
        self._absent = np.nonzero(patches.weights.reshape(batch, -1) == 0)
        matrix = self._prior_covariance()
        self._add_noise(matrix)
        diagonal = np.einsum("bii->bi", matrix)
        diagonal *= 1 + ROUND_OFF
        matrix[self._absent] = matrix.swapaxes(1, 2)[self._absent] = 0
        diagonal[self._absent] = 1
        self._inverse: Array | None = None
        self._cholesky = matrix
        values = patches.values.reshape(batch, -1)
        #: (batch, rows · n): α = C⁻¹ y.
        self.weights = np.zeros_like(values)
        for index, block in enumerate(matrix):
            if linalg.lapack.dpotrf(block.T, lower=True, overwrite_a=True)[1]:
                self.score = np.inf
                return
            self.weights[index] = linalg.lapack.dpotrs(block.T, values[index], lower=True)[0]
        misfits = np.vecdot(self.weights, values)
        self.score = float(patches.importance @ (misfits + 2 * np.log(diagonal).sum(axis=1)))

    def _prior_covariance(self) -> Array:
        patches, prior, terms = self._patches, self._model.prior, self._tabulated.terms
        matrix: Array = terms[:, 0]
        if not self._tabulated.is_held:
            matrix = (prior.term_variances @ terms.reshape(*terms.shape[:2], -1)).reshape(matrix.shape)
        self._levels = None
        if prior.levels:
            self._levels = Covariance(
                prior.levels,
                (patches.points, patches.points),
                None if self._factors is None else (self._factors, self._factors),
                blur=2 * patches.spreads.mean(axis=1) / patches.points.shape[-1],
                reads_complement=patches.is_sample,
            )
            of_levels = as_read(self._levels.matrix(), patches.directions, patches.directions)
            return np.asarray(np.add(of_levels, matrix, out=of_levels), order="C")
        return matrix.copy()

    def _add_noise(self, matrix: Array) -> None:
        patches, noise, (batch, rows, count) = self._patches, self._model.noise, self._patches.values.shape
        #: (batch, rows, n): the noise's standard deviations, and the variances that grouping adds.
        self._deviations = noise.deviations(patches.weights)
        spreads = patches.spreads.mean(axis=1)
        relative = patches.spreads / np.where(spreads > 0, spreads, 1)[:, None]
        self._grouping = self._model.group_variances[patches.group_size][..., None] * relative[:, None]
        if noise.shares[1:].any():
            correlated = np.tensordot(noise.shares[1:], self._tabulated.correlations, 1)
            blocks = matrix.reshape(batch, rows, count, rows, count)
            for row, deviations in enumerate(self._deviations.swapaxes(0, 1)):
                blocks[:, row, :, row] += deviations[:, :, None] * correlated * deviations[:, None]
        self._unresolved = 0.0 if self._factors is None else unresolved_share(self._factors).reshape(batch, 1, count)
        white = self._deviations**2 * (noise.shares[0] + self._unresolved)
        np.einsum("bii->bi", matrix)[...] += (white + self._grouping).reshape(batch, -1)

    @property
    def inverse(self) -> Array:
        """(batch, readings, readings): C⁻¹, with zeros for absent readings."""
        if self._inverse is None:
            for triangle in self._cholesky:
                linalg.lapack.dtrtri(triangle.T, lower=True, overwrite_c=True)
            self._inverse = self._cholesky @ self._cholesky.swapaxes(1, 2)
            np.einsum("bii->bi", self._inverse)[self._absent] = 0
        return self._inverse

    def newton_system(self) -> tuple[Array, Array]:
        """As in `Evidence`. It is valid only without local factors."""
        patches, by_covariance = self._patches, self._by_covariance()
        gradient, images = self._other_changes(by_covariance)
        if self._levels:
            vector = patches.as_components(self.weights.reshape(patches.values.shape))
            by_levels, their_images = self._levels.changes(self._as_components(by_covariance), vector)
            gradient = np.concatenate([by_levels, gradient])
            images = np.concatenate(
                [patches.read(their_images).reshape(len(images), len(by_levels), -1), images], axis=1
            )
        return gradient, np.tensordot(patches.importance, images @ self.inverse @ images.swapaxes(1, 2), 1)

    def local_gradient(self) -> tuple[Array, Derivatives]:
        """Returns the score's gradient by the logarithms, and its gradient by any local factors.

        The first is zero for the lengths and for the potential's columns, which are then held fixed.
        """
        by_covariance, levels = self._by_covariance(), self._model.prior.levels
        assert self._levels
        assert levels
        by_parts = self._levels.factor_gradient(self._as_components(by_covariance))
        factors = self._factors or {(0,) * len(levels.lengths): np.ones((1, self._patches.spreads.size))}
        nothing = np.zeros(len(levels.scales) + 1)
        variances = [
            sum((np.vecdot(slope, factors[mu]) / 2 for mu, slope in part.items()), nothing) for part in by_parts
        ]
        held = np.zeros(len(levels.lengths) + sum(map(len, levels.columns)))
        gradient = np.concatenate([np.ravel(np.array(variances)[:, :-1]), held, self._other_changes(by_covariance)[0]])
        if self._factors is None:
            return gradient, {}
        by_factors = {
            mu: np.sum([part.get(mu, 0 * factor) for part in by_parts], axis=0) for mu, factor in factors.items()
        }
        diagonal = np.einsum("bii->bi", by_covariance).reshape(self._deviations.shape)
        by_unresolved = np.sum(diagonal * self._deviations**2 * self._unresolved, axis=1)
        by_factors[min(factors)][-1] = 2 * by_unresolved.ravel() / factors[min(factors)][-1]
        return gradient, by_factors

    def _by_covariance(self) -> Array:
        """The score's gradient with respect to the covariance: C⁻¹ − α αᵀ, times each patch's importance."""
        gradient = self.weights[:, :, None] * -self.weights[:, None]
        gradient += self.inverse
        if (self._patches.importance != 1).any():
            gradient *= self._patches.importance[:, None, None]
        np.einsum("bii->bi", gradient)[...] *= 1 + ROUND_OFF
        return np.asarray(gradient)

    def _as_components(self, matrix: Array) -> Array:
        directions, (batch, rows, count) = self._patches.directions, self._patches.values.shape
        matrix = matrix.reshape(batch, rows, count, rows, count)
        if directions is None:
            return matrix
        return np.asarray(
            np.einsum("bansk,bsck->banck", np.einsum("brnsk,bran->bansk", matrix, directions), directions)
        )

    def _other_changes(self, by_covariance: Array) -> tuple[Array, Array]:
        """Returns the score's gradient and the vectors (∂C/∂θ) α, for each logarithm θ that is not the levels'.

        Those are for the terms, the rows' noise, its shares and the sizes of groups. `Covariance.changes` does the same
        for the levels.
        """
        model, patches, (batch, rows, count) = self._model, self._patches, self._patches.values.shape
        terms, variances = self._tabulated.terms, model.prior.term_variances
        by_terms = (terms.reshape(batch, len(variances), -1) @ by_covariance.reshape(batch, -1, 1)).sum(axis=(0, 2))
        term_images = variances[:, None] * (terms @ self.weights[:, None, :, None])[..., 0]

        weights = self.weights.reshape(batch, rows, count)
        deviations = self._deviations
        within_rows = np.einsum("brirj->brij", by_covariance.reshape(batch, rows, count, rows, count))
        diagonal = np.einsum("brii->bri", within_rows)
        traces = [np.sum(diagonal * deviations**2, axis=(0, 2))]
        applied = [deviations**2 * weights]
        for correlation in self._tabulated.correlations:
            products = np.vecdot(within_rows * correlation[:, None], deviations[:, :, None])
            traces.append(np.sum(products * deviations, axis=(0, 2)))
            applied.append(deviations * ((deviations * weights) @ correlation))
        by_shares = model.noise.shares[:, None] * traces
        share_images = model.noise.shares[:, None, None] * np.stack(applied, axis=1)
        row_images = np.eye(rows)[..., None] * share_images.sum(axis=1, keepdims=True)

        sizes = np.equal.outer(patches.group_size, np.arange(len(model.group_variances)))
        by_sizes = np.sum(diagonal * self._grouping, axis=(1, 2)) @ sizes
        size_images = sizes[..., None, None] * (self._grouping * weights)[:, None]

        images = np.concatenate([row_images, share_images, size_images], axis=1).reshape(batch, -1, rows * count)
        by_rows = by_shares.sum(axis=0) + np.sum(diagonal * deviations**2 * self._unresolved, axis=(0, 2))
        gradient = np.concatenate([variances * by_terms, by_rows, by_shares.sum(axis=1), by_sizes])
        return gradient, np.concatenate([term_images, images], axis=1)
