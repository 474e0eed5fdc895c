"""One pass of the boundary stage's correction: it solves Q E g = r for a correction g to the samples.

r is the residual in the box, and Q is the paper's sum. E fills the gaps of g, continues it into the collar, and
applies a low-pass filter.
"""

import functools
import math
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

# Up to this many frequencies and nodes, one matrix product is quicker than continuing, transforming and filtering.
_MOST_DENSE_FREQUENCIES, _MOST_DENSE_NODES = 256, 2048


@dataclass(frozen=True)
class Pass:
    """The settings of one pass."""

    #: For each axis: the process that continues the correction, and the filter's cutoff in radians per cell.
    processes: list[Process]
    cutoffs: list[float]
    #: The usual number of GMRES steps.
    steps: int
    single_precision: bool = False
    #: Whether the data are so noisy that more than the usual steps would gain nothing.
    quick: bool = False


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
        self._large = grid.size >= TUNING.large_grid
        is_single = settings.single_precision or (settings.quick and self._large)
        self._type = np.dtype(np.float32 if is_single else float)
        self._axes = [
            _remembered_axis(*axis_settings, axis == len(collars) - 1, self._type)
            for axis, axis_settings in enumerate(zip(collars, settings.processes, settings.cutoffs, strict=True))
        ]
        omega = [axis.angles / step for axis, step in zip(self._axes, grid.spacing, strict=True)]

        def symbol() -> fourier.Symbol:
            return fourier.narrowed(fourier.matrix_symbol(kernel, part.numerator, grid.spacing, omega), self._type)

        key = "band", kernel.key(part.numerator, grid.spacing), tuple(collars), tuple(settings.cutoffs), self._type
        self._symbol = symbol() if self._large else cache.cached(key, symbol)

    def run(self, spectrum: Array, residual: Array, tolerance: float, damping: float) -> Array:
        """Adds the correction to `spectrum` and subtracts its field from `residual`, both in place.

        Returns the matrix of that field's trend, which is kept out of the residual.
        """
        trend = np.zeros(1)
        for usual_steps, most_steps in self._restarts():
            if np.linalg.norm(residual) > tolerance:
                right = residual.astype(self._type, copy=False)
                trend = trend + self._add(
                    gmres(self._fill, self._apply, right, usual_steps, most_steps, tolerance, damping),
                    spectrum,
                    residual,
                )
        return trend

    def _restarts(self) -> list[tuple[int, int]]:
        """(usual steps, most steps) for each run of GMRES. A large grid takes several short runs, to save memory."""
        usual, short = self._settings.steps, TUNING.large_grid_steps
        most = usual if self._settings.quick else TUNING.most_steps_ratio * usual
        if self._large and most > short:
            return [(short, short)] * math.ceil(usual / short)
        return [(usual, most)]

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
        """The paper's sum at the nodes of the box, for coefficients whose spectrum is `band`."""
        field = fourier.multiply(self._symbol, band, len(band))
        del band
        for index, axis in enumerate(self._axes, 1):
            field = from_lines(axis.backward(as_lines(field, index)), field, index)
        return field


class _Axis:
    """Transforms samples to the frequencies that the filter passes, and back, along the middle axis of a 3-D array.

    `real` selects the real FFT, which is used for the grid's last axis.
    """

    def __init__(self, collar: Collar, process: Process, cutoff: float, real: bool, kind: np.dtype) -> None:
        self._collar, self._process, self._real = collar, process, real
        self._period = collar.nodes + collar.width
        angles = 2 * np.pi * (fft.rfftfreq if real else fft.fftfreq)(self._period)
        gains = np.exp(-((angles / cutoff) ** 4))
        self.kept = np.flatnonzero((gains > TUNING.least_gain) & (np.arange(len(angles)) != self._period / 2))
        self.angles, self._gains = angles[self.kept], gains[self.kept, None]
        self._matrices: tuple[Array, ...] | None = None
        if len(self.kept) <= _MOST_DENSE_FREQUENCIES and collar.nodes <= _MOST_DENSE_NODES:
            # Along the real axis, a complex number is handled as its two parts.
            units = np.eye(2 * len(self.kept)).view(complex) if real else np.eye(len(self.kept))
            to_band = self.forward(np.eye(collar.nodes)[..., None])[..., 0]
            from_band = self.backward(units[..., None])[..., 0]
            self._matrices = tuple(
                np.ascontiguousarray(one, np.result_type(kind, np.complex64) if np.iscomplexobj(one) else kind)
                for one in (to_band, from_band)
            )

    def forward(self, lines: Array) -> Array:
        if self._matrices:
            matrix = self._matrices[0]
            if self._real:  # a real product gives the real and imaginary parts side by side
                return _product(lines, matrix.view(lines.dtype))[..., 0].view(matrix.dtype)[..., None]
            return _product(lines, matrix)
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
    splits_last_axis = after > 1 and after >= before
    parts = threads.equal_parts(after if splits_last_axis else before, 4 * lines.size)
    pieces = [(..., part) if splits_last_axis else (part,) for part in parts]
    threads.each(lambda piece: multiply_lines(matrix.T, lines[piece], result[piece]), pieces)
    return result
