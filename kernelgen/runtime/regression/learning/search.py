"""The variances with the most evidence: Newton's method for the spectrum, and L-BFGS for the local factors."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from kernelgen.common.messages import Option
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import Evidence, Model
from kernelgen.runtime.regression.learning.parameters import Parameters
from kernelgen.runtime.regression.learning.patches import Patches
from kernelgen.runtime.regression.model.local import LocalBasis, LocalFactors, LocalTable
from kernelgen.runtime.regression.tuning import TUNING

# Enough to cross the whole range of the logarithms several times.
_MOST_STEPS = 40


class Optimum(NamedTuple):
    logs: Array
    #: The evidence's, without the hyperprior.
    score: float
    #: The diagonal of the score's curvature, where it was last found.
    curvatures: Array


def score_of(model: Model, patches: Sequence[Patches]) -> float:
    return sum(threads.each(lambda batch: Evidence(model, batch).score, patches))


def _settled_gain(patches: Sequence[Patches]) -> float:
    readings = sum(batch.importance @ np.count_nonzero(batch.weights, axis=(1, 2)) for batch in patches)
    return float(max(TUNING.settled_gain * readings, 1))


def best_spectrum(parameters: Parameters, patches: Sequence[Patches], logs: Array) -> Optimum:
    """Levels overlap, so fixed-point updates would crawl. The average information matrix is the curvature."""

    def evaluated(logs: Array) -> tuple[Model, list[Evidence], float]:
        model = parameters.model(logs)
        evidence = threads.each(functools.partial(Evidence, model), patches)
        return model, evidence, sum(one.score for one in evidence)

    settled = _settled_gain(patches)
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
        gradients, informations = zip(*threads.each(Evidence.newton_system, evidence), strict=True)
        gradient = np.sum(gradients, axis=0)
        information = jacobian.T @ np.sum(informations, axis=0) @ jacobian
        changes, expected = _best_changes(parameters, logs, gradient @ jacobian, information)
        penalty, _, bends = hyperprior.penalty(logs)
        curvatures, gain = np.diag(information + bends), 0.0
        if expected < settled:
            break
        for share in (1, 0.7, 0.3, 0.1):
            step = share * changes
            trial = logs + np.log1p(step, out=step, where=parameters.is_variance)
            result = evaluated(trial)
            if (gain := score + penalty - result[2] - hyperprior.penalty(trial)[0]) > 0:
                logs, (model, evidence, score) = trial, result
                break
        if gain / share < settled:
            break
    return Optimum(logs, score, curvatures)


def _best_changes(parameters: Parameters, logs: Array, gradient: Array, information: Array) -> tuple[Array, float]:
    """(the relative changes, their gain), by a score that is quadratic in the variances themselves.

    In their logarithms, a level could not hand its variance to a neighbour or to the noise in one step.
    """
    hyperprior = parameters.hyperprior(logs)
    free, is_variance = parameters.free, parameters.is_variance
    low = np.maximum(-parameters.reach, np.minimum(parameters.lowest - logs, 0))
    high = np.minimum(parameters.reach, np.maximum(parameters.highest - logs, 0))
    damping = np.where(is_variance, 0, abs(gradient) / parameters.reach)
    information = information + np.diag(damping)

    def predicted(step: Array) -> tuple[float, Array, Array, Array]:
        changes = np.where(is_variance, np.expm1(step), step)
        slopes = np.where(is_variance, np.exp(step), 1)
        penalty, pull, bends = hyperprior.penalty(logs + step)
        slope = gradient + information @ changes
        curvature = information * np.outer(slopes, slopes) + bends
        return penalty + (gradient + slope) @ changes / 2, changes, slope * slopes + pull, curvature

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


def best_local_factors(
    parameters: Parameters, patches: Sequence[Patches], start: Optimum, local: LocalFactors | None, steps: int
) -> tuple[Optimum, LocalFactors]:
    """The variances are refined with them. The stretch and the columns are held."""
    prior = parameters.model(start.logs).prior
    hyperprior = parameters.hyperprior(start.logs)
    if local is None:
        widths = TUNING.resolved_spacings * np.maximum(prior.level_lengths, parameters.layout.spacing)
        basis = LocalBasis(prior.domain, widths)
        local = LocalFactors(basis, np.zeros(basis.size))
    tables = [LocalTable(local.basis, batch.points.reshape(-1, len(prior.lengths)), prior.orders) for batch in patches]
    free = parameters.free.copy()
    free[parameters.index.lengths] = free[parameters.index.columns] = False
    # In these units the variances are about as stiff as the weights of the factors.
    units = np.minimum(3 / np.sqrt(start.curvatures[free] + 1e-3), 1)

    def unpacked(unknowns: Array) -> tuple[Array, Array]:
        logs = start.logs.copy()
        logs[free] += units * unknowns[: len(units)]
        return logs.clip(parameters.lowest, parameters.highest), unknowns[len(units) :]

    def cost(unknowns: Array) -> tuple[float, Array]:
        logs, weights = unpacked(unknowns)
        model = parameters.model(logs)

        def of_batch(number: int) -> tuple[float, Array, Array]:
            factors = tables[number].factors(weights)
            evidence = Evidence(model, patches[number], factors)
            if not np.isfinite(evidence.score):  # a step too far, from which the line search comes back
                return 2 * abs(start.score) + 1e6, np.zeros(len(logs)), np.zeros(len(weights))
            by_logs, by_factors = evidence.local_gradient()
            return evidence.score, by_logs, tables[number].gradient(factors, by_factors)

        score, by_logs, by_weights = (
            np.sum(by_batch, axis=0) for by_batch in zip(*threads.each(of_batch, range(len(patches))), strict=True)
        )
        penalty, pull, _ = hyperprior.penalty(logs)
        by_logs = by_logs @ parameters.jacobian(logs, model) + pull
        return score + penalty + weights @ weights, np.concatenate([by_logs[free] * units, by_weights + 2 * weights])

    first = np.concatenate([np.zeros(len(units)), local.weights])
    scores: list[float] = []

    def stop_when_settled(intermediate_result: optimize.OptimizeResult) -> None:
        scores.append(intermediate_result.fun)
        if len(scores) > 2 and scores[-3] - scores[-1] < 2 * _settled_gain(patches):
            raise StopIteration

    options = {"maxfun": steps, "ftol": 0}
    best = optimize.minimize(cost, first, jac=True, method="L-BFGS-B", callback=stop_when_settled, options=options)
    logs, weights = unpacked(best.x)
    return start._replace(logs=logs), replace(local, weights=weights)
