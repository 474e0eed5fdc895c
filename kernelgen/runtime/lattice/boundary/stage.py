"""The stage that turns samples into the coefficients of a periodic lattice, and a trend.

The sum obeys the constraints for any coefficients, so nothing here can break them. The samples are
continued into gaps and into a collar round the box. That continuation breaks the constraints, and
projecting it disturbs the box by a smooth field, which Krylov steps then put back: see docs/method.md.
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


def collars_for(grid: Grid, periodic: bool, rough: bool = False) -> list[Collar]:
    """A collar that grows with the axis keeps the disturbance resolved, so the error falls with h."""
    share = TUNING.rough_collar_share if rough else TUNING.collar_share[len(grid.shape)]
    least = TUNING.narrowest_rough_collar if rough else TUNING.narrowest_collar
    widths = [min(max(int(share * (n - 1)), least), TUNING.widest_collar) for n in grid.shape]
    return [
        Collar(n, 0 if periodic else fft.next_fast_len(n + width, real=True) - n)
        for n, width in zip(grid.shape, widths, strict=True)
    ]


@dataclass(frozen=True)
class Lattice:
    """The transform of the coefficients on a period of `shape`, and the trend that was taken from them."""

    spectrum: Array
    shape: Shape
    trend: Trend


class BoundaryStage:
    def __init__(self, kernel: Kernel, part: Part, grid: Grid, valid: Array, periodic: bool, noise: float) -> None:
        """`noise` is the least share of any component's fluctuations that is noise."""
        self._rough = noise > TUNING.rough_noise
        self._kernel, self._part, self._grid, self._valid, self._periodic = kernel, part, grid, valid, periodic
        self._collars = collars_for(grid, periodic, self._rough)
        self._degree = 0 if periodic else 1

    def lattices(self, values: Array) -> Iterator[Lattice]:
        """With ever tamer fills of the gaps, for the caller to take the first whose field stays in range."""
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
        while True:  # slopes that a small region shows must not be carried across the whole box
            rest = values.copy()
            trends = TrendFit(self._part, self._grid, valid, degree)
            trend = trends.remove(rest)
            if degree == 0 or allowed.holds(trends.on_nodes(trend)):
                break
            degree = 0
        # Small holes count as data once filled: left free, they would let true violation pass as constrained.
        order = smoothest_order(rest / (abs(rest).max() or 1), valid)
        trusted = outside_wide_gaps(valid, self._periodic)
        for number, fill in enumerate(TUNING.fills):
            filled = GapFiller(valid, min(order, fill.order), self._periodic, fill.reach).fill(
                rest, TUNING.rough_fill_steps if self._rough else TUNING.fill_steps
            )
            if fill is TUNING.fills[-1] or allowed.holds(filled + trends.on_nodes(trend)):
                gaps = None
                if fill.corrected and not trusted.all():
                    filler = GapFiller(trusted, min(order, TUNING.correction_fill_order), self._periodic, fill.reach)
                    gaps = TrendFit(self._part, self._grid, trusted, degree * (number == 0)), filler
                yield self._corrected(filled, trend, _norm(rest), gaps)

    def _remove_trend_of_faces(self, values: Array) -> Array:
        """The less that is left on the faces, the less the collar disturbs."""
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
        """`values` have no gaps and no trend, and are overwritten. `gaps` serves the pass for the wide ones."""
        kernel, part, grid, collars = self._kernel, self._part, self._grid, self._collars
        scale = float(max(values.max(), -values.min())) or 1.0
        values /= scale
        values, noise = continue_samples(values, collars, least_noise=TUNING.wide_gap_noise if gaps else 0)
        lattice = fourier.PeriodicLattice(kernel, values.shape[1:], grid.spacing)
        spectrum = fourier.forward(values)
        del values

        # The collar's disturbance first, with all filled nodes taken as data; then that of the wide gaps.
        rounds: list[tuple[list[Pass], TrendFit, GapFiller | None]] = []
        if not self._periodic:
            rounds.append(
                (
                    _rough_passes(collars) if self._rough else _collar_passes(collars, noise, grid.size),
                    self._on_all_nodes,
                    None,
                )
            )
        else:  # no passes, but the filled nodes have moved the mean
            rounds.append(([], self._on_all_nodes, None))
        if gaps:
            gap_pass = _scaled(TUNING.gap_pass, [1.0] * len(collars), noise=0)
            rounds.append(
                ([replace(gap_pass, steps=TUNING.rough_gap_steps, rough=True) if self._rough else gap_pass], *gaps)
            )
        # What the projection removes in the box: true violation, and the disturbance.
        residual = lattice.removed(part.numerator, spectrum, grid.shape)
        enough = TUNING.tolerance * norm / scale
        damping = max(TUNING.damping_share * min(noise, 1) ** 0.5, TUNING.least_damping)
        for passes, trends, filler in rounds:
            trend = trend + scale * trends.remove(residual)
            for settings in passes:
                if np.linalg.norm(residual) > enough:
                    correction = Correction(kernel, part, grid, collars, settings, trends, filler)
                    trend -= scale * correction.run(spectrum, residual, enough, damping)
        spectrum *= scale
        return Lattice(spectrum, lattice.shape, Trend(grid, trend))


def _norm(values: Array) -> float:
    """Without overflow."""
    return float(linalg.norm(values.ravel(), check_finite=False))


def _rough_passes(collars: list[Collar]) -> list[Pass]:
    scales = [float(collar.width) for collar in collars], [1.0] * len(collars)
    return [
        replace(_scaled(*pass_settings, noise=0), rough=True)
        for pass_settings in zip(TUNING.rough_passes, scales, strict=True)
    ]


def _collar_passes(collars: list[Collar], noise: float, nodes: int) -> list[Pass]:
    """From the collar's scale down to a cell's. Sharp continuations come first, as far as the noise allows."""
    scales = [float(collar.width) for collar in collars]
    cells = [1.0] * len(collars)
    passes = [_scaled(TUNING.first_pass, scales, noise)]
    while max(scales) >= TUNING.scale_ratio * TUNING.narrowest_collar:
        scales = [max(scale / TUNING.scale_ratio, TUNING.narrowest_collar) for scale in scales]
        passes.append(_scaled(TUNING.finer_pass, scales, noise))
    passes.append(_scaled(TUNING.cell_pass, cells, noise))
    if noise > TUNING.noticeable_noise:
        passes.append(_scaled(TUNING.noise_pass, cells, noise))
    return passes if nodes < TUNING.large_grid else [passes[0], *(replace(one, single=True) for one in passes[1:])]


def _scaled(tuning: PassTuning, scales: list[float], noise: float) -> Pass:
    noise = max(tuning.noise, min(noise, TUNING.most_pass_noise))
    processes = [Process(tuning.length * scale, noise) for scale in scales]
    return Pass(processes, [tuning.cutoff / scale for scale in scales], tuning.steps)
