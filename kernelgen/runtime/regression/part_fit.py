"""One part of the decomposition fitted to readings, with walls, a trend and tame values in the gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import ConvergenceWarning
from kernelgen.runtime.fields.sample_range import SampleRange
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.regression.inputs.neighbourhood import WIDE_GAP
from kernelgen.runtime.regression.inputs.precision import LEAST_NOISE
from kernelgen.runtime.regression.inputs.samples import WallPoints
from kernelgen.runtime.regression.inputs.weights import gap_readings, needs_trends, wall_readings
from kernelgen.runtime.regression.linear.modes import Space
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.places import Places
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.linear.samplers import sampler_for
from kernelgen.runtime.regression.linear.trends import Trends
from kernelgen.runtime.regression.smoothing.search import best_smoothing
from kernelgen.runtime.regression.smoothing.trials import FINE, Regression, Resolution, Trial
from kernelgen.runtime.regression.sources.extras import SourceFields

# The weights of the gaps' readings, tried in turn until the field there is of the samples' size.
_GAP_STRENGTHS = (1.0, 30.0, 1e3, 3e4, 1e6, 1e9, 1e12)
# A solve is unconverged if it still moves by more than the noise, and than this share of the fluctuations.
_UNCONVERGED = 0.01


@dataclass(frozen=True, eq=False)
class Task:
    part: Part
    resolution: Resolution
    samples: Readings
    #: Each component's fluctuations, and the standard deviation of its readings.
    sizes: Array
    noise: Array
    walls: Sequence[WallPoints] = ()
    noise_known: bool = False


class PartFit:
    def __init__(self, kernel: Kernel, task: Task) -> None:
        self._kernel, self.task, self._strength = kernel, task, _GAP_STRENGTHS[0]
        region, samples = task.resolution.neighbourhood.region, task.samples
        corners = mesh(np.array([region.domain.low, region.domain.high]).T).reshape(-1, kernel.dimension)
        for degree in (1, 0):  # slopes that a small region shows must not be carried across the whole box
            trends = Trends(task.part.constraints, len(task.sizes), region.box, region.domain, degree)
            self._trend = trends.nearest(samples)[0]
            used = samples.places.points[samples.weights.any(axis=(0, 1))]
            if SampleRange(self._trend @ trends.factors(used[:: len(used) // 5000 + 1])).holds(
                self._trend @ trends.factors(corners)
            ):
                break
        self._trends = Trends(task.part.constraints, len(task.sizes), region.box, region.domain, 1)
        self._extras: Trends | SourceFields | None = None
        if kernel.sources and task.part is kernel.parts.constrained and not any(region.domain.periodic):
            self._extras = SourceFields(kernel, region, self._trends, task.sizes, task.resolution.precision)
        elif needs_trends(task.part, region.domain) and len(self._trends.basis):
            self._extras = self._trends
        self._readings = [
            trends.subtracted(one, self._trend) for one in (samples, *wall_readings(task.walls, task.noise**2))
        ]

    def regression(self, smoothing: Smoothing) -> Regression:
        """`smoothing` need only be near the one that will be tried."""
        task, neighbourhood = self.task, self.task.resolution.neighbourhood
        readings = [*self._readings, *gap_readings(neighbourhood, task.sizes, smoothing, self._strength)]
        least = LEAST_NOISE * (task.sizes if task.samples.directions is None else task.sizes[:1])
        return Regression(
            task.resolution,
            task.part.from_potential,
            readings,
            least[None],
            noise_known=task.noise_known,
            extra_fields=self._extras,
        )

    def finish(self, smoothing: Smoothing) -> tuple[Trial, Solution]:
        neighbourhood = self.task.resolution.neighbourhood
        gaps = neighbourhood.depths > WIDE_GAP
        for self._strength in _GAP_STRENGTHS:
            trial = self.regression(smoothing).at(smoothing, FINE, variance=4)
            solution = self.solution(
                trial.system.space, trial.estimate.amplitudes[0], trial.estimate.extras[0], self._trend
            )
            if not gaps.any():
                break
            surveyed = self.values(trial, neighbourhood.survey)
            if SampleRange(surveyed[:, neighbourhood.depths <= max(neighbourhood.depths.min(), 0.75)]).holds(
                surveyed[:, gaps]
            ):
                break
        return trial, solution

    def best_solution(self, start: Smoothing) -> Solution:
        """At the best smoothing that a search from `start` finds."""
        return self.finish(best_smoothing(self.regression(start), start, anisotropy=False).smoothing)[1]

    def values(self, trial: Trial, places: Places) -> Array:
        """(m, n), anywhere in the domain."""
        sampler = sampler_for(trial.system.space, self.task.part.from_potential, places)
        values = sampler.sample(trial.estimate.amplitudes[:1])[0] + self._trend @ self._trends.factors(places.points)
        return np.asarray(
            values + (np.tensordot(trial.estimate.extras[0], self._extras(places.points), 1) if self._extras else 0)
        )

    def solution(self, space: Space, amplitudes: Array, extras: Array, trend: Array | float = 0.0) -> Solution:
        region = self.task.resolution.neighbourhood.region
        knots = replace(
            space.knots, origin=region.box.origin, margin=(region.box.origin - space.knots.origin) / space.knots.spacing
        )
        spline = Spline(self._kernel, self.task.part, region.box, region.bounds, knots, space.coefficients(amplitudes))
        if isinstance(self._extras, SourceFields):
            return self._extras.solution(spline, extras, trend)
        matrix = trend + np.tensordot(extras, self._trends.basis[: len(extras)], 1)
        return Solution(spline, Trend(region.box, matrix))


def convergence_warnings(trial: Trial, sizes: Array) -> tuple[ConvergenceWarning, ...]:
    share = np.max(trial.noise[0] / sizes[: trial.noise.shape[1]])
    if trial.estimate.remaining <= max(1, (_UNCONVERGED / max(share, LEAST_NOISE)) ** 2):
        return ()
    cause = (
        f"the fit was still improving after {trial.estimate.steps} steps, "
        "so it may be less accurate than the data allow"
    )
    return (
        ConvergenceWarning(
            cause, Option("smoothing", phrase="give a longer {}"), "crop the data to where they are dense"
        ),
    )
