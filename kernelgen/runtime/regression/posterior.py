"""The posterior of a trained model: its mean field, its standard errors and its draws."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.evaluator import Evaluator
from kernelgen.runtime.fields.exponentials.wave_sum import WaveSum
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.sources.layers import Clearance
from kernelgen.runtime.fields.sources.source_sum import SourceSum
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.fields.splines.spline import Spline, spline_degree
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.regression.learning.outliers import finite_median
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.placement.sites import half_spaces
from kernelgen.runtime.regression.priors import symmetry
from kernelgen.runtime.regression.priors.levels.local_factors import unresolved_share
from kernelgen.runtime.regression.priors.levels.spectrum import densities, halved_wavelength, halving
from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.shared_fields import with_shared_fields_moved
from kernelgen.runtime.regression.solvers.by_readings import round_off
from kernelgen.runtime.regression.solvers.choice import is_iterated, solved, suits_qr
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.knots import knots_over
from kernelgen.runtime.regression.training import Trained
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

# A survey's field can be evaluated up to this fraction of the way to its nearest sheet of sources. Any closer, the
# single sources would show.
_TOWARD_THE_SHEETS = 1 / 2
# Up to this many draws are cached, which is as many as a saved field has. More would only fill the memory.
_KEPT_DRAWS = 64


class Posterior:
    """The linear system is solved only when a result is first needed."""

    def __init__(self, trained: Trained) -> None:
        self._last_draws: tuple[tuple[int, int], list[Coefficients]] | None = None
        self.trained, modelling, model = trained, trained.modelling, trained.model
        self._request, self._parts, self._uniform = modelling.request, modelling.parts, modelling.uniform
        self.neighbourhood = modelling.neighbourhood_for(model.prior.metric)
        self.noise = self._solvable_noise()
        self.prior, self.wavelength = self._smoothed_prior()
        parts = self._parts[: self.prior.parts] if self.prior.levels else ()
        self.regression = Regression(
            prior=self.prior,
            noise=self.noise,
            samples=trained.learnt.kept,
            walls=modelling.walls(self.noise.variances),
            domain=self._request.region.domain,
            degrees=tuple(spline_degree(self._request.kernel, part) for part in parts),
            spacing=self.neighbourhood.finest,
            even_cutoff=self._request.smoothing is not None,
        )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_last_draws": None}

    @functools.cached_property
    def solver(self) -> Solver:
        return solved(self.regression)

    @functools.cached_property
    def _mean(self) -> Coefficients:
        solver = self.solver
        if self.prior.parts == 1:
            return solver.mean
        sizes = np.resize(self.trained.learnt.layout.sizes, len(self._uniform))
        return with_shared_fields_moved(self.regression, solver.knots, solver.mean, self.neighbourhood, sizes)

    def first_part(self) -> Solution:
        return self._solution(self._mean)

    def second_part(self, deviation: Array | float = 0.0) -> Solution:
        """The complement, plus any `deviation` of its coefficients. It is zero if the model has dropped it."""
        kernel, region, part = self._request.kernel, self._request.region, self._parts[-1]
        if self.prior.parts > 1:
            knots, coefficients = self.solver.knots[1], self._mean.potentials[1] + deviation
        else:
            knots = knots_over(region.domain, (1,) * kernel.dimension, spline_degree(kernel, part))
            coefficients = np.zeros((*knots.sizes, part.from_potential.shape[1]))
        trend = Trend(region.box, np.zeros((len(kernel.components), 1 + kernel.dimension)))
        return Solution(self._spline(part, knots, coefficients), trend)

    def values(self, places: Places, wanted: Array | slice = slice(None)) -> Array:
        """(parts, m, n): the posterior means, anywhere in the domain. The terms are added only at `wanted` places."""
        zero, count = (0,) * len(self.prior.metric), len(self._uniform)
        fields = np.zeros((self.prior.parts, count, len(places.points)))
        for part in range(len(self._mean.potentials)):
            spline = self._unbounded(part)
            if places.axes is None:
                varying = spline.at(places.points, (zero,), np.zeros((count, 1 + len(zero))))[0]
            else:
                offsets = [x - low for x, low in zip(places.axes, spline.grid.origin, strict=True)]
                varying = spline.on_axes(offsets, zero)
            fields[part] = varying.reshape(-1, count).T
        fields[0][:, wanted] += (
            self.prior.terms.at_samples(places.points[wanted], self._mean.amplitudes) + self._uniform[:, None]
        )
        return fields

    def violations(self, points: Array) -> Array:
        """(n,): |L v|², where L is the first part's constraint operator and v the second part."""
        constraints = self._parts[0].constraints
        spline = self._unbounded(1)
        derivatives = spline.evaluate(points - spline.grid.origin, constraints.orders)
        return np.asarray(np.sum((derivatives @ constraints.stacked.T) ** 2, axis=1))

    def std(self, points: Array, nu: Orders) -> Array:
        domain = self._request.region.domain
        wrapped = np.where(domain.periodic, domain.low + (points - domain.low) % domain.lengths, points)
        return np.sqrt(self.solver.variances(wrapped, nu))

    def draws(self, count: int, seed: int, widening: float) -> Iterator[Solution]:
        widening *= self._mirror_factor
        for potentials, amplitudes in self._deviations(count, seed):
            first = [mean + widening * own for mean, own in zip(self._mean.potentials[:1], potentials, strict=False)]
            yield self._solution(Coefficients(first, self._mean.amplitudes + widening * amplitudes))

    def second_draws(self, count: int, seed: int, widening: float) -> Iterator[Solution]:
        if self.prior.parts == 1:
            return itertools.repeat(self.second_part(), count)
        widening *= self._mirror_factor
        return (self.second_part(widening * one.potentials[1]) for one in self._deviations(count, seed))

    @property
    def _mirror_factor(self) -> float:
        """The factor on the error of a symmetric field. Mirror images repeat a sample's noise, and average none out."""
        return math.sqrt(self._request.images)

    def _deviations(self, count: int, seed: int) -> Iterable[Coefficients]:
        """Draws minus the mean. The last set is cached, since both parts and every derived quantity need the same."""
        if (kept := self._last_draws) and kept[0] == (count, seed):
            return kept[1]
        if count > _KEPT_DRAWS:
            return self.solver.deviations(count, seed)
        self._last_draws = kept = (count, seed), list(self.solver.deviations(count, seed))
        return kept[1]

    def _solution(self, coefficients: Coefficients) -> Solution:
        kernel, region = self._request.kernel, self._request.region
        terms = self.prior.terms.contribution(coefficients.amplitudes)
        uniform = np.outer(self._uniform, np.arange(1 + kernel.dimension) == 0)
        terms = terms._replace(affine=terms.affine + uniform)
        sources, affine, waves = functools.reduce(symmetry.of_terms, self._request.mirrors, terms)
        trend = Trend(region.box, np.asarray(affine))
        spline = None
        if coefficients.potentials:
            spline = self._spline(self._parts[0], self.solver.knots[0], coefficients.potentials[0])
        evaluator: Evaluator | None = spline
        if sources:
            clearance, bounds = self._clearance_and_bounds([layer.distance for layer, _ in sources])
            evaluator = SourceSum(kernel, region.box, bounds, clearance, sources, spline)
        for own in waves:
            evaluator = WaveSum(kernel, region.box, region.bounds, own, evaluator)
        assert evaluator
        return Solution(evaluator, trend)

    def _clearance_and_bounds(self, distances: list[float]) -> tuple[Clearance, Array]:
        """The region that is clear of sources at these distances, and the bounds for evaluating the field."""
        sites, bounds = self.trained.modelling.sites, self._request.region.bounds.copy()
        if sites.sheets is None:
            assert sites.clearance
            return functools.reduce(symmetry.of_clearance, self._request.mirrors, sites.clearance), bounds
        side, depths = sites.sheets.side, map(sites.sheets.depth, range(sites.sheets.count))
        limit = sites.sheets.base + side * _TOWARD_THE_SHEETS * next(depth for depth in depths if depth in distances)
        if not self._request.has_own_box:
            bounds[int(side > 0), -1] = limit
        return half_spaces(side * np.eye(bounds.shape[1])[-1:], np.array([side * limit])), bounds

    def _spline(self, part: Part, knots: Knots, coefficients: Array) -> Spline:
        region = self._request.region
        for mirror in self._request.mirrors:
            coefficients = symmetry.of_spline(coefficients, part.from_potential, mirror)
        shifted = replace(knots, origin=region.box.origin, margin=(region.box.origin - knots.origin) / knots.spacing)
        return Spline(self._request.kernel, part, region.box, region.bounds, shifted, np.moveaxis(coefficients, -1, 0))

    def _unbounded(self, part: int) -> Spline:
        """A part's spline over the whole domain, since samples may lie outside the box that the user gave."""
        domain, knots = self._request.region.domain, self.solver.knots[part]
        corners = Grid(domain.low, domain.high, knots.cells)
        components = np.moveaxis(self._mean.potentials[part], -1, 0)
        return Spline(self._request.kernel, self._parts[part], corners, None, knots, components)

    def _solvable_noise(self) -> Noise:
        """The learnt noise, raised where necessary to the least that the solver can handle.

        As in the evidence, no reading is more precise than the round-off of its covariance.
        """
        learnt, prior, noise = self.trained.learnt, self.trained.model.prior, self.trained.model.noise
        if suits_qr(prior):
            return noise
        squares, levels = learnt.layout.sizes**2, prior.levels
        level_variances = (
            sum(levels.component_variances(part).sum(axis=0) for part in range(prior.parts)) if levels else 0
        )
        share = ROUND_OFF if is_iterated(prior, learnt.readings) else round_off(prior)
        least = np.maximum(
            share * (squares + np.resize(level_variances, len(squares))), prior.terms.accuracy**2 * squares
        )
        if is_iterated(prior, learnt.readings):
            # Following the samples far more closely than they predict each other would cost steps and gain nothing.
            predictable = finite_median(np.where(learnt.readings.weights > 0, learnt.loo.variances, np.nan))
            least = np.maximum(least, predictable * TUNING.closest_fit**2)
        noise = noise.with_variances(np.maximum(noise.variances, least))
        if not (levels and levels.local and learnt.rough is not None):
            return noise
        unresolved = np.zeros(len(learnt.rough))
        points = learnt.readings.places.points[learnt.rough]
        unresolved[learnt.rough] = unresolved_share(levels.local.at(points, [(0,) * points.shape[1]]))
        return replace(noise, unresolved=unresolved)

    def _smoothed_prior(self) -> tuple[Prior, float]:
        """Returns the prior to solve with, and the wavelength whose amplitude the fit halves.

        That prior includes any given smoothing, and omits terms that are too weak to show above the noise.
        """
        prior, learnt, smoothing = self.trained.model.prior, self.trained.learnt, self._request.smoothing
        measured = self._request.samples.measured
        # The variance of the mean of all readings, over the data's variance. A weaker term cannot be detected.
        floor = 1 / np.sum((learnt.kept.weights.sum(axis=1) * learnt.layout.sizes**2 / self.noise.variances)[measured])
        variances, levels = prior.term_variances, prior.levels
        if levels:
            weights = densities(learnt.kept, self.noise, self.neighbourhood.volume)
            wavelength = halved_wavelength(levels, weights)
            if smoothing is not None:  # a wavelength below the samples' spacing would filter out nothing more
                wavelength = max(smoothing, float(self.neighbourhood.finest.min()))
                levels = halving(levels, weights, wavelength)
        else:
            variances = prior.terms.halving(variances, floor) if smoothing else variances
            wavelength = smoothing or prior.terms.wavelength(variances, floor)
        metric = levels.lengths if levels else prior.metric
        return Prior(levels, prior.terms.above(variances, floor), variances, metric), wavelength
