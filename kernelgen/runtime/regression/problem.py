"""A fit that has been checked: its field, its report, its error bars and its warnings."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.error_bars import rms_change
from kernelgen.runtime.fields.report import RegressionReport, removal
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.regression.checking.check import checked, shared_residuals
from kernelgen.runtime.regression.checking.diagnostics import (
    Warnings,
    too_many_outliers,
)
from kernelgen.runtime.regression.checking.log_evidence import log_evidence
from kernelgen.runtime.regression.checking.residuals import Residuals
from kernelgen.runtime.regression.checking.unexplained_field import unexplained_field
from kernelgen.runtime.regression.estimation.estimate import Estimate
from kernelgen.runtime.regression.fit_warnings import FitWarnings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import given_noise, row_sizes
from kernelgen.runtime.regression.modelling import Modelling
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.readings.patches import spread_indices
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.training import Trained, trained

# The error bars are compared with the structure in the residuals at this many samples.
_COMPARED_SAMPLES = 100
# The error of a sum over sources is about this many times larger between the samples than at them.
_BETWEEN_SAMPLES = 2.0
# Where the fit interpolates the samples instead of averaging them, its error lies in waves that they do not resolve.
# The variance of those waves is extrapolated, so the error bars are widened by up to this factor.
_EXTRAPOLATED_SPECTRUM = 1.5
# The variances are themselves estimates. For n samples, that widens the error bars by the factor 1 + this / √n.
_LEARNT_VARIANCES = 1.5


def trained_for(request: Request) -> Trained:
    """Learns a model for the request. It includes a complement if the system has a potential and any constraints."""
    kernel = request.kernel
    has_complement = kernel.has_potential and kernel.parts.constrained.constraints.shape[0]
    return trained(Modelling(request, kernel.parts if has_complement else kernel.parts[:1]))


def restarted_if_failed(problem: "Problem") -> "Problem":
    """If the fit fails its check, the search starts again from elsewhere, and the better of the two is kept."""
    if problem.has_too_many_outliers:  # a calm part may have made a strong feature look like outliers
        second = Problem(Posterior(trained(problem.modelling.without_outliers())))
        return min(problem, second, key=lambda one: one.leave_one_out_score)
    # A given smoothing leaves a misfit on purpose.
    if not problem.check.has_failed or problem.request.smoothing:
        return problem
    second = Problem(Posterior(trained(problem.modelling, is_restart=True)))
    return min(problem, second, key=lambda one: one.check.severity)


class Problem:
    """A posterior, together with the check of its residuals."""

    #: The estimate of the spec's parameters, if any were learnt.
    estimate: Estimate | None = None

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self.neighbourhood = posterior, posterior.neighbourhood
        self._learnt, self.modelling = posterior.trained.learnt, posterior.trained.modelling
        self.request = self.modelling.request
        samples, region, readings = self.request.samples, self.request.region, self._learnt.readings
        self.solution = posterior.first_part()
        used = samples.present & ~self._learnt.outliers
        fields = posterior.values(region.places, region.sampled)
        removed = (samples.values - readings.of(fields[0])) * samples.present
        complement = readings.of(fields[1:].sum(axis=0))
        noise = posterior.regression.noise_covariance()
        white = noise.white_part(removed - complement)
        self._residuals = Residuals(used, removed, complement, white)
        places = region.places.points / self.neighbourhood.finest
        envelope = 1 if self._learnt.envelope is None else self._learnt.envelope
        structure = shared_residuals(places, white, noise.white * envelope)
        if region.domain.clock:
            # A misfit that changes from frame to frame cancels in a mean over frames, so each is also tested alone.
            places[:, -1] *= 2 * np.ptp(places[:, :-1], axis=0).max()
            structure = np.maximum(structure, shared_residuals(places, white, noise.white))
        if self.modelling.waves and not posterior.prior.levels:  # no complement would show that the law is broken
            unexplained = unexplained_field(self._learnt) * self._learnt.layout.sizes * samples.measured
            structure = np.maximum(structure, unexplained)
        residual = self.solution.relative_residual() or 0.0
        self.check = checked(self._learnt.loo, used, self._learnt.layout.sizes, structure, residual)

    @functools.cached_property
    def report(self) -> RegressionReport:
        request, posterior, outliers = self.request, self._posterior, self._learnt.outliers
        samples, residuals, used = request.samples, self._residuals, self._residuals.used
        given = given_noise(samples)
        lost = np.array([linalg.norm(row) for row in residuals.removed * used])
        total = np.array([linalg.norm(row) for row in samples.values * used])
        is_given = samples.index >= 0
        root = math.sqrt(used.any(axis=0).sum())
        noise = np.sqrt(posterior.trained.model.noise.variances) * samples.measured if given is None else given
        lengths = posterior.prior.metric[request.region.domain.space]
        evidence = log_evidence(self._learnt, request.region.metrics()[0], residuals.mean_squares(residuals.complement))
        return RegressionReport(
            *removal(lost / root, total / root),
            int(np.sum(~is_given | ~request.region.sampled[samples.index])),
            samples.index.size,
            None,
            tuple((residuals.mean_squares(residuals.removed) / self._fluctuations**2).tolist()),
            noise=np.resize(noise, len(request.kernel.components)),
            smoothing=posterior.wavelength,
            outliers=is_given & outliers[samples.index],
            outlier_share=_energy_share(samples.values * outliers, samples.values),
            complement_share=_energy_share(residuals.complement * used, samples.values * used),
            overlap=request.overlap or posterior.noise.overlap,
            stretch=tuple((lengths / np.exp(np.log(lengths).mean())).tolist()),
            solver=posterior.solver.name if posterior.prior.levels or self.modelling.waves else "sources",
            has_walls=bool(request.walls),
            held_out=self.check.loo_ratio,
            log_evidence=evidence / request.images,
            parameters=self.estimate.parameters if self.estimate else {},
        )

    @property
    def has_too_many_outliers(self) -> bool:
        return bool(too_many_outliers(self._learnt.outliers, self.request.region.sampled))

    @property
    def leave_one_out_score(self) -> float:
        """The leave-one-out score. Of two fits to the same samples, the one with the lower score predicts better."""
        return self._learnt.loo.score(self._learnt.layout.sizes)

    def changes(self, samples: Array, later: Array, moment: float) -> Array:
        """(rows, n): how much the readings of `samples` would change by a later `moment`, over their fluctuations.

        It is the fitted field's change plus the residuals' change. The later residuals are those of the `later`
        samples.
        """
        readings = self._learnt.readings.subset(samples)
        moved = readings.places.points.copy()
        moved[:, -1] = moment
        before, after = (
            self._posterior.values(places).sum(axis=0) for places in (readings.places, Places(scattered=moved))
        )
        removed, complement = self._residuals.removed, self._residuals.complement
        earlier, next_ones = (removed[:, own] - complement[:, own] for own in (samples, later))
        changes = (readings.of(after - before) + next_ones - earlier) / self._learnt.layout.sizes[:, None]
        return np.asarray(changes.clip(-2, 2))  # an outlier counts for no more than a reversal of the flow

    def complement(self) -> Solution:
        if self._posterior.prior.levels:
            return self._posterior.second_part()
        return self._fitted_complement.first_part()

    def complement_draws(self, count: int, seed: int) -> Iterator[Solution]:
        if self._posterior.prior.levels:
            return self._posterior.second_draws(count, seed, self._widening)
        return self._fitted_complement.draws(count, seed + 1, 1.0)

    @functools.cached_property
    def _fitted_complement(self) -> Posterior:
        """Models of sources or waves have no complement, so one is fitted afterwards to what they leave."""
        used = self._residuals.used
        samples = replace(self.request.samples, values=self._residuals.removed * used, present=used)
        plain = {"walls": (), "smoothing": None, "find_outliers": False, "sources": "around", "currents": None}
        region = self.request.region.without_forecast()
        request = replace(self.request, samples=samples, region=region, **plain)  # type: ignore[arg-type]
        return Posterior(trained(Modelling(request, [request.kernel.parts.complement])))

    def std(self, points: Array, nu: Orders) -> Array:
        if self.request.mirrors:  # a point's error is correlated with its image's, which only draws can show
            draws = functools.partial(self.draws, seed=0)
            deviations = rms_change(lambda one: one.at(points, (nu,))[0], self.solution, draws)
        else:
            deviations = self._widening * self._posterior.std(points, nu)
        if (envelope := self._learnt.envelope) is None:
            return np.asarray(deviations)
        # The envelope is known only near the samples. Farther away it may widen the error bars, but not narrow them.
        local = envelope[self.neighbourhood.nearest_samples(points)]
        local = np.where(self.neighbourhood.reach(points), local, local.clip(1))
        return np.asarray(deviations * np.sqrt(local)[:, None])

    def draws(self, count: int, seed: int) -> Iterator[Solution]:
        return self._posterior.draws(count, seed, self._widening)

    @functools.cached_property
    def _widening(self) -> float:
        """The factor on the error bars for what the posterior omits.

        That is a failed check, the uncertainty of the learnt variances, structure in the residuals, and any bias.
        """
        used, measured = self._residuals.used, self.request.samples.measured
        interpolated = 1 - np.mean(np.minimum(self._learnt.noise_shares[used], 1))
        spread = self.check.excess_spread * (1 + (_EXTRAPOLATED_SPECTRUM - 1) * interpolated**2)
        spread *= 1 + _LEARNT_VARIANCES / math.sqrt(used.any(axis=0).sum())
        model_error = self._posterior.trained.model_error * measured
        unexplained = np.max([self.check.structure, model_error, self._rounding_bias()], axis=0)
        if not unexplained.any():
            return float(spread)
        members = self.neighbourhood.members
        some = self._learnt.readings.subset(members[spread_indices(len(members), _COMPARED_SAMPLES)])
        variances = self._posterior.std(some.places.points, (0,) * len(self.neighbourhood.metric)).T ** 2
        if some.directions is not None:
            variances = np.sum(variances * some.directions**2, 0, keepdims=True)
        predicted = np.sum(variances.mean(axis=1)[measured] / self._learnt.layout.sizes[measured] ** 2)
        widening = np.sqrt(spread**2 + np.sum(unexplained**2) / predicted)
        return float(widening * (_BETWEEN_SAMPLES if self._posterior.trained.model_error else 1))

    def _rounding_bias(self) -> Array:
        """(rows,): the bias from rounding, over the fluctuations. Neighbours with the same value share their error."""
        if not self._learnt.rounding.any():
            return self._learnt.rounding
        values = self.request.samples.values[:, self.neighbourhood.members]
        alike = np.hstack([values[:, first] == values[:, second] for first, second, _ in self.neighbourhood.pairs])
        return np.asarray(alike.mean(axis=1) * self._learnt.rounding / self._learnt.layout.sizes)

    def warnings(self, split: bool) -> Warnings:
        """If the user asked to `split` the field, samples that break the constraints draw no warning."""
        warnings = FitWarnings(self._posterior, self._residuals, self.check, self.report, self._fluctuations)
        return warnings.collected(split, self.estimate.warnings if self.estimate else ())

    @functools.cached_property
    def _fluctuations(self) -> Array:
        return row_sizes(self.request.kernel, self.request.samples, self.request.region, self._residuals.used)


def _energy_share(part: Array, total: Array) -> float:
    return float(linalg.norm(part.ravel()) / (linalg.norm(total.ravel()) or math.inf)) ** 2
