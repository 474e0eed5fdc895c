"""Whether the residuals of a finished fit are consistent with its own model."""

from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.outliers import LeaveOneOut
from kernelgen.runtime.regression.tuning import TUNING

# A sum of squares is significant if it exceeds what the noise gives by this many standard deviations.
_SIGNIFICANT = 4.0
# Residuals of up to this many times the model's noise are taken for a larger noise, and not for structure.
_NOISIER = 2.0
# Leave-one-out residuals may exceed their predicted spread by this factor, after allowing for chance.
_LARGEST_LOO_RATIO = 1.4
# The largest residual of the constraints, over the size of their terms, that is ordinary round-off. A larger one means
# that large source strengths have cancelled, and digits were lost.
_LARGEST_RESIDUAL = 1e-6


@dataclass(frozen=True, eq=False)
class Check:
    #: The rms of the inliers' leave-one-out residuals over their predicted spread, and the number of those residuals.
    loo_ratio: float
    readings: int
    #: The rms of those residuals, over the rows' fluctuations.
    loo_rms: float
    #: (rows,): the rms of what neighbouring residuals have in common beyond chance, over the rows' fluctuations.
    structure: Array
    #: The residual of the constraints, over the size of their terms.
    residual: float

    @property
    def excess_spread(self) -> float:
        """The factor by which the error bars are too narrow, or 1."""
        beyond_chance = self.loo_ratio / (1 + _SIGNIFICANT / np.sqrt(2 * self.readings))
        return self.loo_ratio if beyond_chance > _LARGEST_LOO_RATIO else 1.0

    @property
    def is_overconfident(self) -> bool:
        return self.excess_spread > 1 and self.loo_rms > TUNING.negligible_residual

    @property
    def has_structure(self) -> bool:
        return bool(self.structure.max() > TUNING.negligible_residual)

    @property
    def breaks_constraints(self) -> bool:
        return self.residual > _LARGEST_RESIDUAL

    @property
    def has_failed(self) -> bool:
        """A misfit that is too small to do harm only widens the error bars."""
        return self.is_overconfident or self.has_structure or self.breaks_constraints

    @property
    def severity(self) -> tuple[bool, bool, float]:
        """A key for sorting fits to the same samples, with the best first."""
        return self.breaks_constraints, self.has_failed, float(np.hypot(self.loo_rms, self.structure.max()))


def checked(loo: LeaveOneOut, used: Array, sizes: Array, structure: Array, residual: float) -> Check:
    """`used` (rows, n) marks the inliers' readings. `structure` is a result of `shared_residuals`."""
    used = used & np.isfinite(loo.variances)
    count = max(int(used.sum()), 1)
    spread = np.sqrt(np.sum(loo.values[used] ** 2 / loo.variances[used]) / count)
    size = np.sqrt(np.sum((loo.values / sizes[:, None])[used] ** 2) / count)
    return Check(float(spread), count, float(size), structure / sizes, residual)


def shared_residuals(places: Array, residuals: Array, variances: Array) -> Array:
    """(rows,): the rms of the residuals' local means, beyond what white noise gives.

    The means are taken over cells of 2, 4, 8, … sample spacings, and the largest result is returned. `places` (n, d)
    are in sample spacings. The other arrays are (rows, n), with an infinite variance where there is no reading.
    """
    weights, largest = 1 / variances, np.zeros(len(residuals))
    # A row's noise may be larger than the model's, and that alone is no structure.
    scatter = np.sum(weights * residuals**2, axis=1) / np.maximum(np.count_nonzero(weights, axis=1), 1)
    weights /= np.clip(scatter, 1, _NOISIER**2)[:, None]
    cells = np.floor((places - places.min(axis=0)) / 2 + 1e-6).astype(np.int64)
    sums = np.concatenate([weights * residuals, weights])
    while len(cells) > 1:
        keys = np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1)
        _, first, bins = np.unique(keys, return_index=True, return_inverse=True)
        cells, sums = cells[first] // 2, np.array([np.bincount(bins, row) for row in sums])
        weighted, totals = np.split(sums, 2)
        counts = np.count_nonzero(totals, axis=1)
        squares = np.sum(weighted**2 / np.where(totals > 0, totals, np.inf), axis=1)
        excess = squares - counts - _SIGNIFICANT * np.sqrt(2 * counts) - _SIGNIFICANT**2
        largest = np.maximum(largest, excess / np.maximum(totals.sum(axis=1), 1e-300))
    return np.sqrt(largest)
