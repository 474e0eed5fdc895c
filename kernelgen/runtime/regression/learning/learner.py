"""Learning the model and finding its outliers, in turn."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import Tabulated
from kernelgen.runtime.regression.learning.local_search import best_local_factors
from kernelgen.runtime.regression.learning.outliers import HeldOut
from kernelgen.runtime.regression.learning.parameters import Layout, Model, Parameters
from kernelgen.runtime.regression.learning.search import Optimum, best_on_patches, score_of
from kernelgen.runtime.regression.learning.testing import Tested, Tester
from kernelgen.runtime.regression.learning.tiling import Selection, Tiling, patches_of
from kernelgen.runtime.regression.noise.uneven import unevenness
from kernelgen.runtime.regression.priors.levels.local_factors import LocalFactors
from kernelgen.runtime.regression.readings.patches import given_walls
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import ROUND_OFF, TUNING

# Of learning and testing in turn. They mostly agree after one or two.
_MOST_ROUNDS = 4
# From here on, testing every sample once more would take seconds.
_MANY_READINGS = 100_000
# A round is the last if so few samples change sides, and if they hold no more of the squared residuals than these
# shares, for few and for many readings.
_SETTLED_SAMPLES, _SETTLED_SQUARES = 0.01, (1 / 10, 1 / 30)
# The tiles are cut anew when the stretch has made them so many times longer than wide.
_LONGEST_TILE = 4.0
# Local factors are sought if the tiles' roughness is uneven, or if there are fewer tiles than these to tell.
_FEWEST_TILES = 8
# They are not sought where the squared held-out residuals are within this factor of round-off.
_NEAR_ROUND_OFF = 1e4
# With local factors, the noise counts as at least this share of the held-out residuals' rms. At 0.03 clean kinks
# overshot, and at 0.3 a smooth jet lost a digit.
_UNRESOLVED = 0.1
# In the residuals' rms, an outlier counts as at most so many times the inliers'. It may be a sample at a kink.
_LARGEST_RESIDUAL = 100.0
# Two sums of squared held-out residuals within this ratio count as equal.
_AS_GOOD = 1.05
# The noise gets a map if that gains this much, and this much more for each reading. Chance gains less.
_UNEVEN_NOISE = 15.0, 0.02
# A map is refined for a smaller gain for each reading, since its edges are a small part of the box.
_REFINING_GAIN = 0.005


class Task(Protocol):
    """What is to be learnt."""

    readings: Readings
    #: The samples that start out as wild, or None if no outliers are sought.
    suspects: Array | None
    is_timed: bool
    #: Whether the variances are to be the same everywhere.
    is_stationary: bool

    def sizes(self, outliers: Array) -> Array:
        """Of the rows' fluctuations."""

    def layouts(self, outliers: Array) -> Sequence[Layout]:
        """The possible ones."""

    def walls(self, variances: Array) -> Sequence[Readings]:
        """Weighted for the rows' noise."""

    def half_waves(self, model: Model) -> float:
        """About how many the model has in the sampled region."""


@dataclass(frozen=True, eq=False)
class Learnt:
    model: Model
    layout: Layout
    #: With weights for any uneven noise. The outliers are among them.
    readings: Readings
    outliers: Array
    #: Of each reading's prediction from the others in its tile.
    held_out: HeldOut
    #: (n,): the samples from which local factors were learnt, if any were.
    rough: Array | None

    @property
    def kept(self) -> Readings:
        return replace(self.readings, weights=self.readings.weights * ~self.outliers)


def with_uneven_variances(learner: "Learner") -> Learnt:
    """The learner has settled its spectrum, and is left as it is."""
    task = learner.task
    # The noise or the field may be stronger in some places than in others.
    noisy, local = copy.copy(learner), copy.copy(learner)
    if learner.overlooks_walls:  # variances that have not seen them would leave the field no room to meet them
        noisy.rescale_noise()
        return noisy.learnt()
    has_noise_map = noisy.settle_noise_map()
    if learner.model().prior.levels and not task.is_stationary and learner.is_uneven():
        local.settle_local_factors()
        return noisy.learnt() if has_noise_map and _is_better(noisy.learnt(), local.learnt()) else local.learnt()
    noisy.rescale_noise()
    return noisy.learnt()


def _is_better(one: Learnt, other: Learnt) -> bool:
    """Whether it makes the held-out samples likelier, and does not predict them noticeably worse for that."""
    sizes, inliers = one.layout.sizes, ~(one.outliers & other.outliers)
    squares = [np.sum((fit.held_out.values[:, inliers] / sizes[:, None]) ** 2) for fit in (one, other)]
    return one.held_out.score(sizes) < other.held_out.score(sizes) and bool(squares[0] < _AS_GOOD * squares[1])


class Learner:
    """Its arrays are replaced and never changed, so a shallow copy can go its own way."""

    _parameters: Parameters
    _tiling: Tiling
    _optimum: Optimum
    #: The parameters and their logarithms before anything is left out.
    _unpruned: tuple[Parameters, Array]

    def __init__(self, task: Task, from_elsewhere: bool) -> None:
        """A search `from_elsewhere` starts with all variances alike and little noise, and looks at more samples."""
        self.task, self._readings, self._from_elsewhere = task, task.readings, from_elsewhere
        shape = task.readings.values.shape
        self._outliers = self._suspects = np.zeros(shape[1], bool) if task.suspects is None else task.suspects
        self._least_noise = 0.0
        self._held_out = HeldOut(np.zeros(shape), np.full(shape, np.inf))
        self._roughness = np.zeros((2, shape[1]))
        self._local: LocalFactors | None = None
        self._rough: Array | None = None
        self._settled = self._tested_all = False
        self._start()
        #: Many samples tell the variances whatever the walls are.
        self._has_walls = self._tiling.is_complete and bool(task.walls(np.ones(1)))
        self.overlooks_walls = not self._has_walls and bool(task.walls(np.ones(1)))

    def learnt(self) -> Learnt:
        layout, model = self._parameters.layout, self.model()
        if (levels := model.prior.levels) and not levels.variances[1:].any():  # local factors may have taken its place
            model = replace(model, prior=replace(model.prior, levels=levels.of_first_part()))
        return Learnt(model, layout, self._readings, self._outliers, self._held_out, self._rough)

    def model(self) -> Model:
        model = self._parameters.model(self._logs)
        levels = model.prior.levels and replace(model.prior.levels, local=self._local)
        return replace(model, prior=replace(model.prior, levels=levels))

    def settle_spectrum(self) -> None:
        """With variances that are the same everywhere."""
        for _ in range(_MOST_ROUNDS):
            if self._refine_spectrum():
                break

    def _held_out_size(self) -> float:
        """The rms of the held-out residuals, in the rows' fluctuations. An outlier counts, but not without bound."""
        relative = abs(self._held_out.values) / self._parameters.layout.sizes[:, None]
        present = np.isfinite(self._held_out.variances)
        if not (inliers := present & ~self._outliers).any():
            return 0.0
        largest = _LARGEST_RESIDUAL * np.sqrt(np.mean(relative[inliers] ** 2))
        return float(np.sqrt(np.mean(np.minimum(relative[present], largest) ** 2)))

    def _allow_for_unresolved_detail(self) -> None:
        """The evidence would else give up a kink for more digits in the calm round it, and overshoot there."""
        sizes = self._parameters.layout.sizes
        self._least_noise = min(_UNRESOLVED * self._held_out_size(), TUNING.least_miss) ** 2
        if np.max(self.model().noise.variances / sizes**2) < self._least_noise / 4:
            self._outliers = self._suspects
            self._start()
            self.settle_spectrum()
        else:
            self._parameters = self._parameters.with_least_noise(self._least_noise / 4)

    def _start(self) -> None:
        layouts = self.task.layouts(self._outliers)
        is_intricate = layouts[0].terms.has_fast_design  # so many sources hold more than any few patches show
        self._tiling = Tiling(
            self._readings, layouts[-1].metric, self.task.is_timed, self._from_elsewhere or is_intricate
        )
        candidates = [Parameters(layout).with_least_noise(self._least_noise) for layout in layouts]
        self._parameters = candidates[0]
        self._logs = self._first_logs(self._parameters)
        if len(layouts) > 1:  # no gradient leads from one to the other
            tiles = [one for one in self._tiling.selections(self._squares()) if not one.group_size]
            tried = []
            for self._parameters in candidates:
                self._logs = self._first_logs(self._parameters)
                tried.append((self._parameters, best_on_patches(self._parameters, self._patches(tiles), self._logs)))
            self._parameters, (self._logs, *_) = min(tried, key=lambda pair: pair[1].score)
        elif sketch := self._tiling.sketch():
            self._logs = best_on_patches(self._parameters, self._patches(sketch), self._logs).logs
        self._unpruned = self._parameters, self._logs

    def _first_logs(self, parameters: Parameters) -> Array:
        return parameters.flat_start() if self._from_elsewhere else parameters.beliefs.start

    def _refine_spectrum(self) -> bool:
        """Returns whether the result bears out what it was learnt from."""
        self._parameters = parameters = self._unpruned[0]
        self._logs = parameters.revived(self._unpruned[1])
        tiling, before = self._tiling, self._squares()
        patches = self._patches(tiling.selections(before))
        optima = [best_on_patches(parameters, patches, self._logs)]
        if (start := parameters.noisier_start(optima[0].logs)) is not None:
            optima.append(best_on_patches(parameters, patches, start))
        self._optimum = min(optima, key=lambda one: one.score + parameters.hyperprior(one.logs).penalty(one.logs)[0])
        self._unpruned = parameters, self._optimum.logs
        self._prune(patches)
        if self._has_walls:
            self._make_room_for_walls()
        is_dear = self._readings.weights.size > _MANY_READINGS and self._settled
        is_dear |= parameters.layout.terms.has_fast_design and bool(before.any()) and not tiling.is_complete
        self._settled = settled = self._predict(partly=is_dear)
        if not settled and (2 * self.task.sizes(self._outliers) < parameters.layout.sizes).any():
            self._start()  # the outliers had set the scale
            return self._refine_spectrum()
        representative, model = tiling.covers_worst(before, self._squares()), self.model()
        # A field that has more half waves than the coarsest patch has readings needs more patches.
        thorough = tiling.thorough or not representative or self.task.half_waves(model) > 2 * TUNING.tile_samples
        if thorough != tiling.thorough or np.ptp(np.log(model.prior.metric / tiling.metric)) > np.log(_LONGEST_TILE):
            self._tiling = Tiling(self._readings, model.prior.metric, self.task.is_timed, thorough)
        return settled and representative and self._tiling is tiling

    def _prune(self, patches: Sequence[Tabulated]) -> None:
        """Leaves out the complement and the correlations, where the evidence does not need them."""
        parameters, (logs, score, curvatures) = self._parameters, self._optimum

        def is_needed(entries: Array) -> bool:
            if np.max(logs[entries]) < parameters.floor(logs):
                return False
            lowered = logs.copy()
            lowered[entries] = parameters.beliefs.lowest[entries]
            return score_of(parameters.model(lowered), patches) > score + TUNING.least_gain

        levels = parameters.layout.levels
        obeys = not (levels and len(levels.levels) > 1 and is_needed(levels.levels[1]))
        unneeded = [number for number, entry in enumerate(parameters.correlations) if not is_needed(entry)]
        self._parameters, kept = parameters.without(obeys, unneeded)
        self._logs = logs[kept]
        self._optimum = Optimum(self._logs, score, curvatures[kept])

    def _make_room_for_walls(self) -> None:
        """They may ask for more variance of the constrained part. Its shape and the noise are the samples' to tell."""
        patches = self._patches(self._tiling.selections(self._squares()), with_walls=True)
        parameters = self._parameters.of_constrained_variances(self._logs)
        self._optimum = best_on_patches(parameters, patches, np.maximum(self._logs, parameters.beliefs.start))
        self._logs = self._optimum.logs

    def settle_local_factors(self) -> None:
        self._allow_for_unresolved_detail()
        if not self._tiling.thorough:
            self._tiling = Tiling(self._readings, self.model().prior.metric, self.task.is_timed, thorough=True)
        for steps in (TUNING.local_steps, TUNING.local_steps // 2):
            earlier = self._rough
            self._rough = self._tiling.rough_samples(self._roughness, earlier)
            rough, calm = self._tiling.rough_and_calm(self._rough)
            patches = self._patches(rough, with_walls=self._has_walls), self._patches(calm, without=self._rough)
            starts = [self._optimum]
            if self._has_walls and earlier is None:
                # Even levels cannot be strong at a wall and weak at the samples, and may have stopped the flow instead.
                starts.append(Optimum(self._parameters.with_flat_levels(self._logs), np.inf, np.zeros(len(self._logs))))
            found = [best_local_factors(self._parameters, *patches, start, self._local, steps) for start in starts]
            self._optimum, self._local = min(found, key=lambda pair: pair[0].score)
            self._logs = self._optimum.logs
            if self._predict() and not self._tiling.has_rough_tiles_beside(self._roughness, self._rough):
                break

    def is_uneven(self) -> bool:
        """Whether the field's roughness may differ from place to place."""
        if self._held_out_size() ** 2 < ROUND_OFF * _NEAR_ROUND_OFF:
            return False
        tiling, known = self._tiling, Tested(self._outliers, self._held_out, self._roughness)
        if tiling.is_complete:  # its tiles are too large to tell where a feature lies
            tiling = tiling.with_small_tiles()
            known = Tester(self.model(), self._readings, tiling, None, None)(known, None)
        return len(tiling.tiles) < _FEWEST_TILES or tiling.is_uneven(known.roughness)

    def settle_noise_map(self) -> bool:
        """Returns whether the noise has got one. A stated noise is believed, and gets none."""
        for done in range(_MOST_ROUNDS):
            is_free = self._parameters.beliefs.free[self._parameters.rows, None]
            ratios = self._significant_map(np.minimum(self._noise_shares(), 1) * is_free, refining=done > 0)
            if ratios is None:
                return done > 0
            # The typical sample keeps the weight 1, and the search starts from its noise.
            weights = self._readings.weights / ratios
            typical = np.median(weights[weights > 0])
            self._readings = replace(self._readings, weights=weights / typical)
            parameters, logs = self._unpruned[0], self._unpruned[1].copy()
            logs[np.concatenate([parameters.rows[is_free[:, 0]], parameters.correlations])] -= np.log(typical)
            self._unpruned = parameters, logs
            self._refine_spectrum()
        return True

    def _significant_map(self, freedoms: Array, refining: bool) -> Array | None:
        """(n,): local means of the squared held-out residuals, of which each counts for its `freedoms` (rows, n)."""
        # Where neighbours share their noise, so many samples count as one.
        shared, places = max(self.model().noise.long_wave_gain, 1), self._readings.places.points
        places = places / self._parameters.layout.spacing / shared ** (1 / places.shape[1])
        squares = np.sum(freedoms * self._held_out.values**2 / self._held_out.variances, axis=0)
        found = unevenness(places, squares / shared, freedoms.sum(axis=0) / shared, refining)
        least_gain = _UNEVEN_NOISE[0] + (_REFINING_GAIN if refining else _UNEVEN_NOISE[1]) * freedoms.sum()
        return found.ratios if found.gain > least_gain else None

    def _noise_shares(self) -> Array:
        """(rows, n): of each held-out residual's variance."""
        deviations = self.model().noise.deviations(self._readings.weights * ~self._outliers)
        return np.asarray(deviations**2 / self._held_out.variances)

    def rescale_noise(self) -> None:
        """One fixed-point step over all the samples. A few patches know white noise only within some percent."""
        parameters = self._parameters
        if self._tiling.thorough or not self._tested_all or len(parameters.correlations):
            return
        shares, (values, variances) = self._noise_shares(), self._held_out
        ratios = (np.sum(shares * values**2 / variances, axis=1) + 1) / (shares.sum(axis=1) + 1)
        self._logs = self._logs.copy()
        self._logs[parameters.rows] += parameters.beliefs.free[parameters.rows] * np.log(ratios)

    def _patches(
        self, selections: Sequence[Selection], without: Array | bool = False, with_walls: bool = False
    ) -> list[Tabulated]:
        model = self.model()
        kept = replace(self._readings, weights=self._readings.weights * ~(self._outliers | without))
        patches = patches_of(selections, kept, model.prior.metric)
        if with_walls:
            patches[:1] = given_walls(
                patches[0], self.task.walls(model.noise.variances), model.noise.variances, TUNING.wall_points
            )
        return threads.each(functools.partial(Tabulated.of, model=model), patches)

    def _squares(self) -> Array:
        return np.asarray(np.nan_to_num(self._held_out.squares()) * ~self._outliers)

    def _predict(self, partly: bool = False) -> bool:
        """Each sample from the others. Returns whether the outliers are nearly those that were left out before."""
        # Once the model has settled, a sample that was far from being wild stays so.
        wanted = self._outliers | self._held_out.doubtful() if partly else None
        sizes = None if self.task.suspects is None else self._parameters.layout.sizes
        tester = Tester(self.model(), self._readings, self._tiling, sizes, self._rough)
        known = Tested(self._outliers, self._held_out, self._roughness)
        outliers, self._held_out, self._roughness = tester(known, wanted)
        changed = outliers != self._outliers
        self._outliers, self._tested_all = outliers, not partly
        squares = np.nan_to_num(self._held_out.squares())
        share = _SETTLED_SQUARES[not self._tiling.is_complete]
        if squares[changed].sum() <= share * squares[~outliers].sum() and changed.mean() < _SETTLED_SAMPLES:
            return True
        # Outliers that have not even doubled the noise leave a plain spectrum as it is, and the noise is then refined.
        return not self._tiling.thorough and bool(np.median(squares[squares > 0]) > 1 / 2)
