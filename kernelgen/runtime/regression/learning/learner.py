"""Learning variances that are the same everywhere, and finding the outliers, in turn."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.learning.evidence import Tabulated, merged
from kernelgen.runtime.regression.learning.outliers import HeldOut
from kernelgen.runtime.regression.learning.parameters import Layout, Model, Parameters
from kernelgen.runtime.regression.learning.search import Optimum, best_on_patches, is_needed, penalised
from kernelgen.runtime.regression.learning.testing import Tested, Tester
from kernelgen.runtime.regression.learning.tiling import Selection, Tiling, patches_of
from kernelgen.runtime.regression.noise.parameters import NoiseTerms
from kernelgen.runtime.regression.noise.rounding import rounding_errors
from kernelgen.runtime.regression.priors.levels.local_factors import LocalFactors
from kernelgen.runtime.regression.readings.patches import given_walls
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.tuning import TUNING

#: Of learning and testing in turn. They mostly agree after one or two.
MOST_ROUNDS = 4
# From here on, testing every sample once more would take seconds.
_MANY_READINGS = 100_000
# A round is the last if so few samples change sides, and if they hold no more of the squared residuals than these
# shares, for few and for many readings.
_SETTLED_SAMPLES, _SETTLED_SQUARES = 0.01, (1 / 10, 1 / 30)
# The tiles are cut anew when the stretch has made them so many times longer than wide.
_LONGEST_TILE = 4.0
# A noise of so many times the rounding's variance makes the rounding errors independent, and no different from it.
_DITHERED = 2.0
# A field counts as constant along an axis if that gains this much. Its error bars then allow for no change along it.
_SURELY_PARALLEL = 100.0


class Task(Protocol):
    """What is to be learnt."""

    readings: Readings
    #: The samples that start out as wild, or None if no outliers are sought.
    suspects: Array | None
    is_timed: bool
    is_oscillating: bool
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
    #: (rows,): the rms error of rounding, where that is most of the noise, and else 0.
    rounding: Array
    #: (n,): a smooth factor on all variances, where waves are louder at some places and times than at others.
    envelope: Array | None = None

    @property
    def kept(self) -> Readings:
        return replace(self.readings, weights=self.readings.weights * ~self.outliers)

    @property
    def noise_shares(self) -> Array:
        """(rows, n): of each held-out residual's variance."""
        return np.asarray(self.model.noise.deviations(self.kept.weights) ** 2 / self.held_out.variances)


def _is_intricate(layout: Layout) -> bool:
    """So many sources or waves hold more than any few patches show, and testing every sample is slow."""
    return layout.terms.has_fast_design or layout.terms.is_overcomplete


class Learner:
    """Its arrays are replaced and never changed, so a shallow copy can go its own way."""

    parameters: Parameters
    tiling: Tiling
    optimum: Optimum
    #: The parameters and their logarithms before anything is left out.
    unpruned: tuple[Parameters, Array]

    def __init__(self, task: Task, from_elsewhere: bool) -> None:
        """A search `from_elsewhere` starts with all variances alike and little noise, and looks at more samples."""
        self.task, self.readings, self._from_elsewhere = task, task.readings, from_elsewhere
        shape = task.readings.values.shape
        self.outliers = self._suspects = np.zeros(shape[1], bool) if task.suspects is None else task.suspects
        #: (rows,): a variance that the noise has at least, in units of the data's.
        self.least_noise = np.zeros(shape[0])
        self.rounding, self.trusted = np.zeros(shape[0]), np.zeros(shape[1], bool)
        self.held_out = HeldOut(np.zeros(shape), np.full(shape, np.inf))
        self.roughness = np.zeros((2, shape[1]))
        self.local: LocalFactors | None = None
        self.rough: Array | None = None
        self._settled = self.tested_all = False
        self.has_walls = bool(task.walls(np.ones(1)))
        self._start()

    def learnt(self) -> Learnt:
        layout, model = self.parameters.layout, self.model()
        if (levels := model.prior.levels) and not levels.variances[1:].any():  # local factors may have taken its place
            model = replace(model, prior=replace(model.prior, levels=levels.of_first_part()))
        return Learnt(model, layout, self.readings, self.outliers, self.held_out, self.rough, self.rounding)

    def model(self) -> Model:
        model = self.parameters.model(self.logs)
        levels = model.prior.levels and replace(model.prior.levels, local=self.local)
        return replace(model, prior=replace(model.prior, levels=levels))

    @property
    def tile_metric(self) -> Array:
        """The prior's. Tiles that followed a parallel field would each lie in one row, and miss its profile."""
        levels = self.parameters.layout.levels
        return self.tiling.metric if levels and levels.constant else self.model().prior.metric

    def tiled(self, metric: Array, thorough: bool) -> Tiling:
        return Tiling(self.readings, metric, self.task.is_timed, thorough, self.task.is_oscillating)

    def settle_spectrum(self) -> None:
        """With variances that are the same everywhere."""
        for _ in range(MOST_ROUNDS):
            if self.refine_spectrum():
                break
        if not self.rounding.any():
            self._allow_for_rounding()

    def _allow_for_rounding(self) -> None:
        """Where the field is flat, rounded values are all alike, and would pass for clean ones."""
        errors, parameters = rounding_errors(self.task.readings, self.held_out.values), self.parameters
        is_undithered = self.model().noise.variances < _DITHERED * errors**2
        self.rounding = errors * (is_undithered & parameters.beliefs.free[parameters.rows])
        if self.rounding.any():
            self.least_noise = np.maximum(self.least_noise, (self.rounding / parameters.layout.sizes) ** 2)
            self.start_again()

    def trust(self, samples: Array) -> None:
        """These are no outliers from now on."""
        self.trusted, self._suspects = samples, self._suspects & ~samples
        self.outliers = self.outliers & ~samples
        self.settle_spectrum()

    def change_task(self, task: Task) -> None:
        """To one whose terms have the same variances, and differ only in their shapes."""
        self.task, terms = task, task.layouts(self.outliers)[0].terms
        self.parameters = self.parameters.with_terms(terms)
        self.unpruned = self.unpruned[0].with_terms(terms), self.unpruned[1]
        self.predict()

    def start_again(self) -> None:
        """From the first suspects and the first variances."""
        self.outliers = self._suspects
        self._start()
        self.settle_spectrum()

    def _start(self) -> None:
        layouts = self.task.layouts(self.outliers)
        is_intricate = _is_intricate(layouts[0])
        self.tiling = self.tiled(layouts[-1].metric, self._from_elsewhere or is_intricate)
        candidates = [Parameters(layout).with_least_noise(self.least_noise) for layout in layouts]
        self.parameters = candidates[0]
        self.logs = self._first_logs(self.parameters)
        if len(layouts) > 1:  # no gradient leads from one to the other
            tiles = [one for one in self.tiling.selections(self._squares()) if not one.group_size]
            tried = []
            for self.parameters in candidates:
                self.logs = self._first_logs(self.parameters)
                tried.append((self.parameters, best_on_patches(self.parameters, self.patches(tiles), self.logs)))
            self.parameters, (self.logs, *_) = min(tried, key=lambda pair: pair[1].score)
        elif sketch := self.tiling.sketch():
            self.logs = best_on_patches(self.parameters, self.patches(sketch), self.logs).logs
        self.unpruned = self.parameters, self.logs

    def _first_logs(self, parameters: Parameters) -> Array:
        return parameters.flat_start() if self._from_elsewhere else parameters.beliefs.start

    def refine_spectrum(self) -> bool:
        """Returns whether the result bears out what it was learnt from."""
        self.parameters = parameters = self.unpruned[0]
        self.logs = parameters.revived(self.unpruned[1])
        tiling, before = self.tiling, self._squares()
        patches = self.patches(selections := tiling.selections(before))
        optima = [best_on_patches(parameters, patches, self.logs)]
        optima += [best_on_patches(parameters, patches, start) for start in parameters.other_starts(optima[0].logs)]
        self.optimum = min(optima, key=lambda one: penalised(parameters, one))
        patches = self._try_parallel_field(patches, selections)
        self.unpruned = self.parameters, self.optimum.logs
        self._doubt_drift(patches)
        self._prune(patches)
        if self.has_walls:
            self._make_room_for_walls()
        is_dear = self.readings.weights.size > _MANY_READINGS and self._settled
        is_dear |= _is_intricate(parameters.layout) and bool(before.any()) and not tiling.is_complete
        self._settled = settled = self.predict(partly=is_dear)
        if not settled and (2 * self.task.sizes(self.outliers) < parameters.layout.sizes).any():
            self._start()  # the outliers had set the scale
            return self.refine_spectrum()
        representative, model = tiling.covers_worst(before, self._squares()), self.model()
        # A field that has more half waves than the coarsest patch has readings needs more patches.
        thorough = tiling.thorough or not representative or self.task.half_waves(model) > 2 * TUNING.tile_samples
        if thorough != tiling.thorough or np.ptp(np.log(self.tile_metric / tiling.metric)) > np.log(_LONGEST_TILE):
            self.tiling = self.tiled(self.tile_metric, thorough)
        return settled and representative and self.tiling is tiling

    def _try_parallel_field(self, patches: list[Tabulated], selections: Sequence[Selection]) -> list[Tabulated]:
        """No finite stretch holds a field that is constant along an axis. Returns the patches for the better model."""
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
        optimum = best_on_patches(parameters, its_patches := other.patches(selections), other.logs)
        if penalised(parameters, optimum) > penalised(self.parameters, self.optimum) - _SURELY_PARALLEL:
            return patches
        self.parameters, self.optimum = parameters, optimum
        return its_patches

    def _doubt_drift(self, patches: Sequence[Tabulated]) -> None:
        """If a drift that needs offsets is most of the noise, and there are none without it, it is given up."""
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
        """Leaves out the complement and the correlations, where the evidence does not need them."""
        parameters, (logs, score, curvatures) = self.parameters, self.optimum
        needs = functools.partial(is_needed, parameters=parameters, optimum=self.optimum, patches=patches)
        levels = parameters.layout.levels
        obeys = not (levels and len(levels.levels) > 1 and needs(levels.levels[1]))
        unneeded = [number for number, entry in enumerate(parameters.correlations) if not needs(entry)]
        self.parameters, kept = parameters.without(obeys, unneeded)
        self.logs = logs[kept]
        self.optimum = Optimum(self.logs, score, curvatures[kept])

    def _make_room_for_walls(self) -> None:
        """They may ask for more variance of the constrained part. Its shape and the noise are the samples' to tell."""
        patches = self.patches(self.tiling.selections(self._squares()), with_walls=True)
        parameters = self.parameters.of_constrained_variances(self.logs)
        self.optimum = best_on_patches(parameters, patches, np.maximum(self.logs, parameters.beliefs.start))
        self.logs = self.optimum.logs

    def patches(
        self, selections: Sequence[Selection], without: Array | bool = False, with_walls: bool = False
    ) -> list[Tabulated]:
        model = self.model()
        kept = replace(self.readings, weights=self.readings.weights * ~(self.outliers | without))
        patches = patches_of(
            self.tiling.widest_first(selections) if with_walls else selections, kept, model.prior.metric
        )
        if with_walls:
            patches[:1] = given_walls(
                patches[0], self.task.walls(model.noise.variances), model.noise.variances, TUNING.wall_points
            )
        return merged(threads.each(functools.partial(Tabulated.of, model=model), patches))

    def _squares(self) -> Array:
        return np.asarray(np.nan_to_num(self.held_out.squares()) * ~self.outliers)

    def predict(self, partly: bool = False) -> bool:
        """Each sample from the others. Returns whether the outliers are nearly those that were left out before."""
        # Once the model has settled, a sample that was far from being wild stays so.
        wanted = self.outliers | self.held_out.doubtful() if partly else None
        sizes = None if self.task.suspects is None else self.parameters.layout.sizes
        tester = Tester(self.model(), self.readings, self.tiling, sizes, self.rough, self.trusted)
        known = Tested(self.outliers, self.held_out, self.roughness)
        outliers, self.held_out, self.roughness = tester(known, wanted)
        changed = outliers != self.outliers
        self.outliers, self.tested_all = outliers, not partly
        squares = np.nan_to_num(self.held_out.squares())
        share = _SETTLED_SQUARES[not self.tiling.is_complete]
        if squares[changed].sum() <= share * squares[~outliers].sum() and changed.mean() < _SETTLED_SAMPLES:
            return True
        # Outliers that have not even doubled the noise leave a plain spectrum as it is, and the noise is then refined.
        return not self.tiling.thorough and bool(np.median(squares[squares > 0]) > 1 / 2)
