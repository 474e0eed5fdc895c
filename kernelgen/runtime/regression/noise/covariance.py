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

# On a 3D grid, `solve` takes the noise as independent between cubes of this many nodes a side. Otherwise the sparse
# factorisation of I + Fᵀ F would fill in.
_CUBE = 8


class NoiseCovariance:
    def __init__(self, readings: Readings, noise: Noise, space: slice, extra_variance: Array | float = 0.0) -> None:
        """`space` selects the axes that are not time. `extra_variance` (rows,) is added to the white variance."""
        self._places, self._space, self._used = readings.places, space, readings.weights > 0
        deviations = noise.deviations(readings.weights)
        #: (rows, n): the white variance of each reading, and ∞ where there is none.
        self.white: Array = np.where(
            self._used,
            (noise.shares[0] + noise.unresolved) * deviations**2 + np.reshape(extra_variance, (-1, 1)),
            np.inf,
        )
        self._inverse_deviations, self.is_correlated = self.white**-0.5, bool(noise.correlations)
        self.has_offsets = any(one.is_offset for one in noise.correlations)
        #: For each row, F over the white noise's standard deviations.
        self._factors: list[sparse.csr_array] = []
        if self.is_correlated:
            self._factors = [self._row_factor(noise, row, deviations[row]) for row in range(len(noise.variances))]
        #: For each column of F, 0 if it belongs to an offset, and otherwise 1.
        self._averaged = np.concatenate(
            [np.zeros(0), *(np.full(one.factor.shape[1], 1 - one.is_offset) for one in noise.correlations)]
        )

    def _row_factor(self, noise: Noise, row: int, deviations: Array) -> sparse.csr_array:
        terms = []
        for share, one in zip(noise.shares[1:], noise.correlations, strict=True):
            sizes = math.sqrt(noise.variances[row]) if one.is_offset else deviations
            terms.append(math.sqrt(share) * (one.factor * (self._inverse_deviations[row] * sizes)[:, None]))
        return sparse.csr_array(sparse.hstack(terms))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_woodbury_factors"}

    def add_to(self, matrix: Array) -> None:
        """Adds the covariance to the leading block of a matrix, which lists the present readings row by row."""
        start = 0
        for row, used in enumerate(self._used):
            own = slice(start, start + int(used.sum()))
            start = own.stop
            np.einsum("ii->i", matrix)[own] += self.white[row, used]
            if self._factors:
                factor = sparse.csr_array(self._factors[row][used] / self._inverse_deviations[row, used, None])
                matrix[own, own] += (factor @ factor.T).toarray()

    def correlated_times(self, values: Array) -> Array:
        """F Fᵀ times the values (batch, rows, n)."""
        deviations = np.sqrt(np.where(self._used, self.white, 0))
        scaled = values * deviations
        rows = [(factor @ (factor.T @ scaled[:, row].T)).T for row, factor in enumerate(self._factors)]
        return np.asarray(np.stack(rows, axis=1) * deviations)

    def draw(self, rng: np.random.Generator) -> Array:
        """(rows, n): a random draw of the noise, and 0 where there is no reading."""
        total = rng.normal(size=self.white.shape)
        for row, factor in enumerate(self._factors):
            total[row] += factor @ rng.normal(size=factor.shape[1])
        return np.asarray(total * np.sqrt(np.where(self._used, self.white, 0)))

    @functools.cached_property
    def long_wave_weights(self) -> Array:
        """(rows, n): the inverse variances of a white noise that is as strong as this one at long wavelengths."""
        weights = self._inverse_deviations**2
        for row, factor in enumerate(self._factors):
            weights[row] /= 1 + factor @ (self._averaged * factor.sum(axis=0))
        return np.asarray(weights)

    def solve(self, values: Array) -> Array:
        """The inverse covariance times the values (batch, rows, n), by Woodbury's identity. I + Fᵀ F is sparse."""
        scaled = values * self._inverse_deviations
        for row, (factor, inner) in enumerate(self._woodbury_factors):
            scaled[:, row] -= (factor @ inner.solve(factor.T @ scaled[:, row].T)).T
        scaled *= self._inverse_deviations
        return np.asarray(scaled)

    def white_part(self, residuals: Array) -> Array:
        """(rows, n): the residuals minus the best estimate of their correlated noise, and 0 where there is none."""
        return np.asarray(self.solve(residuals[None])[0] * np.where(self._used, self.white, 0))

    def whitened(self, row: int, samples: Array, columns: Array) -> Array:
        """Z with Zᵀ Z = columnsᵀ C⁻¹ columns, for the row's covariance C.

        If the noise is correlated, `samples` must be all of the row's samples.
        """
        scaled = columns * self._inverse_deviations[row, samples, None]
        if not self._factors:
            return np.asarray(scaled)
        # The correlated noise's own amplitudes are further unknowns, which are eliminated here.
        factor, inner = self._woodbury_factors[row]
        amplitudes = inner.solve(factor[samples].T @ scaled)
        return np.vstack([scaled - factor[samples] @ amplitudes, amplitudes])

    @functools.cached_property
    def _woodbury_factors(self) -> list[tuple[Any, Any]]:
        """For each row, (F, the LU factors of I + Fᵀ F). A row within 10% of the first row reuses that one's."""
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
        """F with each column split into one for each cube that it touches. The columns of offsets stay whole."""
        shape = self._places.shape
        cubes = np.ravel_multi_index(tuple(np.indices(shape) // _CUBE), shape).ravel()
        cube_of_entry = np.repeat(cubes, np.diff(factor.indptr)) * self._averaged[factor.indices].astype(int)
        used, columns = np.unique(cube_of_entry * factor.shape[1] + factor.indices, return_inverse=True)
        return sparse.csr_array((factor.data.copy(), columns, factor.indptr.copy()), (factor.shape[0], len(used)))
