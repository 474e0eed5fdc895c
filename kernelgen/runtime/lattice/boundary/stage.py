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

_NARROWEST_COLLAR = 32
_WIDEST_COLLAR = 192
# Corrections stop at this share of the data's norm.
_ENOUGH = 5e-9
# Noise variances, relative to the signal's. The passes' settings were tuned on the cases in docs/accuracy.md.
_TAME_NOISE = 1e-2
_LEAST_NOISE = 1e-11
_WIDE_GAP_NOISE = 1e-6  # their fill is less smooth than the data, which a sharp continuation would amplify
# A correction is small, so a fill of low order serves it.
_TRIAL_ORDER = 2


def collars(grid: Grid, periodic: bool) -> list[Collar]:
    """A collar that grows with the axis keeps the disturbance resolved, so the error falls with h."""
    share = 0.5 if len(grid.shape) == 3 else 1.5  # in 3D a wide collar costs too much
    widths = [min(max(int(share * (n - 1)), _NARROWEST_COLLAR), _WIDEST_COLLAR) for n in grid.shape]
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
    enough = _ENOUGH * float(np.linalg.norm(values))

    # Small holes count as data once filled: left free, they would let true violation pass as constrained.
    order, trusted = 0, valid
    if not valid.all():
        order, trusted = smoothest_order(values, valid), outside_wide_gaps(valid, periodic)
        values = GapFiller(valid, order, periodic).fill(values)
    rims = collars(grid, periodic)
    values, noise = continue_samples(values, rims, least_noise=0 if trusted.all() else _WIDE_GAP_NOISE)
    lattice = fourier.PeriodicLattice(kernel, values.shape[1:], grid.spacing)
    spectrum = fourier.forward(values)
    del values

    # The collar's disturbance first, with all filled nodes taken as data; then that of the wide gaps.
    rounds: list[tuple[list[Pass], Array, GapFiller | None]] = []
    if not periodic:
        rounds.append((_collar_passes(rims, noise), np.ones_like(valid), None))
    elif not valid.all():  # no passes, but the filled nodes have moved the mean
        rounds.append(([], np.ones_like(valid), None))
    if not trusted.all():
        gap_pass = _fine_pass(len(rims), Process(2.0, 1e-4), cutoff=2.2, steps=25)
        rounds.append(([gap_pass], trusted, GapFiller(trusted, min(order, _TRIAL_ORDER), periodic)))
    if rounds:
        # What the projection removes in the box: true violation, and the disturbance.
        residual = fourier.backward(lattice.smooth(spectrum) - lattice.apply(part.numerator, spectrum), lattice.shape)
        residual = residual[:, *map(slice, grid.shape)].copy()
    # In proportion to the noise, or a small grid's few nodes would be met with wild swings between them.
    damping = max(0.1 * min(noise, 1) ** 0.5, 1e-6)
    for passes, nodes, filler in rounds:
        trends = TrendFit(part, grid, nodes, degree)
        trend += scale * trends.remove(residual)
        for one in passes:
            if np.linalg.norm(residual) > enough:
                correction = Correction(kernel, part, grid, rims, one, trends, filler)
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
    passes.append(_fine_pass(len(rims), Process(3.0, min(max(noise, 1e-3), _TAME_NOISE)), cutoff=1.5, steps=12))
    if noise > _LEAST_NOISE:  # undoes what the sharper passes made of the noise at edges and corners
        passes.append(_fine_pass(len(rims), Process(2.0, 0.1), cutoff=2.0, steps=8))
    return passes


def _fine_pass(dimension: int, process: Process, cutoff: float, steps: int) -> Pass:
    return Pass([process] * dimension, [cutoff] * dimension, steps)
