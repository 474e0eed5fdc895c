"""The boundary stage's tuned numbers. They were chosen on the cases of docs/accuracy.md.

Lengths are in cells, wave numbers in radians a cell, and a noise is a variance relative to the signal's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from kernelgen.common.tensors import Array


@dataclass(frozen=True)
class PassTuning:
    """One round of the correction."""

    #: The length and least noise of the Gaussian process that continues a correction.
    length: float
    noise: float
    #: Where the correction is filtered off.
    cutoff: float
    #: The usual number of GMRES steps.
    steps: int


@dataclass(frozen=True)
class FillTuning:
    """How boldly wide gaps are filled."""

    #: The share of `fill_depth` over which the fill fades to the trend.
    reach: float
    #: The highest order of the differences that it minimises. Above 5 they fill no better, and condition badly.
    order: int
    #: Whether the fill is corrected so that the fit meets the samples beside it.
    corrected: bool = True


@dataclass(frozen=True)
class Tuning:
    # The collar, as a share of the axis, by dimension. In 3D a wide one costs too much.
    collar_share: Mapping[int, float] = field(default_factory=lambda: {1: 1.5, 2: 1.5, 3: 0.5})
    # A narrower collar is too steep for the kernel to resolve; a wider one gains nothing.
    narrowest_collar: int = 32
    widest_collar: int = 192
    # A prediction reads this share of the collar's width in layers, and enough of them to tell noise from signal.
    layer_share: float = 0.4
    fewest_layers: int = 16
    # The blend is erfc across the collar, within 1e-10 of 1 and 0 at its ends.
    blend_steepness: float = 9.0
    # The processes among which the likeliest is chosen. A lower noise would gain little, and amplify round-off.
    process_lengths: Array = field(default_factory=lambda: 1.5 * 1.3 ** np.arange(17))
    process_noises: Array = field(default_factory=lambda: 10.0 ** np.arange(-12, 2))
    # A wide gap's fill is less smooth than the data, which a sharp continuation would amplify.
    wide_gap_noise: float = 1e-6

    # Corrections stop at this share of the data's norm, which is below the error of any practical grid.
    tolerance: float = 5e-9
    # Passes at the collar's scale, with length and 1/cutoff as shares of it. The first is sharp, for the bulk.
    first_pass: PassTuning = PassTuning(0.1, 1e-6, 40, 15)
    finer_pass: PassTuning = PassTuning(0.1, 1e-4, 40, 10)
    # Each such pass works on a scale this much finer than the one before.
    scale_ratio: int = 3
    # What is left lies within a few cells of the faces.
    cell_pass: PassTuning = PassTuning(3.0, 1e-3, 1.5, 12)
    # Undoes what the sharper passes made of the noise at edges and corners, if the data have this much.
    noise_pass: PassTuning = PassTuning(2.0, 0.1, 2.0, 8)
    noticeable_noise: float = 1e-11
    # The rim of a wide gap is as rough as a cell.
    gap_pass: PassTuning = PassTuning(2.0, 1e-4, 2.2, 25)
    # A process with more noise than this hardly continues a correction at all.
    most_pass_noise: float = 1e-2
    # GMRES is damped in proportion to the noise's amplitude, or a small grid's nodes would be met with wild swings.
    damping_share: float = 0.1
    least_damping: float = 1e-6
    # Frequencies that a pass's filter weakens more than this are left out.
    least_gain: float = 1e-7

    # With noise of this share of the fluctuations, a rough job is as good as a fine one: a narrow collar and few steps.
    rough_noise: float = 0.01
    rough_collar_share: float = 0.15
    narrowest_rough_collar: int = 16
    rough_passes: tuple[PassTuning, ...] = (PassTuning(0.1, 1e-3, 25, 4), PassTuning(2.0, 0.1, 2.0, 3))
    rough_gap_steps: int = 12
    rough_fill_steps: int = 80
    # From this many nodes on, memory counts: the small corrections are single, and GMRES restarts after so many steps.
    large_grid: int = 1_000_000
    large_grid_steps: int = 5

    # GMRES has stalled, on true violation, when so many steps together explain less than this share of the residual.
    stall_steps: int = 3
    stall_ratio: float = 1e-3
    # A new direction that is shorter than this is round-off.
    breakdown: float = 1e-6
    # It goes on for up to so many times the usual steps, while `stall_steps` of them still cut the residual to this
    # share and it is so many times the tolerance.
    most_steps_ratio: int = 3
    progress_ratio: float = 0.85
    large_residual: float = 2000

    # A bold fill is the more accurate beside a gap, but extrapolates like a polynomial. The first of these is taken
    # whose values stay within the `SampleRange`.
    fills: tuple[FillTuning, ...] = (
        FillTuning(1, 5),
        FillTuning(0.6, 5),
        FillTuning(0.4, 4),
        FillTuning(0.25, 3),
        FillTuning(0.15, 2),
        FillTuning(0.15, 1, corrected=False),
    )
    # Beyond this distance from any sample the fill is zero, by dimension.
    fill_depth: Mapping[int, int] = field(default_factory=lambda: {1: 32, 2: 32, 3: 10})
    # The fill's rate of decay reaches this many e-folds over that distance.
    fill_decay: float = 10
    # A gap is wide if a node in it is farther than a diagonal step from every sample.
    wide_gap_depth: float = 1.9
    # Holes this near to a wide gap belong to it: fields vary fastest beside bodies.
    wide_gap_margin: int = 9
    # Iterations for a fill that is too large to factorise.
    fill_steps: int = 600
    # A correction is small, so a rough fill of low order serves it.
    correction_fill_order: int = 2
    correction_fill_steps: int = 25


TUNING = Tuning()
