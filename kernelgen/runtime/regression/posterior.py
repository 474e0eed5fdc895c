"""Parts of a field that have potentials, fitted to readings by one Gaussian model. docs/method.md has the model."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.diagnosis.sizes import implied_sizes
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline, spline_degree
from kernelgen.runtime.fields.spline_plan import Knots
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.places import Places
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, row_sizes, wall_readings
from kernelgen.runtime.regression.learning.learner import learn
from kernelgen.runtime.regression.learning.outliers import finite_median, islands
from kernelgen.runtime.regression.learning.parameters import Layout
from kernelgen.runtime.regression.learning.tiling import are_few, group_sizes
from kernelgen.runtime.regression.model.noise import Noise, possible_correlations
from kernelgen.runtime.regression.model.prior import FixedFields
from kernelgen.runtime.regression.model.spectrum import densities, halved_wavelength, halving
from kernelgen.runtime.regression.model.trends import Trends, uniform_field
from kernelgen.runtime.regression.shared_fields import with_shared_fields_moved
from kernelgen.runtime.regression.solvers.by_readings import ByReadings
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.knots import knots_over
from kernelgen.runtime.regression.solvers.modal.by_modes import ByModes
from kernelgen.runtime.regression.sources.extras import SourceFields
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING


class Posterior:
    def __init__(self, request: Request, parts: Sequence[Part], readings: Readings) -> None:
        """The readings are of the sum of the parts. Walls, error bars and draws are of the first."""
        self._request, self._parts, region = request, parts, request.region
        self._neighbourhoods = [Neighbourhood(region, metric) for metric in region.metrics()]
        cells = float(np.prod(region.domain.lengths / self._neighbourhoods[0].finest))
        require_memory(
            400 * cells * are_few(readings),
            f"a region with room for {cells:.3g} samples",
            Option("box", phrase="give a smaller {}"),
            Option("period", phrase="give a shorter {}"),
        )
        suspects = islands(self._neighbourhoods[-1], readings) if request.find_outliers else None
        self._uniform = uniform_field(parts[0], readings)
        self._readings = replace(readings, values=readings.values - readings.of(self._uniform[:, None]))
        self._correlations = possible_correlations(request)
        #: A series goes by modes, which alone know what its frames cannot tell apart.
        self._dense = are_few(readings) and not region.domain.clock
        self.learnt = learn(self._readings, self._layouts, suspects, local=self._dense and request.smoothing is None)
        lengths = self.learnt.model.prior.lengths
        #: In the metric that is nearest to the field's own.
        self.neighbourhood = min(self._neighbourhoods, key=lambda one: np.ptp(np.log(lengths / one.metric)))
        kept = replace(self._readings, weights=readings.weights * ~self.learnt.outliers)

        sizes = self._sizes(self.learnt.outliers, self.neighbourhood.metric)[0]
        prior = self.learnt.model.prior
        noise = self._noise_with_round_off(sizes)
        weights = densities(kept, noise, self.neighbourhood.volume)
        if request.smoothing is None:
            self.wavelength = halved_wavelength(prior, weights)
        else:  # no shorter than the samples' spacing, where it already lets all pass
            self.wavelength = max(request.smoothing, float(self.neighbourhood.finest.min()))
            prior = halving(prior, weights, self.wavelength)
        self.prior, self.noise = prior, noise
        walls = wall_readings(request.walls, np.resize(noise.variances, len(self._uniform)))
        walls = [replace(wall, values=-wall.of(self._uniform[:, None]) + wall.values) for wall in walls]
        degrees = tuple(spline_degree(request.kernel, part) for part in parts[: len(prior.operators)])
        regression = Regression(
            prior, noise, kept, walls, degrees, self.neighbourhood.finest, request.smoothing is not None
        )
        self._regression, self._component_sizes = regression, sizes

    @functools.cached_property
    def solver(self) -> Solver:
        return (ByReadings if self._dense else ByModes)(self._regression)

    @functools.cached_property
    def _mean(self) -> Coefficients:
        solver = self.solver
        if len(self.prior.operators) == 1:
            return solver.mean
        return with_shared_fields_moved(
            self._regression, solver.knots, solver.mean, self.neighbourhood, self._component_sizes
        )

    def first_part(self) -> Solution:
        return self._solution(self._mean)

    def second_part(self) -> Solution:
        """It is zero if the evidence has no need of it."""
        kernel, region, part = self._request.kernel, self._request.region, self._parts[-1]
        if len(self.prior.operators) > 1:
            knots, coefficients = self.solver.knots[1], self._mean.potentials[1]
        else:
            knots = knots_over(region.domain, (1,) * kernel.dimension, spline_degree(kernel, part))
            coefficients = np.zeros((*knots.sizes, part.from_potential.shape[1]))
        trend = Trend(region.box, np.zeros((len(kernel.components), 1 + kernel.dimension)))
        return Solution(self._spline(part, knots, coefficients), trend)

    def values(self, places: Places) -> Array:
        """(parts, m, n): the posterior means, anywhere in the domain."""
        zero, fields = (0,) * len(self.prior.lengths), []
        for part in range(len(self.prior.operators)):
            spline = self._unbounded(part)
            if places.axes is None:
                varying = spline.at(places.points, (zero,), np.zeros((len(self._uniform), 1 + len(zero))))[0]
            else:
                varying = spline.on_axes(
                    [x - low for x, low in zip(places.axes, spline.grid.origin, strict=True)], zero
                )
            fields.append(varying.reshape(-1, len(self._uniform)).T)
        fields[0] += np.tensordot(self._mean.amplitudes, self.prior.fields(places.points), 1) + self._uniform[:, None]
        return np.array(fields)

    def violations(self, points: Array) -> Array:
        """(n,): the sum of the squares of the first part's constraints, applied to the second part."""
        constraints = self._parts[0].constraints
        spline = self._unbounded(1)
        derivatives = spline.evaluate(points - spline.grid.origin, constraints.orders)
        return np.asarray(np.sum((derivatives @ constraints.stacked.T) ** 2, axis=1))

    def std(self, points: Array, nu: Orders) -> Array:
        domain = self._request.region.domain
        wrapped = np.where(domain.periodic, domain.low + (points - domain.low) % domain.lengths, points)
        return np.sqrt(self.solver.variances(wrapped, nu))

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Solution]:
        for potentials, amplitudes in self.solver.deviations(count, rng):
            yield self._solution(
                Coefficients([self._mean.potentials[0] + potentials[0]], self._mean.amplitudes + amplitudes)
            )

    def _solution(self, coefficients: Coefficients) -> Solution:
        spline = self._spline(self._parts[0], self.solver.knots[0], coefficients.potentials[0])
        return self.prior.fields.solution(spline, coefficients.amplitudes, self._uniform)

    def _spline(self, part: Part, knots: Knots, coefficients: Array) -> Spline:
        region = self._request.region
        shifted = replace(knots, origin=region.box.origin, margin=(region.box.origin - knots.origin) / knots.spacing)
        return Spline(self._request.kernel, part, region.box, region.bounds, shifted, np.moveaxis(coefficients, -1, 0))

    def _unbounded(self, part: int) -> Spline:
        """Samples may lie beyond the box in which the field answers."""
        domain, knots = self.prior.domain, self.solver.knots[part]
        corners = Grid(domain.low, domain.high, knots.cells)
        components = np.moveaxis(self._mean.potentials[part], -1, 0)
        return Spline(self._request.kernel, self._parts[part], corners, None, knots, components)

    def _sizes(self, outliers: Array, metric: Array) -> tuple[Array, Array]:
        """(each component's, each row's). Across a parallel flow there is only noise, so it is judged by the others."""
        request = self._request
        rows = row_sizes(request.kernel, request.samples, request.region, request.samples.present & ~outliers)
        sizes = np.resize(rows, len(self._uniform))
        lengths = metric * np.min(request.region.domain.lengths / metric)
        return np.maximum(sizes, implied_sizes(request.kernel, lengths, sizes) / 3), rows

    def _layouts(self, outliers: Array) -> list[Layout]:
        """One for each metric."""
        request, region, layouts = self._request, self._request.region, []
        with_sources = request.kernel.sources and self._parts[0] is request.kernel.parts.constrained
        for neighbourhood in self._neighbourhoods:
            sizes, rows = self._sizes(outliers, neighbourhood.metric)
            trends = Trends(self._parts[0].constraints, region, sizes)
            given = given_noise(request.samples)
            fields: FixedFields = trends
            if with_sources and not any(region.domain.periodic):
                fields = SourceFields(request.kernel, region, trends, sizes)
            layout = Layout(
                operators=tuple(part.from_potential for part in self._parts),
                domain=region.domain,
                fields=fields,
                correlations=self._correlations,
                spacing=neighbourhood.finest,
                metric=neighbourhood.metric,
                sizes=sizes,
                row_sizes=rows,
                given_noise=np.where(request.samples.measured, np.nan if given is None else given, 0),
                samples=len(neighbourhood.members),
                few=are_few(self._readings),
                group_sizes=group_sizes(self._readings),
            )
            layouts.append(layout)
        return layouts

    def _noise_with_round_off(self, sizes: Array) -> Noise:
        """As the evidence had it: no reading is known better than its own round-off."""
        prior, noise = self.learnt.model.prior, self.learnt.model.noise
        variances = sizes**2 + sum(prior.component_variances(part).sum(axis=0) for part in range(len(prior.operators)))
        least = ROUND_OFF * variances[: len(noise.variances)]
        # Nor does it pay to follow the samples far more closely than they can be predicted from each other.
        predictable = finite_median(np.where(self._readings.weights > 0, self.learnt.misses.variances, np.nan))
        least = np.maximum(least, predictable * TUNING.closest_fit**2 * (not are_few(self._readings)))
        return replace(noise, variances=np.maximum(noise.variances, least))
