"""Which solver suits a regression. They all give the same posterior, so size may choose."""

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

# The most that the terms' design may have as a matrix.
_DENSE_ENTRIES = 6e7
# In space, local levels have so many bumps that the covariance of this many times more readings is cheaper.
_MORE_IN_SPACE = 2.25


def suits_qr(prior: Prior) -> bool:
    return prior.levels is None and not (prior.terms.has_fast_design or prior.terms.is_overcomplete)


def is_iterated(prior: Prior, samples: Readings) -> bool:
    """Whether there are too many readings for their covariance."""
    readings, levels = np.count_nonzero(samples.weights), prior.levels
    if not levels and prior.terms.is_overcomplete:
        return bool(readings > TUNING.dense_readings and _of_records(prior))
    is_local_in_space = levels and levels.local and len(levels.lengths) > 2
    most = TUNING.dense_readings * (_MORE_IN_SPACE if is_local_in_space else 1)
    return bool(readings > most or readings * prior.terms.size > _DENSE_ENTRIES)


def _of_records(prior: Prior) -> list[Exponentials]:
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
    # A series goes by modes, which alone know what its frames cannot tell apart.
    if regression.domain.clock or is_iterated(regression.prior, regression.samples):
        return ByIteration(regression)
    return ByReadings(regression)
