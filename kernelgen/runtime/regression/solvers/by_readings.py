"""The solver for few readings: a Cholesky factorisation of their covariance."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.cholesky import shifted_cholesky
from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.readings.places import Places
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver
from kernelgen.runtime.regression.solvers.level_sums import LevelSums

_NUMBERS_IN_A_BLOCK = 1 << 22


def round_off(prior: Prior) -> float:
    """The fraction by which each reading's variance is raised. It grows 100-fold with each derivative in A(D)."""
    return float(1e-15 * 100.0 ** (prior.levels.operators[0].degree if prior.levels else 1))


class ByReadings(Solver):
    """The samples' readings come first, then the walls'. Places without a reading are left out."""

    name = "readings"

    def __init__(self, regression: Regression) -> None:
        self._regression, self._terms = regression, regression.prior.terms
        self._sets = [
            one.subset(np.flatnonzero(one.weights.any(axis=0))) for one in (regression.samples, *regression.walls)
        ]
        self._deviations = np.sqrt(regression.prior.amplitude_variances)
        levels = regression.prior.levels
        self._levels = LevelSums(levels, regression, self._sets) if levels else None
        self.knots = self._levels.knots if self._levels else []
        self.mean = self._posterior_mean(np.concatenate([one.values[one.weights > 0] for one in self._sets]))
        if not self._terms.is_overcomplete:  # these matrices are large, and many fits never need them again
            del self._cholesky, self._design

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_cholesky", "_design")}

    def variances(self, points: Array, nu: Orders) -> Array:
        count = self._regression.components
        result = np.empty((len(points), count))
        for block in threads.blocks(len(points), _NUMBERS_IN_A_BLOCK // (count * max(self._design.shape))):
            shape = (count, block.stop - block.start)
            wanted = Readings(Places(scattered=points[block]), np.zeros(shape), np.ones(shape))
            design = self._design_of(wanted, nu)
            prior_variances, covariance = np.vecdot(design, design), design @ self._design.T
            if self._levels:
                prior_variances += self._levels.variances(points[block], nu).ravel()
                covariance += self._levels.covariance_with(wanted, nu)
            explained = linalg.solve_triangular(self._cholesky, covariance.T, lower=True, check_finite=False)
            posterior_variances = np.maximum(
                prior_variances - np.einsum("rn,rn->n", explained, explained), np.finfo(float).eps * prior_variances
            )
            result[block] = posterior_variances.reshape(shape).T
        return result

    def deviations(self, count: int, seed: int) -> Iterator[Coefficients]:
        """Draws fields from the prior, and subtracts the fit to their own noisy readings."""
        rng = np.random.default_rng(seed)
        noise, used = self._regression.noise_covariance(), self._regression.samples.weights > 0
        for _ in range(count):
            potentials, of_levels = self._levels.drawn(rng) if self._levels else ([], 0.0)
            amplitudes = rng.normal(size=len(self._deviations))
            at_walls = np.sqrt(self._wall_variances) * rng.normal(size=len(self._wall_variances))
            values = of_levels + self._design @ amplitudes + np.append(noise.draw(rng)[used], at_walls)
            fitted = self._posterior_mean(values)
            differences = [drawn - mean for drawn, mean in zip(potentials, fitted.potentials, strict=True)]
            yield Coefficients(differences, self._deviations * amplitudes - fitted.amplitudes)

    def freedoms(self) -> Array:
        explained = linalg.solve_triangular(self._cholesky, self._design, lower=True, check_finite=False)
        return np.asarray(np.einsum("ra,ra->a", explained, explained))

    @functools.cached_property
    def _design(self) -> Array:
        entries = sum(one.values.shape[1] for one in self._sets) * self._regression.components * self._terms.size
        require_memory(32 * entries, f"{self._terms.size} terms at every sample", "fit a smaller part of the box")
        return np.vstack([self._design_of(one) for one in self._sets])

    @functools.cached_property
    def _cholesky(self) -> Array:
        count = sum(int(np.count_nonzero(one.weights)) for one in self._sets)
        require_memory(24 * count**2, f"the covariance of {count} readings", "give the walls fewer points")
        matrix = self._design @ self._design.T
        if self._levels:
            self._levels.add_covariance(matrix)
        self._regression.noise_covariance().add_to(matrix)
        diagonal = np.diag(matrix) + np.append(np.zeros(count - len(self._wall_variances)), self._wall_variances)
        return shifted_cholesky(matrix, diagonal, round_off(self._regression.prior), growth=10)

    @property
    def _wall_variances(self) -> Array:
        return np.concatenate([np.zeros(0), *(1 / wall.weights[wall.weights > 0] for wall in self._sets[1:])])

    def _design_of(self, readings: Readings, nu: Orders | None = None) -> Array:
        """(readings, amplitudes): the design matrix, for amplitudes in units of their prior standard deviations."""
        return np.asarray(
            readings.of(self._terms(readings.places.points, nu))[:, readings.weights > 0].T * self._deviations
        )

    def _posterior_mean(self, values: Array) -> Coefficients:
        weights = linalg.cho_solve((self._cholesky, True), values, check_finite=False)
        potentials = self._levels.potentials(weights) if self._levels else []
        return Coefficients(potentials, self._deviations * (weights @ self._design))
