"""The terms of the model for a request. A new kind of prior is added here."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, model_sizes, relative_weights, wall_readings
from kernelgen.runtime.regression.learning.outliers import islands
from kernelgen.runtime.regression.learning.parameters import Layout, Model
from kernelgen.runtime.regression.learning.tiling import are_few, group_sizes
from kernelgen.runtime.regression.noise.correlations import possible_correlations
from kernelgen.runtime.regression.noise.parameters import NoiseTerms
from kernelgen.runtime.regression.placement.sites import Sites
from kernelgen.runtime.regression.priors.currents import Currents
from kernelgen.runtime.regression.priors.levels.parameters import LevelParameters
from kernelgen.runtime.regression.priors.levels.spectrum import densities, halved_wavelength
from kernelgen.runtime.regression.priors.sheets import Sheets
from kernelgen.runtime.regression.priors.shell import Shell
from kernelgen.runtime.regression.priors.sources import SourceLayers
from kernelgen.runtime.regression.priors.terms import Term, TermSum
from kernelgen.runtime.regression.priors.trends import Trends, uniform_field, without_ramp
from kernelgen.runtime.regression.priors.waves.exponentials import Exponentials
from kernelgen.runtime.regression.priors.waves.wave_bands import WaveBands
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.readings.records import records_of
from kernelgen.runtime.regression.tuning import TUNING

# A survey's median is taken for a base level, and not for part of the anomalies, if it is this many times the
# fluctuations.
_BASE_LEVEL = 10.0
# The fluctuations count as at least this fraction of the uniform flow that the walls stop.
_STOPPED_SHARE = 1 / 2


class Modelling:
    """A `Task` for the learner: a request's readings, and the terms that may explain them."""

    #: Where the sources lie, if there are any. Other sites are tried on shallow copies.
    sites = Sites()
    #: The law's exponential solutions, if it has any. These too are set on shallow copies.
    waves: Exponentials | None = None

    def __init__(self, request: Request, parts: Sequence[Part]) -> None:
        """The samples measure the sum of the `parts`. Walls, terms and error bars concern only the first part."""
        self.request, self.parts, region, samples = request, parts, request.region, request.samples
        self.has_levels = request.kernel.has_potential or parts[0] is not request.kernel.parts.constrained
        self.is_timed, self.is_stationary = bool(region.domain.clock), request.smoothing is not None
        self.is_oscillating = bool(request.kernel.dispersion) and parts[0] is request.kernel.parts.constrained
        self.is_oscillating &= not (
            self.has_levels and all(region.domain.periodic)
        )  # periodic levels contain the waves
        metrics = region.metrics() if self.has_levels else region.metrics()[:1]  # only levels can be stretched
        self.neighbourhoods = [Neighbourhood(region, metric) for metric in metrics]
        self.points: Array = region.places.points[region.sampled]
        given = Readings(region.places, samples.values, relative_weights(samples), samples.directions)
        cells = float(np.prod(region.domain.lengths / self.neighbourhoods[0].finest))
        if self.has_levels and are_few(given):
            require_memory(
                400 * cells,
                f"a region with room for {cells:.3g} samples",
                Option("box", phrase="give a smaller {}"),
                Option("period", phrase="give a shorter {}"),
            )
        self.suspects = islands(self.neighbourhoods[-1], given) if request.find_outliers else None
        self._of_trends = without_ramp(parts[0]) if request.is_global else parts[0]
        #: (m,): the uniform field that is subtracted from the readings and the walls before the fit.
        self.uniform = uniform_field(self._of_trends.free_constants(), given)
        if request.side and np.max(abs(self.uniform) / self._component_sizes(self.suspects)) < _BASE_LEVEL:
            self.uniform = np.zeros_like(self.uniform)
        self.readings = replace(given, values=given.values - given.of(self.uniform[:, None]))
        self.records = (
            records_of(self.readings, region.time_axis) if self.is_oscillating and not self.has_levels else None
        )
        self._correlations = possible_correlations(request, self.has_levels, self.records)

    def without_outliers(self) -> "Modelling":
        """A copy that seeks no outliers, and so keeps every sample."""
        other = copy.copy(self)
        other.suspects = None
        return other

    def wave_bands(self, fineness: float = 1.0) -> WaveBands:
        readings = int(np.count_nonzero(self.readings.weights))
        return WaveBands(self.request, self._component_sizes(self.suspects), readings, self.records, fineness)

    def sizes(self, outliers: Array) -> Array:
        return self._component_sizes(outliers)[: len(self.readings.values)]

    def layouts(self, outliers: Array) -> list[Layout]:
        """The possible layouts of the model, one for each metric."""
        request, layouts, given = self.request, [], given_noise(self.request.samples)
        # Walls give the field detail where there are no samples to show it.
        at_walls = min(sum(len(wall.points) for wall in request.walls), TUNING.wall_points)
        refinement = (1 + at_walls / len(self.points)) ** (1 / request.kernel.dimension)
        for neighbourhood in self.neighbourhoods:
            sizes = self._component_sizes(outliers, neighbourhood.metric)
            rows, spacing, metric = sizes[: len(self.readings.values)], neighbourhood.finest, neighbourhood.metric
            levels = None
            if self.has_levels:
                operators = [part.from_potential for part in self.parts]
                levels = LevelParameters(
                    operators, request.region.domain, spacing / refinement, metric, sizes, not are_few(self.readings)
                )
            stated = np.where(request.samples.measured, np.nan if given is None else given, 0)
            noise = NoiseTerms(rows, stated, self._correlations)
            counts = len(self.points), group_sizes(self.readings)
            layouts.append(Layout(levels, TermSum(self._terms(sizes)), noise, spacing, metric, rows, *counts))
        return layouts

    def walls(self, variances: Array) -> list[Readings]:
        walls = wall_readings(self.request.walls, np.resize(variances, len(self.uniform)))
        return [replace(wall, values=wall.values - wall.of(self.uniform[:, None])) for wall in walls]

    def half_waves(self, model: Model) -> float:
        if not (levels := model.prior.levels):
            return 0.0
        spacing = self.neighbourhood_for(model.prior.metric).finest
        volume = float(np.prod(spacing)) * len(self.points)
        return float(
            volume * (2 / halved_wavelength(levels, densities(self.readings, model.noise, volume))) ** len(spacing)
        )

    def neighbourhood_for(self, metric: Array) -> Neighbourhood:
        """The neighbourhood whose metric is closest to this one."""
        return min(self.neighbourhoods, key=lambda one: np.ptp(np.log(metric / one.metric)))

    def _terms(self, sizes: Array) -> list[Term]:
        request, kernel, sites = self.request, self.request.kernel, self.sites
        terms: list[Term] = [Trends(self._of_trends.constraints, request.region, sizes, decays=bool(request.side))]
        if sites.shell:
            terms.append(Shell(SourceLayers(kernel, sites.shell, sites.probes, sizes), sites.probes, sizes))
        if sites.layers:
            terms.append(SourceLayers(kernel, sites.layers, self.points, sizes))
        if sites.sheets:
            terms.append(Sheets(kernel, sites.sheets, self.points, sizes))
        if self.waves:
            terms.append(self.waves)
        if request.currents is not None:
            terms.append(Currents(kernel, request.currents, self.points, sizes))
        return terms

    def _component_sizes(self, outliers: Array | None, metric: Array | None = None) -> Array:
        request = self.request
        used = request.samples.present if outliers is None else request.samples.present & ~outliers
        metric = self.neighbourhoods[0].metric if metric is None else metric
        sizes = model_sizes(request.kernel, request.samples, request.region, used, metric)
        # A wall stops or turns the uniform field, and so makes fluctuations that no sample may see.
        for wall in self.walls(np.ones(1)):
            stopped = np.linalg.norm(wall.values, axis=0) if wall.directions is None else wall.values
            sizes = np.maximum(sizes, _STOPPED_SHARE * np.sqrt(np.mean(stopped**2)) * sizes / sizes.max())
        return sizes
