"""Whether a finished fit bears out its own model."""

from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.learning.outliers import HeldOut
from kernelgen.runtime.regression.tuning import TUNING

# By so many standard deviations a sum of squares must exceed what the noise gives.
_SIGNIFICANT = 4.0
# Up to this factor, residuals that exceed their noise are taken for more noise.
_NOISIER = 2.0
# Held-out residuals may exceed their predicted spread by this factor, beyond chance.
_WIDEST_HELD_OUT = 1.4
# Of the constraints' terms. More is no round-off: large strengths have cancelled and taken the digits with them.
_LARGEST_RESIDUAL = 1e-6


@dataclass(frozen=True, eq=False)
class Check:
    #: The rms of the inliers' held-out residuals over their predicted spread, and how many there are.
    held_out: float
    readings: int
    #: The rms of those residuals, in the rows' fluctuations.
    held_out_size: float
    #: (rows,): the rms of what neighbouring residuals have in common beyond chance, in the rows' fluctuations.
    structure: Array
    #: Of the constraints, over their terms.
    residual: float

    @property
    def excess_spread(self) -> float:
        """The factor by which the error bars are too narrow, or 1."""
        beyond_chance = self.held_out / (1 + _SIGNIFICANT / np.sqrt(2 * self.readings))
        return self.held_out if beyond_chance > _WIDEST_HELD_OUT else 1.0

    @property
    def is_overconfident(self) -> bool:
        return self.excess_spread > 1 and self.held_out_size > TUNING.negligible_residual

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
        """Of two fits to the same samples, the one with less is the better."""
        return self.breaks_constraints, self.has_failed, float(np.hypot(self.held_out_size, self.structure.max()))


def checked(held_out: HeldOut, used: Array, sizes: Array, structure: Array, residual: float) -> Check:
    """`used` (rows, n) are the inliers' readings. `structure` is as from `shared_residuals`."""
    used = used & np.isfinite(held_out.variances)
    count = max(int(used.sum()), 1)
    spread = np.sqrt(np.sum(held_out.values[used] ** 2 / held_out.variances[used]) / count)
    size = np.sqrt(np.sum((held_out.values / sizes[:, None])[used] ** 2) / count)
    return Check(float(spread), count, float(size), structure / sizes, residual)


def shared_residuals(places: Array, residuals: Array, variances: Array) -> Array:
    """(rows,): the rms of the residuals' local means, beyond what their white noise gives, at the worst width.

    `places` (n, d) are in sample spacings. The others are (rows, n), with an infinite variance for no reading.
    """
    weights, largest = 1 / variances, np.zeros(len(residuals))
    # A row's noise may be larger than the model has it, which is no structure.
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
