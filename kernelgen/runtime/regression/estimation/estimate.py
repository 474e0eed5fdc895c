"""Estimates a spec's parameters from the evidence. For each trial value the variances are learnt anew."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning, quoted
from kernelgen.runtime.given_kernel import parameters_of, recompiled
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.estimation import minimum
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.learning.evidence import Tabulated, merged
from kernelgen.runtime.regression.learning.parameters import Parameters
from kernelgen.runtime.regression.learning.search import best_on_patches, penalised
from kernelgen.runtime.regression.learning.tiling import Tiling, patches_of
from kernelgen.runtime.regression.modelling import Modelling
from kernelgen.runtime.regression.placement.sites import Sites
from kernelgen.runtime.regression.readings.patches import conditioned_on_walls
from kernelgen.runtime.regression.training import Trained, trained
from kernelgen.runtime.regression.tuning import TUNING

# A parameter is undetermined if the standard error of its logarithm exceeds this.
_UNDETERMINED = 0.5
# A fit is poor if its noise exceeds this fraction of the fluctuations, or its outliers this fraction of the samples.
_POOR_NOISE, _POOR_OUTLIERS = 0.25, 0.1
# The score of a value at which the law cannot be fitted.
_IMPOSSIBLE = 1e30
# The last search refines the lattices of wave vectors by up to this factor, as long as they have at most this many.
_MOST_FINENESS, _MOST_WAVES = 3.0, 2500


@dataclass(frozen=True, eq=False)
class Estimate:
    #: The request, with its kernel compiled for the estimated values.
    request: Request
    #: Each parameter's value and standard error.
    parameters: Mapping[str, tuple[float, float]]
    #: The values at one standard error along each principal axis of their covariance.
    neighbours: list[dict[str, float]]
    warnings: tuple[KernelgenWarning, ...]


def estimated(request: Request) -> Estimate:
    """Searches over the parameters' logarithms.

    If the first optimum is poor or ill determined, a wide search follows.
    """
    starts = _starts(request)
    names = list(starts)

    def values_at(signed: Array, logs: Array) -> dict[str, float]:
        return dict(zip(names, (signed * np.exp(logs)).tolist(), strict=True))

    def request_at(signed: Array, logs: Array) -> Request:
        return request.with_kernel(recompiled(request.kernel, values_at(signed, logs)))

    def score_on(profile: _Profile, signed: Array) -> minimum.Score:
        return functools.cache(lambda logs: profile.score(values_at(signed, np.array(logs))))

    profile = _Profile(request, _trained(request) if request.kernel.sources else None, trusts_outliers=False)

    def searched(signed: Array, is_wide: bool) -> _Optimum:
        score, start = score_on(profile, signed), np.zeros(len(names))
        if is_wide:
            start = minimum.widely_scanned(score, start)
        found = minimum.refined(score, minimum.scanned(score, start))
        return _Optimum(score(tuple(found.place)), signed, *found)

    best = searched(np.array(list(starts.values())), is_wide=False)
    reference = _trained(request_at(best.signed, best.logs))
    if _is_poor(reference) or np.diag(best.covariance).max() > _UNDETERMINED**2:
        first = best
        for signs in (np.ones(len(names)), *(1 - 2 * np.eye(len(names)))):  # as given, then each sign reversed
            other = searched(first.signed * signs, is_wide=True)
            if other.score < best.score - TUNING.least_gain:
                best = other
        if best is not first:
            reference = _trained(request_at(best.signed, best.logs))
    # The outliers, the bands and the sources can be trusted only now that the law is nearly right.
    final_profile = _Profile(request, reference, trusts_outliers=True)
    logs, covariance = minimum.refined(score_on(final_profile, best.signed), best.logs)
    found = request_at(best.signed, logs)
    values, spreads = parameters_of(found.kernel), np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance)
    steps = axes.T * np.minimum(np.sqrt(variances), _UNDETERMINED)[:, None]
    warnings = [_undetermined(name) for name, spread in zip(names, spreads, strict=True) if spread > _UNDETERMINED]
    if _is_poor(reference):
        warnings.append(_false_optimum(names))
    return Estimate(
        found,
        {name: (values[name], abs(values[name]) * float(spread)) for name, spread in zip(names, spreads, strict=True)},
        [values_at(best.signed, logs + step) for step in steps],
        tuple(warnings),
    )


class _Optimum(NamedTuple):
    score: float
    #: The parameters are `signed` times exp(`logs`).
    signed: Array
    logs: Array
    covariance: Array


def _is_poor(fitted: Trained) -> bool:
    """Whether the law leaves so much to the noise or the outliers that other values might do far better."""
    outliers = fitted.learnt.outliers[fitted.modelling.request.region.sampled]
    return bool(fitted.noise > _POOR_NOISE or outliers.mean() > _POOR_OUTLIERS)


def _false_optimum(names: list[str]) -> KernelgenWarning:
    cause = (
        f"the best {' and '.join(names)} that the search found still leaves much of the data unexplained, so it may "
        "be a false optimum, and far off beyond its standard error"
    )
    return KernelgenWarning(cause, "start it nearer", "estimate it from a short part of the record first")


def _starts(request: Request) -> dict[str, float]:
    known = parameters_of(request.kernel)
    for name in request.estimate:
        if name not in known:
            remedy = f"use one of {', '.join(known)}" if known else "define it under the spec's parameters"
            raise DataError(f"{request.kernel.name} has no parameter {quoted(name)} to estimate", remedy)
        if not known[name]:
            raise DataError(f"{name} starts at 0, which says nothing of its size", "start it within a factor of ten")
    return {name: known[name] for name in request.estimate}


def _undetermined(name: str) -> KernelgenWarning:
    cause = f"the samples hardly determine {name}, so its value may be far off"
    remedies = "start it nearer", "measure where it matters", Option("estimate", phrase="leave it out of {}")
    return KernelgenWarning(cause, *remedies)


def _trained(request: Request) -> Trained:
    """Trains a model without a complement, since a complement would absorb the misfit of a wrong parameter."""
    return trained(Modelling(request, request.kernel.parts[:1]))


class _Profile:
    """The profile score: −2 log of the evidence at the best variances, as a function of the spec's parameters.

    All values are scored on the same patches, so that they can be compared.
    """

    def __init__(self, request: Request, reference: Trained | None, trusts_outliers: bool) -> None:
        """The `reference` fit supplies the places of the sources and the number of bands of waves."""
        self._request, self._reference = request, reference
        first = reference.modelling if reference else Modelling(request, request.kernel.parts[:1])
        self._outliers = np.zeros(len(request.region.sampled), bool) if first.suspects is None else first.suspects
        self._weights = first.readings.weights * ~self._outliers
        self._metric = first.neighbourhoods[-1].metric
        if reference and trusts_outliers:
            self._outliers, self._weights = reference.learnt.outliers, reference.learnt.kept.weights
        if reference:
            self._metric = first.neighbourhood_for(reference.model.prior.metric).metric
        self._tiling = Tiling(first.readings, self._metric, False, True, first.is_oscillating)
        self._selections = self._tiling.selections(np.zeros(len(self._outliers)))

    def score(self, values: Mapping[str, float]) -> float:
        try:
            return self._score(self._modelling(recompiled(self._request.kernel, values)))
        except KernelgenError:  # such as a sign that changes the kind of the law
            return _IMPOSSIBLE

    def _modelling(self, kernel: Kernel) -> Modelling:
        known = self._request.kernel
        if (kernel.has_potential, len(kernel.sources)) != (known.has_potential, len(known.sources)):
            raise DataError("these values make it a law of another kind", "start elsewhere")
        modelling = Modelling(self._request.with_kernel(kernel), kernel.parts[:1])
        reference = self._reference and self._reference.modelling
        if reference:
            modelling.sites = _for_kernel(reference.sites, reference.request.kernel, kernel)
        if modelling.is_oscillating:
            waves = reference and reference.waves
            if waves and not waves.records:
                bands = modelling.wave_bands(_fineness(len(waves.waves), kernel.dimension))
                modelling.waves = bands.term(int(waves.bands.max()) + 1)
            else:
                bands = modelling.wave_bands()
                modelling.waves = bands.term(bands.first)
        return modelling

    def _score(self, modelling: Modelling) -> float:
        (layout,) = (one for one in modelling.layouts(self._outliers) if np.array_equal(one.metric, self._metric))
        parameters, readings = Parameters(layout), replace(modelling.readings, weights=self._weights)
        logs = parameters.beliefs.start
        # The walls' weights depend on the noise, so that is first learnt without them.
        for has_walls in (False, True) if self._request.walls else (False,):
            model = parameters.model(logs)
            selections = self._tiling.widest_first(self._selections) if has_walls else self._selections
            patches = patches_of(selections, readings, self._metric)
            if has_walls:
                noise = model.noise.variances
                patches[:1] = conditioned_on_walls(patches[0], modelling.walls(noise), noise, TUNING.wall_points)
            tabulated = merged([Tabulated.of(batch, model) for batch in patches])
            optimum = best_on_patches(parameters, tabulated, logs, is_precise=True)
            logs = optimum.logs
        return penalised(parameters, optimum)


def _fineness(waves: int, dimension: int) -> float:
    """How many times finer than the fit's own the lattices of wave vectors can be made.

    On a coarse lattice a field of a few modes seems to have known wave numbers. Their decay rates or frequencies then
    give a parameter that is biased, with too small a standard error.
    """
    return float(np.clip((_MOST_WAVES / waves) ** (1 / max(dimension - 1, 1)), 1, _MOST_FINENESS))


def _for_kernel(sites: Sites, known: Kernel, kernel: Kernel) -> Sites:
    """The same sites, with the families of sources of `kernel` in place of those of `known`."""
    families = dict(zip(map(id, known.sources), kernel.sources, strict=True))
    shell, layers = (
        [replace(one, family=families[id(one.family)]) for one in own] for own in (sites.shell, sites.layers)
    )
    return replace(sites, shell=shell, layers=layers)
