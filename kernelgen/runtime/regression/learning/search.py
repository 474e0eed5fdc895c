"""Finds the variances that maximise the evidence, by Newton's method."""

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

# This many steps can cross the whole range of the logarithms several times.
_MOST_STEPS = 40
# These fractions of a step are tried in turn, until one lowers the score.
_STEP_SHARES = 1, 0.7, 0.3, 0.1
# A precise search ends at this gain. A change of one standard error in a parameter changes the score by 1.
_PRECISE_GAIN = 0.1
# The quadratic model is minimised until a step gains less than this, which is far below any search's own threshold.
_NEGLIGIBLE_GAIN = 1e-3


class Optimum(NamedTuple):
    logs: Array
    #: The score of the evidence alone, without the hyperprior.
    score: float
    #: The diagonal of the Hessian, including the hyperprior, as last computed.
    curvatures: Array


def score_of(model: Model, patches: Sequence[Tabulated]) -> float:
    return sum(threads.each(lambda batch: PatchEvidence(model, batch).score, patches))


def penalised(parameters: Parameters, optimum: Optimum) -> float:
    """The score plus the hyperprior's penalty."""
    return optimum.score + parameters.hyperprior(optimum.logs).penalty(optimum.logs)[0]


def is_needed(entries: Array, parameters: Parameters, optimum: Optimum, patches: Sequence[Tabulated]) -> bool:
    """Whether the score would be noticeably worse without these variances."""
    if np.max(optimum.logs[entries]) < parameters.floor(optimum.logs):
        return False
    lowered = optimum.logs.copy()
    lowered[entries] = parameters.beliefs.lowest[entries]
    return score_of(parameters.model(lowered), patches) > optimum.score + TUNING.least_gain


def counted_readings(patches: Sequence[Tabulated]) -> float:
    return float(sum(one.patches.importance @ np.count_nonzero(one.patches.weights, axis=(1, 2)) for one in patches))


def settled_gain(readings: float) -> float:
    """The gain of score below which a search over this many readings ends."""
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
    """Minimises the penalised score from `logs`, until a step gains less than `settled`.

    The average information matrix takes the place of the Hessian. Fixed-point updates would converge too slowly,
    because the levels overlap.
    """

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
        penalty, _, penalty_hessian = hyperprior.penalty(logs)
        curvatures, gain = np.diag(information + penalty_hessian), 0.0
        if expected < settled:
            break
        for share in _STEP_SHARES:
            step = share * changes
            trial = logs + np.log1p(step, out=step, where=parameters.beliefs.is_variance)
            result = evaluated(trial)
            gain = score + penalty - result[2] - hyperprior.penalty(trial)[0]
            if gain > 0:
                logs, (model, evidence, score) = trial, result
                break
        if gain / share < settled:
            break
    return Optimum(logs, score, curvatures)


def _positive(matrix: Array) -> Array:
    """The matrix with its eigenvalues made positive, after scaling by its diagonal.

    Patches with a negative importance can make some of them negative, far from the optimum.
    """
    scales = np.sqrt(abs(np.diag(matrix)) + 1e-12)
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return np.asarray((vectors * abs(values)) @ vectors.T * np.outer(scales, scales))


def _best_changes(parameters: Parameters, logs: Array, gradient: Array, information: Array) -> tuple[Array, float]:
    """Returns the best relative changes and their predicted gain, for a score that is quadratic in the variances.

    If it were quadratic in their logarithms, a level could not pass its variance to a neighbour or to the noise in one
    step.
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
        penalty, by_penalty, penalty_hessian = hyperprior.penalty(logs + step)
        slope = gradient + information @ changes
        curvature = information * np.outer(slopes, slopes) + penalty_hessian
        return penalty + (gradient + slope) @ changes / 2, changes, slope * slopes + by_penalty, curvature

    step, marquardt = np.zeros(len(logs)), 1.0
    before, changes, slope, curvature = predicted(step)
    score = before
    for _ in range(_MOST_STEPS):  # Levenberg and Marquardt's method
        moving = np.flatnonzero(free & np.where(slope > 0, step > low, step < high))
        trial = step.copy()
        trial[moving] -= np.linalg.solve(curvature[moving][:, moving] + marquardt * np.eye(len(moving)), slope[moving])
        trial = trial.clip(low, high)
        result = predicted(trial)
        if result[0] >= score:
            marquardt *= 6
            continue
        step = trial
        gain = score - result[0]
        score, changes, slope, curvature = result
        marquardt = marquardt / 3
        if gain < _NEGLIGIBLE_GAIN:
            break
    return changes, before - score
