"""The variances with the most evidence, by Newton's method."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import Evidence, PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.parameters import Model, Parameters
from kernelgen.runtime.regression.tuning import TUNING

# Enough to cross the whole range of the logarithms several times.
_MOST_STEPS = 40
# Of a step that gains nothing, these shares are tried in turn.
_STEP_SHARES = 1, 0.7, 0.3, 0.1
# A standard error of a parameter changes the score by 1.
_PRECISE_GAIN = 0.1


class Optimum(NamedTuple):
    logs: Array
    #: The evidence's, without the hyperprior.
    score: float
    #: The diagonal of the score's curvature, where it was last found.
    curvatures: Array


def score_of(model: Model, patches: Sequence[Tabulated]) -> float:
    return sum(threads.each(lambda batch: PatchEvidence(model, batch).score, patches))


def penalised(parameters: Parameters, optimum: Optimum) -> float:
    """The score with the hyperprior's."""
    return optimum.score + parameters.hyperprior(optimum.logs).penalty(optimum.logs)[0]


def is_needed(entries: Array, parameters: Parameters, optimum: Optimum, patches: Sequence[Tabulated]) -> bool:
    """Whether the evidence would be noticeably less without these variances."""
    if np.max(optimum.logs[entries]) < parameters.floor(optimum.logs):
        return False
    lowered = optimum.logs.copy()
    lowered[entries] = parameters.beliefs.lowest[entries]
    return score_of(parameters.model(lowered), patches) > optimum.score + TUNING.least_gain


def counted_readings(patches: Sequence[Tabulated]) -> float:
    return float(sum(one.patches.importance @ np.count_nonzero(one.patches.weights, axis=(1, 2)) for one in patches))


def settled_gain(readings: float) -> float:
    return max(TUNING.settled_gain * readings, 1)


def best_on_patches(
    parameters: Parameters, patches: Sequence[Tabulated], logs: Array, is_precise: bool = False
) -> Optimum:
    """A search that `is_precise` goes on until scores can be compared to a fraction of a standard error."""

    def evidence_of(model: Model) -> Sequence[Evidence]:
        return threads.each(functools.partial(PatchEvidence, model), patches)

    settled = _PRECISE_GAIN if is_precise else settled_gain(counted_readings(patches))
    return best_variances(parameters, evidence_of, settled, logs)


def best_variances(
    parameters: Parameters, evidence_of: Callable[[Model], Sequence[Evidence]], settled: float, logs: Array
) -> Optimum:
    """Levels overlap, so fixed-point updates would crawl. The average information matrix is the curvature."""

    def evaluated(logs: Array) -> tuple[Model, Sequence[Evidence], float]:
        evidence = evidence_of(model := parameters.model(logs))
        return model, evidence, sum(one.score for one in evidence)

    model, evidence, score = evaluated(logs)
    curvatures = np.ones(len(logs))
    if not np.isfinite(score):
        raise DataError(
            "the samples contradict their given noise beyond the precision of float64",
            Option("noise", phrase="give a larger {}"),
        )
    for _ in progress(range(_MOST_STEPS), "learning", None):
        jacobian = parameters.jacobian(logs, model)
        hyperprior = parameters.hyperprior(logs)
        gradients, informations = zip(*threads.each(lambda one: one.newton_system(), evidence), strict=True)
        gradient = np.sum(gradients, axis=0)
        information = _positive(jacobian.T @ np.sum(informations, axis=0) @ jacobian)
        changes, expected = _best_changes(parameters, logs, gradient @ jacobian, information)
        penalty, _, bends = hyperprior.penalty(logs)
        curvatures, gain = np.diag(information + bends), 0.0
        if expected < settled:
            break
        for share in _STEP_SHARES:
            step = share * changes
            trial = logs + np.log1p(step, out=step, where=parameters.beliefs.is_variance)
            result = evaluated(trial)
            if (gain := score + penalty - result[2] - hyperprior.penalty(trial)[0]) > 0:
                logs, (model, evidence, score) = trial, result
                break
        if gain / share < settled:
            break
    return Optimum(logs, score, curvatures)


def _positive(matrix: Array) -> Array:
    """With its eigenvalues' signs dropped. Patches that are taken off can make some negative, far from the optimum."""
    scales = np.sqrt(abs(np.diag(matrix)) + 1e-12)
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return np.asarray((vectors * abs(values)) @ vectors.T * np.outer(scales, scales))


def _best_changes(parameters: Parameters, logs: Array, gradient: Array, information: Array) -> tuple[Array, float]:
    """(the relative changes, their gain), by a score that is quadratic in the variances themselves.

    In their logarithms, a level could not hand its variance to a neighbour or to the noise in one step.
    """
    hyperprior, beliefs = parameters.hyperprior(logs), parameters.beliefs
    free, is_variance = beliefs.free, beliefs.is_variance
    low = np.maximum(-beliefs.largest_step, np.minimum(beliefs.lowest - logs, 0))
    high = np.minimum(beliefs.largest_step, np.maximum(beliefs.highest - logs, 0))
    damping = np.where(is_variance, 0, abs(gradient) / beliefs.largest_step)
    information = information + np.diag(damping)

    def predicted(step: Array) -> tuple[float, Array, Array, Array]:
        changes = np.where(is_variance, np.expm1(step), step)
        slopes = np.where(is_variance, np.exp(step), 1)
        penalty, by_penalty, bends = hyperprior.penalty(logs + step)
        slope = gradient + information @ changes
        curvature = information * np.outer(slopes, slopes) + bends
        return penalty + (gradient + slope) @ changes / 2, changes, slope * slopes + by_penalty, curvature

    step, caution = np.zeros(len(logs)), 1.0
    before, changes, slope, curvature = predicted(step)
    score = before
    for _ in range(_MOST_STEPS):  # Levenberg and Marquardt's method
        moving = np.flatnonzero(free & np.where(slope > 0, step > low, step < high))
        trial = step.copy()
        trial[moving] -= np.linalg.solve(curvature[moving][:, moving] + caution * np.eye(len(moving)), slope[moving])
        result = predicted(trial := trial.clip(low, high))
        if result[0] >= score:
            caution *= 6
            continue
        step = trial
        gain = score - result[0]
        score, changes, slope, curvature = result
        caution = caution / 3
        if gain < 1e-3:
            break
    return changes, before - score
