"""The strengths below a survey at given variances. Unknowns are over their prior standard deviations."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.model.noise import Noise
from kernelgen.runtime.regression.solvers.modal.conjugate_gradients import Iterate, conjugate_gradients
from kernelgen.runtime.regression.solvers.modal.noise_inverse import NoiseInverse
from kernelgen.runtime.regression.sources.basis import Basis
from kernelgen.runtime.regression.sources.noise_terms import noise_grams
from kernelgen.runtime.regression.sources.sheets import Sheets, SheetSampler
from kernelgen.runtime.regression.tuning import TUNING

_STEPS = 400
# The most that a design may have.
_DENSE_ENTRIES = 6e7


class Solver(ABC):
    #: How many draws the error bars can afford, and how many at once.
    draws, batch_size = 128, 128

    def __init__(self, readings: Readings, members: Array, noise: Noise) -> None:
        self._noise_inverse = NoiseInverse(readings, noise, np.zeros(len(readings.weights)), slice(0))
        self._members, self._shape = members, readings.weights.shape

    @abstractmethod
    def read(self, unknowns: Array) -> Array:
        """(batch, rows, members)."""

    @abstractmethod
    def solve(self, values: Array, slack: float = 1.0) -> Iterate:
        """`slack` widens any tolerance."""

    def _weighted(self, values: Array) -> Array:
        every = np.zeros((len(values), *self._shape))
        every[..., self._members] = values
        return np.asarray(self._noise_inverse(every)[..., self._members])


def solver_for(
    sheets: Sheets, basis: Basis, deviations: Array, readings: Readings, members: Array, noise: Noise
) -> Solver:
    sizes = len(readings.weights) * len(members), len(deviations)
    if min(sizes) > TUNING.dense_readings or math.prod(sizes) > _DENSE_ENTRIES:
        return _ByIteration(SheetSampler(sheets, basis, readings, members), deviations, readings, members, noise)
    design = basis.design(readings, members)
    design *= deviations
    return (_ByReadings if sizes[0] < sizes[1] else _ByStrengths)(design, readings, members, noise)


class _Direct(Solver):
    def __init__(self, design: Array, readings: Readings, members: Array, noise: Noise) -> None:
        super().__init__(readings, members, noise)
        self._design, self._readings, self._noise = design, readings, noise

    def read(self, unknowns: Array) -> Array:
        return np.asarray((unknowns @ self._design.T).reshape(len(unknowns), self._shape[0], -1))


class _ByReadings(_Direct):
    @functools.cached_property
    def _factor(self) -> tuple[Array, Any]:
        """(which readings are used, their covariance's factor)."""
        noise = self._noise
        deviations = self._noise.deviations(self._readings.weights)[:, self._members]
        used = deviations.ravel() > 0
        terms = noise_grams(deviations, noise.correlations, self._members)
        covariance = (self._design @ self._design.T)[np.ix_(used, used)] + np.tensordot(noise.shares, terms, 1)
        return used, linalg.cho_factor(covariance, overwrite_a=True)

    def solve(self, values: Array, slack: float = 1.0) -> Iterate:
        used, factor = self._factor
        flat = values.reshape(len(values), -1)
        weights = np.zeros_like(flat)
        weights[:, used] = linalg.cho_solve(factor, flat[:, used].T).T
        return Iterate(weights @ self._design, 0.0)


class _ByStrengths(_Direct):
    @functools.cached_property
    def _factor(self) -> Any:
        columns = self._design.T.reshape(-1, self._shape[0], len(self._members))
        rows = threads.each(lambda block: self._spread(columns[block]), threads.blocks(len(columns), self.batch_size))
        return linalg.cho_factor(np.vstack(rows) + np.eye(len(columns)), overwrite_a=True)

    def solve(self, values: Array, slack: float = 1.0) -> Iterate:
        return Iterate(linalg.cho_solve(self._factor, self._spread(values).T).T, 0.0)

    def _spread(self, values: Array) -> Array:
        return np.asarray(self._weighted(values).reshape(len(values), -1) @ self._design)


class _ByIteration(Solver):
    """Conjugate gradients, with the sheets' fields by Fourier transforms."""

    draws, batch_size = 32, 4

    def __init__(
        self, sampler: SheetSampler, deviations: Array, readings: Readings, members: Array, noise: Noise
    ) -> None:
        super().__init__(readings, members, noise)
        self._sampler, self._deviations = sampler, deviations
        self._preconditioner = sampler.preconditioner(self._noise_inverse.weights[:, members], deviations)
        self._tolerance = TUNING.numerical_error**2 * min(int(np.count_nonzero(readings.weights)), len(deviations))

    def read(self, unknowns: Array) -> Array:
        return self._sampler.read(unknowns * self._deviations)

    def solve(self, values: Array, slack: float = 1.0) -> Iterate:
        return conjugate_gradients(
            lambda unknowns: self._spread(self.read(unknowns)) + unknowns,
            self._spread(values),
            self._preconditioner,
            slack * self._tolerance,
            _STEPS,
        )

    def _spread(self, values: Array) -> Array:
        return np.asarray(self._sampler.spread(self._weighted(values)) * self._deviations)
