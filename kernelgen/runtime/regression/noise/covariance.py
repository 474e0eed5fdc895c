"""The covariance of the readings' noise: in each row, a diagonal plus F Fᵀ with a sparse F."""

import functools
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.readings.readings import Readings

# On a grid in space, `solve` takes the noise as independent between cubes of this many nodes a side, or F would fill.
_CUBE = 8


class NoiseCovariance:
    def __init__(self, readings: Readings, noise: Noise, space: slice, further: Array | float = 0.0) -> None:
        """`further` (rows,) is more white variance."""
        self._places, self._space, self._used = readings.places, space, readings.weights > 0
        deviations = noise.deviations(readings.weights)
        #: (rows, n), and ∞ where there is no reading.
        self.white: Array = np.where(
            self._used, (noise.shares[0] + noise.unresolved) * deviations**2 + np.reshape(further, (-1, 1)), np.inf
        )
        self._roots, self.is_correlated = self.white**-0.5, bool(noise.correlations)
        self.has_offsets = any(one.is_offset for one in noise.correlations)
        #: For each row, F over the white noise's standard deviations.
        self._factors: list[sparse.csr_array] = []
        for row, variance in enumerate(noise.variances if noise.correlations else ()):
            terms = [
                one.factor * (self._roots[row] * (math.sqrt(variance) if one.is_offset else deviations[row]))[:, None]
                for one in noise.correlations
            ]
            scaled = [math.sqrt(share) * term for share, term in zip(noise.shares[1:], terms, strict=True)]
            self._factors.append(sparse.csr_array(sparse.hstack(scaled)))
        self._averaged = np.concatenate(
            [np.zeros(0), *(np.full(one.factor.shape[1], 1 - one.is_offset) for one in noise.correlations)]
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_inner"}

    def add_to(self, matrix: Array) -> None:
        """Whose first rows and columns are for the readings that there are, row by row."""
        start = 0
        for row, used in enumerate(self._used):
            own = slice(start, start := start + int(used.sum()))
            np.einsum("ii->i", matrix)[own] += self.white[row, used]
            if self._factors:
                factor = sparse.csr_array(self._factors[row][used] / self._roots[row, used, None])
                matrix[own, own] += (factor @ factor.T).toarray()

    def correlated_times(self, values: Array) -> Array:
        """(batch, rows, n): F Fᵀ times them."""
        deviations = np.sqrt(np.where(self._used, self.white, 0))
        scaled = values * deviations
        rows = [(factor @ (factor.T @ scaled[:, row].T)).T for row, factor in enumerate(self._factors)]
        return np.asarray(np.stack(rows, axis=1) * deviations)

    def draw(self, rng: np.random.Generator) -> Array:
        """(rows, n), and 0 where there is no reading."""
        total = rng.normal(size=self.white.shape)
        for row, factor in enumerate(self._factors):
            total[row] += factor @ rng.normal(size=factor.shape[1])
        return np.asarray(total * np.sqrt(np.where(self._used, self.white, 0)))

    @functools.cached_property
    def long_wave_weights(self) -> Array:
        """(rows, n): the inverse variances that white noise would need to weigh long waves alike."""
        weights = self._roots**2
        for row, factor in enumerate(self._factors):
            weights[row] /= 1 + factor @ (self._averaged * factor.sum(axis=0))
        return np.asarray(weights)

    def solve(self, values: Array) -> Array:
        """(batch, rows, n): the inverse times them, by Woodbury's identity, in which I + Fᵀ F is sparse."""
        scaled = values * self._roots
        for row, (factor, inner) in enumerate(self._inner):
            scaled[:, row] -= (factor @ inner.solve(factor.T @ scaled[:, row].T)).T
        scaled *= self._roots
        return np.asarray(scaled)

    def white_part(self, residuals: Array) -> Array:
        """(rows, n): less the best estimate of their correlated noise, and 0 where there is no reading."""
        return np.asarray(self.solve(residuals[None])[0] * np.where(self._used, self.white, 0))

    def whitened(self, row: int, samples: Array, columns: Array) -> Array:
        """Z with Zᵀ Z = columnsᵀ · inverse · columns. Correlated noise needs all of a row's samples at once."""
        scaled = columns * self._roots[row, samples, None]
        if not self._factors:
            return np.asarray(scaled)
        # The correlated noise's own amplitudes are further unknowns, which are eliminated here.
        factor, inner = self._inner[row]
        amplitudes = inner.solve(factor[samples].T @ scaled)
        return np.vstack([scaled - factor[samples] @ amplitudes, amplitudes])

    @functools.cached_property
    def _inner(self) -> list[tuple[Any, Any]]:
        """For each row, (F, the factors of I + Fᵀ F). Rows that are alike within a tenth share them."""
        found: list[tuple[Any, Any]] = []
        for factor in self._factors:
            if found and abs(factor - self._factors[0]).max() < 0.1 * abs(self._factors[0]).max():
                found.append(found[0])
                continue
            factor = self._in_cubes(factor) if len(self._places.shape[self._space]) == 3 else factor.copy()
            factor.eliminate_zeros()
            inner = sparse.csc_array(sparse.eye_array(factor.shape[1]) + factor.T @ factor)
            found.append((factor, splu(inner, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})))
        return found

    def _in_cubes(self, factor: sparse.csr_array) -> sparse.csr_array:
        shape = self._places.shape
        cubes = np.ravel_multi_index(tuple(np.indices(shape) // _CUBE), shape).ravel()
        cube_of_entry = np.repeat(cubes, np.diff(factor.indptr)) * self._averaged[factor.indices].astype(int)
        used, columns = np.unique(cube_of_entry * factor.shape[1] + factor.indices, return_inverse=True)
        return sparse.csr_array((factor.data.copy(), columns, factor.indptr.copy()), (factor.shape[0], len(used)))
