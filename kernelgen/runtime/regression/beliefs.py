"""What is believed of a model's numbers before the readings. They are sought as logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from kernelgen.common.tensors import Array

#: No variance is sought outside these logarithms, in units of the data's: the ends of double precision.
LEAST_LOG, MOST_LOG = -40.0, 9.0
# A step of Newton's method changes the logarithm of a variance by no more.
_VARIANCE_STEP = 4.0


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Each array has an entry for each logarithm."""

    start: Array
    lowest: Array
    highest: Array
    largest_step: Array
    #: Whether the covariance is linear in the number itself.
    is_variance: Array
    #: (logarithms, logarithms): of a normal distribution about 0.
    precision: Array
    #: The penalty on a unit of each logarithm above the noise's floor, and the reward for it. Both are in units of
    #: `Tuning.log_variance_penalty`.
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
        """These stay at their start."""
        self.lowest[entries] = self.highest[entries] = self.start[entries]
