"""The stage that turns samples into the coefficients of a periodic lattice, and a trend.

The sum obeys the constraints for any coefficients, so nothing here can break them. The samples are
continued into gaps and into a collar round the box. That continuation breaks the constraints, and
projecting it disturbs the box by a smooth field, which Krylov steps then put back: see docs/method.md.
"""

import numpy as np
from scipy import fft

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.trend import Trend
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.lattice.boundary.continuation import Collar, Process, continue_samples
from kernelgen.runtime.lattice.boundary.correction import Correction, Pass
from kernelgen.runtime.lattice.boundary.gaps import GapFiller, outside_wide_gaps, smoothest_order
from kernelgen.runtime.lattice.boundary.trend_fit import TrendFit
from kernelgen.runtime.lattice.boundary.tuning import TUNING, PassTuning


def collars_for(grid: Grid, periodic: bool) -> list[Collar]:
    """A collar that grows with the axis keeps the disturbance resolved, so the error falls with h."""
    share = TUNING.collar_share[len(grid.shape)]
    widths = [min(max(int(share * (n - 1)), TUNING.narrowest_collar), TUNING.widest_collar) for n in grid.shape]
    return [
        Collar(n, 0 if periodic else fft.next_fast_len(n + width, real=True) - n)
        for n, width in zip(grid.shape, widths, strict=True)
    ]


def fit_lattice(
    kernel: Kernel, part: Part, grid: Grid, values: Array, valid: Array, periodic: bool
) -> tuple[Array, Shape, Trend]:
    """(the coefficients' spectrum, the lattice's shape, the trend)."""
    degree = 0 if periodic else 1
    trends = TrendFit(part, grid, valid, degree)
    values = values.copy()
    if periodic or not valid.all():
        trend = trends.remove(values)
    else:  # the less that is left on the faces, the less the collar disturbs
        faces = np.pad(np.zeros(np.subtract(grid.shape, 2), bool), 1, constant_values=True)
        trend = trends.subtract(values, TrendFit(part, grid, faces, degree).best(values * faces))
    scale = float(abs(values).max()) or 1.0
    values /= scale
    enough = TUNING.tolerance * float(np.linalg.norm(values))

    # Small holes count as data once filled: left free, they would let true violation pass as constrained.
    order, trusted = 0, valid
    if not valid.all():
        order, trusted = smoothest_order(values, valid), outside_wide_gaps(valid, periodic)
        values = GapFiller(valid, order, periodic).fill(values)
    collars = collars_for(grid, periodic)
    values, noise = continue_samples(values, collars, least_noise=0 if trusted.all() else TUNING.wide_gap_noise)
    lattice = fourier.PeriodicLattice(kernel, values.shape[1:], grid.spacing)
    spectrum = fourier.forward(values)
    del values

    # The collar's disturbance first, with all filled nodes taken as data; then that of the wide gaps.
    rounds: list[tuple[list[Pass], Array, GapFiller | None]] = []
    if not periodic:
        rounds.append((_collar_passes(collars, noise), np.ones_like(valid), None))
    elif not valid.all():  # no passes, but the filled nodes have moved the mean
        rounds.append(([], np.ones_like(valid), None))
    if not trusted.all():
        gap_pass = _scaled(TUNING.gap_pass, [1.0] * len(collars), noise=0)
        rounds.append(([gap_pass], trusted, GapFiller(trusted, min(order, TUNING.correction_fill_order), periodic)))
    if rounds:
        # What the projection removes in the box: true violation, and the disturbance.
        residual = fourier.backward(lattice.smooth(spectrum) - lattice.apply(part.numerator, spectrum), lattice.shape)
        residual = residual[:, *map(slice, grid.shape)].copy()
    damping = max(TUNING.damping_share * min(noise, 1) ** 0.5, TUNING.least_damping)
    for passes, nodes, filler in rounds:
        trends = TrendFit(part, grid, nodes, degree)
        trend += scale * trends.remove(residual)
        for one in passes:
            if np.linalg.norm(residual) > enough:
                correction = Correction(kernel, part, grid, collars, one, trends, filler)
                trend -= scale * correction.run(spectrum, residual, enough, damping)
    spectrum *= scale
    return spectrum, lattice.shape, Trend(grid, trend)


def _collar_passes(collars: list[Collar], noise: float) -> list[Pass]:
    """From the collar's scale down to a cell's. Sharp continuations come first, as far as the noise allows."""
    scales, cells = [float(collar.width) for collar in collars], [1.0] * len(collars)
    passes = [_scaled(TUNING.first_pass, scales, noise)]
    while max(scales) >= TUNING.scale_ratio * TUNING.narrowest_collar:
        scales = [max(scale / TUNING.scale_ratio, TUNING.narrowest_collar) for scale in scales]
        passes.append(_scaled(TUNING.finer_pass, scales, noise))
    passes.append(_scaled(TUNING.cell_pass, cells, noise))
    if noise > TUNING.noticeable_noise:
        passes.append(_scaled(TUNING.noise_pass, cells, noise))
    return passes


def _scaled(tuning: PassTuning, scales: list[float], noise: float) -> Pass:
    noise = max(tuning.noise, min(noise, TUNING.most_pass_noise))
    processes = [Process(tuning.length * scale, noise) for scale in scales]
    return Pass(processes, [tuning.cutoff / scale for scale in scales], tuning.steps)
