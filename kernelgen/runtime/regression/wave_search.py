"""Chooses how many bands of a law's exponential solutions the samples need, and then learns their directions."""

import copy
from dataclasses import replace

import numpy as np

from kernelgen.runtime.regression.learning.directions import with_learnt_directions
from kernelgen.runtime.regression.learning.learner import Learner, Learnt
from kernelgen.runtime.regression.modelling import Modelling
from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.priors.waves.exponentials import Exponentials
from kernelgen.runtime.regression.solvers.choice import solved
from kernelgen.runtime.regression.solvers.interface import Regression, Solver
from kernelgen.runtime.regression.tuning import TUNING

# More bands are tried if the highest one has more than this fraction of the noise's variance.
_STRONG_BAND = 0.5
# They are also tried if the noise exceeds this fraction of the fluctuations, as the field may lie above all bands.
_STRONG_NOISE = 0.25
# The directions are learnt from about this many readings at most, except for long records from fixed sensors.
_DIRECTION_READINGS = 1500
# They are learnt with a noise of at least this fraction of the fluctuations. Weaker directions do not matter, and the
# solves are then quick.
_DIRECTION_NOISE = 0.1


def learnt_waves(modelling: Modelling, is_restart: bool) -> Learner:
    """Returns a learner whose task is a copy of `modelling` with the chosen waves."""
    bands = modelling.wave_bands()
    count = bands.first
    waves = bands.term(count)
    learner = _learner(modelling, waves, is_restart)
    while _needs_more_bands(learner.learnt(), waves) and (more := bands.more(count)) > count:
        count, more_waves = more, bands.term(more)
        wider = _learner(modelling, more_waves, is_restart)
        if _is_better(wider.learnt(), learner.learnt()):
            learner, waves = wider, more_waves
        elif _noise(wider.learnt()) < _STRONG_NOISE:
            break
    if modelling.has_levels or modelling.request.kernel.dimension == 1:
        return learner
    if directed := _with_directions(modelling, learner.learnt(), waves):
        learner.change_task(_with_waves(modelling, directed))
    return learner


def _with_waves(modelling: Modelling, waves: Exponentials) -> Modelling:
    other = copy.copy(modelling)
    other.waves = waves
    return other


def _learner(modelling: Modelling, waves: Exponentials, is_restart: bool) -> Learner:
    learner = Learner(_with_waves(modelling, waves), is_restart)
    learner.settle_spectrum()
    return learner


def _noise(learnt: Learnt) -> float:
    return learnt.layout.relative(learnt.model.noise)


def _is_better(one: Learnt, other: Learnt) -> bool:
    """Compares leave-one-out scores. The evidence would not do, since the two may differ in outliers and patches."""
    return one.loo.score(one.layout.sizes) < other.loo.score(one.layout.sizes) - TUNING.least_gain


def _needs_more_bands(learnt: Learnt, waves: Exponentials) -> bool:
    prior, noise = learnt.model.prior, _noise(learnt)
    (variances,) = (own for term, own in prior.terms.variances_by_term(prior.term_variances) if term is waves)
    return bool(waves.by_band(variances)[-1] > _STRONG_BAND * noise**2 or noise > _STRONG_NOISE)


def _with_directions(modelling: Modelling, learnt: Learnt, waves: Exponentials) -> Exponentials | None:
    readings, noise = learnt.kept, learnt.model.noise
    count = np.count_nonzero(readings.weights)
    if not (waves.records and count > TUNING.dense_readings):
        chosen = np.random.default_rng(0).random(readings.weights.shape[1]) < _DIRECTION_READINGS / count
        readings = replace(readings, weights=readings.weights * chosen)
    noise = noise.with_variances(np.maximum(noise.variances, (_DIRECTION_NOISE * learnt.layout.sizes) ** 2))
    walls, domain = modelling.walls(noise.variances), modelling.request.region.domain

    def solve(prior: Prior) -> Solver:
        spacing = learnt.layout.spacing
        return solved(Regression(prior, noise, readings, walls, domain, (), spacing, even_cutoff=False, is_rough=True))

    return with_learnt_directions(learnt.model.prior, waves, solve)
