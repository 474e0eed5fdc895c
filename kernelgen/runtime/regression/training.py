"""From a request to a model with all its variances: where its sources lie, and what the evidence says of its terms."""

import copy
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.runtime.regression.learning.check import shared_residuals
from kernelgen.runtime.regression.learning.exact_evidence import ExactFit, exactly_learnt
from kernelgen.runtime.regression.learning.learner import Learnt, learn
from kernelgen.runtime.regression.learning.parameters import Layout, Model
from kernelgen.runtime.regression.modelling import Modelling
from kernelgen.runtime.regression.noise.covariance import NoiseCovariance
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.placement import sites
from kernelgen.runtime.regression.placement.holes import Holes, Lining
from kernelgen.runtime.regression.placement.sheets import SheetLattices, survey_step
from kernelgen.runtime.regression.placement.shell import hull_of
from kernelgen.runtime.regression.placement.sites import Sites
from kernelgen.runtime.regression.priors.sheets import step_for
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.choice import suits_qr
from kernelgen.runtime.regression.source_diagnostics import Neighbours
from kernelgen.runtime.regression.tuning import QR_ROUND_OFF

# Sites are compared on so many readings.
_COMPARED_READINGS = 6000
# A shell is tried nearer and farther by this factor, up to so many times each way.
_DISTANCE_RATIO, _NEARER, _FARTHER = 1.6, 6, 3
# It must gain this much, and for clean data this much more for each sample: their score falls by thousands a digit.
_DISTANCE_GAIN, _CLEAN_GAIN = 4.0, 0.2
# Data count as clean if their noise is below this share of their fluctuations, and as held to round-off below this.
_CLEAN, _EXACT = 2e-3, 1e3 * math.sqrt(QR_ROUND_OFF)
# A smooth misfit of this share may come from a source among the samples. Less is a probe's own error, and the field
# within a shell of probes must stay determined.
_ENCLOSED = 0.02
# A lining stays if it gains as much as lowering the noise to this share of itself would.
_WORTH_A_LINING, _MOST_LININGS = 0.96, 4


@dataclass(frozen=True, eq=False)
class Trained:
    modelling: Modelling
    learnt: Learnt
    #: The learnt one, or one that the exact evidence has refined.
    model: Model


def trained(modelling: Modelling, from_elsewhere: bool = False) -> Trained:
    request, points = modelling.request, modelling.points
    kernel, domain = request.kernel, request.region.domain
    if modelling.has_levels:
        has_sources = kernel.sources and modelling.parts[0] is kernel.parts.constrained and not any(domain.periodic)
        return _trained_at(modelling, sites.round_a_box(kernel, domain) if has_sources else Sites(), from_elsewhere)[0]
    if any(domain.periodic):
        raise KernelgenError("a sum over sources has no period", "leave the period out")
    if not isinstance(request.sources, str):
        return _trained_at(modelling, sites.at_positions(kernel, request.sources, points), from_elsewhere)[0]
    if request.side:
        return _trained_at(modelling, Sites(sheets=_sheets(modelling)), from_elsewhere)[0]
    return _ShellSearch(modelling).best(from_elsewhere)


def _sheets(modelling: Modelling) -> SheetLattices:
    request, points = modelling.request, modelling.points
    if request.walls or request.kernel.dimension == 1:
        raise DataError(
            f"sources {request.sources} serve a survey in two or three dimensions, without walls", "leave them out"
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


def _trained_at(modelling: Modelling, chosen: Sites, from_elsewhere: bool) -> tuple[Trained, ExactFit | None]:
    modelling = _with_sites(modelling, chosen)
    learnt = learn(modelling, from_elsewhere)
    if not suits_qr(learnt.model.prior):
        return Trained(modelling, learnt, learnt.model), None
    exact = _exact_fit(modelling, learnt.layout, learnt.kept, learnt.model.noise, learnt.model.prior.term_variances)
    return Trained(modelling, learnt, exact.model), exact


def _exact_fit(modelling: Modelling, layout: Layout, readings: Readings, noise: Noise, start: Array | None) -> ExactFit:
    """On some of the readings, which are the same for all sites."""
    share = _COMPARED_READINGS / np.count_nonzero(modelling.readings.weights)
    some = replace(
        readings, weights=readings.weights * (np.random.default_rng(0).random(readings.weights.shape[1]) < share)
    )
    stated = modelling.request.samples.noise
    is_given = stated is not None and bool(stated.any())
    return exactly_learnt(layout, some, modelling.walls(noise.variances), noise, is_given, start)


class _ShellSearch:
    """Sites round the samples, and in their holes, are proposed for as long as the residuals ask for them."""

    def __init__(self, modelling: Modelling) -> None:
        self._modelling, self._request = modelling, modelling.request
        self._hull = hull_of(self._request.region, self._request.walls)
        self._readings = min(int(np.count_nonzero(modelling.readings.weights)), _COMPARED_READINGS)
        self._neighbours = Neighbours(self._request.region.places.points, self._request.samples.present)
        self._distance = self._request.smoothing or sites.FIRST_DISTANCE * self._hull.width
        self._linings = list[Lining]()

    def best(self, from_elsewhere: bool) -> Trained:
        best, exact = _trained_at(self._modelling, self._sites(self._distance), from_elsewhere)
        assert exact
        if self._line_holes(best, exact):
            best, exact = _trained_at(self._modelling, self._sites(self._distance), from_elsewhere)
            assert exact
        if self._request.smoothing:
            return best
        for _ in range(2):  # data may show that they are clean only on a better shell
            was_clean = self._noise(best) < _CLEAN
            if self._noise(best) < _EXACT or not (was_clean or self._has_structure(best, exact)):
                break
            best, exact = self._at_best_distance(best, exact, was_clean)
            if was_clean:
                if self._noise(best) > 10 * _EXACT and self._readings > sites.UNKNOWNS:
                    best = min((best, exact), self._tried(best, self._distance, 2), key=lambda pair: pair[1].score)[0]
                break
            # What a poor shell could not follow may have passed for outliers or for uneven noise.
            best, exact = _trained_at(self._modelling, best.modelling.sites, from_elsewhere)
            assert exact
        return best

    def _sites(self, distance: float, fineness: int = 0) -> Sites:
        return sites.round_a_hull(self._request.kernel, self._hull, distance, self._readings, self._linings, fineness)

    def _noise(self, one: Trained) -> float:
        return float(np.sqrt(np.max(one.model.noise.variances / one.learnt.layout.sizes**2)))

    def _residuals(self, exact: ExactFit) -> Array:
        readings, sampled = self._modelling.readings, self._request.region.sampled
        fields = np.zeros((len(self._modelling.uniform), len(sampled)))
        fields[:, sampled] = exact.model.prior.terms.times(self._modelling.points, exact.amplitudes)
        return np.asarray((readings.values - readings.of(fields)) * (readings.weights > 0))

    def _has_structure(self, one: Trained, exact: ExactFit) -> bool:
        noise = NoiseCovariance(one.learnt.kept, exact.model.noise, slice(0))
        places = self._request.region.places.points / one.learnt.layout.spacing
        return bool(shared_residuals(places, noise.white_part(self._residuals(exact)), noise.white).any())

    def _tried(self, known: Trained, distance: float, fineness: int) -> tuple[Trained, ExactFit]:
        """With the outliers and the noise's shape that are known."""
        modelling, learnt = _with_sites(self._modelling, self._sites(distance, fineness)), known.learnt
        layout = modelling.layouts(learnt.outliers)[0]
        exact = _exact_fit(modelling, layout, learnt.kept, known.model.noise, known.model.prior.term_variances)
        return Trained(modelling, learnt, exact.model), exact

    def _at_best_distance(self, known: Trained, exact: ExactFit, clean: bool) -> tuple[Trained, ExactFit]:
        start = self._distance
        tried = functools.cache(lambda step: self._tried(known, start * _DISTANCE_RATIO**step, int(clean)))
        gain = _DISTANCE_GAIN + _CLEAN_GAIN * clean * self._readings / len(known.model.noise.variances)
        step = 0
        for sign in (-1, 1):
            while -_NEARER < step < _FARTHER and self._noise(tried(step)[0]) > _EXACT / 100:
                if tried(step + sign)[1].score > tried(step)[1].score - gain:
                    break
                step += sign
            if step:
                break
        self._distance = start * _DISTANCE_RATIO**step
        return tried(step)

    def _line_holes(self, first: Trained, exact: ExactFit) -> bool:
        """Where the misfit is worst, for as long as that helps. Here no sample is an outlier, and the noise is even."""
        request, modelling, sizes = self._request, self._modelling, first.learnt.layout.sizes
        telling = _ENCLOSED if request.currents is None else _CLEAN  # a hole with a current is known not to be free
        if (
            request.kernel.dimension == 1
            or self._neighbours.shared_misfit(self._residuals(exact) / sizes[:, None]) < telling
        ):
            return False
        suspects = np.zeros(len(first.learnt.outliers), bool) if modelling.suspects is None else modelling.suspects
        readings = replace(modelling.readings, weights=modelling.readings.weights * ~suspects)

        def tried() -> ExactFit:
            lined = _with_sites(modelling, self._sites(self._distance))
            return _exact_fit(lined, lined.layouts(suspects)[0], readings, Noise.white((_ENCLOSED * sizes) ** 2), None)

        free = np.vstack([modelling.points, *(wall.points for wall in request.walls)])
        holes, best = Holes(modelling.neighbourhoods[0], free, self._hull), tried()
        while len(self._linings) < _MOST_LININGS:
            residuals = self._residuals(best) / sizes[:, None]
            if self._neighbours.shared_misfit(residuals) < _CLEAN / 10:
                break
            place = self._neighbours.worst_place(residuals)
            if not (lining := holes.lining(request.kernel, place, sites.UNKNOWNS, self._linings)):
                break
            self._linings.append(lining)
            if (trial := tried()).score > best.score + 2 * math.log(_WORTH_A_LINING) * self._readings:
                self._linings.pop()
                break
            best = trial
        return bool(self._linings)
