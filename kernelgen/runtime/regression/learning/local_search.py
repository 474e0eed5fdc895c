"""Finds the local factors that maximise the evidence, by L-BFGS. They are too many for Newton's method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import PatchEvidence, Tabulated
from kernelgen.runtime.regression.learning.parameters import Parameters
from kernelgen.runtime.regression.learning.search import Optimum, counted_readings, settled_gain
from kernelgen.runtime.regression.priors.levels.local_factors import LocalBasis, LocalFactors, LocalTable
from kernelgen.runtime.regression.tuning import TUNING

# The log variances are scaled so that the root of the score's curvature in each is at most this. That is about as stiff
# as the local factors' weights, which L-BFGS needs.
_STIFFNESS = 3.0


def best_local_factors(
    parameters: Parameters,
    rough: Sequence[Tabulated],
    calm: Sequence[Tabulated],
    start: Optimum,
    local: LocalFactors | None,
    steps: int,
) -> tuple[Optimum, LocalFactors]:
    """Learns the local factors from the `rough` patches. In the `calm` patches they are taken as 1.

    The variances are refined with them, while the stretch and the columns stay fixed. The score that is returned
    includes the penalties.
    """
    prior, beliefs = parameters.model(start.logs).prior.levels, parameters.beliefs
    assert prior
    assert parameters.layout.levels
    hyperprior = parameters.hyperprior(start.logs)
    if local is None:
        widths = TUNING.resolved_spacings * np.maximum(prior.level_lengths, parameters.layout.levels.spacing)
        finest = int(np.flatnonzero(prior.variances.any(axis=0)).max())
        basis = LocalBasis(prior.domain, widths, finest + 2)  # a feature may need the next finer level too
        local = LocalFactors(basis, np.zeros(basis.size))
    basis = local.basis
    tables = threads.each(
        lambda batch: LocalTable(basis, batch.patches.points.reshape(-1, len(prior.lengths)), prior.orders), rough
    )
    batches = [*zip(rough, tables, strict=True), *((batch, None) for batch in calm)]
    free = beliefs.free & beliefs.is_variance
    units = np.minimum(_STIFFNESS / np.sqrt(np.maximum(start.curvatures[free], 0) + 1e-3), 1)
    scores: list[float] = []
    costs: list[float] = []

    def unpacked(unknowns: Array) -> tuple[Array, Array]:
        logs = start.logs.copy()
        logs[free] += units * unknowns[: len(units)]
        return logs.clip(beliefs.lowest, beliefs.highest), unknowns[len(units) :]

    def cost(unknowns: Array) -> tuple[float, Array]:
        logs, weights = unpacked(unknowns)
        model = parameters.model(logs)

        def of_batch(batch: tuple[Tabulated, LocalTable | None]) -> tuple[float, Array, Array]:
            tabulated, table = batch
            factors = table.factors(weights) if table else None
            evidence = PatchEvidence(model, tabulated, factors)
            if not np.isfinite(evidence.score):
                return np.inf, np.zeros(len(logs)), np.zeros(len(weights))
            by_logs, by_factors = evidence.local_gradient()
            return evidence.score, by_logs, table.gradient(factors, by_factors) if table and factors else 0 * weights

        score, by_logs, by_weights = (sum(by_batch) for by_batch in zip(*threads.each(of_batch, batches), strict=True))
        if not np.isfinite(score):  # the step was too long, and a large cost makes the line search shorten it
            return 2 * max(map(abs, costs), default=0) + 1e6, np.zeros(len(unknowns))
        costs.append(score)
        penalty, by_penalty, _ = hyperprior.penalty(logs)
        by_logs = by_logs @ parameters.jacobian(logs, model) + by_penalty
        return score + penalty + weights @ weights, np.concatenate([by_logs[free] * units, by_weights + 2 * weights])

    def stop_when_settled(intermediate_result: optimize.OptimizeResult) -> None:
        scores.append(intermediate_result.fun)
        if len(scores) > 2 and scores[-3] - scores[-1] < 2 * settled_gain(counted_readings(rough)):
            raise StopIteration

    first = np.concatenate([np.zeros(len(units)), local.weights])
    options = {"maxfun": steps, "ftol": 0}
    best = optimize.minimize(cost, first, jac=True, method="L-BFGS-B", callback=stop_when_settled, options=options)
    logs, weights = unpacked(best.x)
    return start._replace(logs=logs, score=float(best.fun)), replace(local, weights=weights)
