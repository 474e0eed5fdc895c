"""Which warnings a finished fit draws. The single tests and their messages are in `checking`."""

import functools

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import MisfitWarning
from kernelgen.runtime.diagnosis.misfit import MUCH_REMOVED, mislabelling_warning, violation_warning
from kernelgen.runtime.fields.report import RegressionReport
from kernelgen.runtime.regression.checking import diagnostics, source_diagnostics, wave_diagnostics
from kernelgen.runtime.regression.checking.check import Check
from kernelgen.runtime.regression.checking.diagnostics import Warnings
from kernelgen.runtime.regression.checking.residuals import Residuals
from kernelgen.runtime.regression.inputs.determinacy import determinacy_warnings
from kernelgen.runtime.regression.inputs.mirrors import is_on_the_plane
from kernelgen.runtime.regression.inputs.wrapping import wrap_warnings
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.tuning import TUNING

# Fixed sensors without `groups` or `tracks` may have offsets of up to this fraction of the fluctuations. Larger ones
# point to a field that the law cannot give.
_LARGEST_OFFSETS = 0.05


class FitWarnings:
    def __init__(
        self, posterior: Posterior, residuals: Residuals, check: Check, report: RegressionReport, fluctuations: Array
    ) -> None:
        """`fluctuations` (rows,) are those of the readings that were used."""
        self._posterior, self._residuals, self._check = posterior, residuals, check
        self._report, self._fluctuations = report, fluctuations
        self._learnt, self._modelling = posterior.trained.learnt, posterior.trained.modelling
        self._request, self._neighbourhood = self._modelling.request, posterior.neighbourhood

    def collected(self, split: bool, of_estimate: Warnings) -> Warnings:
        """All the warnings. If the user asked to `split` the field, samples that break the constraints draw none."""
        request = self._request
        violations = self._complement_warnings() if self._posterior.prior.levels else self._misfit_warnings
        found = request.warnings + wrap_warnings(request.kernel, request.samples, self._neighbourhood)
        found += self._model_warnings()
        if not split:
            found += violations
        found += of_estimate
        # Any warning of a misfit has already named the likely cause of a failed check.
        is_explained = any(isinstance(one, MisfitWarning) for one in found + violations)
        return found + diagnostics.failed_check(request, self._check, is_explained)

    def _complement_warnings(self) -> Warnings:
        """The warnings of a large complement: a mislabelled axis, or else how much was removed and where."""
        request, posterior, neighbourhood = self._request, self._posterior, self._neighbourhood
        shares = self._residuals.mean_squares(self._residuals.complement) / self._learnt.layout.sizes**2
        if max(self._report.complement_share, shares.max()) <= MUCH_REMOVED:
            return ()
        even_grid = neighbourhood.even_grid
        near = neighbourhood.depths <= TUNING.wide_gap
        denoised = (posterior.values(even_grid).sum(axis=0) * near).reshape(-1, *even_grid.shape)
        spacing = request.region.domain.lengths / (np.array(even_grid.shape) - 1)
        with np.errstate(all="ignore"):
            mislabelled = mislabelling_warning(
                request.kernel, self._report, spacing, denoised, near.reshape(even_grid.shape)
            )
        if mislabelled:
            return (mislabelled,)
        points = request.region.places.points[self._residuals.used.any(axis=0)]
        points = points[np.random.default_rng(0).permutation(len(points))[: len(even_grid.points)]]
        confined = diagnostics.confined_violation(request, points, posterior.violations(points))
        return violation_warning(request.kernel, self._report, "open"), *confined

    @functools.cached_property
    def _misfit_warnings(self) -> Warnings:
        """A model without a complement shows a broken law only in its residuals."""
        return self._wave_warnings() if self._modelling.waves else self._source_warnings()

    def _wave_warnings(self) -> Warnings:
        request, residuals, sizes = self._request, self._residuals, self._learnt.layout.sizes
        scaled, removed = residuals.white / sizes[:, None], residuals.removed / sizes[:, None]
        places = request.region.places.points / self._neighbourhood.metric
        neighbours = source_diagnostics.Neighbours(places, residuals.used)
        misfit = max(neighbours.shared_misfit(scaled), self._check.structure.max())
        if self._learnt.outliers.any():  # neighbouring outliers that agree with each other are a part of the field
            with_outliers = source_diagnostics.Neighbours(places, request.samples.present)
            misfit = max(misfit, with_outliers.shared_misfit(np.where(residuals.used, scaled, removed)))
        offsets = np.sqrt(residuals.mean_squares(residuals.removed - residuals.white)) / sizes
        if request.samples.groups is None and request.samples.tracks is None and offsets.max() > _LARGEST_OFFSETS:
            misfit, scaled = max(misfit, offsets.max()), removed
        if misfit < TUNING.negligible_residual or request.smoothing:
            return ()
        place = neighbours.worst_place(scaled) * self._neighbourhood.metric
        return (wave_diagnostics.broken_law(request, misfit, place),)

    def _source_warnings(self) -> Warnings:
        request, residuals, sizes = self._request, self._residuals, self._learnt.layout.sizes[:, None]
        found = source_diagnostics.samples_in_a_source(request, self._learnt.outliers, self._report.outlier_share)
        neighbours = source_diagnostics.Neighbours(request.region.places.points, request.samples.present)
        misfit, noise = neighbours.shared_misfit(residuals.white / sizes), self._posterior.noise
        # Survey lines that were guessed may drift a little. A larger drift is a field that the sources cannot give.
        drift = np.max(np.sqrt(noise.variances * (1 - noise.shares[0])) / sizes[:, 0] * request.samples.measured)
        if request.side and request.samples.tracks is None and drift > source_diagnostics.LARGEST_DRIFT:
            misfit = max(misfit, drift)
        if misfit < source_diagnostics.LARGEST_MISFIT:
            return found
        components = self._learnt.readings.as_components(residuals.removed)[:, request.region.sampled].T
        place = neighbours.worst_place(residuals.removed / sizes)
        return *found, source_diagnostics.missing_sources(request, misfit, place, components)

    def _model_warnings(self) -> Warnings:
        """The warnings about the outliers, the noise, the solve, and parts of the field that no reading determines."""
        request, samples, posterior = self._request, self._request.samples, self._posterior
        noise = np.sqrt(posterior.noise.variances)[samples.measured]
        sizes = self._learnt.layout.sizes[samples.measured]
        found = diagnostics.too_many_outliers(self._learnt.outliers, request.region.sampled)
        if self._may_drift(np.max(noise / sizes)):
            found += diagnostics.drifting_residuals(request, self._residuals.white, self._residuals.used)
        remaining = float(posterior.solver.remaining / self._residuals.used.sum())
        found += diagnostics.unconverged(remaining, noise, sizes)
        if samples.noise is None and not found:
            found += diagnostics.mostly_noise(noise, self._fluctuations[samples.measured])
        if waves := self._modelling.waves:
            component_sizes = np.resize(self._learnt.layout.sizes, len(request.kernel.components))
            found += wave_diagnostics.unseen_components(request, waves.waves, waves.branches, component_sizes)
        if posterior.prior.levels:
            return found + self._level_warnings()
        # With samples on a mirror plane, the symmetry says how the sources lie on its two sides.
        is_on_a_mirror = any(is_on_the_plane(list(self._modelling.points.T), one.axis) for one in request.mirrors)
        return found if waves or is_on_a_mirror else found + source_diagnostics.samples_on_a_surface(request)

    def _may_drift(self, relative_noise: float) -> bool:
        """Whether correlated residuals would point to a drifting sensor that the model does not allow for."""
        request, posterior, residuals = self._request, self._posterior, self._residuals
        # The residuals of clean samples are the fit's own smooth error.
        is_noisy = relative_noise > TUNING.negligible_residual
        if request.samples.noise is not None:  # a drift below half of the given noise does not matter
            chi_square = np.sum(residuals.white**2 * self._learnt.kept.weights / posterior.noise.variances[:, None])
            is_noisy = is_noisy and chi_square > residuals.used.sum() / 4
        if not is_noisy or (request.side and posterior.noise.correlations):
            return False
        # A smooth misfit correlates the residuals too, and has its own warning.
        return bool(posterior.prior.levels) or not self._misfit_warnings

    def _level_warnings(self) -> Warnings:
        request, samples, posterior = self._request, self._request.samples, self._posterior
        unexplained = self._residuals.removed - self._residuals.complement
        # Either kind of residual can hide a wrong sample: the field may bend to it, or correlated noise may predict it.
        residuals = np.maximum(abs(self._learnt.loo.values), abs(unexplained))
        # A noisier sample is allowed a larger residual, unless its noise exceeds the field itself.
        weights, denoised = self._learnt.readings.weights, samples.values - unexplained
        is_informative = posterior.noise.deviations(weights) < np.std(denoised[:, request.region.sampled], axis=1).max()
        residuals *= np.sqrt(np.where(is_informative, np.minimum(weights, 1), 1))
        found = diagnostics.unexplained_chain(request, self._neighbourhood, residuals, denoised)
        if not request.walls:
            half_waves = 2 * request.region.domain.lengths.max() / posterior.wavelength
            found += determinacy_warnings(request.kernel, samples, self._neighbourhood, half_waves)
        return found
