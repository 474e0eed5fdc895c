"""Finding the pilot.

The smoothing falls step by step from the box's size, so a cluster of outliers is found before the fit bends to it.
"""

import itertools
import math

import numpy as np

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.spline import spline_degree
from kernelgen.runtime.kernels.operator import identity_operator
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.precision import CLEAN
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import needs_trends, precision_of, relative_weights, row_sizes
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.linear.trends import Trends
from kernelgen.runtime.regression.outliers import outlier_test
from kernelgen.runtime.regression.pilot import Pilot
from kernelgen.runtime.regression.smoothing.search import best_smoothing
from kernelgen.runtime.regression.smoothing.trials import Regression, Resolution, Trial

_FIRST_ORDER = 6
# What leaving a sample out costs in score: twice as much as a residual at the outlier test's limit.
_OUTLIER_COST = 30.0
# Neighbours' residuals are correlated, so there is signal left, from this many standard errors on.
_CORRELATED = 4.5
# Less noise than this share of the signal need not be measured.
_LEAST_NOISE = 1e-5


def fit_pilot(request: Request) -> Pilot:
    searches = [_Search(request, Neighbourhood(request.region, metric)) for metric in request.region.metrics()]
    # Space's own metric wins unless another is clearly better.
    return min(searches, key=lambda search: search.descend() + 20 * searches.index(search)).refine()


class _Search:
    def __init__(self, request: Request, neighbourhood: Neighbourhood) -> None:
        kernel, samples = request.kernel, request.samples
        self._request, self._kernel, self._samples, self._neighbourhood = request, kernel, samples, neighbourhood
        self._measured, self._weights = samples.measured, relative_weights(samples)
        self._sizes = row_sizes(kernel, samples, request.region, samples.present)
        # The islands stay out until the smoothing is found, and then are tested like the rest.
        self._test, self._islands = outlier_test(request, neighbourhood, self._sizes)
        self._outliers, self._precision, self._descending = self._islands, 1.0, True
        self._latest: tuple[object, Regression] | None = None
        some = np.arange(len(neighbourhood.members))[:: len(neighbourhood.members) // 10_000 + 1]
        others = neighbourhood.nearest(some, len(neighbourhood.metric))
        self._pairs = neighbourhood.members[np.repeat(some, others.shape[1])], neighbourhood.members[others.ravel()]

    def descend(self) -> float:
        """Returns the best score."""
        metric, lengths = self._neighbourhood.metric, self._neighbourhood.region.domain.lengths
        smoothing = Smoothing(tuple(1.5 * np.pi / np.max(lengths / metric) / metric), _FIRST_ORDER)
        best = math.inf
        for _ in progress(itertools.count(), "finding the noise", None):
            regression = self._regression()
            trial = regression.at(smoothing)
            left_out = self._outliers
            self._update(trial)
            score = self._score_of_all(trial, left_out)
            improved = score < best - 1
            if improved:
                best, self._start = score, (smoothing, self._outliers, self._precision)
            finer = regression.resolution.clipped(smoothing.scaled(2**0.5))
            if (
                finer.wavelength > 0.99 * smoothing.wavelength
                or self._precision < 20 * _LEAST_NOISE
                or trial.freedom.max() < 0.2
            ):
                break
            if not improved and (trial.freedom.max() < 0.3 or not self._signal_is_left(trial)):
                break
            smoothing = finer
        return best

    def refine(self) -> Pilot:
        smoothing, self._outliers, self._precision = self._start
        self._descending = False
        for _ in range(6):
            if not self._update(self._regression().at(smoothing)):
                break
        regression = self._regression()
        # Of clean data it is enough to know that they are.
        clean = self._precision < CLEAN
        trial = regression.at(smoothing) if clean else best_smoothing(regression, smoothing, anisotropy=True)
        for _ in range(3):
            if not self._update(trial):
                break
            trial = self._regression().at(trial.smoothing)
        regression = self._regression()
        trial = regression.at(trial.smoothing)
        noise, misses, trend = self._in_rows(trial.noise), self._misses(trial), self._in_rows(self._trend)
        return Pilot(
            self._request,
            self._neighbourhood,
            trial,
            self._outliers,
            noise,
            self._sizes,
            self._share(trial),
            misses,
            trend,
            regression,
        )

    def _score_of_all(self, trial: Trial, left_out: Array) -> float:
        """With the samples that the trial left out, so that trials compare in any units and with any outliers.

        Those that turn out to be none count by how far they are missed, or a vortex core would be cheaper to drop.
        """
        weights = self._weights[self._measured]
        variances = np.maximum(trial.noise[:, 0], _LEAST_NOISE * self._sizes[self._measured]) ** 2
        cleared = np.sum((weights * trial.residuals[:, 0] ** 2)[:, left_out & ~self._outliers], axis=1)
        score = np.count_nonzero(weights * left_out, axis=1) @ np.log(variances)
        counts = np.count_nonzero(weights, axis=1)
        score += counts @ np.log1p(cleared / (counts * variances))
        return float(trial.score + score + _OUTLIER_COST * np.sum(left_out & self._outliers))

    def _regression(self) -> Regression:
        key = self._outliers.tobytes(), self._precision
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._new_regression()
        return self._latest[1]

    def _new_regression(self) -> Regression:
        samples, region, kernel = self._samples, self._neighbourhood.region, self._kernel
        weights = self._weights * ~self._outliers
        self._sizes = row_sizes(kernel, samples, region, weights > 0)
        least = _LEAST_NOISE * self._sizes[self._measured]
        part = kernel.parts.constrained
        if samples.directions is None:  # one lane for each component
            readings = Readings(region.places, samples.values[self._measured, None], weights[self._measured, None])
            trends, operator, degree = (
                Trends(None, 1, region.box, region.domain, 1),
                identity_operator(kernel.dimension),
                5,
            )
        else:  # single readings determine no free field
            readings = Readings(region.places, samples.values[None], weights[None], samples.directions)
            trends = Trends(part.constraints, len(kernel.components), region.box, region.domain, 1)
            operator, degree = part.from_potential, spline_degree(kernel, part)
        matrices = trends.nearest(readings)
        self._trend = matrices[:, 0]
        readings = trends.subtracted(readings, matrices)
        resolution = Resolution(self._neighbourhood, degree + 2 * (self._precision < CLEAN), self._precision)
        extra = trends if samples.directions is not None and needs_trends(part, region.domain) else None
        return Regression(resolution, operator, [readings], least[:, None], extra_fields=extra)

    def _update(self, trial: Trial) -> bool:
        """Takes the noise and the outliers from a trial. Returns whether the outliers changed much."""
        share = max(self._share(trial), _LEAST_NOISE)
        self._precision = 10 ** (round(2 * math.log10(share)) / 2)  # in steps, so that trials can be reused
        if self._test is None:
            return False
        before, misses = self._outliers, self._misses(trial) * np.sqrt(self._weights)
        self._outliers = self._test(misses, self._sizes, self._islands, self._descending)
        if not (self._weights * ~self._outliers)[self._measured].any(axis=1).all():
            self._outliers = before
        return bool(np.sum(before != self._outliers) > 0.02 * before.sum() + 5e-4 * len(before))

    def _share(self, trial: Trial) -> float:
        region = self._neighbourhood.region
        return precision_of(self._kernel, self._samples, region, self._in_rows(trial.noise), self._sizes)

    def _misses(self, trial: Trial) -> Array:
        """A sample draws the fit toward itself, so its residual understates what it is missed by."""
        residuals = trial.residuals / np.where(self._outliers, 1, np.maximum(trial.freedom, 0.05)[:, None, None])
        return self._in_rows(residuals[:, 0]) * self._samples.present

    def _in_rows(self, lanes: Array) -> Array:
        lanes = lanes[:, 0] if lanes.shape[1:] == (1,) else lanes
        rows = np.zeros((len(self._measured), *lanes.shape[1:]))
        rows[self._measured] = lanes
        return rows

    def _signal_is_left(self, trial: Trial) -> bool:
        first, second = self._pairs
        lanes = len(trial.noise)
        residuals = trial.estimate.residuals[0][: 2 * lanes, 0] * np.tile(
            np.sqrt(self._weights[self._measured]) * ~self._outliers, (2, 1)
        )
        left, right = residuals[:, first], residuals[:, second]
        correlations = np.sum(left * right, axis=1) / (np.sum(left**2 + right**2, axis=1) / 2 + 1e-300)
        return bool(abs(correlations[:lanes] - correlations[lanes:]).max() > _CORRELATED * math.sqrt(3 / len(first)))
