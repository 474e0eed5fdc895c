"""The noise as terms of the readings' covariance, whose variances the evidence finds."""

from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.model.noise import Correlation, Noise


def noise_grams(deviations: Array, correlations: Sequence[Correlation], members: Array) -> Array:
    """(1 + correlations, readings, readings) of the readings whose `deviations` (rows, members) are not 0."""
    used, rows = deviations.ravel() > 0, np.eye(len(deviations))
    factors = (one.factor[members] for one in correlations)
    shapes = [np.eye(len(members)), *((factor @ factor.T).toarray() for factor in factors)]
    used_deviations = deviations.ravel()[used]
    return np.array(
        [np.kron(rows, shape)[np.ix_(used, used)] * np.outer(used_deviations, used_deviations) for shape in shapes]
    )


def with_terms(noise: Noise, correlations: Sequence[Correlation], variances: Array, rescaled: bool) -> Noise:
    """From the variances of `noise_grams`. A correlation with a small share is left out."""
    shares = variances / variances.sum()
    kept = np.flatnonzero(shares[1:] > 0.01)
    shares = np.append(max(shares[0], 1e-3), shares[1:][kept])
    total = noise.variances * (variances.sum() if rescaled else 1)
    return Noise(total, tuple(correlations[number] for number in kept.tolist()), shares / shares.sum())
