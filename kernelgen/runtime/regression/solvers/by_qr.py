"""The solver for up to a few thousand amplitudes: QR. Normal equations would lose half of clean data's digits."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.limits import require_memory
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.noise.covariance import NoiseCovariance
from kernelgen.runtime.regression.priors.terms import Term
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.interface import Coefficients, Regression, Solver

_ROWS_AT_ONCE = 3000
# LAPACK's block size.
_PANEL = 32


class Triangle(NamedTuple):
    """The factor R in the QR factorisation of the whitened design matrix, with the readings as its last column."""

    matrix: Array
    readings: int

    @classmethod
    def of_samples(cls, term: Term, samples: Readings, noise: NoiseCovariance) -> "Triangle":
        members, rows = np.flatnonzero(samples.weights.any(axis=0)), len(samples.values)
        count = len(members) if noise.is_correlated else _ROWS_AT_ONCE // rows
        require_memory(40 * count * rows * term.size, "sources with correlated noise", "thin the samples")

        def of_blocks(blocks: Sequence[slice]) -> Array:
            triangle = _empty(term.size + 1)
            for block in blocks:
                columns = _design(term, samples, members[block])
                whitened = [noise.whitened(row, members[block], columns[row]) for row in range(rows)]
                triangle = _updated(triangle, np.vstack(whitened))
            return triangle

        blocks = threads.blocks(len(members), count)
        by_thread = [blocks[start :: threads.count()] for start in range(threads.count())]
        first, *others = threads.each(of_blocks, by_thread[: len(blocks)])
        for other in others:
            first = _updated(first, other, is_triangle=True)
        return cls(first, int(np.count_nonzero(samples.weights)))

    @classmethod
    def of_walls(cls, term: Term, walls: Sequence[Readings]) -> "Triangle":
        triangle = _empty(term.size + 1)
        for wall in walls:
            for block in threads.blocks(wall.values.shape[1], _ROWS_AT_ONCE // len(wall.values)):
                rows = _design(term, wall, block) * np.sqrt(wall.weights[:, block, None])
                triangle = _updated(triangle, rows.reshape(-1, len(triangle)))
        return cls(triangle, sum(wall.values.size for wall in walls))

    def joined(self, other: "Triangle") -> "Triangle":
        if not other.readings:
            return self
        matrix = _updated(self.matrix.copy("F"), other.matrix.copy("F"), is_triangle=True)
        return Triangle(matrix, self.readings + other.readings)


class AmplitudePosterior:
    """The posterior of the amplitudes, each in units of its prior standard deviation."""

    def __init__(self, triangle: Triangle, variances: Array, noise_factor: float = 1.0) -> None:
        """The noise's variance is `noise_factor` times that with which the triangle was whitened."""
        size = len(variances)
        scaled = np.asfortranarray(triangle.matrix * np.sqrt(np.append(variances, 1) / noise_factor))
        joint = _updated(scaled, np.eye(size, size + 1, order="F"), is_triangle=True)
        self._factor = joint[:size, :size]
        self.mean: Array = linalg.solve_triangular(self._factor, joint[:size, size], check_finite=False)
        #: yᵀ C⁻¹ y, for the readings y and their covariance C.
        self.misfit = float(joint[size, size] ** 2)
        #: log det C, minus the log determinant of the noise with which the triangle was whitened.
        self.log_determinant = float(2 * np.log(abs(np.diag(self._factor))).sum())
        self.log_determinant += triangle.readings * math.log(noise_factor)

    def root(self) -> Array:
        """A triangular matrix U such that U Uᵀ is the posterior covariance."""
        return np.asarray(np.triu(linalg.lapack.dtrtri(self._factor)[0]))


class ByQr(Solver):
    name = "sources"

    def __init__(self, regression: Regression) -> None:
        self._terms, variances = regression.prior.terms, regression.prior.amplitude_variances
        triangle = Triangle.of_samples(self._terms, regression.samples, regression.noise_covariance())
        posterior = AmplitudePosterior(triangle.joined(Triangle.of_walls(self._terms, regression.walls)), variances)
        self.knots = []
        self.mean = Coefficients([], np.sqrt(variances) * posterior.mean)
        self._root = np.sqrt(variances)[:, None] * posterior.root()

    def variances(self, points: Array, nu: Orders) -> Array:
        blocks = threads.blocks(len(points), _ROWS_AT_ONCE)
        return np.vstack([np.sum(self._terms.times(points[block], self._root, nu) ** 2, axis=-1).T for block in blocks])

    def deviations(self, count: int, seed: int) -> Iterator[Coefficients]:
        rng = np.random.default_rng(seed)
        return (Coefficients([], self._root @ rng.normal(size=len(self._root))) for _ in range(count))


def _design(term: Term, readings: Readings, chosen: Array | slice) -> Array:
    """(rows, chosen, amplitudes + 1): the design matrix of the chosen samples, with their values as the last column."""
    some = readings.subset(chosen)
    return np.concatenate([np.moveaxis(some.of(term(some.places.points)), 0, -1), some.values[..., None]], axis=-1)


def _empty(size: int) -> Array:
    return np.zeros((size, size), order="F")


def _updated(triangle: Array, rows: Array, is_triangle: bool = False) -> Array:
    """The factor R of `triangle` stacked on `rows`. Both arguments are overwritten."""
    panel = min(_PANEL, len(triangle))
    triangular_rows = len(rows) if is_triangle else 0
    factor = linalg.lapack.dtpqrt(triangular_rows, panel, triangle, rows, overwrite_a=True, overwrite_b=True)[0]
    return np.asarray(factor)
