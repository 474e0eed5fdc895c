"""The fit by sources round the samples and in their holes, or at given positions."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import spatial

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenWarning
from kernelgen.runtime.fields.source_sum import Clearance, Layer
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import row_sizes, wall_readings
from kernelgen.runtime.regression.learning.outliers import NEIGHBOURS, Misses, finite_median, is_wild
from kernelgen.runtime.regression.model.noise import Noise
from kernelgen.runtime.regression.model.trends import uniform_field
from kernelgen.runtime.regression.source_problem import SourceProblem
from kernelgen.runtime.regression.sources.basis import Basis
from kernelgen.runtime.regression.sources.evidence import ByGrams, maximised
from kernelgen.runtime.regression.sources.holes import Holes, Lining
from kernelgen.runtime.regression.sources.least_squares import SOLVE_ROUND_OFF, LeastSquares
from kernelgen.runtime.regression.sources.noise_terms import noise_grams, with_terms
from kernelgen.runtime.regression.sources.shell import hull_of
from kernelgen.runtime.regression.tuning import TUNING

# The sources are chosen on this many readings. A shell or a lining has so many unknowns, or more round a long region.
_SEARCH_ROWS, _UNKNOWNS, _MOST_UNKNOWNS = 6000, 900, 2400
_DISTANCE_RATIO = 1.6
# Data count as clean if their noise is below this share of their fluctuations, and then so many of them will do.
_CLEAN, _CLEAN_SAMPLES = 2e-3, 15_000
# A smooth misfit of this share may come from a source among the samples. Less is a probe's own error, and the field
# within a shell of probes must stay determined.
_ENCLOSED = 0.02
# A lining stays if it lowers the noise to this share of itself.
_WORTH_A_LINING, _MOST_LININGS = 0.96, 4


class SurroundedProblem(SourceProblem):
    _fit: LeastSquares

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._mean = uniform_field(self.kernel.parts.constrained, self._readings)
        self._linings = list[Lining]()
        self._clean = False
        self._noise_known, levels = False, self.sizes
        if self._given is not None and self._given[self.samples.measured].all():
            self._noise_known = True
            levels = np.where(self._given > 0, self._given, 1)
        self._noise = Noise.white(levels**2)
        #: The samples on which the sources are chosen.
        self._some = np.zeros(len(self.outliers), bool)
        shuffled = np.random.default_rng(0).permutation(self.neighbourhood.members)
        self._some[shuffled[: _SEARCH_ROWS // int(self.samples.measured.sum())]] = True
        if isinstance(request.sources, str):
            self._hull = hull_of(self.region, request.walls)
            distance = self._choose_shell()
            layers = self._shell(distance, _UNKNOWNS * (1 + (self._clean and self._misfit > 1e4 * SOLVE_ROUND_OFF)))
            self._clearance = self._hull.clearance(distance, [one.outline for one in self._linings])
        else:
            layers, self._clearance = self._given_layers(request.sources)
            self._settle(layers, rounds=5)
        # Clean data have no noise to average out, so a part of a large set will do.
        share = _CLEAN_SAMPLES / len(self._points) if self._clean else 1
        among = np.random.default_rng(1).random(len(self._some)) < share
        if not self._some[self.neighbourhood.members].all() or layers[0].shape != self._basis.layers[0].shape:
            self._keep(self._solved(layers, among))
        self.noise = np.sqrt(self._noise.variances) * self.samples.measured if self._given is None else self._given
        strongest = np.max(self._fit.evidence.variances[: len(layers)])
        signal = strongest / max(self._misfit, SOLVE_ROUND_OFF) ** 2 * len(self._points)
        self.wavelength = request.smoothing or 4 * np.pi * layers[0].distance / max(math.log(signal), 2)
        self.overlap = self._noise.overlap
        self._finish()
        self.warnings += self._on_a_surface()

    @property
    def _spread(self) -> Array:
        return self._fit.spread

    @property
    def _misfit(self) -> float:
        return float(np.max(np.std(self._residuals * ~self.outliers, axis=1) / self.sizes))

    def _choose_shell(self) -> float:
        """Returns its distance from the samples, with the fit at that distance in force."""
        distance = self.request.smoothing or 0.55 * self._hull.width
        self._keep(self._solved(self._shell(distance), self._some))
        self._line_holes(distance)
        self._settle(self._shell(distance), rounds=4)
        for _ in range(2):  # data may show that they are clean only on a better shell
            if self.request.smoothing or self._misfit < 1e3 * SOLVE_ROUND_OFF:
                break
            self._clean = self._misfit < _CLEAN
            if (best := self._best_distance(distance)) != distance or self._clean:
                self._keep(self._solved(self._shell(distance := best), self._some))
                self._settle(self._shell(distance), rounds=2)
            if self._clean or self._misfit >= _CLEAN:
                break
        return distance

    def _line_holes(self, distance: float) -> None:
        """Where the misfit is worst, for as long as that helps. Outliers are sought only afterwards."""
        telling = _CLEAN if self._conductors else _ENCLOSED  # a hole with a current is known not to be free
        if self.kernel.dimension == 1 or self._smooth_misfit(with_outliers=True) < telling:
            return
        free = np.vstack([self._points, *(wall.points for wall in self.request.walls)])
        holes = Holes(self.neighbourhood, free, self._hull)
        while len(self._linings) < _MOST_LININGS and self._smooth_misfit(with_outliers=True) > _CLEAN / 10:
            place, before = self._worst_place(), self._fit
            earlier = [
                one.layers[-1]
                for one in self._linings
                if _distance(place, one.layers[-1]) < 2 * one.layers[-1].distance
            ]
            closer_than = min((one.distance for one in earlier), default=math.inf)
            if not (lining := holes.lining(self.kernel, place, _UNKNOWNS, closer_than)):
                break
            self._linings.append(lining)
            trial = self._solved(self._shell(distance), self._some)
            readings = np.count_nonzero(self._readings.weights[:, self._some])
            if trial.score > before.score + 2 * math.log(_WORTH_A_LINING) * readings:
                self._linings.pop()
                break
            self._keep(trial)

    def _best_distance(self, start: float) -> float:
        score = functools.cache(lambda step: self._solved(self._shell(start * _DISTANCE_RATIO**step), self._some).score)
        # With clean data a score falls by thousands for each digit.
        gain = 4 + 0.2 * self._some.sum() * self._clean
        for sign in (-1, 1):
            step = 0
            while -6 < step < 3 and score(step + sign) < score(step) - gain:
                step += sign
            if step:
                return float(start * _DISTANCE_RATIO**step)
        return start

    def _shell(self, distance: float, unknowns: int = _UNKNOWNS) -> list[Layer]:
        """With the linings."""
        rows = int(np.count_nonzero(self._readings.weights * self._some))
        share = 2 if self._linings else 1
        most = min(_MOST_UNKNOWNS // share, 2 * rows + 60)
        shell = self._hull.shell(self.kernel, distance, min(unknowns // share, rows + 60), most, self._clean)
        return [*shell, *(layer for lining in self._linings for layer in lining.layers)]

    def _given_layers(self, positions: Array) -> tuple[list[Layer], Clearance]:
        distances = spatial.KDTree(self._points).query(positions)[0]
        if distances.min() < 1e-6 * self.region.domain.lengths.max():
            raise DataError(f"the source at {positions[distances.argmin()].tolist()} lies on a sample", "move it away")
        nothing = np.zeros((0, self.kernel.dimension))
        layers = [Layer(family, positions, float(np.median(distances))) for family in self.kernel.sources]
        self._keep(self._solved(layers, self._some))
        return layers, Clearance(nothing, np.zeros(0), nothing, nothing)

    def _solved(self, layers: Sequence[Layer], among: Array) -> LeastSquares:
        count, noise = len(self._mean), self._noise
        readings = [replace(self._readings, weights=self._readings.weights * (among & ~self.outliers))]
        readings += wall_readings(self.request.walls, np.resize(noise.variances, count))
        samples, *walls = (replace(one, values=one.values - one.of(self._mean[:, None])) for one in readings)
        basis = Basis(self.kernel, layers, self._conductors, self._trends, self._points, np.resize(self.sizes, count))
        least = SOLVE_ROUND_OFF**2 * float(np.min(self.sizes**2 / noise.variances))
        # What the sources cannot follow counts as noise even where the noise is given.
        ends = (max(least, 1.0 * self._noise_known), math.inf)
        last = self._fit.evidence.variances if hasattr(self, "_fit") else None
        held = None
        if self.request.smoothing and last is not None:
            held = math.exp(4 * np.pi) * self._misfit**2 / len(self._points)
        return LeastSquares(basis, samples, walls, noise, ends, None if last is None else np.append(last[:-1], 1), held)

    def _keep(self, fit: LeastSquares) -> None:
        self._fit = fit
        fields = np.zeros((len(self._mean), len(self.outliers)))
        fields[:, self.neighbourhood.members] = fit.basis.times(self._points, fit.unknowns) + self._mean[:, None]
        self._take(fit.basis, fit.unknowns, self._readings.of(fields))
        if self._noise_known:
            return
        weights = self._readings.weights * ~self.outliers
        counts = np.count_nonzero(weights, axis=1)
        pooled = self._noise.variances * fit.noise_factor
        # A row with few samples is taken to be as noisy as the others, as is what is left of clean data.
        squares = np.sum(self._residuals**2 * weights, axis=1) / max(fit.freedom, 0.05)
        row_variances = (squares + 10 * pooled) / (counts + 10)
        shares = np.maximum(row_variances / self.sizes**2, SOLVE_ROUND_OFF**2)
        worst = shares[self.samples.measured].max()
        shares = np.maximum(shares, worst / (TUNING.widest_noise_ratio**2 if worst > _CLEAN**2 else 1))
        self._noise = replace(self._noise, variances=shares * self.sizes**2)

    def _settle(self, layers: Sequence[Layer], rounds: int) -> None:
        """Fits in turn with the noise and the outliers that the last fit showed."""
        for done in range(rounds):
            outliers, before = self.outliers, self._noise.variances
            if self.request.find_outliers:
                self.outliers = self._wild()
            self.sizes = row_sizes(self.kernel, self.samples, self.region, self.samples.present & ~self.outliers)
            if self._correlations:
                self._learn_correlations()
            changed = np.sum(outliers != self.outliers) > 1e-3 * len(outliers) * (self._misfit > _CLEAN)
            if done and not changed:
                break
            self._keep(self._solved(layers, self._some))
            if not changed and not self._correlations and np.ptp(np.log(self._noise.variances / before)) < 0.7:
                break

    def _wild(self) -> Array:
        members = self.neighbourhood.members
        factor = self._fit.noise_factor if self._noise_known else 1
        values, variances = self._fit.misses(
            self._readings, self._residuals, replace(self._noise, variances=self._noise.variances * factor)
        )
        misses = Misses(values[:, members], variances[:, members])
        squares = misses.squares()
        around = self.neighbourhood.nearest(np.arange(len(members)), NEIGHBOURS)
        nearby = finite_median(np.where(self.outliers[members], np.nan, squares)[around])
        wild = np.zeros_like(self.outliers)
        wild[members] = is_wild(misses, np.maximum(nearby, np.median(squares)), TUNING.wild_share, self.sizes)
        return wild

    def _learn_correlations(self) -> None:
        """From the residuals of a run of samples, as the sources are too few to follow much of the noise."""
        tracks, members = self.samples.tracks, self.neighbourhood.members
        in_order = members if tracks is None else members[np.lexsort(tracks[::-1, members])]
        members = in_order[: TUNING.dense_readings // 4]
        deviations = self._noise.deviations(self._readings.weights * ~self.outliers)[:, members]
        patches = [
            (noise_grams(deviation[None], self._correlations, members), residuals[deviation > 0])
            for deviation, residuals in zip(deviations, self._residuals[:, members], strict=True)
            if deviation.any()
        ]
        start = np.append(0.5, np.full(len(self._correlations), 0.5 / len(self._correlations)))
        found = maximised(functools.partial(ByGrams, patches), start, 1e-6 * start, 1e6 * start, 1)
        self._noise = with_terms(self._noise, self._correlations, found.variances, rescaled=False)

    def _on_a_surface(self) -> tuple[KernelgenWarning, ...]:
        thin, *others = np.sqrt(12 * np.linalg.eigvalsh(np.atleast_2d(np.cov(self._points.T))))
        if not others or self.region.places.axes is not None or not isinstance(self.request.sources, str):
            return ()
        spacing = (np.prod(others) / len(self._points)) ** (1 / len(others))
        cause = (
            "the samples lie on about one surface, which does not say on which side the sources are, so the field "
            "between and beside them and its error bars may be far off"
        )
        warning = KernelgenWarning(
            cause, Option("sources", "below", "for a survey give {}"), "give the sources' positions"
        )
        return (warning,) if thin < max(spacing, others[0] / 30) else ()


def _distance(place: Array, layer: Layer) -> float:
    return float(np.linalg.norm(layer.positions - place, axis=1).min())
