"""The standard error of a fit, from draws of its posterior distribution."""

from collections.abc import Iterator

import numpy as np

from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.regression.inputs.neighbourhood import WIDE_GAP
from kernelgen.runtime.regression.inputs.precision import CLEAN
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.part_fit import PartFit
from kernelgen.runtime.regression.smoothing.trials import FINE

_DRAWS = 32
_NUMBERS_AT_ONCE = 1 << 22


class Uncertainty:
    """A draw solves the fit's own equations for random noise and a random field from the penalty's prior."""

    def __init__(self, fit: PartFit, smoothing: Smoothing, scale: float) -> None:
        """`scale` is the noise over what the weights take it to be."""
        self._fit, self._scale, self._cutoffs = fit, scale, np.array(smoothing.cutoffs)
        system = fit.regression(smoothing).system(smoothing)
        self._space, chance = system.space, np.random.default_rng(0)
        lanes = 2 ** int(
            np.clip(np.log2(_NUMBERS_AT_ONCE / (system.readings[0].weights.size + len(system.penalty))), 1, 5)
        )
        self._draws: list[tuple[Array, Array]] = []
        for _ in progress(range(_DRAWS // lanes), "error bars", _DRAWS // lanes):
            values = [
                chance.normal(size=(lanes, *one.weights.shape[1:]))
                / np.sqrt(np.where(one.weights > 0, one.weights, np.inf))
                for one in system.readings
            ]
            estimate = system.solve(
                values, 5 * FINE, 150, np.sqrt(system.penalty) * chance.normal(size=(lanes, len(system.penalty)))
            )
            self._draws += zip(estimate.amplitudes, estimate.extras, strict=True)

    def at(self, points: Array) -> Array:
        """(n, m)."""
        task, value = self._fit.task, ((0,) * points.shape[1],)
        squares = sum(solution.at(points, value)[0] ** 2 for solution in self._solutions())
        # Deep in a gap the field is as uncertain as it is large, however firmly it was held there.
        domain = task.resolution.neighbourhood.region.domain
        wrapped = np.where(domain.periodic, domain.low + (points - domain.low) % domain.lengths, points)
        depths = task.resolution.neighbourhood.depth(wrapped)
        # The field's own waves are the longer beside the cutoff, the cleaner it is.
        spacing = (
            np.max(task.resolution.neighbourhood.finest * self._cutoffs) * min(20 * task.resolution.precision, 1) ** 0.1
        )
        wavelengths = np.where(depths > WIDE_GAP, depths * spacing / (2 * np.pi), 0)
        unknown = np.outer(np.clip((wavelengths - 0.6) / 0.8, 0, 1) ** 2, 1.5 * task.sizes)
        # What is left of clean data is no noise but the fit's own error, and does not average out.
        squares = squares / _DRAWS + (task.resolution.precision < CLEAN) * 2 * task.noise**2
        return np.asarray(np.hypot(self._scale * np.sqrt(squares), unknown))

    def _solutions(self) -> Iterator[Solution]:
        return (self._fit.solution(self._space, *draw) for draw in self._draws)
