"""The readings as a linear function of the blocks' unknowns, and the iteration that solves the normal equations."""

from collections.abc import Sequence

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.noise.covariance import NoiseCovariance
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.interface import Coefficients
from kernelgen.runtime.regression.solvers.iterative.blocks import Block
from kernelgen.runtime.regression.solvers.iterative.conjugate_gradients import Iterate, LinearMap, conjugate_gradients
from kernelgen.runtime.regression.tuning import TUNING

# A solve ends when the last fifth of its steps lowered χ² by less than this for each degree of freedom.
_TOLERANCE = 10 * TUNING.numerical_error**2
# The solve for a draw has this many times the tolerance, since what it leaves undone only widens the error bars.
_SLACK_OF_DRAWS = 5
# Very clean data are first solved with an inflated noise, whose variance falls by this factor from solve to solve.
_DEFLATION = 100
# A solve that has not converged with the last preconditioner is restarted up to this many times.
_RESTARTS = 2


class System:
    """The samples' readings come first, then the walls'."""

    def __init__(self, sets: Sequence[Readings], noise: NoiseCovariance, blocks: Sequence[Block], trends: int) -> None:
        """The first `trends` unknowns are the amplitudes of the uniform and the affine fields."""
        self._trends = trends if noise.has_offsets else 0
        self._sets, self._noise, self.blocks = sets, noise, blocks
        self._ends = np.cumsum([block.size for block in blocks])
        self.size = int(self._ends[-1])
        self._freedom = 1 + sum(block.freedom for block in blocks)
        self._inflation = max(block.inflation for block in blocks)
        self._steps = max((block.stage_steps for block in blocks), key=lambda steps: (len(steps), steps))
        #: Whether the normal matrix is factorised whole.
        self.is_direct = False
        #: The index of the preconditioner that has proved necessary.
        self.stage = max(block.first_stage for block in blocks)
        self._last: tuple[tuple[int, float], list[tuple[LinearMap, bool]]] | None = None

    def solve(self) -> Iterate:
        """Finds the posterior mean, to a small fraction of the posterior's variance in each degree of freedom."""
        values = np.concatenate([one.values.ravel() for one in self._sets])[None]
        unknowns = np.zeros((1, self.size))
        inflation, extra_precision = self._inflation, max(block.extra_precision for block in self.blocks)
        restarts = _RESTARTS
        while True:
            solved = self._iterated(values, unknowns, inflation, _TOLERANCE / (1 if inflation > 1 else extra_precision))
            if inflation > 1:
                inflation = max(inflation / _DEFLATION, 1)
            elif solved.remaining < self._freedom * _TOLERANCE or not restarts:
                return solved
            elif self.stage < len(self._steps) - 1:
                self.stage += 1
            else:
                restarts -= 1
            unknowns = solved.unknowns

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws unknowns from the prior, and subtracts the fit to their own noisy readings.

        The result is a draw of the posterior's error. It includes any error of an unfinished solve.
        """
        drawn = rng.normal(size=(count, self.size))
        values = self._read(drawn) + np.sqrt(self._inflation) * np.array([self._drawn_noise(rng) for _ in drawn])
        fitted = self._iterated(values, 0 * drawn, self._inflation, _SLACK_OF_DRAWS * _TOLERANCE)
        return np.asarray(drawn - fitted.unknowns)

    def by_block(self, unknowns: Array) -> list[Array]:
        return np.split(unknowns, self._ends[:-1], axis=-1)

    def coefficients(self, unknowns: Array) -> Coefficients:
        found = [block.coefficients(own) for block, own in zip(self.blocks, self.by_block(unknowns), strict=True)]
        potentials = [potential for one in found for potential in one.potentials]
        return Coefficients(potentials, np.concatenate([one.amplitudes for one in found]))

    def _read(self, unknowns: Array) -> Array:
        by_blocks = [block.sample(own) for block, own in zip(self.blocks, self.by_block(unknowns), strict=True)]
        totals = (sum(others, first) for first, *others in zip(*by_blocks, strict=True))
        return np.hstack([one.of(total).reshape(len(total), -1) for one, total in zip(self._sets, totals, strict=True)])

    def _weighted_and_spread(self, values: Array) -> Array:
        """Applies the inverse of the noise's covariance, and then the transpose of `_read`."""
        ends = np.cumsum([one.values.size for one in self._sets])
        pieces = zip(np.split(values, ends[:-1], axis=1), self._sets, strict=True)
        samples, *walls = (piece.reshape(-1, *one.values.shape) for piece, one in pieces)
        weighted = [self._noise.solve(samples)]
        weighted += [rows * wall.weights for rows, wall in zip(walls, self._sets[1:], strict=True)]
        fields = [one.as_components(rows) for one, rows in zip(self._sets, weighted, strict=True)]
        return np.hstack([block.spread(fields) for block in self.blocks])

    def _drawn_noise(self, rng: np.random.Generator) -> Array:
        samples = self._noise.draw(rng)
        walls = [rng.normal(size=wall.weights.shape) * wall.weights**-0.5 for wall in self._sets[1:]]
        return np.concatenate([readings.ravel() for readings in (samples, *walls)])

    def _iterated(self, values: Array, start: Array, inflation: float, tolerance: float) -> Iterate:
        if self._last is None or self._last[0] != (self.stage, inflation):
            self._last = (self.stage, inflation), [block.preconditioner(self.stage, inflation) for block in self.blocks]
        inverses, are_exact = zip(*self._last[1], strict=True)
        self.is_direct = are_exact == (True,)
        steps = self._steps[-1 if self.is_direct else self.stage]

        def matrix(unknowns: Array) -> Array:
            return np.asarray(self._weighted_and_spread(self._read(unknowns)) + inflation * unknowns)

        # With offsets, the trends are far less determined than the blocks' preconditioners assume, so they get their
        # own.
        trends = slice(self._trends)
        of_trends = (
            np.linalg.inv(matrix(np.eye(self._trends, self.size))[:, trends]) if self._trends else np.zeros((0, 0))
        )

        def preconditioner(gradient: Array) -> Array:
            result = np.hstack([inverse(own) for inverse, own in zip(inverses, self.by_block(gradient), strict=True)])
            result[:, trends] += gradient[:, trends] @ of_trends
            return result

        residuals = values - self._read(start) if start.any() else values
        right = self._weighted_and_spread(residuals) - inflation * start
        change, remaining = conjugate_gradients(
            matrix, right, preconditioner, tolerance * self._freedom * inflation, steps
        )
        return Iterate(start + change, remaining)
