"""A law's exponentials are given more bands while the samples ask for them, and then directions."""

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

# The highest band is not the last that is needed if its variance is this share of the noise's.
_LOUD_BAND = 0.5
# Nor if the noise is this share of the fluctuations: the field may then be all above the bands.
_LOUD_NOISE = 0.25
# Without records, the directions are learnt from up to so many readings.
_DIRECTION_READINGS = 1500
# And with at least this noise, over the fluctuations. Weaker directions do not matter, and the solves are quick.
_DIRECTION_NOISE = 0.1


def learnt_waves(modelling: Modelling, from_elsewhere: bool) -> Learner:
    """Its task is a copy of the modelling that has the waves."""
    bands = modelling.wave_bands()
    count = bands.first
    learner = _learner(modelling, waves := bands.term(count), from_elsewhere)
    while _asks_for_more(learner.learnt(), waves) and (more := bands.more(count)) > count:
        wider = _learner(modelling, more_waves := bands.term(count := more), from_elsewhere)
        if _is_better(wider.learnt(), learner.learnt()):
            learner, waves = wider, more_waves
        elif _noise(wider.learnt()) < _LOUD_NOISE:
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


def _learner(modelling: Modelling, waves: Exponentials, from_elsewhere: bool) -> Learner:
    learner = Learner(_with_waves(modelling, waves), from_elsewhere)
    learner.settle_spectrum()
    return learner


def _noise(learnt: Learnt) -> float:
    return learnt.layout.relative(learnt.model.noise)


def _is_better(one: Learnt, other: Learnt) -> bool:
    """By the held-out samples, since the two may differ in their outliers and patches."""
    return one.held_out.score(one.layout.sizes) < other.held_out.score(one.layout.sizes) - TUNING.least_gain


def _asks_for_more(learnt: Learnt, waves: Exponentials) -> bool:
    prior, noise = learnt.model.prior, _noise(learnt)
    (variances,) = (own for term, own in prior.terms.variances_by_term(prior.term_variances) if term is waves)
    return bool(waves.by_band(variances)[-1] > _LOUD_BAND * noise**2 or noise > _LOUD_NOISE)


def _with_directions(modelling: Modelling, learnt: Learnt, waves: Exponentials) -> Exponentials | None:
    readings, noise = learnt.kept, learnt.model.noise
    count = np.count_nonzero(readings.weights)
    if not (waves.records and count > TUNING.dense_readings):
        chosen = np.random.default_rng(0).random(readings.weights.shape[1]) < _DIRECTION_READINGS / count
        readings = replace(readings, weights=readings.weights * chosen)
    noise = noise.with_variances(np.maximum(noise.variances, (_DIRECTION_NOISE * learnt.layout.sizes) ** 2))
    walls, domain = modelling.walls(noise.variances), modelling.request.region.domain

    def solve(prior: Prior) -> Solver:
        return solved(Regression(prior, noise, readings, walls, domain, (), learnt.layout.spacing, False, True))

    return with_learnt_directions(learnt.model.prior, waves, solve)
