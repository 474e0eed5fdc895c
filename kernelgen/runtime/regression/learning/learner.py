"""Learning the model and finding its outliers, in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.learning.evidence import Evidence, Model
from kernelgen.runtime.regression.learning.outliers import Misses, left_out_misses, tested
from kernelgen.runtime.regression.learning.parameters import Layout, Parameters
from kernelgen.runtime.regression.learning.patches import Patches
from kernelgen.runtime.regression.learning.search import Optimum, best_local_factors, best_spectrum, score_of
from kernelgen.runtime.regression.learning.tiling import Tiling, are_few
from kernelgen.runtime.regression.model.local import LocalFactors
from kernelgen.runtime.regression.model.spectrum import densities, halved_wavelength
from kernelgen.runtime.regression.tuning import TUNING

_MOST_ROUNDS = 4
# Of χ² over its median. Normal noise exceeds it once in a thousand times or less.
_DOUBTFUL = 10.0
# From here on, testing every sample once more would take seconds.
_MANY_READINGS = 100_000


@dataclass(frozen=True, eq=False)
class Learnt:
    model: Model
    outliers: Array
    #: Of each reading's prediction from the others in its tile.
    misses: Misses


def learn(
    readings: Readings, layouts: Callable[[Array], Sequence[Layout]], suspects: Array | None, local: bool
) -> Learnt:
    """`layouts` gives the possible ones, for the given outliers. Without `suspects` to start from, none are sought."""
    learner = _Learner(readings, layouts, suspects)
    for _ in range(_MOST_ROUNDS):
        if learner.refine_spectrum():
            break
    learner.rescale_noise()
    if local:
        for steps in (TUNING.local_steps, TUNING.local_steps // 2):
            if learner.refine_local_factors(steps):
                break
    return Learnt(learner.model(), learner.outliers, learner.misses)


class _Learner:
    _parameters: Parameters
    _tiling: Tiling
    #: The parameters and their logarithms before anything is left out.
    _unpruned: tuple[Parameters, Array]

    def __init__(
        self, readings: Readings, layouts: Callable[[Array], Sequence[Layout]], suspects: Array | None
    ) -> None:
        self._readings, self._layouts = readings, layouts
        self._seeks_outliers = suspects is not None
        self.outliers = np.zeros(readings.values.shape[1], bool) if suspects is None else suspects
        self.misses = Misses(np.zeros(readings.values.shape), np.full(readings.values.shape, np.inf))
        self._local: LocalFactors | None = None
        self._settled = False
        #: The samples whose tiles were tested last, unless all were.
        self._retested: Array | None = None
        self._start()

    def model(self) -> Model:
        model = self._parameters.model(self._logs)
        return replace(model, prior=replace(model.prior, local=self._local))

    def refine_spectrum(self) -> bool:
        """Returns whether the result bears out what it was learnt from."""
        self._parameters = self._unpruned[0]
        self._logs = self._unpruned[0].revived(self._unpruned[1])
        patches = self._patches()
        optima = [best_spectrum(self._parameters, patches, self._logs)]
        if (start := self._parameters.noisier_start(optima[0].logs)) is not None:
            optima.append(best_spectrum(self._parameters, patches, start))
        self._optimum = min(
            optima, key=lambda one: one.score + self._parameters.hyperprior(one.logs).penalty(one.logs)[0]
        )
        self._unpruned = self._parameters, self._optimum.logs
        self._prune(patches)
        model, tiling = self.model(), self._tiling
        sizes = self._parameters.layout.row_sizes
        before = self._squares()
        self._settled = settled = self._predict(partly=self._settled and self._readings.weights.size > _MANY_READINGS)
        if not settled and (2 * self._layouts(self.outliers)[0].row_sizes < sizes).any():
            self._start()  # the outliers had set the scale
            return self.refine_spectrum()
        representative = tiling.stood_for(before, self._squares(), self.outliers)
        thorough = tiling.thorough or not representative or self._is_intricate(model)
        if thorough != tiling.thorough or np.ptp(np.log2(model.prior.lengths / tiling.metric)) > 2:
            self._tiling = Tiling(self._readings, model.prior.lengths, bool(model.prior.domain.clock), thorough)
        return settled and representative and self._tiling is tiling

    def _is_intricate(self, model: Model) -> bool:
        """Whether the field has more half waves than the coarsest patch has readings, so that it needs more patches."""
        prior, layout = model.prior, self._parameters.layout
        volume = float(np.prod(layout.spacing)) * layout.samples
        wavelength = halved_wavelength(prior, densities(self._readings, model.noise, volume))
        return bool(volume * (2 / wavelength) ** len(prior.lengths) > 2 * TUNING.tile_samples)

    def _prune(self, patches: Sequence[Patches]) -> None:
        """Leaves out the complement and the correlations, where the evidence does not need them."""
        parameters, (logs, score, curvatures), index = self._parameters, self._optimum, self._parameters.index

        def is_needed(entries: Array) -> bool:
            if np.max(logs[entries]) < parameters.floor(logs):
                return False
            lowered = logs.copy()
            lowered[entries] = parameters.lowest[entries]
            return score_of(parameters.model(lowered), patches) > score + TUNING.least_gain

        parts = 2 if len(index.levels) > 1 and is_needed(index.levels[1]) else 1
        unneeded = [number for number, entry in enumerate(index.shares[1:]) if not is_needed(entry)]
        self._parameters, kept = parameters.without(parts, unneeded)
        self._logs = logs[kept]
        self._optimum = Optimum(self._logs, score, curvatures[kept])

    def refine_local_factors(self, steps: int) -> bool:
        self._optimum, self._local = best_local_factors(
            self._parameters, self._patches(), self._optimum, self._local, steps
        )
        self._logs = self._optimum.logs
        return self._predict()

    def _start(self) -> None:
        layouts = self._layouts(self.outliers)
        self._tiling = Tiling(self._readings, layouts[-1].metric, bool(layouts[-1].domain.clock))
        self._parameters = Parameters(layouts[0])
        self._logs = self._parameters.start
        if len(layouts) > 1:  # no gradient leads from one to the other
            tiles = [batch for batch in self._patches() if not batch.group_size.any()]
            tried = [
                (candidate, best_spectrum(candidate, tiles, candidate.start)) for candidate in map(Parameters, layouts)
            ]
            self._parameters, (self._logs, *_) = min(tried, key=lambda pair: pair[1].score)
        self._unpruned = self._parameters, self._logs

    def _patches(self) -> list[Patches]:
        return self._tiling.patches(self.model(), self.outliers, self._squares())

    def _squares(self) -> Array:
        return np.asarray(np.nan_to_num(self.misses.squares()))

    def _predict(self, partly: bool = False) -> bool:
        """Each sample from the others. Returns whether the outliers are nearly those that were left out before."""
        # Once the model has settled, a sample that was far from being wild stays so.
        squares = self._squares()
        self._retested = self.outliers | (squares > _DOUBTFUL * np.median(squares[squares > 0])) if partly else None
        outliers, (values, variances) = self._tested(self.outliers, self.misses, slanted=False)
        if self._seeks_outliers and self._tiling.thorough and not are_few(self._readings):
            # An intricate field is poorly predicted at a tile's rim, so each sample is judged by the better of two.
            others, misses = self._tested(outliers, Misses(values, variances), slanted=True)
            better = np.sum(np.nan_to_num(misses.variances, posinf=0) - np.nan_to_num(variances, posinf=0), axis=0) < 0
            outliers = np.where(better, others, outliers)
            values, variances = np.where(better, misses.values, values), np.where(better, misses.variances, variances)
        changed = outliers != self.outliers
        self.outliers = outliers
        self.misses = Misses(values, variances)
        squares = self._squares()
        if (
            squares[changed].sum() <= squares[~outliers].sum() / (10 if are_few(self._readings) else 30)
            and changed.mean() < 0.01
        ):
            return True
        # Outliers that have not even doubled the noise leave a plain spectrum as it is, and the noise is then refined.
        return not self._tiling.thorough and bool(np.median(squares[squares > 0]) > 1 / 2)

    def _tested(self, suspects: Array, known: Misses, slanted: bool) -> tuple[Array, Misses]:
        """(the outliers, the misses). Samples that are not tested keep what was known."""
        model = self.model()
        sizes = self._parameters.layout.row_sizes
        outliers = suspects.copy()
        values = known.values.copy()
        variances = known.variances.copy()

        def test(members: Array) -> None:
            patches = self._tiling.with_outliers(members, model)
            real = members >= 0
            factors = (
                self._local.at(patches.points.reshape(members.size, -1), model.prior.orders) if self._local else None
            )
            evidence = Evidence(model, patches, factors)
            wild = suspects[members] & real
            if not np.isfinite(evidence.score):
                return
            if self._seeks_outliers:
                wild, misses = tested(evidence.inverse, patches, model.prior.lengths, wild, sizes)
            else:
                misses = left_out_misses(evidence.inverse, patches.values, wild)
            outliers[members[real]] = wild[real]
            values[:, members[real]], variances[:, members[real]] = (
                by_patch.swapaxes(0, 1)[:, real] for by_patch in misses
            )

        threads.each(test, self._tiling.batches(self._retested, slanted), "testing the samples")
        return outliers, Misses(values, variances)

    def rescale_noise(self) -> None:
        """One fixed-point step over all the samples. A few patches know white noise only within some percent."""
        if self._tiling.thorough or self._retested is not None or self._parameters.layout.correlations:
            return
        (values, variances), rows = self.misses, self._parameters.index.rows
        shares = self.model().noise.deviations(self._readings.weights * ~self.outliers) ** 2 / variances
        found = np.sum(shares * values**2 / variances, axis=1)
        expected = shares.sum(axis=1)
        self._logs[rows] += self._parameters.free[rows] * np.log((found + 1) / (expected + 1))
