"""The denoised samples split into their parts. On an even grid, gaps and scatter cannot leak one into the other."""

import math
from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array, along
from kernelgen.runtime.diagnosis.misfit import Misfit
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.regression.inputs.neighbourhood import WIDE_GAP
from kernelgen.runtime.regression.inputs.samples import WallPoints
from kernelgen.runtime.regression.linear.modes import whole
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.places import Places
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.part_fit import PartFit, Task
from kernelgen.runtime.regression.pilot import Pilot
from kernelgen.runtime.regression.smoothing.trials import Trial


class Projection:
    def __init__(self, pilot: Pilot, smoothing: Smoothing | None) -> None:
        """Of the pilot at the given smoothing, or at its best one."""
        self.pilot, self.trial = pilot, pilot.denoising(smoothing)
        self.places, self._weights = self._quadrature()
        #: (m, nodes).
        self.denoised = pilot.on_axes(self.trial, self.places.axes or ())

    def onto(self, part: Part, values: Array, walls: Sequence[WallPoints]) -> tuple[PartFit, Trial, Solution]:
        """Orthogonal, as the decomposition is, unless the components' sizes are too unlike for that to have meaning."""
        pilot = self.pilot
        scales = np.maximum(pilot.sizes, pilot.implied(pilot.sizes) / 3)
        scales = np.where(scales > scales.max() / 10, scales.max(), scales) * max(pilot.precision, 1e-5)
        weights = np.outer(pilot.request.samples.measured / scales**2, self._weights)
        readings, resolution = Readings(self.places, values[None], weights[None]), pilot.resolution(part)
        fit = PartFit(pilot.request.kernel, Task(part, resolution, readings, pilot.sizes, scales, walls))
        return fit, *fit.finish(resolution.clipped(self._passing_all()))

    def misfit(self, fitted: Array) -> Misfit:
        """Of a field that is given at `places`."""
        places = self.places
        grid, valid = (
            Grid(places.points[0], places.points[-1], places.shape),
            (self._weights > 0).reshape(places.shape),
        )
        denoised, fitted = (one.reshape(-1, *places.shape) for one in (self.denoised, fitted))
        return Misfit(self.pilot.request.kernel, grid, denoised * valid, valid, fitted)

    def _passing_all(self) -> Smoothing:
        """A smoothing that keeps all that the pilot does."""
        own = self.trial.smoothing
        wider = Smoothing(own.scaled(1.15 * 100 ** (0.5 / own.order)).cutoffs, 9 if own.order >= 6 else own.order)
        spacing = np.array([np.diff(axis).min() for axis in self.places.axes or ()])
        return wider.scaled(min(np.max(1.5 * np.pi / spacing / wider.cutoffs), 1))

    def _quadrature(self) -> tuple[Places, Array]:
        """A grid that resolves the pilot, weighted by volume outside the wide gaps."""
        neighbourhood, region = self.pilot.neighbourhood, self.pilot.request.region
        domain = region.domain
        axes = region.places.axes
        if axes is None:
            counts = 1.6 * np.array(self.trial.system.space.shape) + 4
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
        near = region.sampled.all() and region.places.axes is not None
        weights = np.ravel(volumes) * (near or neighbourhood.depth(places.points) <= WIDE_GAP)
        return places, weights / weights.max()
