"""The covariance of waves at fixed sensors, from their cross-spectral matrix G at each frequency:

cov(u(a, s), u(b, t)) = Re Σ_ω G_ω[a, b] e^(iω(s − t)), with G_ω = Σ variance · φ(a) φ(b)* over the waves φ that have ω.
"""

import functools
import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.waves import Waves, distinct_rows

# With up to so many channels, one matrix serves every patch. Otherwise each set of sensors has its own.
_FEW_CHANNELS = 96
# Over short lags, so many frequencies or fewer stand for all. More would cost more than they save.
_MOST_NODES = 160
_KEPT_MATRICES = 256


class CrossSpectra:
    """Of the harmonics among some waves, with one variance for each wave."""

    def __init__(self, waves: Waves, variances: Array, sensors: Array) -> None:
        """`sensors` (n, d) are a point at each."""
        used = (waves.harmonics >= 0) & (variances > 0)
        self._waves = waves[used].scaled(np.sqrt(variances[used]))
        self._groups = list(self._waves.by_harmonic())
        self._harmonics = np.array([number for number, _ in self._groups], float)
        self._is_space = np.arange(sensors.shape[1]) != waves.time_axis
        is_few = len(sensors) * waves.polarisations.shape[2] <= _FEW_CHANNELS
        self._shared = (sensors * self._is_space)[: None if is_few else 0]
        self._exact = functools.lru_cache(1)(self._matrices)
        self._condensed = functools.lru_cache(_KEPT_MATRICES)(self._for_short_lags)

    def covariance(self, points: Array) -> Array:
        """(m, n, m, n)."""
        count, components = len(points), self._waves.polarisations.shape[2]
        result = np.zeros((components, count, components, count))
        if not self._groups:
            return result
        places = np.vstack([self._shared, points * self._is_space])
        first, sensors = distinct_rows(places)
        key, sensors = places[first].tobytes(), sensors[len(self._shared) :]
        phases = self._waves.phases(points)
        # The span is rounded up, so that patches share their matrices.
        span = 2.0 ** math.ceil(math.log2(max(np.ptp(phases), 1 / (1 + self._harmonics[-1]))))
        is_short = self._node_count(span) <= min(_MOST_NODES, len(self._harmonics) / 2)
        harmonics, matrices = self._condensed(key, span) if is_short else (self._harmonics, self._exact(key))
        in_time = np.exp(2j * np.pi * np.outer(phases - phases.min(), harmonics))
        conjugates = in_time.conj()
        for sensor in np.unique(sensors):
            own, later = np.flatnonzero(sensors == sensor), np.flatnonzero(sensors >= sensor)
            products = matrices[sensor, sensors[later]] * conjugates[later, None, None]
            block = (products.reshape(-1, len(harmonics)) @ in_time[own].T).real
            block = block.reshape(len(later), components, components, len(own))
            result[:, own[:, None], :, later] = block.transpose(3, 0, 1, 2)
            result[:, later[:, None], :, own] = block.transpose(0, 3, 2, 1)
        return result

    def _matrices(self, key: bytes) -> Array:
        """(sensors, sensors, m, m, frequencies)."""
        places = np.frombuffer(key).reshape(-1, len(self._is_space))
        shape = self._waves.polarisations.shape[2], len(places)
        matrices = np.empty((len(self._groups), *shape, *shape), complex)
        for matrix, (_, members) in zip(matrices, self._groups, strict=True):
            fields = self._waves.at_start(places, members).reshape(len(members), -1)
            matrix[...] = (fields.T @ fields.conj()).reshape(matrix.shape)
        return np.ascontiguousarray(matrices.transpose(2, 4, 1, 3, 0))

    def _node_count(self, span: float) -> int:
        """That Chebyshev's interpolation of e^(iωΔ) in ω needs for full precision, at lags Δ up to the span."""
        radians = np.pi * np.ptp(self._harmonics) * span
        return math.ceil(radians + 11 * radians ** (1 / 3) + 5)

    def _for_short_lags(self, key: bytes, span: float) -> tuple[Array, Array]:
        """(a few frequencies, matrices at them that give the same covariance)."""
        count = self._node_count(span)
        angles = np.pi * (np.arange(count) + 0.5) / count
        nodes = self._harmonics[0] + np.ptp(self._harmonics) * (1 + np.cos(angles)) / 2
        lagrange = BarycentricInterpolator(nodes, np.eye(count), wi=(-1) ** np.arange(count) * np.sin(angles))
        matrices = self._exact(key)
        condensed = matrices.reshape(-1, len(self._harmonics)) @ lagrange(self._harmonics)
        return nodes, condensed.reshape(*matrices.shape[:-1], count)
