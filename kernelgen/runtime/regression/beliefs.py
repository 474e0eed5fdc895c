"""The hyperprior: what is assumed about the model's variances and lengths before any reading.

The search works on the logarithms θ of these numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from kernelgen.common.tensors import Array

#: Bounds on the logarithm of a variance over the data's variance. The lower one is the limit of double precision.
LEAST_LOG, MOST_LOG = -40.0, 9.0
# The most that one step of Newton's method may change the logarithm of a variance.
_VARIANCE_STEP = 4.0


@dataclass(frozen=True, eq=False)
class Beliefs:
    """The start, the bounds and the hyperprior of the logarithms θ. Each array has one entry for each of them."""

    start: Array
    lowest: Array
    highest: Array
    largest_step: Array
    #: Whether the covariance is linear in exp(θ), as it is for a variance and is not for a length.
    is_variance: Array
    #: (logarithms, logarithms): the precision matrix Λ of a normal prior about 0. It adds θᵀ Λ θ to the score.
    precision: Array
    #: The score rises by `penalty_slopes` for each unit of θ above the noise floor, and falls by `rewards` for each
    #: unit of θ. Both are in units of `Tuning.log_variance_penalty`.
    penalty_slopes: Array
    rewards: Array

    @classmethod
    def of_variances(cls, start: ArrayLike, penalty_slopes: ArrayLike = 0.0) -> "Beliefs":
        logs = np.array(start, float)
        count = len(logs)
        return cls(
            start=logs,
            lowest=np.full(count, LEAST_LOG),
            highest=np.full(count, MOST_LOG),
            largest_step=np.full(count, _VARIANCE_STEP),
            is_variance=np.ones(count, bool),
            precision=np.zeros((count, count)),
            penalty_slopes=np.zeros(count) + np.asarray(penalty_slopes),
            rewards=np.zeros(count),
        )

    @classmethod
    def joined(cls, parts: Sequence["Beliefs"]) -> "Beliefs":
        names = [name for name in vars(parts[0]) if name != "precision"]
        vectors = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(**vectors, precision=linalg.block_diag(*(part.precision for part in parts if len(part.start))))

    @property
    def free(self) -> Array:
        return np.asarray(self.lowest < self.highest)

    def hold(self, entries: Array | Sequence[int] | int) -> None:
        """Fixes these entries at their starting values."""
        self.lowest[entries] = self.highest[entries] = self.start[entries]
