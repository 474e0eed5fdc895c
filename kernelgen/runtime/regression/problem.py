"""A fit that has been checked: its field, its report, its error bars and its warnings."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import MisfitWarning
from kernelgen.runtime.diagnosis.misfit import MUCH_REMOVED, mislabelling, violation
from kernelgen.runtime.fields.error_bars import rms_change
from kernelgen.runtime.fields.report import RegressionReport, removal
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.regression.checking import diagnostics, source_diagnostics, wave_diagnostics
from kernelgen.runtime.regression.checking.check import checked, shared_residuals
from kernelgen.runtime.regression.checking.diagnostics import Warnings
from kernelgen.runtime.regression.checking.lawless_part import lawless_part
from kernelgen.runtime.regression.checking.log_evidence import log_evidence
from kernelgen.runtime.regression.estimation.estimate import Estimate
from kernelgen.runtime.regression.inputs.determinacy import determinacy_warnings
from kernelgen.runtime.regression.inputs.mirrors import is_on_the_plane
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, row_sizes
from kernelgen.runtime.regression.inputs.wrapping import wrap_warnings
from kernelgen.runtime.regression.modelling import Modelling
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.readings.patches import spread_indices
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.training import Trained, trained
from kernelgen.runtime.regression.tuning import TUNING

# The error bars at so many samples are compared with the structure that the residuals have.
_COMPARED_SAMPLES = 100
# The sources' own error is about so many times larger between the samples than at them, where it is fitted.
_BETWEEN_SAMPLES = 2.0
# Where samples are interpolated and not averaged, the error is in waves that they do not resolve. The variance of those
# is extrapolated, so the error bars are widened by up to this factor.
_EXTRAPOLATED_SPECTRUM = 1.5
# The variances are themselves estimates. That widens the error bars by this over the root of the number of samples.
_LEARNT_VARIANCES = 1.5
# Of fixed sensors, over the field's fluctuations.
_LARGEST_OFFSETS = 0.05


def trained_for(request: Request) -> Trained:
    """With a complement, if the system has a potential and any constraints."""
    kernel = request.kernel
    has_complement = kernel.has_potential and kernel.parts.constrained.constraints.shape[0]
    return trained(Modelling(request, kernel.parts if has_complement else kernel.parts[:1]))


def restarted_if_failed(problem: "Problem") -> "Problem":
    """If the fit fails its check, the search starts again from elsewhere, and the better of the two is kept."""
    if problem.has_too_many_outliers:  # a calm part may have made a strong feature look wild
        second = Problem(Posterior(trained(problem.modelling.without_outliers())))
        return min(problem, second, key=lambda one: one.held_out_score)
    # A given smoothing leaves a misfit on purpose.
    if not problem.check.has_failed or problem.request.smoothing:
        return problem
    second = Problem(Posterior(trained(problem.modelling, from_elsewhere=True)))
    return min(problem, second, key=lambda one: one.check.severity)


class Problem:
    #: Of the spec's parameters, if any were learnt.
    estimate: Estimate | None = None

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self.neighbourhood = posterior, posterior.neighbourhood
        self._learnt, self.modelling = posterior.trained.learnt, posterior.trained.modelling
        self.request = self.modelling.request
        samples, region, readings = self.request.samples, self.request.region, self._learnt.readings
        self.solution = posterior.first_part()
        self._used = samples.present & ~self._learnt.outliers
        fields = posterior.values(region.places, region.sampled)
        #: (rows, n): the samples minus the constrained part, and the complement there.
        self._removed = (samples.values - readings.of(fields[0])) * samples.present
        self._complement = readings.of(fields[1:].sum(axis=0))
        noise = posterior.regression.noise_covariance()
        #: What neither part nor the correlated noise explains.
        self._residuals = noise.white_part(self._removed - self._complement)
        places = region.places.points / self.neighbourhood.finest
        envelope = 1 if self._learnt.envelope is None else self._learnt.envelope
        structure = shared_residuals(places, self._residuals, noise.white * envelope)
        if region.domain.clock:  # what changes from frame to frame cancels in a mean over several
            places[:, -1] *= 2 * np.ptp(places[:, :-1], axis=0).max()
            structure = np.maximum(structure, shared_residuals(places, self._residuals, noise.white))
        if self.modelling.waves and not posterior.prior.levels:  # they have no complement that would show it
            structure = np.maximum(structure, lawless_part(self._learnt) * self._learnt.layout.sizes * samples.measured)
        residual = self.solution.relative_residual() or 0.0
        self.check = checked(self._learnt.held_out, self._used, self._learnt.layout.sizes, structure, residual)

    @functools.cached_property
    def report(self) -> RegressionReport:
        request, posterior, outliers = self.request, self._posterior, self._learnt.outliers
        samples, used, given = request.samples, self._used, given_noise(request.samples)
        lost, total = (np.array([linalg.norm(row) for row in one * used]) for one in (self._removed, samples.values))
        is_given = samples.index >= 0
        root = math.sqrt(used.any(axis=0).sum())
        noise = np.sqrt(posterior.trained.model.noise.variances) * samples.measured if given is None else given
        lengths = posterior.prior.metric[request.region.domain.space]
        evidence = log_evidence(self._learnt, request.region.metrics()[0], self._mean_squares(self._complement))
        return RegressionReport(
            *removal(lost / root, total / root),
            int(np.sum(~is_given | ~request.region.sampled[samples.index])),
            samples.index.size,
            None,
            tuple((self._mean_squares(self._removed) / self._fluctuations**2).tolist()),
            noise=np.resize(noise, len(request.kernel.components)),
            smoothing=posterior.wavelength,
            outliers=is_given & outliers[samples.index],
            outlier_share=_energy_share(samples.values * outliers, samples.values),
            complement_share=_energy_share(self._complement * used, samples.values * used),
            overlap=request.overlap or posterior.noise.overlap,
            stretch=tuple((lengths / np.exp(np.log(lengths).mean())).tolist()),
            solver=posterior.solver.name if posterior.prior.levels or self.modelling.waves else "sources",
            has_walls=bool(request.walls),
            held_out=self.check.held_out,
            log_evidence=evidence / request.images,
            parameters=self.estimate.parameters if self.estimate else {},
        )

    @property
    def remaining(self) -> float:
        """What the solver's last steps still changed, in the mean over the readings and over their variance."""
        return float(self._posterior.solver.remaining / self._used.sum())

    @property
    def has_too_many_outliers(self) -> bool:
        return bool(diagnostics.too_many_outliers(self._learnt.outliers, self.request.region.sampled))

    @property
    def held_out_score(self) -> float:
        """Of two fits to the same samples, the one with less predicts them better."""
        return self._learnt.held_out.score(self._learnt.layout.sizes)

    def changes(self, samples: Array, later: Array, moment: float) -> Array:
        """(rows, n): in a series, by how much those readings would differ at a later moment, in their fluctuations.

        The residuals there are taken from the `later` samples.
        """
        readings = self._learnt.readings.subset(samples)
        moved = readings.places.points.copy()
        moved[:, -1] = moment
        before, after = (
            self._posterior.values(places).sum(axis=0) for places in (readings.places, Places(scattered=moved))
        )
        earlier, next_ones = (self._removed[:, own] - self._complement[:, own] for own in (samples, later))
        changes = (readings.of(after - before) + next_ones - earlier) / self._learnt.layout.sizes[:, None]
        return np.asarray(changes.clip(-2, 2))  # a wild value counts for no more than a reversed flow

    def complement(self) -> Solution:
        if self._posterior.prior.levels:
            return self._posterior.second_part()
        return self._free_field.first_part()

    def complement_draws(self, count: int, seed: int) -> Iterator[Solution]:
        if self._posterior.prior.levels:
            return self._posterior.second_draws(count, seed, self._widening)
        return self._free_field.draws(count, seed + 1, 1.0)

    @functools.cached_property
    def _free_field(self) -> Posterior:
        """Sources and waves have no complement in their model. It is fitted to what they leave."""
        samples = replace(self.request.samples, values=self._removed * self._used, present=self._used)
        plain = {"walls": (), "smoothing": None, "find_outliers": False, "sources": "around", "currents": None}
        region = self.request.region.without_forecast()
        request = replace(self.request, samples=samples, region=region, **plain)  # type: ignore[arg-type]
        return Posterior(trained(Modelling(request, [request.kernel.parts.complement])))

    def std(self, points: Array, nu: Orders) -> Array:
        if self.request.mirrors:  # a point's error is tied to its image's, which only draws can show
            draws = functools.partial(self.draws, seed=0)
            deviations = rms_change(lambda one: one.at(points, (nu,))[0], self.solution, draws)
        else:
            deviations = self._widening * self._posterior.std(points, nu)
        if (envelope := self._learnt.envelope) is None:
            return np.asarray(deviations)
        # The envelope is known only among the samples.
        local = envelope[self.neighbourhood.nearest_samples(points)]
        return np.asarray(
            deviations * np.sqrt(np.where(self.neighbourhood.reach(points), local, local.clip(1)))[:, None]
        )

    def draws(self, count: int, seed: int) -> Iterator[Solution]:
        return self._posterior.draws(count, seed, self._widening)

    @functools.cached_property
    def _widening(self) -> float:
        """The factor on the error bars that makes room for what the model takes as known, or does not hold."""
        interpolated = 1 - np.mean(np.minimum(self._learnt.noise_shares[self._used], 1))
        spread = self.check.excess_spread * (1 + (_EXTRAPOLATED_SPECTRUM - 1) * interpolated**2)
        spread *= 1 + _LEARNT_VARIANCES / math.sqrt(self._used.any(axis=0).sum())
        model_error = self._posterior.trained.model_error * self._measured
        unexplained = np.max([self.check.structure, model_error, self._rounding_bias()], axis=0)
        if not unexplained.any():
            return float(spread)
        members = self.neighbourhood.members
        some = self._learnt.readings.subset(members[spread_indices(len(members), _COMPARED_SAMPLES)])
        variances = self._posterior.std(some.places.points, (0,) * len(self.neighbourhood.metric)).T ** 2
        variances = variances if some.directions is None else np.sum(variances * some.directions**2, 0, keepdims=True)
        predicted = np.sum(variances.mean(axis=1)[self._measured] / self._learnt.layout.sizes[self._measured] ** 2)
        widening = np.sqrt(spread**2 + np.sum(unexplained**2) / predicted)
        return float(widening * (_BETWEEN_SAMPLES if self._posterior.trained.model_error else 1))

    def _rounding_bias(self) -> Array:
        """(rows,), in their fluctuations. Neighbours that are rounded to one value share their error."""
        if not self._learnt.rounding.any():
            return self._learnt.rounding
        values = self.request.samples.values[:, self.neighbourhood.members]
        alike = np.hstack([values[:, first] == values[:, second] for first, second, _ in self.neighbourhood.pairs])
        return np.asarray(alike.mean(axis=1) * self._learnt.rounding / self._learnt.layout.sizes)

    def warnings(self, split: bool) -> Warnings:
        """A fit that is to be `split` is not told that its samples break the constraints."""
        has_levels = bool(self._posterior.prior.levels)
        violations = self._complement_warnings() if has_levels else self._misfit_warnings
        found = self.request.warnings + wrap_warnings(self.request.kernel, self.request.samples, self.neighbourhood)
        found += self._model_warnings() + (() if split else violations)
        found += self.estimate.warnings if self.estimate else ()
        # A warning of a misfit has already named the likely cause.
        is_explained = any(isinstance(one, MisfitWarning) for one in found + violations)
        return found + diagnostics.failed_check(self.request, self.check, is_explained)

    @property
    def _measured(self) -> Array:
        return self.request.samples.measured

    @functools.cached_property
    def _fluctuations(self) -> Array:
        return row_sizes(self.request.kernel, self.request.samples, self.request.region, self._used)

    def _mean_squares(self, rows: Array) -> Array:
        return np.asarray(np.sum(rows**2 * self._used, axis=1) / np.maximum(self._used.sum(axis=1), 1))

    def _complement_warnings(self) -> Warnings:
        request, posterior, neighbourhood = self.request, self._posterior, self.neighbourhood
        shares = self._mean_squares(self._complement) / self._learnt.layout.sizes**2
        if max(self.report.complement_share, shares.max()) <= MUCH_REMOVED:
            return ()
        survey = neighbourhood.survey
        near = neighbourhood.depths <= TUNING.wide_gap
        denoised = (posterior.values(survey).sum(axis=0) * near).reshape(-1, *survey.shape)
        spacing = request.region.domain.lengths / (np.array(survey.shape) - 1)
        with np.errstate(all="ignore"):
            mislabelled = mislabelling(request.kernel, self.report, spacing, denoised, near.reshape(survey.shape))
        if mislabelled:
            return (mislabelled,)
        points = request.region.places.points[self._used.any(axis=0)]
        points = points[np.random.default_rng(0).permutation(len(points))[: len(survey.points)]]
        confined = diagnostics.confined_violation(request, points, posterior.violations(points))
        return violation(request.kernel, self.report, "open"), *confined

    @functools.cached_property
    def _misfit_warnings(self) -> Warnings:
        """Of a prior that has no complement."""
        if not self.modelling.waves:
            return self._source_warnings()
        request, scaled = self.request, self._residuals / self._learnt.layout.sizes[:, None]
        places = request.region.places.points / self.neighbourhood.metric
        neighbours = source_diagnostics.Neighbours(places, self._used)
        misfit = max(neighbours.shared_misfit(scaled), self.check.structure.max())
        if self._learnt.outliers.any():  # neighbours that are off together are no wild values, but a part of the field
            with_outliers = source_diagnostics.Neighbours(places, request.samples.present)
            removed = self._removed / self._learnt.layout.sizes[:, None]
            misfit = max(misfit, with_outliers.shared_misfit(np.where(self._used, scaled, removed)))
        # Sensors that nobody has named may be off a little. More than that is a field which the law cannot give.
        offsets = np.sqrt(self._mean_squares(self._removed - self._residuals)) / self._learnt.layout.sizes
        if request.samples.groups is None and request.samples.tracks is None and offsets.max() > _LARGEST_OFFSETS:
            misfit, scaled = max(misfit, offsets.max()), self._removed / self._learnt.layout.sizes[:, None]
        if misfit < TUNING.negligible_residual or request.smoothing:
            return ()
        return (
            wave_diagnostics.broken_law(request, misfit, neighbours.worst_place(scaled) * self.neighbourhood.metric),
        )

    def _source_warnings(self) -> Warnings:
        request, sizes = self.request, self._learnt.layout.sizes[:, None]
        found = source_diagnostics.samples_in_a_source(request, self._learnt.outliers, self.report.outlier_share)
        neighbours = source_diagnostics.Neighbours(request.region.places.points, request.samples.present)
        misfit, noise = neighbours.shared_misfit(self._residuals / sizes), self._posterior.noise
        # Lines that nobody has named may drift a little. More than that is a field which the sources cannot give.
        drift = np.max(np.sqrt(noise.variances * (1 - noise.shares[0])) / sizes[:, 0] * self._measured)
        if request.side and request.samples.tracks is None and drift > source_diagnostics.DRIFT_TO_TELL:
            misfit = max(misfit, drift)
        if misfit < source_diagnostics.MISFIT_TO_TELL:
            return found
        components = self._learnt.readings.as_components(self._removed)[:, request.region.sampled].T
        return (
            *found,
            source_diagnostics.missing_sources(
                request, misfit, neighbours.worst_place(self._removed / sizes), components
            ),
        )

    def _model_warnings(self) -> Warnings:
        request, samples, posterior = self.request, self.request.samples, self._posterior
        unexplained = self._removed - self._complement
        noise, sizes = np.sqrt(posterior.noise.variances)[self._measured], self._learnt.layout.sizes[self._measured]
        found = diagnostics.too_many_outliers(self._learnt.outliers, request.region.sampled)
        # What is left of clean samples is the fit's own smooth error.
        # Nor does a drift matter if it is far within the noise that was given.
        scatter = np.sum(self._residuals**2 * self._learnt.kept.weights / posterior.noise.variances[:, None])
        is_noisy = np.max(noise / sizes) > TUNING.negligible_residual and (
            samples.noise is None or scatter > self._used.sum() / 4
        )
        if is_noisy and not (request.side and posterior.noise.correlations):
            is_smooth = not posterior.prior.levels and self._misfit_warnings
            found += () if is_smooth else diagnostics.drifting_residuals(request, self._residuals, self._used)
        found += diagnostics.unconverged(self.remaining, noise, sizes)
        if samples.noise is None and not found:
            found += diagnostics.mostly_noise(noise, self._fluctuations[self._measured])
        if waves := self.modelling.waves:
            component_sizes = np.resize(self._learnt.layout.sizes, len(request.kernel.components))
            found += wave_diagnostics.unseen_components(request, waves.waves, waves.branches, component_sizes)
        if not posterior.prior.levels:
            # A mirror tells the two sides of a map on its plane apart.
            is_told = any(is_on_the_plane(list(self.modelling.points.T), one.axis) for one in request.mirrors)
            return found if waves or is_told else found + source_diagnostics.samples_on_a_surface(request)
        # The field may bend to a sample that nothing predicts, and miss one that correlated noise predicts.
        misses = np.maximum(abs(self._learnt.held_out.values), abs(unexplained))
        # A noisy sample may miss by more, but one whose noise drowns the field is as good as wild.
        weights, denoised = self._learnt.readings.weights, samples.values - unexplained
        is_telling = posterior.noise.deviations(weights) < np.std(denoised[:, request.region.sampled], axis=1).max()
        misses *= np.sqrt(np.where(is_telling, np.minimum(weights, 1), 1))
        found += diagnostics.unexplained_stretch(request, self.neighbourhood, misses, denoised)
        if not request.walls:
            half_waves = 2 * request.region.domain.lengths.max() / posterior.wavelength
            found += determinacy_warnings(request.kernel, samples, self.neighbourhood, half_waves)
        return found


def _energy_share(part: Array, total: Array) -> float:
    return float(linalg.norm(part.ravel()) / (linalg.norm(total.ravel()) or math.inf)) ** 2
