"""From a request to a trained model: the places of its sources, and the variances with the largest evidence."""

import copy
import functools
import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.runtime.numerics.allocator import keep_temporaries
from kernelgen.runtime.regression.checking.check import shared_residuals
from kernelgen.runtime.regression.checking.source_diagnostics import Neighbours
from kernelgen.runtime.regression.learning.exact_evidence import ExactFit, exactly_learnt
from kernelgen.runtime.regression.learning.learner import Learner, Learnt
from kernelgen.runtime.regression.learning.parameters import Layout, Model
from kernelgen.runtime.regression.learning.uneven import with_uneven_variances
from kernelgen.runtime.regression.modelling import Modelling
from kernelgen.runtime.regression.noise.covariance import NoiseCovariance
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.placement import sites
from kernelgen.runtime.regression.placement.holes import Holes, InnerSources
from kernelgen.runtime.regression.placement.sheets import SheetLattices, survey_step
from kernelgen.runtime.regression.placement.shell import hull_of
from kernelgen.runtime.regression.placement.sites import Sites
from kernelgen.runtime.regression.priors.sheets import step_for
from kernelgen.runtime.regression.priors.shell import Shell
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.choice import suits_qr
from kernelgen.runtime.regression.tuning import QR_ROUND_OFF, ROUND_OFF
from kernelgen.runtime.regression.wave_search import learnt_waves

# The exact evidence, by which sites are compared, uses about this many readings at most.
_COMPARED_READINGS = 6000
# The shell's distance is changed in steps of this factor, with at most this many steps inward and outward.
_DISTANCE_RATIO, _NEARER, _FARTHER = 1.6, 6, 3
# A step must lower the score by the first number. For clean data it must gain the second for each sample as well, since
# their score falls by thousands with each digit of accuracy.
_DISTANCE_GAIN, _CLEAN_GAIN = 4.0, 0.2
# Data are clean if their noise is below the first fraction of their fluctuations, and exact if below the second.
_CLEAN, _EXACT = 2e-3, 1e2 * math.sqrt(QR_ROUND_OFF)
# Patches can tell noise from round-off above this relative variance. Their estimate of the noise's variance agrees with
# the exact evidence's if it is within this factor.
_PATCH_ROUND_OFF, _SAME_NOISE = 100 * ROUND_OFF, 2.0
# A smooth misfit above this fraction of the fluctuations may come from a source among the samples. A smaller one is
# taken for the probes' own error, so that no sources are put inside a closed surface of probes.
_ENCLOSED = 0.02
# Sources inside a hole are kept if they gain as much as lowering the noise by this factor would. The second number
# limits the holes that get sources.
_WORTH_INNER_SOURCES, _MOST_HOLES = 0.96, 4


@dataclass(frozen=True, eq=False)
class Trained:
    modelling: Modelling
    learnt: Learnt
    #: The variances refined by the exact evidence, if the model can be solved by QR.
    exact: ExactFit | None = None

    @property
    def model(self) -> Model:
        return (self.exact or self.learnt).model

    @property
    def score(self) -> float:
        assert self.exact
        return self.exact.score

    @property
    def noise(self) -> float:
        """The largest ratio of a row's noise to its fluctuations."""
        return self.learnt.layout.relative(self.model.noise)

    @property
    def _noise_on_patches(self) -> float:
        return self.learnt.layout.relative(self.learnt.model.noise)

    @property
    def model_error(self) -> float:
        """`noise` if it is really the error of the sum over sources, and otherwise 0.

        Patches are too small to show that error, so they find less noise. Averaging over samples does not reduce it.
        """
        on_patches = self._noise_on_patches**2
        if not self.exact or (on_patches > _PATCH_ROUND_OFF and self.noise**2 < _SAME_NOISE * on_patches):
            return 0.0
        return self.noise

    @property
    def is_clean(self) -> bool:
        """Whether any row is clean. Patches show that even if the sources are too few for the whole region."""
        quietest = np.sqrt(np.min(self.learnt.model.noise.variances / self.learnt.layout.sizes**2))
        return bool(min(quietest, self.noise) < _CLEAN)


def trained(modelling: Modelling, is_restart: bool = False) -> Trained:
    """Places any sources and learns all variances. With `is_restart`, the search starts from a flat spectrum."""
    keep_temporaries()
    request, points = modelling.request, modelling.points
    kernel, domain = request.kernel, request.region.domain
    if modelling.has_levels or modelling.is_oscillating:
        has_sources = kernel.sources and modelling.parts[0] is kernel.parts.constrained and not any(domain.periodic)
        chosen = sites.round_a_box(kernel, domain) if has_sources else Sites()
        if modelling.is_oscillating:
            return _finished(*_with_waves(_with_sites(modelling, chosen), is_restart))
    elif any(domain.periodic):
        raise KernelgenError("a sum over sources has no period", "leave the period out")
    elif not isinstance(request.sources, str):
        chosen = sites.at_positions(kernel, request.sources, points)
    elif request.side:
        chosen = Sites(sheets=_sheets(modelling))
    else:
        return _ShellSearch(modelling).best(is_restart)
    return _finished(*_evenly_trained(modelling, chosen, is_restart))


def _sheets(modelling: Modelling) -> SheetLattices:
    request, points = modelling.request, modelling.points
    if request.walls or request.kernel.dimension == 1:
        raise DataError(
            f"sources {request.sources} are for a survey in two or three dimensions, without walls", "leave them out"
        )
    if not np.ptp(points[:, :-1], axis=0).all():
        raise DataError(
            f"the samples lie on an upright plane, so {request.sources} is not beside it", "put that axis last"
        )
    return SheetLattices(
        points, step_for(request.smoothing) if request.smoothing else survey_step(points), request.side
    )


def _with_sites(modelling: Modelling, chosen: Sites) -> Modelling:
    other = copy.copy(modelling)
    other.sites = chosen
    return other


def _evenly_trained(modelling: Modelling, chosen: Sites, is_restart: bool) -> tuple[Learner, Trained]:
    """Learns variances that are the same everywhere, so that poorly placed sources cannot be taken for uneven noise."""
    modelling = _with_sites(modelling, chosen)
    learner = Learner(modelling, is_restart)
    learner.settle_spectrum()
    return learner, _refined(modelling, learner.learnt())


def _with_waves(modelling: Modelling, is_restart: bool) -> tuple[Learner, Trained]:
    learner = learnt_waves(modelling, is_restart)
    return learner, Trained(cast(Modelling, learner.task), learner.learnt())


def _finished(learner: Learner, even: Trained) -> Trained:
    """Lets the variances differ from place to place, where the samples call for it."""
    learnt = with_uneven_variances(learner)
    is_unchanged = even.exact is not None and learnt.readings is even.learnt.readings
    return even if is_unchanged else _refined(even.modelling, learnt)


def _refined(modelling: Modelling, learnt: Learnt) -> Trained:
    """Refines the variances by the exact evidence, if the model can be solved by QR."""
    if not suits_qr(learnt.model.prior):
        return Trained(modelling, learnt)
    model = learnt.model
    return Trained(
        modelling, learnt, _exact_fit(modelling, learnt.layout, learnt.kept, model.noise, model.prior.term_variances)
    )


def _exact_fit(modelling: Modelling, layout: Layout, readings: Readings, noise: Noise, start: Array | None) -> ExactFit:
    """Maximises the exact evidence of a random subset of the readings. The subset is the same for all sites."""
    share = _COMPARED_READINGS / np.count_nonzero(modelling.readings.weights)
    is_chosen = np.random.default_rng(0).random(readings.weights.shape[1]) < share
    some = replace(readings, weights=readings.weights * is_chosen)
    stated = modelling.request.samples.noise
    is_given = stated is not None and bool(stated.any())
    if not is_given and layout.relative(noise) < _CLEAN:
        # The residuals of clean data are the sources' own error, which is taken as the same fraction in every row.
        noise = noise.with_variances((layout.sizes * layout.relative(noise)) ** 2)
    return exactly_learnt(layout, some, modelling.walls(noise.variances), noise, is_given, start)


def _needs_nearer_sources(one: Trained) -> bool:
    prior = one.model.prior
    return any(
        isinstance(term, Shell) and term.is_too_far(own)
        for term, own in prior.terms.variances_by_term(prior.term_variances)
    )


class _ShellSearch:
    """Chooses the distance of a shell of sources round the samples, and adds sources inside their holes if needed."""

    def __init__(self, modelling: Modelling) -> None:
        self._modelling, self._request = modelling, modelling.request
        self._hull = hull_of(self._request.region, self._request.walls)
        self._readings = min(int(np.count_nonzero(modelling.readings.weights)), _COMPARED_READINGS)
        self._neighbours = Neighbours(self._request.region.places.points, self._request.samples.present)
        self._distance = self._request.smoothing or sites.FIRST_DISTANCE * self._hull.width
        self._inner_sources = list[InnerSources]()

    def best(self, is_restart: bool) -> Trained:
        learner, best = _evenly_trained(self._modelling, self._sites(self._distance), is_restart)
        if self._add_inner_sources(best):
            learner, best = _evenly_trained(self._modelling, self._sites(self._distance), is_restart)
        may_improve = self._inner_sources or _needs_nearer_sources(best) or self._has_structure(best)
        if not self._request.smoothing and not best.is_clean and may_improve:
            first, chosen = self._distance, self._at_best_distance(best, fineness=0)
            if self._distance != first:  # what a poor shell could not fit may have been taken for outliers
                learner, best = _evenly_trained(self._modelling, chosen.modelling.sites, is_restart)
        if not best.is_clean:
            return best if self._has_structure(best) else _finished(learner, best)
        if self._request.smoothing or best.noise < _EXACT:
            return best
        best = self._at_best_distance(best, fineness=1)
        if best.noise > _EXACT and min(self._readings, 2 * best.model.prior.terms.size) > sites.UNKNOWNS:
            return min(best, self._tried(best, self._distance, fineness=2), key=lambda one: one.score)
        return best

    def _sites(self, distance: float, fineness: int = 0) -> Sites:
        return sites.round_a_hull(
            self._request.kernel, self._hull, distance, self._readings, self._inner_sources, fineness
        )

    def _residuals(self, exact: ExactFit) -> Array:
        readings, sampled = self._modelling.readings, self._request.region.sampled
        fields = np.zeros((len(self._modelling.uniform), len(sampled)))
        fields[:, sampled] = exact.model.prior.terms.times(self._modelling.points, exact.amplitudes)
        return np.asarray((readings.values - readings.of(fields)) * (readings.weights > 0))

    def _has_structure(self, one: Trained) -> bool:
        assert one.exact
        noise = NoiseCovariance(one.learnt.kept, one.model.noise, slice(0))
        places = self._request.region.places.points / one.learnt.layout.spacing
        return bool(shared_residuals(places, noise.white_part(self._residuals(one.exact)), noise.white).any())

    def _tried(self, known: Trained, distance: float, fineness: int) -> Trained:
        """The fit for a shell at this distance. It reuses the outliers of `known` and the shape of its noise."""
        modelling, learnt = _with_sites(self._modelling, self._sites(distance, fineness)), known.learnt
        layout = modelling.layouts(learnt.outliers)[0]
        return Trained(modelling, learnt, _exact_fit(modelling, layout, learnt.kept, learnt.model.noise, None))

    def _at_best_distance(self, known: Trained, fineness: int) -> Trained:
        """Steps inward, or else outward, while the score falls. It also sets `_distance`."""
        start = self._distance
        tried = functools.cache(
            lambda step: self._tried(known, start * _DISTANCE_RATIO**step, fineness) if step or fineness else known
        )
        gain = _DISTANCE_GAIN + _CLEAN_GAIN * fineness * self._readings / len(known.model.noise.variances)
        step = 0
        for sign in (-1, 1):
            while -_NEARER < step < _FARTHER and tried(step).noise > _EXACT / 10:
                if tried(step + sign).score > tried(step).score - gain:
                    break
                step += sign
            if step:
                break
        self._distance = start * _DISTANCE_RATIO**step
        return tried(step)

    def _add_inner_sources(self, first: Trained) -> bool:
        """Adds sources in the hole where the misfit is worst, for as long as that helps. Returns whether it added any.

        Only the initial suspects are left out as outliers here, since the others may be due to the missing sources.
        """
        exact = first.exact
        assert exact
        request, modelling, sizes = self._request, self._modelling, first.learnt.layout.sizes
        # A given current shows that some hole holds a source, so a smaller misfit is reason enough.
        least_misfit = _ENCLOSED if request.currents is None else _CLEAN
        if request.kernel.dimension == 1:
            return False
        if self._neighbours.shared_misfit(self._residuals(exact) / sizes[:, None]) < least_misfit:
            return False
        suspects = np.zeros(len(first.learnt.outliers), bool) if modelling.suspects is None else modelling.suspects
        readings = replace(modelling.readings, weights=modelling.readings.weights * ~suspects)

        def tried(noise: Noise = first.model.noise) -> ExactFit:
            with_sources = _with_sites(modelling, self._sites(self._distance))
            return _exact_fit(with_sources, with_sources.layouts(suspects)[0], readings, noise, None)

        # The first fit's residuals are too large at the samples that it left out, so the test is repeated with those.
        plain = tried(Noise.white((_ENCLOSED * sizes) ** 2))
        if self._neighbours.shared_misfit(self._residuals(plain) / sizes[:, None]) < least_misfit:
            return False
        free = np.vstack([modelling.points, *(wall.points for wall in request.walls)])
        holes, best = Holes(modelling.neighbourhoods[0], free, self._hull), tried()
        while len(self._inner_sources) < _MOST_HOLES:
            residuals = self._residuals(best) / sizes[:, None]
            if np.std(residuals) < _CLEAN / 10:
                break
            place = self._neighbours.worst_place(residuals)
            if not (in_hole := holes.sources_in_hole(request.kernel, place, sites.UNKNOWNS, self._inner_sources)):
                break
            self._inner_sources.append(in_hole)
            if (trial := tried()).score > best.score + 2 * math.log(_WORTH_INNER_SOURCES) * self._readings:
                self._inner_sources.pop()
                break
            best = trial
        return bool(self._inner_sources)
