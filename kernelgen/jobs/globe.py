"""Winds on the whole sphere. A clean, complete grid is projected onto spherical harmonics. Other data are fitted."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.methods import HARMONICS_SOLVER, LEAST_SPREAD, Fitting, Parts, Prepared
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.diagnosis.misfit import MUCH_REMOVED, violation_warning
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

# Samples cover the globe if they come within this many degrees of both poles. A flow round a pole then has vorticity.
_POLAR_CAP = 15.0


def covers_the_globe(kernel: Kernel, chart: Chart, facts: Facts) -> bool:
    """Whether the samples go round the globe and nearly to both poles, and each part has one scalar potential."""
    if not (chart.period and all(part.from_potential.shape == (2, 1) for part in kernel.parts)):
        return False
    latitudes = facts.axes[1].values
    return bool(min(latitudes.max(), -latitudes.min()) >= 90 - _POLAR_CAP)


class WholeSphere(Fitting):
    """Projects a frame onto spherical harmonics where that is possible, and otherwise fits it on Mercator's map."""

    def __init__(self, kernel: Kernel, axes: Sequence[Array], settings: Settings, period: float, facts: Facts) -> None:
        is_clean = np.array_equal(settings.fit.noise, 0)  # type: ignore[arg-type]
        has_fit_options = not replace(settings.fit, noise=None, outliers=True).is_unused
        self._axes, self._radius = axes, period / (2 * math.pi)
        self._angles = [axis / self._radius for axis in axes]
        asks_for_fit = has_fit_options or settings.error_bars or settings.noise_columns or settings.labelled
        needs_fit = facts.scattered or facts.directed or kernel.forcing
        self._is_projected = is_clean and not (asks_for_fit or needs_fit) and is_whole_sphere(*self._angles)
        super().__init__(kernel, axes, replace(settings, fit=replace(settings.fit, is_global=True)), period, facts)

    def __call__(self, frame: Prepared) -> Parts:
        if not self._is_projected or np.isnan(frame.values).any():
            return super().__call__(frame)
        with threads.limit(self._settings.workers):
            constrained, complement = self._solutions(frame.values)
            report = self._report(frame, constrained, complement)
        inference = _Projected(SampleGrid(self._axes, np.array([2 * math.pi * self._radius, 0])), complement)
        fitted = FittedField(inference, State(constrained), report, self.fill_value, self._settings.workers)
        if not self._settings.split and max(report.removed_fluctuation) > MUCH_REMOVED:
            return self.parts(fitted, (violation_warning(self.kernel, report, "open"),))
        return self.parts(fitted, ())

    def _solutions(self, values: Array) -> list[Solution]:
        """The constrained part and the complement, each from a potential that is a sum of spherical harmonics."""
        key = "sphere", *(angles.tobytes() for angles in self._angles)
        projection = cache.cached(key, lambda: SphereProjection(*self._angles))
        moments = projection.moments(values)
        x, y = self._axes
        ends = np.array([[x.min(), y.min()], [x.min() + 2 * math.pi * self._radius, y.max()]])
        grid = Grid(ends[0], ends[1], values.shape[:2])
        potentials = (self._radius * projection.potential(part.from_potential, moments) for part in self.kernel.parts)
        return [
            Solution(HarmonicSum(self.kernel, part, grid, self._radius, potential), Trend(grid, np.zeros((2, 3))))
            for part, potential in zip(self.kernel.parts, potentials, strict=True)
        ]

    def _report(self, frame: Prepared, constrained: Solution, complement: Solution) -> RegressionReport:
        """The report of a projection. Its means are weighted by area on the sphere."""
        areas = 1 / np.cosh(self._angles[1])  # the cosine of the latitude
        shares = areas / areas.sum() / len(self._axes[0])
        winds = frame.values / frame.factors
        kept, rest = (part.on_axes(self._axes, (0, 0)) / frame.factors for part in (constrained, complement))

        def rms(values: Array) -> Array:
            return np.asarray(np.sqrt(shares @ np.einsum("xyc,xyc->yc", values, values)))

        lost, total = rms(winds - kept), rms(winds)
        spread = np.sqrt(np.maximum(total**2 - (shares @ winds.sum(axis=0)) ** 2, 0))
        evaluator = constrained.evaluator
        assert isinstance(evaluator, HarmonicSum)
        return RegressionReport(
            *removal(lost, total),
            0,
            winds[..., 0].size,
            None,
            tuple(((lost / np.maximum(spread, LEAST_SPREAD * total.max() or math.inf)) ** 2).tolist()),
            noise=np.zeros(2),
            smoothing=2 * math.pi * self._radius / evaluator.coefficients.shape[1],
            outliers=np.zeros(winds[frame.samples.kept].shape[:2], bool),
            outlier_share=0.0,
            complement_share=removal(rms(rest), total)[0],
            overlap=0.0,
            stretch=(1.0, 1.0),
            solver=HARMONICS_SOLVER,
        )


class _Projected:
    """The `Inference` of a projection. The samples were taken as exact, so there are no error bars."""

    def __init__(self, nodes: SampleGrid, complement: Solution) -> None:
        self.nodes, self.origin, self._complement = nodes, object(), complement

    def complement(self) -> State:
        return State(self._complement)

    def draws(self, count: int, seed: int, part: int = 0) -> list[State]:
        raise _no_error_bars()

    def std(self, points: Array, nu: tuple[int, ...]) -> Array:
        raise _no_error_bars()

    def reach(self, points: Array) -> Array:
        return np.ones(len(points), bool)

    within = reach


def _no_error_bars() -> NotStoredError:
    return NotStoredError("the winds were taken as clean, so they have no error bars", "ask for them with the fit")
