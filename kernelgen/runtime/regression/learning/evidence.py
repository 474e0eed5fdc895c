"""The evidence of a model for a batch of patches, as a score: −2 log of the probability of their readings."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.patches import Patches
from kernelgen.runtime.regression.model.covariance import Covariance, as_read
from kernelgen.runtime.regression.model.local import Derivatives, unresolved_share
from kernelgen.runtime.regression.model.noise import Noise
from kernelgen.runtime.regression.model.prior import Prior
from kernelgen.runtime.regression.tuning import ROUND_OFF


@dataclass(frozen=True, eq=False)
class Model:
    prior: Prior
    noise: Noise
    #: (sizes of groups, rows): by how much a group's mean differs from a blurred value at its centre.
    group_variances: Array


class Evidence:
    """Derivatives are with respect to the logarithms of a model's numbers, in the order of `Parameters.logarithms`."""

    def __init__(self, model: Model, patches: Patches, factors: Derivatives | None = None) -> None:
        """`factors` are the local ones at the patches' points."""
        self._model, self._patches, self._factors = model, patches, factors
        batch, rows, count = patches.values.shape
        self._absent = np.nonzero(patches.weights.reshape(batch, -1) == 0)
        spreads = patches.spreads.mean(axis=1)
        self._covariance = Covariance(
            model.prior,
            (patches.points, patches.points),
            None if factors is None else (factors, factors),
            blur=2 * spreads / patches.points.shape[-1],
        )
        matrix = as_read(self._covariance.matrix(), patches.directions, patches.directions)
        self._field_variances = model.prior.field_variances[model.prior.fields.groups]
        matrix += patches.fields.swapaxes(1, 2) @ (self._field_variances[:, None] * patches.fields)
        #: (batch, rows, n): the noise's standard deviations, and the variances that grouping adds.
        self._deviations = model.noise.deviations(patches.weights)
        relative = patches.spreads / np.where(spreads > 0, spreads, 1)[:, None]
        self._grouping = model.group_variances[patches.group_size][..., None] * relative[:, None]
        if model.noise.shares[1:].any():
            correlated = np.tensordot(model.noise.shares[1:], patches.correlations, 1)
            for row, block in enumerate(self._deviations.swapaxes(0, 1)):
                matrix.reshape(batch, rows, count, rows, count)[:, row, :, row] += (
                    block[:, :, None] * correlated * block[:, None]
                )
        diagonal = np.einsum("bii->bi", matrix)
        self._unresolved = 0.0 if factors is None else unresolved_share(factors).reshape(batch, 1, count)
        white = self._deviations**2 * (model.noise.shares[0] + self._unresolved)
        diagonal += (white + self._grouping).reshape(batch, -1)
        diagonal *= 1 + ROUND_OFF
        matrix[self._absent] = matrix.swapaxes(1, 2)[self._absent] = 0
        diagonal[self._absent] = 1
        self._inverse: Array | None = None
        self._cholesky = matrix
        values = patches.values.reshape(batch, -1)
        #: (batch, rows · n): the inverse covariance times the readings.
        self.weights = np.zeros_like(values)
        for index, block in enumerate(matrix):
            if linalg.lapack.dpotrf(block.T, lower=True, overwrite_a=True)[1]:
                self.score = np.inf
                return
            self.weights[index] = linalg.lapack.dpotrs(block.T, values[index], lower=True)[0]
        misfits = np.vecdot(self.weights, values)
        self.score = float(patches.importance @ (misfits + 2 * np.log(diagonal).sum(axis=1)))

    @property
    def inverse(self) -> Array:
        """(batch, readings, readings), with zeros for those that are absent."""
        if self._inverse is None:
            self._inverse = self._inverted()
        return self._inverse

    def _inverted(self) -> Array:
        for triangle in self._cholesky:
            linalg.lapack.dtrtri(triangle.T, lower=True, overwrite_c=True)
        inverse: Array = self._cholesky @ self._cholesky.swapaxes(1, 2)
        np.einsum("bii->bi", inverse)[self._absent] = 0
        return inverse

    def newton_system(self) -> tuple[Array, Array]:
        """(the gradient, the average information matrix), without local factors."""
        patches, pull = self._patches, self._pull()
        weights = self.weights.reshape(patches.values.shape)
        vector = weights if patches.directions is None else weights * patches.directions
        gradient, images = self._covariance.changes(self._as_components(pull), vector)
        if patches.directions is not None:
            images = np.sum(images * patches.directions[:, None], axis=2)
        rest, their_images = self._other_changes(pull)
        images = np.concatenate([images.reshape(*images.shape[:2], -1), their_images], axis=1)
        information = np.tensordot(patches.importance, images @ self.inverse @ images.swapaxes(1, 2), 1)
        return np.concatenate([gradient, rest]), information

    def local_gradient(self) -> tuple[Array, Derivatives]:
        """(the gradient, but for lengths and columns; that with respect to the local factors)."""
        pull = self._pull()
        prior = self._model.prior
        factors = self._factors or {}
        by_parts = self._covariance.factor_gradient(self._as_components(pull))
        nothing = np.zeros(len(prior.scales) + 1)
        variances = [
            sum((np.vecdot(slope, factors[mu]) / 2 for mu, slope in part.items()), nothing) for part in by_parts
        ]
        held = np.zeros(len(prior.lengths) + sum(map(len, prior.columns)))
        by_factors = {
            mu: np.sum([part.get(mu, 0 * factor) for part in by_parts], axis=0) for mu, factor in factors.items()
        }
        diagonal = np.einsum("bii->bi", pull).reshape(self._deviations.shape)
        pulled = np.sum(diagonal * self._deviations**2 * self._unresolved, axis=1)
        by_factors[min(factors)][-1] = 2 * pulled.ravel() / factors[min(factors)][-1]
        return np.concatenate([np.ravel(np.array(variances)[:, :-1]), held, self._other_changes(pull)[0]]), by_factors

    def _pull(self) -> Array:
        """The score's gradient with respect to the covariance."""
        pull = self.weights[:, :, None] * -self.weights[:, None]
        pull += self.inverse
        if (self._patches.importance != 1).any():
            pull *= self._patches.importance[:, None, None]
        np.einsum("bii->bi", pull)[...] *= 1 + ROUND_OFF
        return np.asarray(pull)

    def _as_components(self, pull: Array) -> Array:
        directions, (batch, rows, count) = self._patches.directions, self._patches.values.shape
        pull = pull.reshape(batch, rows, count, rows, count)
        return pull if directions is None else pull * directions[..., None, None] * directions[:, None, None]

    def _other_changes(self, pull: Array) -> tuple[Array, Array]:
        """As `Covariance.changes`, for the fixed fields, the rows' noise, its shares, and the sizes of groups."""
        model, patches, (batch, rows, count) = self._model, self._patches, self._patches.values.shape
        groups = np.equal.outer(np.arange(len(model.prior.field_variances)), model.prior.fields.groups)
        groups = groups * self._field_variances
        by_fields = groups @ np.vecdot(patches.fields @ pull, patches.fields).sum(axis=0)
        field_images = (groups * np.vecdot(patches.fields, self.weights[:, None])[:, None]) @ patches.fields

        weights = self.weights.reshape(batch, rows, count)
        deviations = self._deviations
        within_rows = np.einsum("brirj->brij", pull.reshape(batch, rows, count, rows, count))
        diagonal = np.einsum("brii->bri", within_rows)
        pulled = [np.sum(diagonal * deviations**2, axis=(0, 2))]
        applied = [deviations**2 * weights]
        for correlation in patches.correlations:
            products = np.vecdot(within_rows * correlation[:, None], deviations[:, :, None])
            pulled.append(np.sum(products * deviations, axis=(0, 2)))
            applied.append(deviations * ((deviations * weights) @ correlation))
        by_shares = model.noise.shares[:, None] * pulled
        share_images = model.noise.shares[:, None, None] * np.stack(applied, axis=1)
        row_images = np.eye(rows)[..., None] * share_images.sum(axis=1, keepdims=True)

        sizes = np.equal.outer(patches.group_size, np.arange(len(model.group_variances)))
        by_sizes = np.sum(diagonal * self._grouping, axis=(1, 2)) @ sizes
        size_images = sizes[..., None, None] * (self._grouping * weights)[:, None]

        images = np.concatenate([row_images, share_images, size_images], axis=1).reshape(batch, -1, rows * count)
        by_rows = by_shares.sum(axis=0) + np.sum(diagonal * deviations**2 * self._unresolved, axis=(0, 2))
        gradient = np.concatenate([by_fields, by_rows, by_shares.sum(axis=1), by_sizes])
        return gradient, np.concatenate([field_images, images], axis=1)
