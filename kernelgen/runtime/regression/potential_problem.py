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
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import spline_degree
from kernelgen.runtime.kernels.kernel import Part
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


class PotentialProblem(Problem):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._measured = np.asarray(self.samples.present.any(axis=1))
        self.pilot = pilot = fit_pilot(request)
        self._weights = relative_weights(self.samples) * ~pilot.outliers
        given = given_noise(self.samples)
        self.noise = pilot.noise if given is None else given
        self.outliers, self.sizes = pilot.outliers, pilot.sizes
        self._fixed = self._fixed_smoothing(request.smoothing)
        #: The fit to the samples themselves, whose uncertainty is the field's.
        self.direct = PartFit(self.kernel, self._task(self.noise))
        trial = self._best_direct_trial()
        self._violated = self._is_violated(trial, _LEAST_VIOLATION * (10 if self._short_waves else 1))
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
        self.warnings = convergence_warnings(self._trial, pilot.sizes) + self._sample_warnings()

    def _best_direct_trial(self) -> Trial:
        """The first one, if the smoothing is fixed or the samples clearly break the constraints."""
        own = self.pilot.trial.smoothing
        # The constraints tie the components together, so these need not be followed as closely as free ones.
        start = self.direct.task.resolution.clipped(own.scaled(min(3.5 / self._pilot_cutoff, 1)))
        regression = self.direct.regression(start)
        trial = regression.at(start)
        if self._fixed or self._is_violated(trial, _CLEAR_VIOLATION):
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
        if self.samples.directions is None:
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
        # Data that are called clean, but do not look it, are followed as closely as their spacing allows.
        cutoffs = (
            np.full(self.kernel.dimension, 2 * np.pi / wavelength)
            if wavelength
            else 1e9 / self.pilot.neighbourhood.metric
        )
        return resolution.clipped(Smoothing(tuple(cutoffs), _GIVEN_ORDER))

    def _task(self, noise: Array) -> Task:
        pilot, samples, part = self.pilot, self.samples, self.kernel.parts.constrained
        levels = weighting_noise(given_noise(samples), pilot.noise, pilot.sizes)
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

    @property
    def _pilot_cutoff(self) -> float:
        """In radians a sample, along the axis where that is most."""
        return float(np.max(self.pilot.trial.smoothing.cutoffs * self.pilot.neighbourhood.finest))

    @property
    def _short_waves(self) -> bool:
        return self._pilot_cutoff > 1.2

    def _resolution(self, part: Part) -> Resolution:
        """Clean data deserve a higher degree, and so do short waves where knots cannot be added."""
        higher = self.pilot.precision < CLEAN or (self._short_waves and self.region.places.axes is not None)
        return Resolution(self.pilot.neighbourhood, spline_degree(self.kernel, part) + 2 * higher, self.pilot.precision)

    def _is_violated(self, trial: Trial, least: float) -> bool:
        if self.samples.directions is not None or not self._measured.all():
            return False
        weights = self.direct.task.samples.weights[0]
        constrained = np.sum(weights * trial.residuals[0] ** 2) / trial.freedom[0] ** 2
        free = np.sum(weights * self.pilot.misses**2)
        slack = np.sum(weights.sum(axis=1) * (least * self.pilot.sizes) ** 2)
        return bool(constrained > (_VIOLATION + 6 / math.sqrt(np.count_nonzero(weights))) * free + slack)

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
        scales = np.where(sizes > sizes.max() / 10, sizes.max(), sizes) * max(self.pilot.precision, 1e-5)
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
        if self.samples.noise is None and self.pilot.precision > 0.5 and _heavy_tailed(self.pilot):
            cause = "the samples are mostly noise, or so many are outliers that they pass for it"
            return (MisfitWarning(cause, "check the data and their mask", Option("noise")),)
        return outlier_warnings(self.outliers, self.region)


def _heavy_tailed(pilot: Pilot) -> bool:
    """Whether the misses are far from normal, as when outliers are mixed with good samples."""
    misses = abs(pilot.misses[:, pilot.neighbourhood.members])
    return misses.shape[1] > 100 and bool(
        np.any(np.median(misses, axis=1) < 0.55 * np.sqrt(np.mean(misses**2, axis=1)))
    )
