"""The posterior of up to a few thousand strengths, by QR. Normal equations would lose half of clean data's digits."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.learning.outliers import Misses
from kernelgen.runtime.regression.model.noise import Noise
from kernelgen.runtime.regression.sources.basis import Basis
from kernelgen.runtime.regression.sources.evidence import ByStrengths, maximised

_ROWS_AT_ONCE = 6000
# Of a group's variance, in the data's own size. Sources far off need large strengths that nearly cancel.
_LOWEST, _HIGHEST = 1e-12, 1e16
# Noise below this share of the field is round-off of the solve.
SOLVE_ROUND_OFF = 1e-11


class LeastSquares:
    def __init__(
        self,
        basis: Basis,
        samples: Readings,
        walls: Sequence[Readings],
        noise: Noise,
        noise_range: tuple[float, float],
        start: Array | None = None,
        layer_variance: float | None = None,
    ) -> None:
        """The noise's variance is sought within `noise_range` times the given one. A `layer_variance` is held."""
        self.basis, self._samples, self._noise = basis, samples, noise
        count = sum(int(np.count_nonzero(one.weights)) for one in (samples, *walls))
        triangle = np.zeros((len(basis.scales) + 1,) * 2, order="F")
        at_walls = (self._rows(one, np.arange(one.values.shape[1]), np.sqrt(one.weights)) for one in walls)
        for rows in itertools.chain(self._whitened(), at_walls):
            triangle = linalg.lapack.dtpqrt(
                0, min(32, len(triangle)), triangle, rows, overwrite_a=True, overwrite_b=True
            )[0]
        terms = len(basis.layers) + len(basis.conductors) + 2
        lowest, highest = (
            np.append(np.full(terms, bound), end) for bound, end in zip((_LOWEST, _HIGHEST), noise_range, strict=True)
        )
        lowest[len(basis.layers) : -1] = 1  # currents and trends are never ruled out
        if layer_variance is not None:
            lowest[: len(basis.layers)] = highest[: len(basis.layers)] = layer_variance
        start = np.ones(terms + 1) if start is None or len(start) != terms + 1 else start
        self.evidence = maximised(
            lambda variances: ByStrengths(triangle, count, basis.groups, variances),
            start,
            lowest,
            highest,
            1 + count / 1000,
        )
        self.unknowns = self.evidence.unknowns
        self.noise_factor = float(self.evidence.variances[-1])
        #: The share of the readings' freedom that the fit leaves to the residuals.
        self.freedom = float(self.evidence.possible[-1] / count)
        deviations = noise.deviations(samples.weights)
        #: Comparable between fits that weight the same readings differently.
        self.score = self.evidence.score + 2 * np.log(deviations[deviations > 0]).sum()

    @property
    def spread(self) -> Array:
        """A square root of the unknowns' posterior covariance."""
        return np.asarray(self.evidence.root * math.sqrt(self.noise_factor))

    def misses(self, readings: Readings, residuals: Array, noise: Noise) -> Misses:
        """Of each reading's prediction from the others, whether the fit has used it or not."""
        variances = noise.deviations(readings.weights) ** 2
        spread = self.spread
        # Beyond a few thousand, no reading has much say on its own prediction.
        members = (
            np.flatnonzero(readings.weights.any(axis=0)) if residuals.size < 4 * _ROWS_AT_ONCE else np.zeros(0, int)
        )
        known = np.zeros(residuals.shape)
        for block in threads.blocks(len(members), _ROWS_AT_ONCE // len(residuals)):
            rows = self._rows(readings, members[block], np.ones(residuals.shape))[:, :-1] @ spread
            known[:, members[block]] = np.vecdot(rows, rows).reshape(len(residuals), -1)
        used = self._samples.weights > 0
        left = np.clip(1 - known / np.where(variances > 0, variances, 1), 1e-3, 1)
        total = np.where(used, variances / left, variances + known)
        return Misses(np.where(used, residuals / left, residuals), np.where(readings.weights > 0, total, np.inf))

    def _whitened(self) -> Iterator[Array]:
        samples, noise = self._samples, self._noise
        members = np.flatnonzero(samples.weights.any(axis=0))
        deviations = noise.deviations(samples.weights)
        roots = np.divide(noise.shares[0] ** -0.5, deviations, out=np.zeros_like(deviations), where=deviations > 0)
        if not noise.correlations:
            yield from (
                self._rows(samples, members[block], roots)
                for block in threads.blocks(len(members), _ROWS_AT_ONCE // len(roots))
            )
            return
        require_memory(
            32 * len(members) * len(roots) * len(self.basis.scales), "sources with correlated noise", "thin the samples"
        )
        # The correlated noise's own amplitudes are further unknowns, which are eliminated here.
        for matrix, scales in zip(
            np.split(self._rows(samples, members, roots), len(roots)), (roots * deviations)[:, members], strict=True
        ):
            factor = sparse.csr_array(noise.factor[members] * scales[:, None])
            amplitudes = splu(sparse.csc_array(sparse.eye_array(factor.shape[1]) + factor.T @ factor)).solve(
                factor.T @ matrix
            )
            yield np.asfortranarray(np.vstack([matrix - factor @ amplitudes, amplitudes]))

    def _rows(self, readings: Readings, chosen: Array, roots: Array) -> Array:
        """Of the design, with the values as a last column."""
        design = self.basis.design(readings, chosen)
        rows = np.empty((len(design), design.shape[1] + 1), order="F")
        rows[:, :-1], rows[:, -1] = design, readings.values[:, chosen].ravel()
        rows *= roots[:, chosen].reshape(-1, 1)
        return rows
