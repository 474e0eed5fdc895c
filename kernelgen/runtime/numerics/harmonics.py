"""Fourier series at uneven times, in about linear time, by an oversampled FFT and a Kaiser–Bessel window.

There are many series, each with its own times, as each sensor has its own time stamps. FINUFFT would need a plan for
each of them.
"""

import numpy as np
from scipy import fft, sparse, special

from kernelgen.common.tensors import Array

# With twice as many nodes as the highest harmonic needs, a window of this many nodes leaves an error of 1e-14.
_WIDTH = 16
_SHAPE = np.pi * np.sqrt((0.75 * _WIDTH) ** 2 - 0.8)


class Harmonics:
    """y_i = Re Σ_f c[series_i, f] e^(2πi f phase_i), for f from 0 to `count` − 1."""

    def __init__(self, phases: Array, series: Array, series_count: int, count: int) -> None:
        """`phases` are the times divided by the period, and `series` the index of each time's series."""
        self._count, self._series_count = count, series_count
        self._nodes = fft.next_fast_len(max(4 * count, 2 * _WIDTH), real=True)
        positions = phases % 1 * self._nodes
        nodes = np.floor(positions).astype(int)[:, None] + np.arange(1 - _WIDTH // 2, 1 + _WIDTH // 2)
        window = special.i0(_SHAPE * np.sqrt(np.maximum(1 - (2 * (nodes - positions[:, None]) / _WIDTH) ** 2, 0)))
        columns = series[:, None] * self._nodes + nodes % self._nodes
        starts = np.arange(len(phases) + 1) * _WIDTH
        self._windows = sparse.csr_array(
            (window.ravel(), columns.ravel(), starts), (len(phases), series_count * self._nodes)
        )
        root = np.sqrt(_SHAPE**2 - (np.pi * _WIDTH * np.arange(count) / self._nodes) ** 2)
        #: One over the window's Fourier transform.
        self._sharpening = (root / (_WIDTH * np.sinh(root)))[:, None]

    def synthesis(self, coefficients: Array) -> Array:
        """The values y (times, batch), from the coefficients c (series, count, batch)."""
        halves = np.where(np.arange(self._count) > 0, 0.5, 1)[:, None]
        on_nodes = fft.irfft(coefficients * (self._sharpening * halves), self._nodes, axis=1, norm="forward")
        return np.asarray(self._windows @ on_nodes.reshape(-1, coefficients.shape[-1]))

    def analysis(self, values: Array) -> Array:
        """The adjoint of `synthesis`: Σ_i y_i e^(−2πi f phase_i) over the times of each series."""
        on_nodes = (self._windows.T @ values).reshape(self._series_count, self._nodes, -1)
        return np.asarray(fft.rfft(on_nodes, axis=1)[:, : self._count] * self._sharpening)
