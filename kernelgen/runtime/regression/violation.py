"""Whether the samples break the constraints: a constrained fit then predicts them worse than the pilot does."""

import math

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.pilot import Pilot
from kernelgen.runtime.regression.smoothing.trials import Regression, Trial

# They do if the predictions' variance is this much worse, beyond chance: of all components, or of one alone.
_OVERALL, _ALONE = 1.15, 2.0
# Clean data are also missed by what the knots cannot hold. So a violation is at least this share of the fluctuations,
# or ten times that for short waves. From the second share on, no other order or ends would explain it.
_LEAST, _CLEAR = 1e-3, 0.05
# A higher cutoff is tried for as long as it leaves less than this share of that variance.
_STILL_FALLING = 0.8


class ViolationTest:
    def __init__(self, pilot: Pilot, samples: Readings) -> None:
        """`samples` are weighted as in the constrained trials."""
        self._pilot, self._weights = pilot, samples.weights[0]
        # Fewer readings can always be met by some field that obeys.
        self._testable = samples.directions is None and pilot.request.samples.measured.all()

    def __call__(self, trial: Trial) -> bool:
        return self._exceeds(trial, _LEAST * (10 if self._pilot.has_short_waves else 1))

    def first_look(self, regression: Regression, start: Smoothing) -> tuple[Trial, bool]:
        """(a trial, whether the violation is so clear that no search is needed).

        `start` may be too smooth, as a parabola's potential is a cubic. Unlike violation, that misfit falls.
        """
        trial = regression.at(start)
        while self._exceeds(trial, _CLEAR):
            finer = regression.at(regression.resolution.clipped(trial.smoothing.scaled(2**0.5)))
            if self._squared_misses(finer).sum() > _STILL_FALLING * self._squared_misses(trial).sum():
                return trial, True
            trial = finer
        return trial, False

    def _squared_misses(self, trial: Trial) -> Array:
        """For each row, weighted: by how much the trial would miss the samples if it left each out."""
        return np.asarray(np.sum(self._weights * trial.residuals[0] ** 2, axis=1) / trial.freedom[0] ** 2)

    def _exceeds(self, trial: Trial, share: float) -> bool:
        if not self._testable:
            return False
        pilot, weights, constrained = self._pilot, self._weights, self._squared_misses(trial)
        free, counts = np.sum(weights * pilot.misses**2, axis=1), np.count_nonzero(weights, axis=1)
        slack = weights.sum(axis=1) * share**2
        overall = constrained.sum() > (_OVERALL + 6 / math.sqrt(counts.sum())) * free.sum() + slack @ pilot.sizes**2
        # The slack of a quiet component must not hide the loss of another.
        allowed = (_ALONE + 6 / np.sqrt(counts)) * np.maximum(free, counts) + len(slack) * slack * pilot.signal**2
        return bool(overall or np.any(constrained > allowed))
