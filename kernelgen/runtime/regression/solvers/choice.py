"""Chooses the solver for a regression. All solve for the same posterior, so the size of the problem decides."""

import numpy as np

from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.priors.waves.exponentials import Exponentials
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.by_frequencies import ByFrequencies
from kernelgen.runtime.regression.solvers.by_qr import ByQr
from kernelgen.runtime.regression.solvers.by_readings import ByReadings
from kernelgen.runtime.regression.solvers.interface import Regression, Solver
from kernelgen.runtime.regression.solvers.iterative.by_iteration import ByIteration
from kernelgen.runtime.regression.tuning import TUNING

# The most entries that the terms' design may have as a dense matrix.
_DENSE_ENTRIES = 6e7
# In 3D, local factors need many Gaussian bumps, so a dense covariance stays cheaper up to this many times the usual
# number of readings.
_MORE_IN_SPACE = 2.25


def suits_qr(prior: Prior) -> bool:
    """Whether the prior is a moderate number of terms, without levels."""
    return prior.levels is None and not (prior.terms.has_fast_design or prior.terms.is_overcomplete)


def is_iterated(prior: Prior, samples: Readings) -> bool:
    """Whether the readings are too many for a dense solve, and an iterative solver can take them."""
    readings, levels = np.count_nonzero(samples.weights), prior.levels
    if not levels and prior.terms.is_overcomplete:
        return bool(readings > TUNING.dense_readings and _of_records(prior))
    is_local_in_space = levels and levels.local and len(levels.lengths) > 2
    most = TUNING.dense_readings * (_MORE_IN_SPACE if is_local_in_space else 1)
    return bool(readings > most or readings * prior.terms.size > _DENSE_ENTRIES)


def _of_records(prior: Prior) -> list[Exponentials]:
    """The terms of exponentials that were made for records from fixed sensors."""
    return [term for term in prior.terms.terms if isinstance(term, Exponentials) and term.records]


def solved(regression: Regression) -> Solver:
    if suits_qr(regression.prior):
        return ByQr(regression)
    prior, samples = regression.prior, regression.samples
    if not prior.levels and prior.terms.is_overcomplete:
        if is_iterated(prior, samples):
            return ByFrequencies(regression, _of_records(prior)[0])
        is_tall = np.count_nonzero(samples.weights) > max(prior.terms.size, TUNING.dense_readings)
        return ByQr(regression) if is_tall else ByReadings(regression)
    # A series is always solved by modes, since only they allow for the limited resolution of its frames in time.
    if regression.domain.clock or is_iterated(regression.prior, regression.samples):
        return ByIteration(regression)
    return ByReadings(regression)
