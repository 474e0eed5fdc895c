"""The inverse of the readings' noise covariance."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.model.noise import Noise

# On a grid in space, noise is taken as independent between cubes of this many nodes a side, or its factor would fill.
_CUBE = 8


class NoiseInverse:
    """Of white noise plus F Fᵀ, by Woodbury's identity, in which I + Fᵀ F is sparse."""

    def __init__(self, readings: Readings, noise: Noise, further: Array, space: slice) -> None:
        """`further` (rows,) is more white variance."""
        deviations = noise.deviations(readings.weights)
        white = noise.shares[0] * deviations**2 + further[:, None]
        self._roots = np.where(readings.weights > 0, white, np.inf) ** -0.5
        self._rows: list[tuple[Any, Any]] = []
        #: (rows, n): the inverse variances that white noise would need to weigh long waves alike.
        self.weights: Array = self._roots**2
        if noise.correlations:
            factor = _in_cubes(noise.factor, readings) if len(readings.places.shape[space]) == 3 else noise.factor
            for row, scales in enumerate(self._roots * deviations):
                if not row or not np.allclose(scales, self._roots[0] * deviations[0], rtol=0.1):
                    scaled_factor = sparse.csr_array(factor * scales[:, None])
                    scaled_factor.eliminate_zeros()
                    inner = sparse.csc_array(sparse.eye_array(scaled_factor.shape[1]) + scaled_factor.T @ scaled_factor)
                    factors = splu(inner, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
                    self._rows.append((scaled_factor, factors))
                else:
                    self._rows.append(self._rows[0])
                    scaled_factor = self._rows[0][0]
                self.weights[row] /= 1 + scaled_factor @ (scaled_factor.T @ np.ones(scaled_factor.shape[0]))

    def __call__(self, values: Array) -> Array:
        """(batch, rows, n)."""
        scaled = values * self._roots
        for row, (factor, inner) in enumerate(self._rows):
            scaled[:, row] -= (factor @ inner.solve(factor.T @ scaled[:, row].T)).T
        scaled *= self._roots
        return np.asarray(scaled)


def _in_cubes(factor: sparse.csr_array, readings: Readings) -> sparse.csr_array:
    shape = readings.places.shape
    cubes = np.ravel_multi_index(tuple(np.indices(shape) // _CUBE), shape).ravel()
    keys = np.repeat(cubes, np.diff(factor.indptr)) * factor.shape[1] + factor.indices
    used, columns = np.unique(keys, return_inverse=True)
    return sparse.csr_array((factor.data, columns, factor.indptr), (factor.shape[0], len(used)))
