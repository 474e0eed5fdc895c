"""The stage that turns samples into the coefficients of a periodic lattice, and a trend.

The sum obeys the constraints for any coefficients, so nothing here can break them. The samples are
continued into gaps and into a collar round the box. That continuation breaks the constraints, and
projecting it disturbs the box by a smooth field, which Krylov steps then put back: see docs/method.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from kernelgen.runtime import cache, symbols, threads
from kernelgen.runtime.arrays import Array, Shape, along
from kernelgen.runtime.continuation import Collar, Process, continue_samples
from kernelgen.runtime.gaps import GapFiller, smoothest_order
from kernelgen.runtime.grid import Grid
from kernelgen.runtime.kernel import Kernel, Part
from kernelgen.runtime.krylov import least_residual
from kernelgen.runtime.trend import Trend, TrendFit

_NARROWEST_COLLAR = 32
_WIDEST_COLLAR = 192
# Corrections stop at this share of the data's norm.
_ENOUGH = 3e-8
# A correction is small, so a rough fill of low order serves it.
_TRIAL_FILL_STEPS = 25
_TRIAL_ORDER = 2


@dataclass(frozen=True)
class _Pass:
    """One round of corrections. Each entry has one value for each axis."""

    processes: list[Process]  # how a correction is continued
    cutoffs: list[float]  # where it is filtered off, in radians a cell
    steps: int


def collars(grid: Grid, periodic: bool) -> list[Collar]:
    """A collar that grows with the axis keeps the disturbance resolved, so the error falls with h."""
    share = 0.5 if len(grid.shape) == 3 else 1.0
    widths = [min(max(int(share * (n - 1)), _NARROWEST_COLLAR), _WIDEST_COLLAR) for n in grid.shape]
    return [
        Collar(n, 0 if periodic else fft.next_fast_len(n + width, real=True) - n)
        for n, width in zip(grid.shape, widths, strict=True)
    ]


def fit_lattice(
    kernel: Kernel, part: Part, grid: Grid, values: Array, valid: Array, periodic: bool
) -> tuple[Array, Shape, Trend]:
    """(the coefficients' spectrum, the lattice's shape, the trend)."""
    trends = TrendFit(part, grid, valid, degree=0 if periodic else 1)
    values = values.copy()
    trend = trends.remove(values)
    scale = float(abs(values).max()) or 1.0
    values /= scale
    enough = _ENOUGH * float(np.linalg.norm(values))

    order = 0 if valid.all() else smoothest_order(values, valid)
    filler = GapFiller(valid, order, periodic) if order else None
    rims = collars(grid, periodic)
    coefficients = continue_samples(filler.fill(values) if filler else values, rims)
    lattice = symbols.PeriodicLattice(kernel, coefficients.shape[1:], grid.spacing)
    spectrum = symbols.forward(coefficients)
    del coefficients, values

    if filler or not periodic:
        # What the projection removes in the box: true violation, and the disturbance.
        removed = lattice.smooth(spectrum) - lattice.apply(part.numerator, spectrum)
        residual = symbols.backward(removed, lattice.shape)[:, *map(slice, grid.shape)].copy()
        del removed
        # The collar's disturbance first, with filled nodes taken as data; then that of the gaps.
        rounds = (
            [] if periodic else [(_collar_passes(rims), TrendFit(part, grid, np.ones_like(valid), 1), None)]
        )
        if filler:
            rounds.append(
                (_gap_passes(len(rims)), trends, GapFiller(valid, min(order, _TRIAL_ORDER), periodic))
            )
        for passes, fit, trial_filler in rounds:
            trend += scale * fit.remove(residual)
            for one in passes:
                if np.linalg.norm(residual) > enough:
                    correction = _Correction(kernel, part, grid, rims, one, fit, trial_filler)
                    trend -= scale * correction.run(spectrum, residual, enough)
    spectrum *= scale
    return spectrum, lattice.shape, Trend(grid, trend)


def _collar_passes(rims: list[Collar]) -> list[_Pass]:
    """From the collar's scale down to a cell's. Sharp continuations come first, while the residual is smooth."""
    passes, scales = [], [float(collar.width) for collar in rims]
    while any(scales):
        noise, steps = (1e-4, 10) if passes else (1e-6, 15)
        passes.append(
            _Pass([Process(0.1 * scale, noise) for scale in scales], [40 / scale for scale in scales], steps)
        )
        if max(scales) < 3 * _NARROWEST_COLLAR:
            break
        scales = [max(scale / 3, _NARROWEST_COLLAR) for scale in scales]
    return [*passes, _Pass([Process(3.0, 1e-3)] * len(rims), [1.5] * len(rims), 15)]


def _gap_passes(dimension: int) -> list[_Pass]:
    return [_Pass([Process(3.0, 1e-2)] * dimension, [cutoff] * dimension, 12) for cutoff in (1.5, 2.2)]


class _Correction:
    """Solves Q_K E g = r on the valid nodes, where E fills, continues and filters."""

    def __init__(
        self,
        kernel: Kernel,
        part: Part,
        grid: Grid,
        rims: list[Collar],
        one: _Pass,
        trends: TrendFit,
        filler: GapFiller | None,
    ) -> None:
        self._rims, self._pass, self._trends, self._filler = rims, one, trends, filler
        self._shape = tuple(collar.nodes + collar.width for collar in rims)
        cycles = symbols.wave_numbers(self._shape)
        angles = [2 * np.pi * k / n for k, n in zip(cycles, self._shape, strict=True)]
        filters = [
            np.exp(-((angle / cutoff) ** 4)) for angle, cutoff in zip(angles, one.cutoffs, strict=True)
        ]
        # Only the frequencies that the filter passes are transformed further.
        self._kept = [
            np.flatnonzero((gain > 1e-9) & (2 * abs(k) < n))
            for gain, k, n in zip(filters, cycles, self._shape, strict=True)
        ]
        self._filters = [gain[kept] for gain, kept in zip(filters, self._kept, strict=True)]
        omega = [
            angle[kept] / step for angle, kept, step in zip(angles, self._kept, grid.spacing, strict=True)
        ]
        self._symbol = cache.remembered(
            ("band", kernel.key(part.numerator, grid.spacing), self._shape, tuple(one.cutoffs)),
            lambda: symbols.matrix_symbol(kernel, part.numerator, grid.spacing, omega),
        )

    def run(self, spectrum: Array, residual: Array, enough: float) -> Array:
        """Update both in place. Returns the trend that the correction brought with it."""
        best = least_residual(self._fill, self._apply, residual, self._pass.steps, enough)
        band = self._band(best)
        spectrum[:, *np.ix_(*self._kept)] += band
        image = self._in_box(band)
        trend = self._trends.remove(image)
        residual -= image
        return trend

    def _fill(self, residual: Array) -> Array:
        return self._filler.fill(residual, _TRIAL_FILL_STEPS) if self._filler else residual

    def _apply(self, trial: Array) -> Array:
        image = self._in_box(self._band(trial))
        self._trends.remove(image)
        return image

    def _band(self, trial: Array) -> Array:
        """The spectrum of E g, one axis at a time."""
        band = trial
        for axis in reversed(range(len(self._rims))):
            process = self._pass.processes[axis]
            transform = fft.fft if np.iscomplexobj(band) else fft.rfft
            band = transform(
                self._rims[axis].extend(band, axis + 1, process), axis=axis + 1, workers=threads.count()
            )
            band = np.take(band, self._kept[axis], axis=axis + 1)
            band *= along(self._filters[axis], axis, len(self._rims))
        return band

    def _in_box(self, band: Array) -> Array:
        field = symbols.multiply(self._symbol, band, len(band))
        for axis, (collar, n, kept) in enumerate(
            zip(self._rims[:-1], self._shape, self._kept, strict=False), 1
        ):
            padded = np.zeros((*field.shape[:axis], n, *field.shape[axis + 1 :]), complex)
            padded[*(slice(None),) * axis, kept] = field
            field = fft.ifft(padded, axis=axis, workers=threads.count(), overwrite_x=True)
            field = field[*(slice(None),) * axis, : collar.nodes]
        return np.ascontiguousarray(
            fft.irfft(field, self._shape[-1], workers=threads.count())[..., : self._rims[-1].nodes]
        )
