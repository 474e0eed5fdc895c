"""The stage that turns samples into the coefficients of a periodic lattice, and a trend.

The sum obeys the constraints for any coefficients, so nothing here can break them. The samples are
continued into gaps and into a collar round the box. That continuation breaks the constraints, and
projecting it disturbs the box by a smooth field, which Krylov steps then put back: see docs/method.md.
"""

import numpy as np
from scipy import fft

from kernelgen.runtime import symbols
from kernelgen.runtime.arrays import Array, Shape
from kernelgen.runtime.continuation import Collar, Process, continue_samples
from kernelgen.runtime.correction import Correction, Pass
from kernelgen.runtime.gaps import GapFiller, smoothest_order
from kernelgen.runtime.grid import Grid
from kernelgen.runtime.kernel import Kernel, Part
from kernelgen.runtime.trend import Trend, TrendFit

_NARROWEST_COLLAR = 32
_WIDEST_COLLAR = 192
# Corrections stop at this share of the data's norm.
_ENOUGH = 5e-9
_TAME_NOISE = 1e-2
_LEAST_NOISE = 1e-11
# A correction is small, so a fill of low order serves it.
_TRIAL_ORDER = 2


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
    if periodic or not valid.all():
        trend = trends.remove(values)
    else:  # the less that is left on the faces, the less the collar disturbs
        faces = np.pad(np.zeros(np.subtract(grid.shape, 2), bool), 1, constant_values=True)
        trend = trends.subtract(values, TrendFit(part, grid, faces, 1).best(values * faces))
    scale = float(abs(values).max()) or 1.0
    values /= scale
    enough = _ENOUGH * float(np.linalg.norm(values))

    order = 0 if valid.all() else smoothest_order(values, valid)
    filler = GapFiller(valid, order, periodic) if order else None
    rims = collars(grid, periodic)
    coefficients, noise = continue_samples(filler.fill(values) if filler else values, rims)
    lattice = symbols.PeriodicLattice(kernel, coefficients.shape[1:], grid.spacing)
    spectrum = symbols.forward(coefficients)
    del coefficients, values

    if filler or not periodic:
        # What the projection removes in the box: true violation, and the disturbance.
        removed = lattice.smooth(spectrum) - lattice.apply(part.numerator, spectrum)
        residual = symbols.backward(removed, lattice.shape)[:, *map(slice, grid.shape)].copy()
        del removed
        # The collar's disturbance first, with filled nodes taken as data; then that of the gaps.
        rounds: list[tuple[list[Pass], TrendFit, GapFiller | None]] = []
        if not periodic:
            rounds.append((_collar_passes(rims, noise), TrendFit(part, grid, np.ones_like(valid), 1), None))
        if filler:
            passes = [_tame_pass(len(rims), _TAME_NOISE, cutoff) for cutoff in (1.5, 2.2)]
            rounds.append((passes, trends, GapFiller(valid, min(order, _TRIAL_ORDER), periodic)))
        # In proportion to the noise, or a small grid's few nodes would be met with wild swings between them.
        damping = max(0.1 * min(noise, 1) ** 0.5, 1e-6)
        for passes, fit, trial_filler in rounds:
            trend += scale * fit.remove(residual)
            for one in passes:
                if np.linalg.norm(residual) > enough:
                    correction = Correction(kernel, part, grid, rims, one, fit, trial_filler)
                    trend -= scale * correction.run(spectrum, residual, enough, damping)
    spectrum *= scale
    return spectrum, lattice.shape, Trend(grid, trend)


def _collar_passes(rims: list[Collar], noise: float) -> list[Pass]:
    """From the collar's scale down to a cell's. Sharp continuations come first, as far as the noise allows."""
    passes: list[Pass] = []
    scales = [float(collar.width) for collar in rims]
    while True:
        least_noise, steps = (1e-4, 10) if passes else (1e-6, 15)
        processes = [Process(0.1 * scale, min(max(noise, least_noise), _TAME_NOISE)) for scale in scales]
        passes.append(Pass(processes, [40 / scale for scale in scales], steps))
        if max(scales) < 3 * _NARROWEST_COLLAR:
            break
        scales = [max(scale / 3, _NARROWEST_COLLAR) for scale in scales]
    passes.append(_tame_pass(len(rims), max(noise, 1e-3), cutoff=1.5))
    if noise > _LEAST_NOISE:  # undoes what the sharper passes made of the noise at edges and corners
        passes.append(Pass([Process(2.0, 0.1)] * len(rims), [2.0] * len(rims), 8))
    return passes


def _tame_pass(dimension: int, noise: float, cutoff: float) -> Pass:
    return Pass([Process(3.0, min(noise, _TAME_NOISE))] * dimension, [cutoff] * dimension, 12)
