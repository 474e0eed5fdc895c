"""One round of the boundary stage's correction: solve Q_K E g = r, where E fills, continues and filters."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import fft

from kernelgen.common.tensors import Array, as_lines, from_lines, multiply_lines
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice.boundary.continuation import Collar, Process
from kernelgen.runtime.lattice.boundary.gaps import GapFiller
from kernelgen.runtime.lattice.boundary.gmres import gmres
from kernelgen.runtime.lattice.boundary.trend_fit import TrendFit
from kernelgen.runtime.lattice.boundary.tuning import TUNING
from kernelgen.runtime.numerics import cache, threads

# Up to this many frequencies, one matrix product beats continuing, transforming and filtering in turn.
_MOST_DENSE = 256


@dataclass(frozen=True)
class Pass:
    """The settings of one round, for each axis."""

    processes: list[Process]  # how a correction is continued
    cutoffs: list[float]  # where it is filtered off, in radians a cell
    steps: int
    #: Whether single precision is enough, and whether the noise makes further steps pointless.
    single: bool = False
    rough: bool = False


class Correction:
    def __init__(
        self,
        kernel: Kernel,
        part: Part,
        grid: Grid,
        collars: list[Collar],
        settings: Pass,
        trends: TrendFit,
        filler: GapFiller | None,
    ) -> None:
        self._settings, self._trends, self._filler = settings, trends, filler
        self._type = np.dtype(
            np.float32 if settings.single or (settings.rough and grid.size >= TUNING.large_grid) else float
        )
        self._axes = [
            _remembered_axis(*axis_settings, axis == len(collars) - 1, self._type)
            for axis, axis_settings in enumerate(zip(collars, settings.processes, settings.cutoffs, strict=True))
        ]
        omega = [axis.angles / step for axis, step in zip(self._axes, grid.spacing, strict=True)]
        self._large = grid.size >= TUNING.large_grid

        def symbol() -> fourier.Symbol:
            return fourier.narrowed(fourier.matrix_symbol(kernel, part.numerator, grid.spacing, omega), self._type)

        key = "band", kernel.key(part.numerator, grid.spacing), tuple(collars), tuple(settings.cutoffs), self._type
        self._symbol = symbol() if self._large else cache.remembered(key, symbol)

    def run(self, spectrum: Array, residual: Array, enough: float, damping: float) -> Array:
        """Update both in place. Returns the trend that the correction brought with it."""
        steps, trend = self._settings.steps, np.zeros(1)
        most = steps if self._settings.rough else TUNING.most_steps_ratio * steps
        rounds = [(TUNING.large_grid_steps,) * 2] * -(-steps // TUNING.large_grid_steps)
        for usual, limit in rounds if self._large and most > TUNING.large_grid_steps else [(steps, most)]:
            if np.linalg.norm(residual) > enough:
                right = residual.astype(self._type, copy=False)
                trend = trend + self._add(
                    gmres(self._fill, self._apply, right, usual, limit, enough, damping), spectrum, residual
                )
        return trend

    def _add(self, trial: Array, spectrum: Array, residual: Array) -> Array:
        band = self._band(trial)
        kept = np.ix_(*(axis.kept for axis in self._axes))
        for component, addition in zip(spectrum, band, strict=True):  # a component at a time, to save memory
            component[kept] += addition
        image = self._in_box(band)
        trend = self._trends.remove(image)
        residual -= image
        return trend

    def _fill(self, residual: Array) -> Array:
        return self._filler.fill(residual, TUNING.correction_fill_steps) if self._filler else residual

    def _apply(self, trial: Array) -> Array:
        image = self._in_box(self._band(trial))
        self._trends.remove(image)
        return image

    def _band(self, trial: Array) -> Array:
        """The spectrum of E g, at the frequencies that the filter passes."""
        trial = trial.astype(self._type, copy=False)
        for index, axis in reversed(list(enumerate(self._axes, 1))):
            trial = from_lines(axis.forward(as_lines(trial, index)), trial, index)
        return trial

    def _in_box(self, band: Array) -> Array:
        field = fourier.multiply(self._symbol, band, len(band))
        del band
        for index, axis in enumerate(self._axes, 1):
            field = from_lines(axis.backward(as_lines(field, index)), field, index)
        return field


class _Axis:
    """Samples to the passed band and back, along the middle axis of a 3-D array. The last axis is `real`."""

    def __init__(self, collar: Collar, process: Process, cutoff: float, real: bool, kind: np.dtype) -> None:
        self._collar, self._process, self._real = collar, process, real
        self._period = collar.nodes + collar.width
        angles = 2 * np.pi * (fft.rfftfreq if real else fft.fftfreq)(self._period)
        gains = np.exp(-((angles / cutoff) ** 4))
        self.kept = np.flatnonzero((gains > TUNING.least_gain) & (np.arange(len(angles)) != self._period / 2))
        self.angles, self._gains = angles[self.kept], gains[self.kept, None]
        self._matrices: tuple[Array, ...] | None = None
        if len(self.kept) <= _MOST_DENSE and collar.nodes <= 8 * _MOST_DENSE:
            # Along the real axis, a complex number is handled as its two parts.
            units = np.eye(2 * len(self.kept)).view(complex) if real else np.eye(len(self.kept))
            there = self.forward(np.eye(collar.nodes)[..., None])[..., 0]
            back = self.backward(units[..., None])[..., 0]
            self._matrices = tuple(
                np.ascontiguousarray(one, np.result_type(kind, np.complex64) if np.iscomplexobj(one) else kind)
                for one in (there, back)
            )

    def forward(self, lines: Array) -> Array:
        if self._matrices:
            matrix = self._matrices[0]
            return (
                _product(lines, matrix.view(lines.dtype))[..., 0].view(matrix.dtype)[..., None]
                if self._real
                else _product(lines, matrix)
            )
        transform = fft.rfft if self._real else fft.fft
        spectrum = transform(self._collar.extend(lines, self._process), axis=1, workers=threads.count())
        band: Array = np.take(spectrum, self.kept, axis=1) * self._gains
        return band.astype(np.result_type(lines.dtype, np.complex64), copy=False)

    def backward(self, band: Array) -> Array:
        if self._matrices:
            return _product(band[..., 0].view(band.real.dtype)[..., None] if self._real else band, self._matrices[1])
        if self._real:
            lines = fft.irfft(band, self._period, axis=1, workers=threads.count())
        else:
            padded = np.zeros((len(band), self._period, band.shape[2]), band.dtype)
            padded[:, self.kept] = band
            lines = fft.ifft(padded, axis=1, workers=threads.count(), overwrite_x=True)
        return np.ascontiguousarray(lines[:, : self._collar.nodes])


_remembered_axis = functools.lru_cache(maxsize=32)(_Axis)


def _product(lines: Array, matrix: Array) -> Array:
    """result[a, j, b] = Σ_i lines[a, i, b] matrix[i, j], shared among the threads."""
    before, _, after = lines.shape
    result = np.empty((before, matrix.shape[1], after), matrix.dtype)
    across = before <= after > 1
    parts = threads.shares(after if across else before, 4 * lines.size)
    pieces = [(..., part) if across else (part,) for part in parts]
    threads.each(lambda piece: multiply_lines(matrix.T, lines[piece], result[piece]), pieces)
    return result
