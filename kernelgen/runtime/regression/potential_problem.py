"""The fit of a system that has a potential. docs/method.md gives the steps."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning, MisfitWarning
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import spline_degree
from kernelgen.runtime.regression.inputs.determinacy import determinacy_warnings
from kernelgen.runtime.regression.inputs.precision import CLEAN
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, relative_weights, weighting_noise
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.outliers import outlier_warnings
from kernelgen.runtime.regression.part_fit import PartFit, Task, convergence_warnings
from kernelgen.runtime.regression.pilot_search import fit_pilot
from kernelgen.runtime.regression.problem import Problem
from kernelgen.runtime.regression.projection import Projection
from kernelgen.runtime.regression.smoothing.search import best_smoothing
from kernelgen.runtime.regression.smoothing.trials import Resolution, Trial
from kernelgen.runtime.regression.uncertainty import Uncertainty
from kernelgen.runtime.regression.violation import ViolationTest

# The order of the filter when the smoothing is given.
_GIVEN_ORDER = 4
# One penalty serves all components. If one outweighed another by more than this squared, the other would be flattened.
_WIDEST_NOISE_RATIO = 4.0


class PotentialProblem(Problem):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._by_component = self.samples.directions is None
        self.pilot = pilot = fit_pilot(request)
        given = given_noise(self.samples)
        self.noise = pilot.noise if given is None else given
        self.outliers, self.sizes = pilot.outliers, pilot.sizes
        self._fixed = self._fixed_smoothing(request.smoothing)
        #: The fit to the samples themselves, whose uncertainty is the field's.
        self.direct = PartFit(self.kernel, self._task(given))
        is_violated = ViolationTest(pilot, self.direct.task.samples)
        trial = self._best_direct_trial(is_violated)
        self._violated = is_violated(trial)
        if self._violated:
            projection, part = self._projection, self.kernel.parts.constrained
            self.smoothing = projection.trial.smoothing
            self._fit, self._trial, self.solution = projection.onto(part, projection.denoised, request.walls)
        else:
            self.smoothing = self._fixed or trial.smoothing
            self._fit = self.direct
            self._trial, self.solution = self._fit.finish(self.smoothing)
            if given is None and not self._fixed:
                self.noise = np.where(self.samples.measured, self._trial.noise[0], 0)
        self.wavelength = self.smoothing.wavelength
        self.warnings = convergence_warnings(self._trial, self.pilot.signal) + self._sample_warnings()
        if not request.walls:
            half_waves = float(np.max(self.region.domain.lengths * self.smoothing.cutoffs)) / np.pi
            self.warnings += determinacy_warnings(self.kernel, self.samples, pilot.neighbourhood, half_waves)

    def _best_direct_trial(self, is_violated: ViolationTest) -> Trial:
        """There is no search if no smoothing would make the samples obey, or if they do and the smoothing is fixed."""
        # The constraints tie the components together, so these need not be followed as closely as free ones.
        start = self.direct.task.resolution.clipped(self.pilot.trial.smoothing.scaled(min(3.5 / self.pilot.cutoff, 1)))
        regression = self.direct.regression(start)
        trial, clearly_violated = is_violated.first_look(regression, start)
        if clearly_violated or (self._fixed and not is_violated(trial)):
            return trial
        return best_smoothing(regression, trial.smoothing, anisotropy=False)

    @functools.cached_property
    def _projection(self) -> Projection:
        return Projection(self.pilot, self._fixed)

    def residuals(self) -> Array:
        fitted = self._fit.values(self._trial, self.region.places)
        return np.asarray(self.samples.values - self.direct.task.samples.of(fitted[None])[0])

    def uncertainty(self) -> Callable[[Array], Array]:
        levels = self.direct.task.noise[: len(self.noise)]
        noise = self.noise if self.noise.any() else self._trial.noise[0]
        return Uncertainty(
            self.direct, self.smoothing, math.sqrt(np.mean((noise / levels)[self.samples.measured] ** 2))
        ).at

    def complement(self) -> Solution:
        """Fitted to what the constrained part leaves of the denoised data."""
        part = self.kernel.parts.complement
        if self._by_component:
            rest = self._projection.denoised - self._fit.values(self._trial, self._projection.places)
            return self._projection.onto(part, rest * self.samples.measured[:, None], ())[-1]
        task = self.direct.task
        rest = self.residuals()[None]
        resolution = replace(task.resolution, degree=spline_degree(self.kernel, part))
        fit = PartFit(
            self.kernel,
            replace(task, part=part, resolution=resolution, samples=replace(task.samples, values=rest), walls=()),
        )
        return fit.best_solution(self.smoothing)

    def _fixed_smoothing(self, wavelength: float | None) -> Smoothing | None:
        resolution = Resolution(self.pilot.neighbourhood, 0, 0)
        if wavelength is None and (self.noise.any() or self.pilot.precision < CLEAN or self.samples.noise is None):
            return None
        if wavelength:  # free ends would raise the cutoff toward the edges
            smoothing = Smoothing((2 * np.pi / wavelength,) * self.kernel.dimension, _GIVEN_ORDER)
        else:  # data that are called clean, but do not look it, are followed as closely as their spacing allows
            smoothing = Smoothing(tuple(1e9 / self.pilot.neighbourhood.metric), _GIVEN_ORDER)
        return resolution.clipped(smoothing)

    def _task(self, given: Array | None) -> Task:
        pilot, samples, part = self.pilot, self.samples, self.kernel.parts.constrained
        levels = weighting_noise(given, pilot.noise, pilot.sizes)
        if self._by_component:
            widest = 1 if pilot.precision < CLEAN else _WIDEST_NOISE_RATIO
            levels = np.maximum(levels, self.pilot.implied(levels * self.samples.measured) / widest)
        known = given is not None and np.allclose(levels[samples.measured], given[samples.measured])
        weights = relative_weights(samples) * ~pilot.outliers / levels[:, None] ** 2
        readings = Readings(self.region.places, samples.values[None], weights[None], samples.directions)
        count = len(self.kernel.components)
        return Task(
            part,
            self.pilot.resolution(part),
            readings,
            np.resize(pilot.sizes, count),
            np.resize(levels, count),
            self.request.walls,
            known,
        )

    def violations(self) -> tuple[KernelgenWarning, ...]:
        if not self._violated:
            return ()
        return self._projection.misfit(self._fit.values(self._trial, self._projection.places)).violations()

    def _sample_warnings(self) -> tuple[KernelgenWarning, ...]:
        if self.samples.noise is None and self.pilot.is_swamped:
            cause = "the samples are mostly noise, or so many are outliers that they pass for it"
            return (MisfitWarning(cause, "check the data and their mask", Option("noise")),)
        return outlier_warnings(self.outliers, self.region)
