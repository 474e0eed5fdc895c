"""Values that were rounded to a step, such as whole pixels or a few printed digits."""

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.readings.readings import Readings

# Differences count as multiples of a step if they are off by less than this share of it.
_TOLERANCE = 1e-3
# Half of all rounding errors exceed a quarter of the step. If fewer leave-one-out residuals than this do, the values
# are taken as exact.
_FEWEST_ROUNDED = 8


def rounding_errors(readings: Readings, residuals: Array) -> Array:
    """(rows,): the rms error of rounding, step / √12, or 0.

    Exact values can lie on a lattice too, as those of a shear flow on a grid do. But they predict each other far better
    than to a step, which the leave-one-out `residuals` (rows, n) show.
    """
    steps = np.array([_step(row[weights > 0]) for row, weights in zip(readings.values, readings.weights, strict=True)])
    is_rounded = np.sum(abs(residuals) > steps[:, None] / 4, axis=1) >= _FEWEST_ROUNDED
    return np.asarray(is_rounded * steps / np.sqrt(12))


def _step(values: Array) -> float:
    """The step of which all differences are multiples, or 0. It is also 0 unless values repeat, on average twice."""
    gaps = np.diff(np.unique(values))
    if not 0 < len(gaps) < len(values) / 2:
        return 0.0
    multiples = gaps / gaps.min()
    return float(gaps.min()) if abs(multiples - multiples.round()).max() < _TOLERANCE else 0.0
