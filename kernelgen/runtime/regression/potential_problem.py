"""The fit of a system that has a potential. docs/method.md gives the steps."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, along
from kernelgen.errors import KernelgenWarning, MisfitWarning
from kernelgen.runtime.diagnosis.misfit import Misfit
from kernelgen.runtime.diagnosis.sizes import implied_sizes
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import spline_degree
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.regression.inputs.determinacy import determinacy_warnings
from kernelgen.runtime.regression.inputs.neighbourhood import WIDE_GAP
from kernelgen.runtime.regression.inputs.precision import CLEAN
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.samples import WallPoints
from kernelgen.runtime.regression.inputs.weights import given_noise, relative_weights, weighting_noise
from kernelgen.runtime.regression.linear.modes import whole
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.places import Places
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.outliers import outlier_warnings
from kernelgen.runtime.regression.part_fit import PartFit, Task, convergence_warnings
from kernelgen.runtime.regression.pilot import Pilot, fit_pilot
from kernelgen.runtime.regression.problem import Problem
from kernelgen.runtime.regression.search import best_smoothing
from kernelgen.runtime.regression.trials import Resolution, Trial
from kernelgen.runtime.regression.uncertainty import Uncertainty

# The order of the filter when the smoothing is given.
_GIVEN_ORDER = 4
# The data break the constraints if those make the predictions' variance this much worse, beyond chance.
_VIOLATION = 1.15
# Clean data are also missed by what the knots cannot hold. So a violation is at least this share of the fluctuations,
# or ten times that for short waves. From the second share on, no other smoothing would explain it.
_LEAST_VIOLATION, _CLEAR_VIOLATION = 1e-3, 0.05
# One penalty serves all components. If one outweighed another by more than this squared, the other would be flattened.
_WIDEST_NOISE_RATIO = 4.0
# One component alone breaks the constraints if they make its predictions' variance this much worse.
_COMPONENT_VIOLATION = 2.0
# A higher cutoff is tried for as long as it leaves less than this share of that variance.
_STILL_FALLING = 0.8


class PotentialProblem(Problem):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._measured = np.asarray(self.samples.present.any(axis=1))
        self._by_component = self.samples.directions is None
        self.pilot = pilot = fit_pilot(request)
        self._weights = relative_weights(self.samples) * ~pilot.outliers
        given = given_noise(self.samples)
        self.noise = pilot.noise if given is None else given
        self.outliers, self.sizes = pilot.outliers, pilot.sizes
        self._fixed = self._fixed_smoothing(request.smoothing)
        #: The fit to the samples themselves, whose uncertainty is the field's.
        self.direct = PartFit(self.kernel, self._task(self.noise))
        trial = self._best_direct_trial()
        self._violated = self._is_violated(trial, self._least_violation)
        if self._violated:
            self.smoothing = self._free.smoothing
            self._fit = self._projection(self.kernel.parts.constrained, self._denoised, request.walls)
            self._trial, self.solution = self._fit.finish(self._projection_smoothing)
        else:
            self.smoothing = self._fixed or trial.smoothing
            self._fit = self.direct
            self._trial, self.solution = self._fit.finish(self.smoothing)
            if given is None and not self._fixed:
                self.noise = np.where(self._measured, self._trial.noise[0], 0)
        self.wavelength = self.smoothing.wavelength
        self.warnings = convergence_warnings(self._trial, self._signal) + self._sample_warnings()
        if not request.walls:
            half_waves = float(np.max(self.region.domain.lengths * self.smoothing.cutoffs)) / np.pi
            self.warnings += determinacy_warnings(self.kernel, self.samples, pilot.neighbourhood, half_waves)

    def _best_direct_trial(self) -> Trial:
        """There is no search if no smoothing would make the samples obey, or if they do and the smoothing is fixed."""
        # The constraints tie the components together, so these need not be followed as closely as free ones.
        resolution = self.direct.task.resolution
        start = resolution.clipped(self.pilot.trial.smoothing.scaled(min(3.5 / self._pilot_cutoff, 1)))
        regression = self.direct.regression(start)
        trial = regression.at(start)
        # The pilot's cutoff may be too low: a parabola's potential is a cubic. Unlike violation, that misfit falls.
        while self._is_violated(trial, _CLEAR_VIOLATION):
            finer = regression.at(resolution.clipped(trial.smoothing.scaled(2**0.5)))
            if self._squared_misses(finer).sum() > _STILL_FALLING * self._squared_misses(trial).sum():
                return trial
            trial = finer
        if self._fixed and not self._is_violated(trial, self._least_violation):
            return trial
        return best_smoothing(regression, trial.smoothing, anisotropy=False)

    def residuals(self) -> Array:
        fitted = self._fit.values(self._trial, self.region.places)
        return np.asarray(self.samples.values - self.direct.task.samples.of(fitted[None])[0])

    def uncertainty(self) -> Callable[[Array], Array]:
        levels = self.direct.task.noise[: len(self.noise)]
        noise = self.noise if self.noise.any() else self._trial.noise[0]
        return Uncertainty(self.direct, self.smoothing, math.sqrt(np.mean((noise / levels)[self._measured] ** 2))).at

    def complement(self) -> Solution:
        """Fitted to what the constrained part leaves of the denoised data."""
        part = self.kernel.parts.complement
        if self._by_component:
            rest = self._denoised - self._fit.values(self._trial, self._quadrature.places)
            return self._projection(part, rest * self._measured[:, None], ()).finish(self._projection_smoothing)[1]
        task = self.direct.task
        rest = self.residuals()[None]
        resolution = replace(task.resolution, degree=spline_degree(self.kernel, part))
        fit = PartFit(
            self.kernel,
            replace(task, part=part, resolution=resolution, samples=replace(task.samples, values=rest), walls=()),
        )
        return fit.finish(best_smoothing(fit.regression(self.smoothing), self.smoothing, anisotropy=False).smoothing)[1]

    def _fixed_smoothing(self, wavelength: float | None) -> Smoothing | None:
        resolution = Resolution(self.pilot.neighbourhood, 0, 0)
        if wavelength is None and (self.noise.any() or self.pilot.precision < CLEAN or self.samples.noise is None):
            return None
        if wavelength:  # free ends would raise the cutoff toward the edges
            smoothing = Smoothing((2 * np.pi / wavelength,) * self.kernel.dimension, _GIVEN_ORDER)
        else:  # data that are called clean, but do not look it, are followed as closely as their spacing allows
            smoothing = Smoothing(tuple(1e9 / self.pilot.neighbourhood.metric), _GIVEN_ORDER)
        return resolution.clipped(smoothing)

    def _task(self, noise: Array) -> Task:
        pilot, samples, part = self.pilot, self.samples, self.kernel.parts.constrained
        levels = weighting_noise(given_noise(samples), pilot.noise, pilot.sizes)
        if self._by_component:
            widest = 1 if pilot.precision < CLEAN else _WIDEST_NOISE_RATIO
            levels = np.maximum(levels, self._implied(levels * self._measured) / widest)
        known = samples.noise is not None and np.allclose(levels[self._measured], noise[self._measured])
        readings = Readings(
            self.region.places, samples.values[None], (self._weights / levels[:, None] ** 2)[None], samples.directions
        )
        count = len(self.kernel.components)
        return Task(
            part,
            self._resolution(part),
            readings,
            np.resize(pilot.sizes, count),
            np.resize(levels, count),
            self.request.walls,
            known,
        )

    @functools.cached_property
    def _signal(self) -> Array:
        """What each row is judged by: its own size, or the others' if it is quiet."""
        sizes = self.pilot.sizes
        return np.maximum(sizes, self._implied(sizes)) if self._by_component else sizes

    def _implied(self, sizes: Array) -> Array:
        """`implied_sizes` over lengths as in space or as in the pilot's smoothing, whichever gives less."""
        smoothing = self.pilot.trial.smoothing
        choices = np.full(self.kernel.dimension, smoothing.wavelength / (2 * np.pi)), 1 / np.array(smoothing.cutoffs)
        return np.asarray(np.min([implied_sizes(self.kernel, lengths, sizes) for lengths in choices], axis=0))

    @property
    def _pilot_cutoff(self) -> float:
        """In radians a sample, along the axis where that is most."""
        return float(np.max(self.pilot.trial.smoothing.cutoffs * self.pilot.neighbourhood.finest))

    @property
    def _short_waves(self) -> bool:
        return self._pilot_cutoff > 1.2

    @property
    def _least_violation(self) -> float:
        return _LEAST_VIOLATION * (10 if self._short_waves else 1)

    def _resolution(self, part: Part) -> Resolution:
        """Clean data deserve a higher degree, and so do short waves where knots cannot be added."""
        higher = self.pilot.precision < CLEAN or (self._short_waves and self.region.places.axes is not None)
        return Resolution(self.pilot.neighbourhood, spline_degree(self.kernel, part) + 2 * higher, self.pilot.precision)

    def _squared_misses(self, trial: Trial) -> Array:
        """For each row, weighted: by how much the trial would miss the samples if it left each out."""
        squares = np.sum(self.direct.task.samples.weights[0] * trial.residuals[0] ** 2, axis=1)
        return np.asarray(squares / trial.freedom[0] ** 2)

    def _is_violated(self, trial: Trial, least: float) -> bool:
        if not (self._by_component and self._measured.all()):
            return False
        weights = self.direct.task.samples.weights[0]
        constrained = self._squared_misses(trial)
        free, counts = np.sum(weights * self.pilot.misses**2, axis=1), np.count_nonzero(weights, axis=1)
        sizes, slack = self.pilot.sizes, weights.sum(axis=1) * least**2
        overall = constrained.sum() > (_VIOLATION + 6 / math.sqrt(counts.sum())) * free.sum() + slack @ sizes**2
        # The slack of a quiet component must not hide the loss of another.
        allowed = (_COMPONENT_VIOLATION + 6 / np.sqrt(counts)) * np.maximum(free, counts)
        alone = constrained > allowed + len(sizes) * slack * self._signal**2
        return bool(overall or alone.any())

    @functools.cached_property
    def _quadrature(self) -> Readings:
        """A grid that resolves the pilot, weighted by volume outside the wide gaps."""
        neighbourhood, domain = self.pilot.neighbourhood, self.region.domain
        axes = self.region.places.axes
        if axes is None:
            counts = 1.6 * np.array(self._free.system.space.shape) + 4
            counts *= min((6 * len(neighbourhood.members) / np.prod(counts)) ** (1 / len(counts)), 1)
            ends = zip(domain.low, domain.high, np.maximum(counts, 8), domain.periodic, strict=True)
            axes = [np.linspace(low, high, whole(n), endpoint=not periodic) for low, high, n, periodic in ends]
        else:  # between a stretched grid's coarse rows, the modes could hide the violation
            axes = [
                np.linspace(own[0], own[-1], count) if (count := round(np.ptp(own) / step) + 1) > len(own) else own
                for own, step in zip(axes, neighbourhood.finest, strict=True)
            ]
        places = Places(axes)
        volumes = math.prod(along(np.gradient(axis), a, len(axes)) for a, axis in enumerate(axes))
        near = self.region.sampled.all() and self.region.places.axes is not None
        weights = np.ravel(volumes) * (near or neighbourhood.depth(places.points) <= WIDE_GAP)
        return Readings(places, np.zeros(0), weights / weights.max())

    @functools.cached_property
    def _free(self) -> Trial:
        return self.pilot.denoising(self._fixed)

    @functools.cached_property
    def _denoised(self) -> Array:
        return self.pilot.on_axes(self._free, self._quadrature.places.axes or (), self._measured)

    @functools.cached_property
    def _projection_smoothing(self) -> Smoothing:
        """It passes all that the pilot does."""
        own = self._free.smoothing
        wider = Smoothing(own.scaled(1.15 * 100 ** (0.5 / own.order)).cutoffs, 9 if own.order >= 6 else own.order)
        spacing = np.array([np.diff(axis).min() for axis in self._quadrature.places.axes or ()])
        return self.direct.task.resolution.clipped(wider.scaled(min(np.max(1.5 * np.pi / spacing / wider.cutoffs), 1)))

    def _projection(self, part: Part, values: Array, walls: Sequence[WallPoints]) -> PartFit:
        """Orthogonal, as the decomposition is, unless the components' sizes are too unlike for that to have meaning."""
        sizes = self.pilot.sizes
        scales = np.maximum(sizes, self._implied(sizes) / 3)
        scales = np.where(scales > scales.max() / 10, scales.max(), scales) * max(self.pilot.precision, 1e-5)
        weights = np.outer(self._measured / scales**2, self._quadrature.weights)
        readings = Readings(self._quadrature.places, values[None], weights[None])
        return PartFit(self.kernel, Task(part, self._resolution(part), readings, sizes, scales, walls))

    def violations(self) -> tuple[KernelgenWarning, ...]:
        if not self._violated:
            return ()
        places = self._quadrature.places
        grid = Grid(places.points[0], places.points[-1], places.shape)
        valid = (self._quadrature.weights > 0).reshape(places.shape)
        denoised, fitted = (
            one.reshape(-1, *places.shape) for one in (self._denoised, self._fit.values(self._trial, places))
        )
        return Misfit(self.kernel, grid, denoised * valid, valid, fitted).violations()

    def _sample_warnings(self) -> tuple[KernelgenWarning, ...]:
        if self.samples.noise is None and _heavy_tailed(self.pilot, self._signal):
            cause = "the samples are mostly noise, or so many are outliers that they pass for it"
            return (MisfitWarning(cause, "check the data and their mask", Option("noise")),)
        return outlier_warnings(self.outliers, self.region)


def _heavy_tailed(pilot: Pilot, signal: Array) -> bool:
    """Whether a row is mostly noise that is far from normal, as when outliers are mixed with good samples."""
    misses = abs(pilot.misses[pilot.noise > 0.5 * signal][:, pilot.neighbourhood.members])
    return misses.shape[1] > 100 and bool(
        np.any(np.median(misses, axis=1) < 0.55 * np.sqrt(np.mean(misses**2, axis=1)))
    )
