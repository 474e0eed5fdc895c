"""One fit at a given smoothing, with its score: how well it would predict new samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.precision import CLEAN, LEAST_NOISE
from kernelgen.runtime.regression.linear.modes import MOST_MODES, Space, whole
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.places import Places
from kernelgen.runtime.regression.linear.readings import Readings
from kernelgen.runtime.regression.linear.samplers import sampler_for
from kernelgen.runtime.regression.linear.system import Estimate, ExtraFields, System

# Modes are kept until the penalty outweighs the samples so many times.
_TRUNCATION = 100.0
# Beyond this many radians a sample, a sharp filter swings at the edges far more than any score shows.
_SHORTEST_SHARP = 2.6
# The least penalty at the shortest wave that the samples resolve. Less only conditions badly.
_LEAST_PENALTY = 1e-4
# What a solve may leave, in variances for each degree of freedom: while searching, and at the end.
ROUGH, FINE = 2e-2, 2e-3


@dataclass(frozen=True)
class Resolution:
    """The space of potentials that a smoothing needs."""

    neighbourhood: Neighbourhood
    degree: int
    #: The noise over the signal. Cleaner data need finer knots, and more room at the ends.
    precision: float

    def clipped(self, smoothing: Smoothing) -> Smoothing:
        """No finer than the samples resolve, and no coarser than the domain."""
        cutoffs, lengths = np.array(smoothing.cutoffs), self.neighbourhood.region.domain.lengths
        if np.max(cutoffs * self.neighbourhood.finest) > _SHORTEST_SHARP:
            smoothing = replace(smoothing, order=min(smoothing.order, 6))
        highest = np.pi / self.neighbourhood.finest * _LEAST_PENALTY ** (-0.5 / smoothing.order)
        return smoothing.scaled(min(np.max(highest / cutoffs), 1) * max(np.min(0.5 / lengths / cutoffs), 1))

    def space(self, smoothing: Smoothing, places: Places) -> Space:
        region, cutoffs = self.neighbourhood.region, np.array(smoothing.cutoffs)
        lengths, finest = region.domain.lengths, self.neighbourhood.finest
        digits = max(-1.3 - math.log10(max(self.precision, LEAST_NOISE)), 0)
        highest = cutoffs * _TRUNCATION ** (0.5 / smoothing.order)
        if region.places.axes is None:
            highest = np.minimum(highest, np.pi / finest)
            cells = np.maximum(highest, np.minimum(cutoffs, highest) * 2.2 * 1.25**digits) * lengths / np.pi
            cells = np.maximum(
                cells * min((30 * len(places.points) / np.prod(cells)) ** (1 / len(cells)), 1),
                highest * lengths / np.pi,
            )
            if places.axes is not None:
                cells = np.minimum(cells, np.array(places.shape) - 1)
        else:
            cells = np.rint(lengths / finest)
        counts = tuple(min(max(whole(n), 3), 4 * MOST_MODES) for n in cells)
        # The ends get this many modes beyond those of the interval itself.
        spare = min(3.5 + 2 * digits, 11) + 5 * smoothing.free_ends
        stretch = 1 + spare / np.minimum(cutoffs * lengths / np.pi, counts)
        return Space(region.domain, counts, self.degree, highest, stretch)


@dataclass(frozen=True, eq=False)
class Trial:
    smoothing: Smoothing
    system: System
    #: Of the samples, in the first lanes, and then of random probes.
    estimate: Estimate
    #: Like −2 log likelihood: differences of a few units mean nothing.
    score: float
    #: (lanes, rows): the standard deviation of the noise.
    noise: Array
    #: (lanes,): the share of the samples' degrees of freedom that the fit leaves.
    freedom: Array

    @property
    def residuals(self) -> Array:
        return self.estimate.residuals[0][: len(self.noise)]


class Regression:
    """Readings to be fitted by A(D) W, at whatever smoothing."""

    def __init__(
        self,
        resolution: Resolution,
        operator: Operator,
        readings: Sequence[Readings],
        least_noise: Array,
        *,
        noise_known: bool = False,
        extra_fields: ExtraFields | None = None,
    ) -> None:
        """The first readings are the samples. Noise below `least_noise` (lanes, rows) counts as that."""
        self.resolution, self._operator = resolution, operator
        self._extra_fields, self._noise_known = extra_fields, noise_known
        samples = self._samples = readings[0]
        lanes, self._counts = len(samples.values), np.count_nonzero(samples.weights, axis=(1, 2))
        self._least_misfit = np.sum(least_noise**2 * samples.weights.sum(axis=2), axis=1)
        # The fit's trace comes from its response to random signs. Few samples need several sets of them.
        self._probes = 1 + 2 * min(int(1000 // self._counts.max()), 4)
        signs = np.random.default_rng(0).integers(2, size=(self._probes * lanes, *samples.values.shape[1:])) * 2.0 - 1
        weights = np.tile(samples.weights, (1 + self._probes, 1, 1)) if lanes > 1 else samples.weights
        roots = np.sqrt(weights[-len(signs) :])
        self._signs = np.divide(signs, roots, out=np.zeros_like(signs), where=roots > 0)
        self._readings = [replace(samples, weights=weights), *readings[1:]]
        self._values = [np.concatenate([samples.values, self._signs])]
        self._values += [
            np.concatenate([one.values, np.zeros((len(signs), *one.values.shape[1:]))]) for one in readings[1:]
        ]
        self._trials: dict[tuple[object, ...], Trial] = {}

    def system(self, smoothing: Smoothing) -> System:
        space, volume = self.resolution.space(smoothing, self._samples.places), self.resolution.neighbourhood.volume
        size = math.prod(space.shape) * self._operator.shape[1] * 8 + self._values[0][0].size * 5
        require_memory(
            8 * size * len(self._values[0]), "the fit", Option("smoothing", phrase="give a longer {}"), "crop the data"
        )
        return System(
            space,
            self._operator,
            smoothing,
            self._readings,
            volume,
            self._extra_fields,
            self.resolution.precision < CLEAN,
        )

    def at(self, smoothing: Smoothing, tolerance: float = ROUGH, variance: float = math.inf) -> Trial:
        """The last two are as in `System.solve`."""
        key = (*np.log(smoothing.cutoffs).round(6), smoothing.order, smoothing.free_ends, tolerance)
        if key not in self._trials:
            system = self.system(smoothing)
            estimate = system.solve(self._values, tolerance, self._most_steps(system, tolerance), variance=variance)
            trial = self._scored(smoothing, system, estimate)
            # Only the best is asked for again with its arrays.
            self._trials = {own: one for own, one in self._trials.items() if one.score <= trial.score + 4}
            self._trials[key] = trial
        return self._trials[key]

    def misses(self, smoothing: Smoothing, held_out: Array) -> Array:
        """(lanes, rows, held out): the residuals of a fit to the other samples."""
        samples = replace(self._samples, weights=self._samples.weights * ~held_out)
        space = self.resolution.space(smoothing, samples.places)
        system = System(
            space, self._operator, smoothing, [samples], self.resolution.neighbourhood.volume, self._extra_fields
        )
        residuals = system.solve([samples.values], FINE, self._most_steps(system, ROUGH)).residuals[0]
        return np.asarray((residuals * np.sqrt(self._samples.weights))[..., held_out])

    def _most_steps(self, system: System, tolerance: float) -> int:
        """Small problems can afford many."""
        work = (self._values[0].size + len(self._values[0]) * len(system.penalty)) * len(system.space.shape) ** 2
        return int(np.clip(2e7 / work, 24, 150 if self.resolution.precision < CLEAN else 60)) * (
            1 if tolerance >= ROUGH else 6
        )

    def _scored(self, smoothing: Smoothing, system: System, estimate: Estimate) -> Trial:
        lanes, weights, counts = len(self._counts), self._samples.weights, self._counts
        residuals = estimate.residuals[0].reshape(-1, lanes, *weights.shape[1:])
        squares = np.einsum("klrn,klrn->klr", residuals * weights, residuals)
        left = (
            np.einsum("klrn,klrn->l", residuals[1:] * weights, self._signs.reshape(residuals[1:].shape)) / self._probes
        )
        misfit, freedom = squares[0].sum(axis=1), np.maximum(left / counts, 1e-9)
        mean_weights = weights.sum(axis=2) / np.maximum(np.count_nonzero(weights, axis=2), 1)
        variance = misfit / np.maximum(squares[1:].mean(axis=0).sum(axis=1), 1e-300)
        # Both scores see the samples alone. Near interpolation, the swings between them at an edge count for more.
        swings = (
            0.0
            if freedom.min() > 0.8 and self.resolution.precision >= CLEAN
            else self._swings(system, estimate, mean_weights)
        )
        if self._noise_known:  # Stein's unbiased estimate of the risk
            score = np.sum(misfit - 2 * left + counts * swings)
        else:  # generalized cross-validation
            score = np.sum(counts * np.log((misfit / freedom**2 + self._least_misfit) / counts + variance * swings))
        noise = np.sqrt(squares[0] / np.maximum(squares[1:].mean(axis=0) * mean_weights, 1e-300))
        return Trial(smoothing, system, estimate, float(score), noise, freedom)

    def _swings(self, system: System, estimate: Estimate, mean_weights: Array) -> float:
        """By how much the probes' variance between the samples exceeds their own."""
        places, near = self.resolution.neighbourhood.between
        if not near.any() or self._samples.directions is not None:
            return 0.0
        lanes = len(self._counts)
        probes = sampler_for(system.space, self._operator, places).sample(estimate.amplitudes[lanes : 2 * lanes])
        if self._extra_fields:
            probes += np.tensordot(estimate.extras[lanes : 2 * lanes], self._extra_fields(places.points), 1)
        return max(float(np.mean(probes[..., near] ** 2 * mean_weights[..., None])) - 1, 0)
