"""The readings as a linear function of the modes' amplitudes, each in units of its prior standard deviation."""

import numpy as np

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression
from kernelgen.runtime.regression.solvers.modal import normal_matrix
from kernelgen.runtime.regression.solvers.modal.conjugate_gradients import Iterate, conjugate_gradients
from kernelgen.runtime.regression.solvers.modal.noise_inverse import NoiseInverse
from kernelgen.runtime.regression.solvers.modal.preconditioner import PartModes, Preconditioner, gauge_fixed
from kernelgen.runtime.regression.solvers.modes import Space
from kernelgen.runtime.regression.solvers.samplers import sampler_for
from kernelgen.runtime.regression.tuning import TUNING

# Ever dearer preconditioners: (the share of the most modes that is exact, whether lines are, the steps that it gets).
_STAGES = (0.0, False, 50), (0.2, True, 100), (1.0, True, 200)
# A solve ends when the last fifth of its steps gained this much for each degree of freedom.
_TOLERANCE = 10 * TUNING.numerical_error**2
# It goes on this much further while its steps last. Slopes at the edge of the samples are the last to settle.
_EDGES = 20


class ModeSystem:
    """The unknowns are the fixed fields' and then each part's. The readings are the samples' and then the walls'."""

    def __init__(
        self, regression: Regression, modes: list[tuple[Space, Array]], unresolved: Array, grid: Shape
    ) -> None:
        """`unresolved` (m,) is the variance that the modes lack. Scattered weights are gathered on `grid`."""
        self._regression, prior, samples = regression, regression.prior, regression.samples
        self._readings = [samples, *regression.walls]
        self._unresolved = unresolved if samples.directions is None else unresolved.mean(keepdims=True)
        self._noise_inverse = NoiseInverse(samples, regression.noise, self._unresolved, prior.domain.space)
        weights = [self._noise_inverse.weights, *(wall.weights for wall in regression.walls)]
        self._gridded = [
            normal_matrix.gridded(*weighted, prior.domain, grid)
            for weighted in zip(self._readings, weights, strict=True)
        ]
        self.parts: list[PartModes] = []
        for number, (operator, (space, variances)) in enumerate(zip(prior.operators, modes, strict=True)):
            seen = [
                normal_matrix.diagonal(gridded, space, operator) for gridded in self._gridded[: 1 if number else None]
            ]
            part = PartModes(
                space, operator, np.sqrt(variances), gauge_fixed(operator, variances * np.sum(seen, axis=0))
            )
            self.parts.append(part.leading(part.shape_above(TUNING.numerical_error**2)))
        self.field_deviations: Array = np.sqrt(prior.field_variances[prior.fields.groups])
        self._ends = np.cumsum([len(self.field_deviations), *(part.deviations.size for part in self.parts)])
        self.size = int(self._ends[-1])
        self._samplers = [
            [sampler_for(part.space, part.operator, one.places) for part in self.parts[: 1 if number else None]]
            for number, one in enumerate(self._readings)
        ]
        fields = [
            one.of(prior.fields(one.places.points)).reshape(self._ends[0], one.values.size) for one in self._readings
        ]
        self._fields = np.hstack(fields) * self.field_deviations[:, None]
        self._freedom = 1 + sum(np.sum(part.strengths / (1 + part.strengths)) for part in self.parts)
        #: Whether the normal matrix is factorised whole.
        self.is_direct = False
        signal = sum(prior.component_variances(part).sum(axis=0) for part in range(len(self.parts)))
        ratio = np.max(signal / (regression.component_noise**2 + unresolved)) / TUNING.iterated_signal**2
        #: How much more noise an iteration must first assume. From a cold start it would else fill the directions
        #: that the samples cannot see with values of the field's own size, and not live to take them out.
        self._inflation = max(float(ratio), 1.0) if self.size > TUNING.dense_modes + self._ends[0] else 1.0
        small = self.size - self._ends[0] <= _STAGES[1][0] * TUNING.dense_modes
        #: The preconditioner that has proved necessary.
        self.stage = 1 if small or self._inflation > 1 else 0 if ratio <= 1 else 2
        self._last: tuple[tuple[int, float], Preconditioner] | None = None

    def solve(self, values: Array) -> Iterate:
        """To a small share of the posterior's variance in each degree of freedom."""
        unknowns = np.zeros((len(values), self.size))
        inflation = self._inflation
        while True:
            solved = self._iterated(values, unknowns, inflation, _TOLERANCE / (1 if inflation > 1 else _EDGES))
            if inflation > 1:
                inflation = max(inflation / 100, 1)
            elif solved.remaining < self._freedom * _TOLERANCE or self.stage == len(_STAGES) - 1:
                return solved
            else:
                self.stage += 1
            unknowns = solved.unknowns

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Unknowns from the prior, less the fit to their own noisy readings. What the solve leaves undone stays in."""
        drawn = rng.normal(size=(count, self.size))
        values = self.read(drawn) + np.sqrt(self._inflation) * np.array([self._noise(rng) for _ in drawn])
        return np.asarray(drawn - self._iterated(values, 0 * drawn, self._inflation, 5 * _TOLERANCE).unknowns)

    def amplitudes(self, unknowns: Array) -> list[Array]:
        """For each part, (batch, P, *modes)."""
        pieces = np.split(unknowns, self._ends[:-1], axis=1)[1:]
        return [
            piece.reshape(-1, *part.deviations.shape) * part.deviations
            for piece, part in zip(pieces, self.parts, strict=True)
        ]

    def coefficients(self, unknowns: Array) -> Coefficients:
        amplitudes = self.amplitudes(unknowns[None])
        potentials = [part.space.coefficients(batch[0]) for part, batch in zip(self.parts, amplitudes, strict=True)]
        return Coefficients(potentials, unknowns[: self._ends[0]] * self.field_deviations)

    def read(self, unknowns: Array) -> Array:
        amplitudes = self.amplitudes(unknowns)
        values = unknowns[:, : self._ends[0]] @ self._fields
        for readings, samplers, rows in zip(self._readings, self._samplers, self._split(values), strict=True):
            for sampler, part_amplitudes in zip(samplers, amplitudes, strict=False):
                rows += readings.of(sampler.sample(part_amplitudes))
        return np.asarray(values)

    def spread(self, values: Array) -> Array:
        totals = [np.zeros((len(values), *part.deviations.shape)) for part in self.parts]
        for readings, samplers, rows in zip(self._readings, self._samplers, self._split(values), strict=True):
            for sampler, total in zip(samplers, totals, strict=False):
                total += sampler.spread(readings.as_components(rows))
        scaled = [
            (total * part.deviations).reshape(len(total), -1) for total, part in zip(totals, self.parts, strict=True)
        ]
        return np.hstack([values @ self._fields.T, *scaled])

    def weighted(self, values: Array) -> Array:
        samples, *walls = self._split(values)
        pieces = [self._noise_inverse(samples)]
        pieces += [readings * wall.weights for readings, wall in zip(walls, self._regression.walls, strict=True)]
        return np.hstack([piece.reshape(len(values), -1) for piece in pieces])

    def _noise(self, rng: np.random.Generator) -> Array:
        """A draw for all the readings."""
        weights = self._regression.samples.weights
        samples = self._regression.noise.draw(weights, rng)
        samples += np.sqrt(self._unresolved)[:, None] * rng.normal(size=weights.shape)
        walls = [rng.normal(size=wall.weights.shape) * wall.weights**-0.5 for wall in self._regression.walls]
        return np.concatenate([readings.ravel() for readings in (samples, *walls)])

    def _iterated(self, values: Array, start: Array, inflation: float, tolerance: float) -> Iterate:
        share, lines, steps = _STAGES[self.stage]
        if self._last is None or self._last[0] != (self.stage, inflation):
            arguments = self._gridded, inflation, int(share * TUNING.dense_modes), lines
            self._last = (self.stage, inflation), Preconditioner(self._regression.prior, self.parts, *arguments)
        self.is_direct = self._last[1].is_exact
        steps = _STAGES[-1][2] if self.is_direct else steps

        def matrix(unknowns: Array) -> Array:
            return np.asarray(self.spread(self.weighted(self.read(unknowns))) + inflation * unknowns)

        right = self.spread(self.weighted(values - self.read(start) if start.any() else values)) - inflation * start
        change, remaining = conjugate_gradients(
            matrix, right, self._last[1], tolerance * self._freedom * inflation, steps
        )
        return Iterate(start + change, remaining)

    def _split(self, values: Array) -> list[Array]:
        """Views (batch, rows, n)."""
        ends = np.cumsum([one.values.size for one in self._readings])
        pieces = np.split(values, ends[:-1], axis=1)
        return [piece.reshape(-1, *one.values.shape) for piece, one in zip(pieces, self._readings, strict=True)]
