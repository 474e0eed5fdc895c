"""Winds on the whole sphere. Clean and complete ones are projected onto spherical harmonics, and others are fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.methods import Fitting, Parts, Prepared
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.diagnosis.misfit import MUCH_REMOVED, violation
from kernelgen.runtime.fields.grid import Grid, SampleGrid
from kernelgen.runtime.fields.report import RegressionReport, removal
from kernelgen.runtime.fields.solution import Solution, State
from kernelgen.runtime.fields.sphere.harmonic_sum import HarmonicSum
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.inference import NotStoredError
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import cache, threads
from kernelgen.runtime.projection.sphere import SphereProjection, is_whole_sphere

# Samples cover the globe if they reach so many degrees from both poles. A flow round a pole then has vorticity.
_POLAR_CAP = 15.0


def covers_the_globe(kernel: Kernel, chart: Chart, facts: Facts) -> bool:
    if not (chart.period and all(part.from_potential.shape == (2, 1) for part in kernel.parts)):
        return False
    latitudes = facts.axes[1].values
    return bool(min(latitudes.max(), -latitudes.min()) >= 90 - _POLAR_CAP)


class WholeSphere(Fitting):
    def __init__(self, kernel: Kernel, axes: Sequence[Array], settings: Settings, period: float, facts: Facts) -> None:
        is_clean = np.array_equal(settings.fit.noise, 0) and replace(settings.fit, noise=None, outliers=True).is_unused  # type: ignore[arg-type]
        self._axes, self._radius = axes, period / (2 * math.pi)
        self._angles = [axis / self._radius for axis in axes]
        is_plain = not (
            facts.scattered or facts.directed or settings.error_bars or settings.noise_columns or kernel.forcing
        )
        self._is_projected = is_clean and is_plain and not settings.labelled and is_whole_sphere(*self._angles)
        super().__init__(kernel, axes, replace(settings, fit=replace(settings.fit, is_global=True)), period, facts)

    def __call__(self, frame: Prepared) -> Parts:
        if not self._is_projected or np.isnan(frame.values).any():
            return super().__call__(frame)
        with threads.limit(self._settings.workers):
            first, second = self._solutions(frame.values)
            report = self._report(frame, first, second)
        inference = _Projected(SampleGrid(self._axes, np.array([2 * math.pi * self._radius, 0])), second)
        fitted = FittedField(inference, State(first), report, self.fill_value, self._settings.workers)
        is_violated = not self._settings.split and max(report.removed_fluctuation) > MUCH_REMOVED
        return self.parts(fitted, (violation(self.kernel, report, "open"),) * is_violated)

    def _solutions(self, values: Array) -> list[Solution]:
        key = "sphere", *(angles.tobytes() for angles in self._angles)
        projection = cache.remembered(key, lambda: SphereProjection(*self._angles))
        moments, (x, y) = projection.moments(values), self._axes
        ends = np.array([[x.min(), y.min()], [x.min() + 2 * math.pi * self._radius, y.max()]])
        grid = Grid(ends[0], ends[1], values.shape[:2])
        potentials = (self._radius * projection.potential(part.from_potential, moments) for part in self.kernel.parts)
        return [
            Solution(HarmonicSum(self.kernel, part, grid, self._radius, potential), Trend(grid, np.zeros((2, 3))))
            for part, potential in zip(self.kernel.parts, potentials, strict=True)
        ]

    def _report(self, frame: Prepared, first: Solution, second: Solution) -> RegressionReport:
        """In the mean over the sphere's area."""
        areas = 1 / np.cosh(self._angles[1])
        shares = areas / areas.sum() / len(self._axes[0])
        winds, kept, rest = (
            one / frame.factors
            for one in (frame.values, *(part.on_axes(self._axes, (0, 0)) for part in (first, second)))
        )

        def rms(values: Array) -> Array:
            return np.asarray(np.sqrt(shares @ np.einsum("xyc,xyc->yc", values, values)))

        lost, total = rms(winds - kept), rms(winds)
        spread = np.sqrt(np.maximum(total**2 - (shares @ winds.sum(axis=0)) ** 2, 0))
        evaluator = first.evaluator
        assert isinstance(evaluator, HarmonicSum)
        return RegressionReport(
            *removal(lost, total),
            0,
            winds[..., 0].size,
            None,
            tuple(((lost / np.maximum(spread, total.max() / 100 or math.inf)) ** 2).tolist()),
            noise=np.zeros(2),
            smoothing=2 * math.pi * self._radius / evaluator.coefficients.shape[1],
            outliers=np.zeros(winds[frame.samples.kept].shape[:2], bool),
            outlier_share=0.0,
            complement_share=removal(rms(rest), total)[0],
            overlap=0.0,
            stretch=(1.0, 1.0),
            solver="harmonics",
        )


class _Projected:
    """The `Inference` of samples that were taken as exact."""

    def __init__(self, nodes: SampleGrid, complement: Solution) -> None:
        self.nodes, self.origin, self._complement = nodes, object(), complement

    def complement(self) -> State:
        return State(self._complement)

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        raise NotStoredError("the winds were taken as clean, so they have no error bars", "ask for them with the fit")

    def std(self, points: Array, nu: tuple[int, ...]) -> Array:
        return np.zeros((len(points), 2))

    def reach(self, points: Array) -> Array:
        return np.ones(len(points), bool)

    within = reach
