"""The fit of a system without a potential. Its few degrees of freedom let it find its own noise and outliers."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import spatial

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning, MisfitWarning
from kernelgen.runtime.diagnosis.roughness import MEDIAN_DEVIATION
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.diagnostics import too_many_outliers
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.inputs.weights import (
    given_noise,
    relative_weights,
    row_sizes,
    wall_readings,
)
from kernelgen.runtime.regression.learning.outliers import NEIGHBOURS, Misses, finite_median, is_wild, islands
from kernelgen.runtime.regression.model.trends import Trends, uniform_field
from kernelgen.runtime.regression.posterior import Posterior
from kernelgen.runtime.regression.problem import Problem
from kernelgen.runtime.regression.sources.ridge import Basis, Ridge
from kernelgen.runtime.regression.sources.shell import hull_of
from kernelgen.runtime.regression.sources.weighting import CLEAN, LEAST_NOISE, weighting_noise
from kernelgen.runtime.regression.tuning import TUNING

# The shell is chosen on this many readings, with this many unknowns, or more round a long region.
_SEARCH_ROWS, _UNKNOWNS, _MOST_UNKNOWNS = 6000, 900, 2400
_DISTANCE_RATIO = 1.6
_CLEAN_SAMPLES = 15_000
# The data enclose a source if a smooth misfit is this share of the fluctuations.
_ENCLOSED = 0.05
# Fewer samples of a row cannot tell its noise from a smooth misfit.
_FEWEST_PAIRS = 20


class SourceProblem(Problem):
    solver = "sources"

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        kernel, samples, region = self.kernel, self.samples, self.region
        self.neighbourhood = Neighbourhood(region, region.metrics()[0])
        self._hull, self._weights = hull_of(region, request.walls), relative_weights(samples)
        self.sizes = row_sizes(kernel, samples, region, samples.present)
        given = Readings(region.places, samples.values, self._weights, samples.directions)
        self.outliers = islands(self.neighbourhood, given) if request.find_outliers else np.zeros_like(region.sampled)
        self._clean, self._mean = False, uniform_field(kernel.parts.constrained, given)
        self._trends = Trends(kernel.parts.constrained.constraints, region, np.resize(self.sizes, len(self._mean)))
        self._given, self._levels = given_noise(samples), self.sizes.copy()
        #: The samples on which the shell is chosen.
        self._some = np.zeros(len(self.outliers), bool)
        shuffled = np.random.default_rng(0).permutation(self.neighbourhood.members)
        self._some[shuffled[: _SEARCH_ROWS // int(samples.measured.sum())]] = True

        distance = self._choose_shell()
        self._finish(distance)
        self.noise = self._found_noise if self._given is None else self._given
        self.wavelength = request.smoothing or 2 * np.pi * distance / max(-math.log(self._fit.relative_damping), 1)
        self.solution = self._fit.basis.solution(region, self._fit.strengths, self._mean)
        self.warnings = too_many_outliers(self.outliers, region.sampled)

    def _choose_shell(self) -> float:
        """Returns its distance from the samples, with the fit at that distance in force."""
        distance = self.request.smoothing or 0.55 * self._hull.width
        self._settle(distance, rounds=5)
        if self.request.smoothing or self._misfit < LEAST_NOISE:
            return distance
        for _ in range(2):  # data may show that they are clean only on a better shell
            self._clean = self._looks_clean
            if (best := self._best_distance(distance)) != distance:
                distance = best
                self._settle(distance, rounds=3)
            if self._clean or not self._looks_clean:
                break
        return distance

    def _finish(self, distance: float) -> None:
        """Fits once more, if there are further samples or further sources to gain from."""
        members = self.neighbourhood.members
        # Where the sources' number limits the fit, and not the data, twice as many are worth their cost.
        finer = 10 * LEAST_NOISE < self._misfit < 2 * CLEAN
        if finer or not self._some[members].all():
            # Clean data have no noise to average out, so a part of a large set will do.
            share = _CLEAN_SAMPLES / len(members) if finer else 1
            among = np.random.default_rng(1).random(len(self._some)) < share
            self._take(self._ridge(distance, among, _UNKNOWNS * (1 + finer)))

    @property
    def _looks_clean(self) -> bool:
        return bool(np.all(self._found_noise < 2 * CLEAN * self.sizes))

    @property
    def _misfit(self) -> float:
        return float(np.max(np.std(self._residuals * ~self.outliers, axis=1) / self.sizes))

    def residuals(self) -> Array:
        return np.asarray(self._residuals)

    def violations(self) -> tuple[KernelgenWarning, ...]:
        used = self.samples.present
        misfits = np.sqrt(
            np.sum((self._residuals * used * ~self.outliers) ** 2, axis=1) / np.maximum(used.sum(axis=1), 1)
        )
        smooth = np.sqrt(np.maximum(misfits**2 - 2 * self._found_noise**2, 0)) / self.sizes
        if smooth.max() < _ENCLOSED:
            return ()
        misses = np.linalg.norm(self._residuals * ~self.outliers / self.sizes[:, None], axis=0)
        worst = ", ".join(f"{x:.4g}" for x in self.region.places.points[misses.argmax()])
        cause = (
            f"no field of {self.kernel.name} comes within {smooth.max():.0%} of the data's fluctuations, least of all "
            f"near ({worst}): they may enclose a source, such as a coil or a body, or have a mirrored axis"
        )
        return (MisfitWarning(cause, "crop them to a convex region that is free of sources"),)

    def complement(self) -> Solution:
        """A free field, fitted to what the sources leave."""
        values, weights = self._residuals, self._weights * ~self.outliers
        samples = replace(self.samples, values=values, present=weights > 0)
        request = replace(self.request, samples=samples, walls=(), smoothing=None, find_outliers=False)
        readings = Readings(self.region.places, values, weights, samples.directions)
        return Posterior(request, [self.kernel.parts.complement], readings).first_part()

    def std(self, points: Array, nu: Orders) -> Array:
        spread, blocks = self._spread(), threads.blocks(len(points), 2000)
        return np.vstack([np.linalg.norm(self._fit.basis.times(points[own], spread, nu), axis=-1).T for own in blocks])

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Solution]:
        spread = self._spread()
        for deviation in rng.normal(size=(count, spread.shape[1])) @ spread.T:
            yield self._fit.basis.solution(self.region, self._fit.strengths + deviation, self._mean)

    def _spread(self) -> Array:
        noise = 1.0 if self._given is not None and self._given.any() else self._fit.noise
        return np.asarray(noise * self._fit.spread)

    def _wild(self) -> Array:
        members, used = self.neighbourhood.members, self._weights > 0
        freedom = np.where(self.outliers | ~self._some, 1, max(self._fit.freedom, 0.05))
        noise = np.maximum(self._found_noise, LEAST_NOISE * self.sizes)
        variances = np.where(used, noise[:, None] ** 2 / np.where(used, self._weights, 1), np.inf)
        misses = Misses((self._residuals / freedom)[:, members], variances[:, members])
        squares, around = misses.squares(), self.neighbourhood.nearest(np.arange(len(members)), NEIGHBOURS)
        nearby = finite_median(np.where(self.outliers[members], np.nan, squares)[around])
        wild = np.zeros_like(self.outliers)
        wild[members] = is_wild(misses, np.maximum(nearby, np.median(squares)), TUNING.wild_share, self.sizes)
        return wild

    def _settle(self, distance: float, rounds: int) -> None:
        """Fits in turn with the noise and outliers that the last fit showed."""
        for done in range(rounds):
            outliers, levels = self.outliers, self._levels / self._levels.max()
            self._take(self._ridge(distance, self._some))
            if self.request.find_outliers:
                self.outliers = self._wild()
            self.sizes = row_sizes(self.kernel, self.samples, self.region, self.samples.present & ~self.outliers)
            self._levels = weighting_noise(self._given, self._found_noise, self.sizes)
            similar = self._given is None and np.allclose(
                np.log(self._levels / self._levels.max() / levels), 0, atol=0.35
            )
            tolerated = 1e-3 * len(outliers) * (self._found_noise > CLEAN * self.sizes).any()
            if np.sum(outliers != self.outliers) <= tolerated and (similar or done):
                break

    def _best_distance(self, start: float) -> float:
        score = functools.cache(lambda step: self._ridge(start * _DISTANCE_RATIO**step, self._some).score)
        # With clean data a score falls by thousands for each digit.
        gain = 4 + 0.2 * self._some.sum() * self._clean
        for sign in (-1, 1):
            step = 0
            while -6 < step < 3 and score(step + sign) < score(step) - gain:
                step += sign
            if step:
                return float(start * _DISTANCE_RATIO**step)
        return start

    def _readings(self, among: Array) -> Readings:
        weights = self._weights * (among & ~self.outliers) / self._levels[:, None] ** 2
        return Readings(self.region.places, self.samples.values, weights, self.samples.directions)

    def _ridge(self, distance: float, among: Array, unknowns: int = _UNKNOWNS) -> Ridge:
        region, count = self.region, len(self.kernel.components)
        readings = [
            replace(one, values=one.values - one.of(self._mean[:, None]))
            for one in (self._readings(among), *wall_readings(self.request.walls, np.resize(self._levels, count) ** 2))
        ]
        rows = int(np.count_nonzero(self._weights * among))
        shell = self._hull.shell(
            self.kernel, distance, min(unknowns, rows + 60), min(_MOST_UNKNOWNS, 2 * rows + 60), self._clean
        )
        basis = Basis(
            self.kernel,
            shell,
            self._trends,
            region.places.points[self.neighbourhood.members],
            np.resize(self.sizes, count),
        )
        known = self._given is not None and np.array_equal(self._given, self._levels)
        damping = math.exp(-2 * np.pi) if self.request.smoothing else None
        return Ridge(basis, readings, 0.01 * LEAST_NOISE * float(np.min(self.sizes / self._levels)), known, damping)

    def _take(self, ridge: Ridge) -> None:
        members, samples = self.neighbourhood.members, self.samples
        fitted = np.zeros((len(self.kernel.components), len(self.outliers)))
        points = self.region.places.points[members]
        fitted[:, members] = ridge.basis.times(points, ridge.strengths) + self._mean[:, None]
        self._fit = ridge
        self._residuals = (samples.values - self._readings(self._some).of(fitted)) * samples.present
        self._found_noise = self._noise_in_residuals()

    def _noise_in_residuals(self) -> Array:
        """Differences of neighbours leave out a smooth misfit, which is no noise. Each row has its own."""
        noise, points = np.zeros(len(self.sizes)), self.region.places.points
        used, pairs = self.samples.present & ~self.outliers, dict[bytes, Array]()
        for row in np.flatnonzero(used.any(axis=1)):
            own = (self._residuals[row] * np.sqrt(self._weights[row]))[used[row]]
            plain = math.sqrt(np.mean(own**2))
            noise[row] = plain / math.sqrt(max(self._fit.freedom, 0.05))
            if len(own) >= _FEWEST_PAIRS:
                if (key := used[row].tobytes()) not in pairs:  # the rows mostly share their samples
                    pairs[key] = _nearest_pairs(points[used[row]])
                steps = np.subtract(*own[pairs[key]])
                local = min(math.sqrt(np.mean(steps**2)), 1.3 * np.median(abs(steps)) / MEDIAN_DEVIATION) / 2**0.5
                noise[row] = local if local < 0.85 * plain else noise[row]
        # The fit can follow a few samples exactly, so their row is taken to be as noisy as the others.
        counts = used.sum(axis=1)
        share = min((noise / self.sizes)[counts >= _FEWEST_PAIRS], default=0)
        return np.where((counts > 0) & (counts < _FEWEST_PAIRS), np.maximum(noise, share * self.sizes), noise)


def _nearest_pairs(points: Array) -> Array:
    """(2, n): up to 10,000 of the points, and the nearest other one to each."""
    scaled = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    scaled = scaled.round(9)  # ties must fall alike in any units
    return np.asarray(spatial.KDTree(scaled).query(scaled[:: len(points) // 10_000 + 1], 2)[1].T)
