"""The boundary stage, which turns samples into a trend and the coefficients of a periodic lattice.

The sum obeys the constraints for any coefficients, so nothing here can break them. The samples are continued into
gaps and into a collar of extra nodes round the box. The continued values violate the constraints, and removing that
violation disturbs the field in the box. GMRES then corrects this smooth disturbance: see docs/method.md.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, linalg

from kernelgen.common.tensors import Array, Shape, along
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice.boundary.continuation import Collar, Process, continue_samples
from kernelgen.runtime.lattice.boundary.correction import Correction, Pass
from kernelgen.runtime.lattice.boundary.gaps import GapFiller, outside_wide_gaps, smoothest_order
from kernelgen.runtime.lattice.boundary.sample_range import SampleRange
from kernelgen.runtime.lattice.boundary.trend_fit import TrendFit
from kernelgen.runtime.lattice.boundary.tuning import TUNING, PassTuning


def collars_for(grid: Grid, periodic: bool, quick: bool = False) -> list[Collar]:
    """The collar of each axis. It widens as the grid gets finer, so that the error keeps falling with the spacing."""
    share = TUNING.quick_collar_share if quick else TUNING.collar_share[len(grid.shape)]
    least = TUNING.narrowest_quick_collar if quick else TUNING.narrowest_collar
    widths = [min(max(int(share * (n - 1)), least), TUNING.widest_collar) for n in grid.shape]
    return [
        Collar(n, 0 if periodic else fft.next_fast_len(n + width, real=True) - n)
        for n, width in zip(grid.shape, widths, strict=True)
    ]


@dataclass(frozen=True)
class Lattice:
    """The Fourier transform of the coefficients on a period of `shape` nodes, and the trend to add to the sum."""

    spectrum: Array
    shape: Shape
    trend: Trend


class BoundaryStage:
    def __init__(self, kernel: Kernel, part: Part, grid: Grid, valid: Array, periodic: bool, noise: float) -> None:
        """`noise` is the noise's rms over the fluctuations, for the component in which that ratio is least."""
        self._quick = noise > TUNING.quick_above_noise
        self._kernel, self._part, self._grid, self._valid, self._periodic = kernel, part, grid, valid, periodic
        self._collars = collars_for(grid, periodic, self._quick)
        self._degree = 0 if periodic else 1

    def lattices(self, values: Array) -> Iterator[Lattice]:
        """Yields candidates that fill any gaps more and more cautiously.

        The caller takes the first whose field stays within the samples' range.
        """
        valid = self._valid
        if valid.all():
            rest = values.copy()
            trend = self._remove_trend_of_faces(rest)
            if self._periodic:  # there is nothing to continue, and so nothing to correct
                yield Lattice(fourier.forward(rest), self._grid.shape, Trend(self._grid, trend))
            else:
                yield self._corrected(rest, trend, _norm(rest), None)
            return
        allowed, degree = SampleRange(values[:, valid]), self._degree
        while True:  # slopes from a small region are dropped if they leave the samples' range elsewhere in the box
            rest = values.copy()
            trends = TrendFit(self._part, self._grid, valid, degree)
            trend = trends.remove(rest)
            if degree == 0 or allowed.holds(trends.on_nodes(trend)):
                break
            degree = 0
        # Small holes count as data once filled: free values there could hide the data's violation of the constraints.
        order = smoothest_order(rest / (abs(rest).max() or 1), valid)
        trusted = outside_wide_gaps(valid, self._periodic)
        steps = TUNING.quick_fill_steps if self._quick else TUNING.fill_steps
        for number, fill in enumerate(TUNING.fills):
            filled = GapFiller(valid, min(order, fill.order), self._periodic, fill.reach).fill(rest, steps)
            if fill is TUNING.fills[-1] or allowed.holds(filled + trends.on_nodes(trend)):
                gaps = None
                if fill.corrected and not trusted.all():
                    filler = GapFiller(trusted, min(order, TUNING.correction_fill_order), self._periodic, fill.reach)
                    gaps = TrendFit(self._part, self._grid, trusted, degree if number == 0 else 0), filler
                yield self._corrected(filled, trend, _norm(rest), gaps)

    def _remove_trend_of_faces(self, values: Array) -> Array:
        """Subtracts the trend that best fits the faces, or on a period the mean, in place. Returns its matrix.

        The smaller the values on the faces, the less the collar disturbs the box.
        """
        if self._periodic:
            mean = self._part.free_constants() @ values.reshape(len(values), -1).mean(axis=1)
            values -= along(mean, 0, values.ndim)
            return np.outer(mean, np.eye(values.ndim)[0])
        faces = np.pad(np.zeros(np.subtract(self._grid.shape, 2), bool), 1, constant_values=True)
        return self._on_all_nodes.subtract(values, TrendFit(self._part, self._grid, faces, 1).best(values * faces))

    @functools.cached_property
    def _on_all_nodes(self) -> TrendFit:
        return TrendFit(self._part, self._grid, np.ones_like(self._valid), self._degree)

    def _corrected(self, values: Array, trend: Array, norm: float, gaps: tuple[TrendFit, GapFiller] | None) -> Lattice:
        """Continues `values` into the collar, and corrects the disturbance that this causes.

        `values` have no gaps and no trend, and are overwritten. The tolerance is relative to `norm`. `gaps` holds the
        trend fit and the filler for a last pass over the wide gaps, if there is to be one.
        """
        kernel, part, grid, collars = self._kernel, self._part, self._grid, self._collars
        scale = float(max(values.max(), -values.min())) or 1.0
        values /= scale
        values, noise = continue_samples(values, collars, least_noise=TUNING.wide_gap_noise if gaps else 0)
        lattice = fourier.PeriodicLattice(kernel, values.shape[1:], grid.spacing)
        spectrum = fourier.forward(values)
        del values

        # The collar's disturbance is corrected first, with all filled nodes taken as data, and then the wide gaps'.
        rounds: list[tuple[list[Pass], TrendFit, GapFiller | None]] = [(self._passes(noise), self._on_all_nodes, None)]
        if gaps:
            gap_pass = _scaled(TUNING.gap_pass, [1.0] * len(collars), noise=0)
            if self._quick:
                gap_pass = replace(gap_pass, steps=TUNING.quick_gap_steps, quick=True)
            rounds.append(([gap_pass], *gaps))
        # The residual is what the projection removes in the box: the data's own violation, plus the disturbance.
        residual = lattice.removed(part.numerator, spectrum, grid.shape)
        tolerance = TUNING.tolerance * norm / scale
        damping = max(TUNING.damping_share * min(noise, 1) ** 0.5, TUNING.least_damping)
        for passes, trends, filler in rounds:
            # A period has no passes but needs this too, since the filled nodes have moved its mean.
            trend = trend + scale * trends.remove(residual)
            for settings in passes:
                if np.linalg.norm(residual) > tolerance:
                    correction = Correction(kernel, part, grid, collars, settings, trends, filler)
                    trend -= scale * correction.run(spectrum, residual, tolerance, damping)
        spectrum *= scale
        return Lattice(spectrum, lattice.shape, Trend(grid, trend))

    def _passes(self, noise: float) -> list[Pass]:
        """The passes that correct the collar's disturbance."""
        if self._periodic:
            return []
        if self._quick:
            return _quick_passes(self._collars)
        return _collar_passes(self._collars, noise, self._grid.size)


def _norm(values: Array) -> float:
    """The Euclidean norm, by BLAS, which does not overflow on large values."""
    return float(linalg.norm(values.ravel(), check_finite=False))


def _quick_passes(collars: list[Collar]) -> list[Pass]:
    scales = [float(collar.width) for collar in collars], [1.0] * len(collars)
    return [
        replace(_scaled(*pass_settings, noise=0), quick=True)
        for pass_settings in zip(TUNING.quick_passes, scales, strict=True)
    ]


def _collar_passes(collars: list[Collar], noise: float, nodes: int) -> list[Pass]:
    """Passes whose scales fall from the collar's width to one cell. The early ones assume the least noise."""
    scales = [float(collar.width) for collar in collars]
    cells = [1.0] * len(collars)
    passes = [_scaled(TUNING.first_pass, scales, noise)]
    while max(scales) >= TUNING.scale_ratio * TUNING.narrowest_collar:
        scales = [max(scale / TUNING.scale_ratio, TUNING.narrowest_collar) for scale in scales]
        passes.append(_scaled(TUNING.finer_pass, scales, noise))
    passes.append(_scaled(TUNING.cell_pass, cells, noise))
    if noise > TUNING.noticeable_noise:
        passes.append(_scaled(TUNING.noise_pass, cells, noise))
    if nodes < TUNING.large_grid:
        return passes
    return [passes[0], *(replace(one, single_precision=True) for one in passes[1:])]


def _scaled(tuning: PassTuning, scales: list[float], noise: float) -> Pass:
    noise = max(tuning.noise, min(noise, TUNING.most_pass_noise))
    processes = [Process(tuning.length * scale, noise) for scale in scales]
    return Pass(processes, [tuning.cutoff / scale for scale in scales], tuning.steps)
