"""Alternates between learning variances that are the same everywhere and testing for outliers."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import Tabulated, merged
from kernelgen.runtime.regression.learning.outliers import LeaveOneOut
from kernelgen.runtime.regression.learning.parameters import Layout, Model, Parameters
from kernelgen.runtime.regression.learning.search import Optimum, best_on_patches, is_needed, penalised
from kernelgen.runtime.regression.learning.testing import OutlierTest, TestResult
from kernelgen.runtime.regression.learning.tiling import Selection, Tiling, patches_of
from kernelgen.runtime.regression.noise.parameters import NoiseTerms
from kernelgen.runtime.regression.noise.rounding import rounding_errors
from kernelgen.runtime.regression.priors.levels.local_factors import LocalFactors
from kernelgen.runtime.regression.readings.patches import conditioned_on_walls
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import TUNING

#: The most rounds of learning and testing. They usually agree after one or two.
MOST_ROUNDS = 4
# Beyond this many readings, testing every sample once more would take seconds.
_MANY_READINGS = 100_000
# The outliers have settled if less than this fraction of the samples changes between inlier and outlier.
_SETTLED_SAMPLES = 0.01
# The χ² of those samples must also be at most this fraction of the inliers', for few and for many readings.
_SETTLED_SQUARES_OF_FEW, _SETTLED_SQUARES_OF_MANY = 1 / 10, 1 / 30
# The tiles are cut anew once the learnt stretch makes them this many times longer than wide.
_LONGEST_TILE = 4.0
# If the noise has this many times the variance of rounding, rounding errors are independent and act like more noise.
_DITHERED = 2.0
# A field is taken as constant along an axis only if that lowers the score by this much, because its error bars then
# allow for no change along that axis.
_SURELY_PARALLEL = 100.0


class Task(Protocol):
    """What a `Learner` needs to know: the readings, and the models that may explain them."""

    readings: Readings
    #: The samples that start as outliers, or None if no outliers are sought.
    suspects: Array | None
    is_timed: bool
    is_oscillating: bool
    #: Whether the variances are to be the same everywhere.
    is_stationary: bool

    def sizes(self, outliers: Array) -> Array:
        """(rows,): the rms fluctuations of each row, without these outliers."""

    def layouts(self, outliers: Array) -> Sequence[Layout]:
        """The candidate layouts of the model."""

    def walls(self, variances: Array) -> Sequence[Readings]:
        """The walls as readings, weighted for samples whose noise has these variances."""

    def half_waves(self, model: Model) -> float:
        """About how many half waves the model resolves in the sampled region."""


@dataclass(frozen=True, eq=False)
class Learnt:
    model: Model
    layout: Layout
    #: All readings, including the outliers. Their weights allow for any uneven noise.
    readings: Readings
    outliers: Array
    #: The residual of each reading's prediction from the other samples in its tile.
    loo: LeaveOneOut
    #: (n,): the samples from which local factors were learnt, if any were.
    rough: Array | None
    #: (rows,): the rms error of rounding in rows where it is most of the noise, and 0 in the others.
    rounding: Array
    #: (n,): a smooth factor on all variances, if waves are stronger at some places and times than at others.
    envelope: Array | None = None

    @property
    def kept(self) -> Readings:
        """The readings, with zero weight for the outliers."""
        return replace(self.readings, weights=self.readings.weights * ~self.outliers)

    @property
    def noise_shares(self) -> Array:
        """(rows, n): the fraction of each leave-one-out residual's variance that is due to the noise."""
        return np.asarray(self.model.noise.deviations(self.kept.weights) ** 2 / self.loo.variances)


def _has_many_terms(layout: Layout) -> bool:
    """Whether there are so many sources or waves that a few patches cannot show them, and a full test is slow."""
    return layout.terms.has_fast_design or layout.terms.is_overcomplete


class Learner:
    """The state of the search. Its arrays are replaced and never changed in place, so a shallow copy is independent."""

    parameters: Parameters
    tiling: Tiling
    optimum: Optimum
    #: The parameters and their logarithms before unneeded terms are dropped.
    unpruned: tuple[Parameters, Array]

    def __init__(self, task: Task, is_restart: bool) -> None:
        """With `is_restart`, the search starts from equal variances and little noise, and uses more patches."""
        self.task, self.readings, self._is_restart = task, task.readings, is_restart
        shape = task.readings.values.shape
        self.outliers = self._suspects = np.zeros(shape[1], bool) if task.suspects is None else task.suspects
        #: (rows,): a lower bound on the noise's variance, over the data's variance.
        self.least_noise = np.zeros(shape[0])
        self.rounding, self.trusted = np.zeros(shape[0]), np.zeros(shape[1], bool)
        self.loo = LeaveOneOut(np.zeros(shape), np.full(shape, np.inf))
        self.roughness = np.zeros((2, shape[1]))
        self.local: LocalFactors | None = None
        self.rough: Array | None = None
        self._settled = self.tested_all = False
        self.has_walls = bool(task.walls(np.ones(1)))
        self._start()

    def learnt(self) -> Learnt:
        layout, model = self.parameters.layout, self.model()
        if (levels := model.prior.levels) and not levels.variances[
            1:
        ].any():  # local factors may have replaced the complement
            model = replace(model, prior=replace(model.prior, levels=levels.of_first_part()))
        return Learnt(model, layout, self.readings, self.outliers, self.loo, self.rough, self.rounding)

    def model(self) -> Model:
        model = self.parameters.model(self.logs)
        levels = model.prior.levels and replace(model.prior.levels, local=self.local)
        return replace(model, prior=replace(model.prior, levels=levels))

    @property
    def tile_metric(self) -> Array:
        """The metric in which to cut tiles. It is the prior's, unless the field is constant along an axis.

        Tiles that followed such a field would each lie along one grid line, and would not show its profile.
        """
        levels = self.parameters.layout.levels
        return self.tiling.metric if levels and levels.constant else self.model().prior.metric

    def tiled(self, metric: Array, thorough: bool) -> Tiling:
        return Tiling(self.readings, metric, self.task.is_timed, thorough, self.task.is_oscillating)

    def settle_spectrum(self) -> None:
        """Learns variances that are the same everywhere, until they and the outliers agree."""
        for _ in range(MOST_ROUNDS):
            if self.refine_spectrum():
                break
        if not self.rounding.any():
            self._allow_for_rounding()

    def _allow_for_rounding(self) -> None:
        """Bounds the noise from below. Where the field is flat, rounded values are all equal and would look clean."""
        errors, parameters = rounding_errors(self.task.readings, self.loo.values), self.parameters
        is_undithered = self.model().noise.variances < _DITHERED * errors**2
        self.rounding = errors * (is_undithered & parameters.beliefs.free[parameters.rows])
        if self.rounding.any():
            self.least_noise = np.maximum(self.least_noise, (self.rounding / parameters.layout.sizes) ** 2)
            self.start_again()

    def trust(self, samples: Array) -> None:
        """Treats these samples as inliers from now on, and learns the variances again."""
        self.trusted, self._suspects = samples, self._suspects & ~samples
        self.outliers = self.outliers & ~samples
        self.settle_spectrum()

    def change_task(self, task: Task) -> None:
        """Switches to a task whose terms have the same variances, and differ only in their shapes."""
        self.task, terms = task, task.layouts(self.outliers)[0].terms
        self.parameters = self.parameters.with_terms(terms)
        self.unpruned = self.unpruned[0].with_terms(terms), self.unpruned[1]
        self.predict()

    def start_again(self) -> None:
        """Learns everything again, from the initial suspects and variances."""
        self.outliers = self._suspects
        self._start()
        self.settle_spectrum()

    def _start(self) -> None:
        layouts = self.task.layouts(self.outliers)
        has_many_terms = _has_many_terms(layouts[0])
        self.tiling = self.tiled(layouts[-1].metric, self._is_restart or has_many_terms)
        candidates = [Parameters(layout).with_least_noise(self.least_noise) for layout in layouts]
        self.parameters = candidates[0]
        self.logs = self._first_logs(self.parameters)
        if len(layouts) > 1:  # the search cannot move from one metric to the other, so each is tried
            tiles = [one for one in self.tiling.selections(self._squares()) if not one.group_size]
            tried = []
            for candidate in candidates:
                self.parameters, self.logs = candidate, self._first_logs(candidate)
                tried.append((candidate, best_on_patches(candidate, self.patches(tiles), self.logs)))
            self.parameters, best = min(tried, key=lambda pair: pair[1].score)
            self.logs = best.logs
        elif sketch := self.tiling.sketch():
            self.logs = best_on_patches(self.parameters, self.patches(sketch), self.logs).logs
        self.unpruned = self.parameters, self.logs

    def _first_logs(self, parameters: Parameters) -> Array:
        return parameters.flat_start() if self._is_restart else parameters.beliefs.start

    def refine_spectrum(self) -> bool:
        """One round of learning and testing. Returns whether the outliers and the choice of tiles have settled."""
        self.parameters = parameters = self.unpruned[0]
        self.logs = parameters.revived(self.unpruned[1])
        tiling, before = self.tiling, self._squares()
        selections = tiling.selections(before)
        patches = self.patches(selections)
        optima = [best_on_patches(parameters, patches, self.logs)]
        optima += [best_on_patches(parameters, patches, start) for start in parameters.other_starts(optima[0].logs)]
        self.optimum = min(optima, key=lambda one: penalised(parameters, one))
        patches = self._try_parallel_field(patches, selections)
        self.unpruned = self.parameters, self.optimum.logs
        self._drop_unsupported_drift(patches)
        self._prune(patches)
        if self.has_walls:
            self._adapt_to_walls()
        is_costly = self.readings.weights.size > _MANY_READINGS and self._settled
        is_costly |= _has_many_terms(parameters.layout) and bool(before.any()) and not tiling.is_complete
        self._settled = settled = self.predict(partly=is_costly)
        if not settled and (2 * self.task.sizes(self.outliers) < parameters.layout.sizes).any():
            self._start()  # the outliers had inflated the estimate of the fluctuations
            return self.refine_spectrum()
        representative, model = tiling.covers_worst(before, self._squares()), self.model()
        # A field that has more half waves than the coarsest patch has readings needs more patches.
        thorough = tiling.thorough or not representative or self.task.half_waves(model) > 2 * TUNING.tile_samples
        if thorough != tiling.thorough or np.ptp(np.log(self.tile_metric / tiling.metric)) > np.log(_LONGEST_TILE):
            self.tiling = self.tiled(self.tile_metric, thorough)
        return settled and representative and self.tiling is tiling

    def _try_parallel_field(self, patches: list[Tabulated], selections: Sequence[Selection]) -> list[Tabulated]:
        """Tries a field that is constant along its longest axes, which no finite stretch can represent.

        It keeps the better model, and returns the patches for that one.
        """
        layout = self.parameters.layout
        levels = layout.levels and layout.levels.without_longest_axes(self.optimum.logs)
        if not levels or self.task.is_stationary:  # a given smoothing is the same along every axis
            return patches
        other = copy.copy(self)
        assert isinstance(layout.noise, NoiseTerms)
        noise = self.optimum.logs[self.parameters.of_noise]
        other.parameters = parameters = Parameters(
            replace(layout, levels=levels, noise=layout.noise.with_held_total(noise))
        )
        other.logs = parameters.beliefs.start.copy()
        other.logs[parameters.of_noise] = noise
        its_patches = other.patches(selections)
        optimum = best_on_patches(parameters, its_patches, other.logs)
        if penalised(parameters, optimum) > penalised(self.parameters, self.optimum) - _SURELY_PARALLEL:
            return patches
        self.parameters, self.optimum = parameters, optimum
        return its_patches

    def _drop_unsupported_drift(self, patches: Sequence[Tabulated]) -> None:
        """Drops a drift along guessed survey lines if it is most of the noise and the lines show no offsets without it.

        Such a drift is more likely to be narrow anomalies of the field.
        """
        parameters, noise = self.parameters, self.parameters.model(self.optimum.logs).noise
        drifts = parameters.correlations[[one.needs_offsets for one in noise.correlations]]
        if not len(drifts) or noise.shares[0] > 1 / 2:
            return
        steady = parameters.holding(drifts, parameters.beliefs.lowest)
        optimum = best_on_patches(steady, patches, steady.beliefs.start)
        offsets = parameters.correlations[[one.is_offset for one in noise.correlations]]
        if not is_needed(offsets, parameters, optimum, patches):
            self.optimum = optimum

    def _prune(self, patches: Sequence[Tabulated]) -> None:
        """Drops the complement and each term of correlated noise, unless the evidence needs it."""
        parameters, (logs, score, curvatures) = self.parameters, self.optimum
        needs = functools.partial(is_needed, parameters=parameters, optimum=self.optimum, patches=patches)
        levels = parameters.layout.levels
        obeys = not (levels and len(levels.levels) > 1 and needs(levels.levels[1]))
        unneeded = [number for number, entry in enumerate(parameters.correlations) if not needs(entry)]
        self.parameters, kept = parameters.without(obeys, unneeded)
        self.logs = logs[kept]
        self.optimum = Optimum(self.logs, score, curvatures[kept])

    def _adapt_to_walls(self) -> None:
        """Learns the constrained part's variances again with the walls, which may need larger ones.

        The stretch and the noise stay as the samples gave them.
        """
        patches = self.patches(self.tiling.selections(self._squares()), with_walls=True)
        parameters = self.parameters.of_constrained_variances(self.logs)
        self.optimum = best_on_patches(parameters, patches, np.maximum(self.logs, parameters.beliefs.start))
        self.logs = self.optimum.logs

    def patches(
        self, selections: Sequence[Selection], without: Array | bool = False, with_walls: bool = False
    ) -> list[Tabulated]:
        model = self.model()
        kept = replace(self.readings, weights=self.readings.weights * ~(self.outliers | without))
        if with_walls:
            selections = self.tiling.widest_first(selections)
        patches = patches_of(selections, kept, model.prior.metric)
        if with_walls:
            patches[:1] = conditioned_on_walls(
                patches[0], self.task.walls(model.noise.variances), model.noise.variances, TUNING.wall_points
            )
        return merged(threads.each(functools.partial(Tabulated.of, model=model), patches))

    def _squares(self) -> Array:
        """(n,): each inlier's leave-one-out χ² over its expected median, and 0 for the other samples."""
        return np.asarray(np.nan_to_num(self.loo.squares()) * ~self.outliers)

    def predict(self, partly: bool = False) -> bool:
        """Predicts each sample from the others, and updates the outliers. Returns whether they have settled.

        With `partly`, only tiles that hold an outlier or a suspect sample are tested again.
        """
        # Once the model has settled, a clear inlier stays one.
        wanted = self.outliers | self.loo.suspect() if partly else None
        sizes = None if self.task.suspects is None else self.parameters.layout.sizes
        tester = OutlierTest(self.model(), self.readings, self.tiling, sizes, self.rough, self.trusted)
        known = TestResult(self.outliers, self.loo, self.roughness)
        outliers, self.loo, self.roughness = tester(known, wanted)
        changed = outliers != self.outliers
        self.outliers, self.tested_all = outliers, not partly
        squares = np.nan_to_num(self.loo.squares())
        share = _SETTLED_SQUARES_OF_FEW if self.tiling.is_complete else _SETTLED_SQUARES_OF_MANY
        if squares[changed].sum() <= share * squares[~outliers].sum() and changed.mean() < _SETTLED_SAMPLES:
            return True
        # If the outliers did not even double the noise's variance, a simple spectrum stays as it is. The noise is
        # corrected later.
        return not self.tiling.thorough and bool(np.median(squares[squares > 0]) > 1 / 2)
