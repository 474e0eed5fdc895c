"""The covariance of waves at fixed sensors, from their cross-spectral matrix G at each frequency ω.

For sensors at a and b, and times s and t,

    cov(u(a, s), u(b, t)) = Re Σ_ω G_ω[a, b] e^(iω(s − t)),    G_ω[a, b] = Σ variance · φ(a) φ(b)*

where the second sum runs over the waves φ that have the frequency ω.
"""

import functools
import math

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.priors.waves.sensor_fields import SensorFields

# With up to this many channels (sensors times components), all patches share one matrix. Otherwise each set of sensors
# has its own.
_FEW_CHANNELS = 96
# For short lags, the sum over frequencies is interpolated from at most this many. More would save no time.
_MOST_NODES = 160
# The size of the cache of matrices: enough for every patch in one round of the search.
_KEPT_MATRICES = 256


class CrossSpectra:
    """The cross spectra of the waves whose frequencies are harmonics of the period. Each wave has its own variance."""

    def __init__(self, sensors: SensorFields, variances: Array) -> None:
        self._sensors, self._waves, used = sensors, sensors.waves, np.flatnonzero(variances)
        self._groups = [
            (number, used[members], np.sqrt(variances[used[members], None]))
            for number, members in self._waves[used].by_harmonic()
        ]
        self._harmonics = np.array([number for number, _, _ in self._groups], float)
        is_few = len(sensors.places) * self._waves.polarisations.shape[2] <= _FEW_CHANNELS
        self._shared = sensors.places if is_few else sensors.places[:0]
        self._exact = functools.lru_cache(1)(self._matrices)
        self._condensed = functools.lru_cache(_KEPT_MATRICES)(self._for_short_lags)

    def covariance(self, points: Array) -> Array:
        """(m, n, m, n): the covariance of the m components between n points in space and time."""
        count, components = len(points), self._waves.polarisations.shape[2]
        result = np.zeros((components, count, components, count))
        if not self._groups:
            return result
        places, sensors = self._sensors.distinct_places(np.vstack([self._shared, points]))
        key, sensors = places.tobytes(), sensors[len(self._shared) :]
        phases = self._waves.phases(points)
        # The span is rounded up, so that patches share their matrices.
        span = 2.0 ** math.ceil(math.log2(max(np.ptp(phases), 1 / (1 + self._harmonics[-1]))))
        is_short = self._node_count(span) <= min(_MOST_NODES, len(self._harmonics) / 2)
        harmonics, matrices = self._condensed(key, span) if is_short else (self._harmonics, self._exact(key))
        order = np.argsort(sensors, kind="stable")
        sensors, (distinct, moment) = sensors[order], np.unique(phases[order], return_inverse=True)
        conjugates = np.exp(-2j * np.pi * np.outer(distinct - distinct[0], harmonics))[moment]
        starts = np.flatnonzero(np.diff(sensors, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], count], strict=True):
            products = matrices[sensors[start], sensors[start:]]
            products *= conjugates[start:, None, None]
            # Re(a b*) is the dot product of (Re a, Im a) and (Re b, Im b), so a real matrix product is enough.
            block = products.reshape(-1, len(harmonics)).view(float) @ conjugates[start:end].view(float).T
            block = block.reshape(count - start, components, components, end - start)
            result[:, start:end, :, start:] = block.transpose(1, 3, 2, 0)
            result[:, start:, :, start:end] = block.transpose(2, 0, 1, 3)
        as_given = np.argsort(order)
        return result.take(as_given, axis=1).take(as_given, axis=3)

    def _matrices(self, key: bytes) -> Array:
        """G as (sensors, sensors, m, m, frequencies). `key` holds the bytes of the sensors' positions."""
        places = np.frombuffer(key).reshape(-1, self._shared.shape[1])
        shape = self._waves.polarisations.shape[2], len(places)
        matrices = np.empty((len(self._groups), *shape, *shape), complex)
        for matrix, (_, members, deviations) in zip(matrices, self._groups, strict=True):
            fields = self._sensors(places, members).reshape(len(members), -1) * deviations
            matrix[...] = (fields.T @ fields.conj()).reshape(matrix.shape)
        return np.ascontiguousarray(matrices.transpose(2, 4, 1, 3, 0))

    def _node_count(self, span: float) -> int:
        """The number of Chebyshev nodes in ω that interpolate e^(iωΔ) to full precision, for lags Δ up to the span."""
        radians = float(np.pi * np.ptp(self._harmonics) * span)
        return math.ceil(radians + 11 * math.cbrt(radians) + 5)

    def _for_short_lags(self, key: bytes, span: float) -> tuple[Array, Array]:
        """(a few frequencies, matrices at them that give the same covariance for lags up to the span)."""
        count = self._node_count(span)
        angles = np.pi * (np.arange(count) + 0.5) / count
        nodes = self._harmonics[0] + np.ptp(self._harmonics) * (1 + np.cos(angles)) / 2
        lagrange = BarycentricInterpolator(nodes, np.eye(count), wi=(-1) ** np.arange(count) * np.sin(angles))
        matrices = self._exact(key)
        flat, weights = matrices.reshape(-1, len(self._harmonics)), lagrange(self._harmonics)
        condensed = np.ascontiguousarray(flat.real) @ weights + 1j * (np.ascontiguousarray(flat.imag) @ weights)
        return nodes, condensed.reshape(*matrices.shape[:-1], count)
