"""The fit of a system that has a potential."""

from collections.abc import Iterator

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.diagnosis.misfit import MUCH_REMOVED, mislabelling, violation
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.regression import diagnostics
from kernelgen.runtime.regression.inputs.determinacy import determinacy_warnings
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, relative_weights, row_sizes
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.problem import Problem, energy_share
from kernelgen.runtime.regression.tuning import TUNING


def learnt_posterior(request: Request) -> Posterior:
    """It is solved only when that is first needed."""
    kernel = request.kernel
    parts = kernel.parts if kernel.parts.constrained.constraints.shape[0] else kernel.parts[:1]
    return Posterior(request, parts, _readings(request))


def _readings(request: Request) -> Readings:
    samples = request.samples
    return Readings(request.region.places, samples.values, relative_weights(samples), samples.directions)


class PotentialProblem(Problem):
    def __init__(self, request: Request, posterior: Posterior) -> None:
        super().__init__(request)
        kernel, samples, region = self.kernel, self.samples, self.region
        readings = _readings(request)
        self._posterior, self.neighbourhood = posterior, posterior.neighbourhood
        self.solution = posterior.first_part()
        self.outliers, self.wavelength = posterior.learnt.outliers, posterior.wavelength
        self.sizes = row_sizes(kernel, samples, region, samples.present & ~self.outliers)
        given = given_noise(samples)
        self.noise = np.sqrt(posterior.learnt.model.noise.variances) * samples.measured if given is None else given
        self.solver = posterior.solver.name
        self.overlap = request.overlap or posterior.learnt.model.noise.overlap
        lengths = posterior.prior.lengths[region.domain.space]
        self.stretch = lengths / np.exp(np.log(lengths).mean())
        self._used = samples.present & ~self.outliers
        fields = posterior.values(region.places)
        self._fitted = readings.of(fields[0])
        self._complement = readings.of(fields[1:].sum(axis=0))
        self.complement_share = energy_share(self._complement * self._used, samples.values * self._used)
        self.warnings = self._model_warnings()

    def residuals(self) -> Array:
        return np.asarray(self.samples.values - self._fitted)

    def violations(self) -> tuple[KernelgenWarning, ...]:
        shares = self._mean_squares(self._complement) / self.sizes**2
        if max(self.complement_share, shares.max()) <= MUCH_REMOVED:
            return ()
        neighbourhood = self._posterior.neighbourhood
        survey = neighbourhood.survey
        near = neighbourhood.depths <= TUNING.wide_gap
        denoised = (self._posterior.values(survey).sum(axis=0) * near).reshape(-1, *survey.shape)
        spacing = self.region.domain.lengths / (np.array(survey.shape) - 1)
        with np.errstate(all="ignore"):
            mislabelled = mislabelling(self.kernel, self.report, spacing, denoised, near.reshape(survey.shape))
        if mislabelled:
            return (mislabelled,)
        points = self.region.places.points[self._used.any(axis=0)]
        points = points[np.random.default_rng(0).permutation(len(points))[: len(survey.points)]]
        confined = diagnostics.confined_violation(self.request, points, self._posterior.violations(points))
        return violation(self.kernel, self.report, "open"), *confined

    def complement(self) -> Solution:
        return self._posterior.second_part()

    def std(self, points: Array, nu: Orders) -> Array:
        return self._posterior.std(points, nu)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Solution]:
        return self._posterior.draws(count, rng)

    def _mean_squares(self, rows: Array) -> Array:
        return np.asarray(np.sum(rows**2 * self._used, axis=1) / np.maximum(self._used.sum(axis=1), 1))

    def _model_warnings(self) -> tuple[KernelgenWarning, ...]:
        request, samples, posterior = self.request, self.samples, self._posterior
        denoised = self._fitted + self._complement
        measured = samples.measured
        noise = np.sqrt(posterior.noise.variances)[measured]
        sizes = self.sizes[measured]
        found = diagnostics.too_many_outliers(self.outliers, self.region.sampled)
        if samples.noise is None:
            found = found or diagnostics.mostly_noise(noise, sizes)
        if samples.noise is None and request.smoothing is None:
            squares = self._mean_squares(samples.values - denoised)
            found += diagnostics.unexplained_misfit(np.sqrt(squares)[measured], noise, sizes)
        # The field may bend to a sample that nothing predicts, and miss one that correlated noise predicts.
        misses = np.maximum(abs(posterior.learnt.misses.values), abs(samples.values - denoised) * samples.present)
        found += diagnostics.unexplained_stretch(request, posterior.neighbourhood, misses, denoised)
        # What is left of clean samples is the fit's own smooth error.
        if np.max(noise / sizes) > TUNING.least_miss:
            found += diagnostics.drifting_residuals(request, samples.values - denoised, self._used)
        found += diagnostics.unconverged(posterior.solver.remaining / self._used.sum(), noise, sizes)
        if not request.walls:
            half_waves = 2 * self.region.domain.lengths.max() / self.wavelength
            found += determinacy_warnings(self.kernel, samples, posterior.neighbourhood, half_waves)
        return found
