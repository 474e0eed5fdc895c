"""The boundary stage's tuned numbers. They were chosen on the cases of docs/accuracy.md.

Unless a comment says otherwise, lengths are in cells, wave numbers are in radians per cell, and a noise is a variance
relative to the signal's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from kernelgen.common.tensors import Array


@dataclass(frozen=True)
class PassTuning:
    """One pass of the correction. `length` is multiplied by the pass's scale, and `cutoff` is divided by it."""

    #: The length and least noise of the Gaussian process that continues a correction.
    length: float
    noise: float
    #: The cutoff wave number of the low-pass filter on the correction.
    cutoff: float
    #: The usual number of GMRES steps.
    steps: int


@dataclass(frozen=True)
class FillTuning:
    """How far a fill extrapolates into wide gaps, and with what order."""

    #: The share of `fill_depth` over which the fill fades to the trend.
    reach: float
    #: The highest order of the differences that it minimises. Orders above 5 are ill-conditioned and no better.
    order: int
    #: Whether the fill is corrected so that the field matches the samples beside the gap.
    corrected: bool = True


@dataclass(frozen=True)
class Tuning:
    # The collar's width as a share of the axis's length, by dimension. In 3D a wide one costs too much.
    collar_share: Mapping[int, float] = field(default_factory=lambda: {1: 1.5, 2: 1.5, 3: 0.5})
    # A narrower collar is too steep for the kernel to resolve; a wider one gains nothing.
    narrowest_collar: int = 32
    widest_collar: int = 192
    # A prediction uses layer_share · (the collar's width) layers of samples, but enough to tell noise from signal.
    layer_share: float = 0.4
    fewest_layers: int = 16
    # The predictions are tapered by erfc / 2 across the collar, which is within 1e-10 of 1 and 0 at its ends.
    blend_steepness: float = 9.0
    # The processes among which the likeliest is chosen. A lower noise would gain little, and amplify round-off.
    process_lengths: Array = field(default_factory=lambda: 1.5 * 1.3 ** np.arange(17))
    process_noises: Array = field(default_factory=lambda: 10.0 ** np.arange(-12, 2))
    # The least noise if there are wide gaps. Their fill is rougher than the data, and a continuation amplifies that.
    wide_gap_noise: float = 1e-6

    # Corrections stop at this share of the data's norm, which is below the error of any practical grid.
    tolerance: float = 5e-9
    # The first pass has the collar's width as its scale. It assumes little noise, and removes most of the disturbance.
    first_pass: PassTuning = PassTuning(0.1, 1e-6, 40, 15)
    finer_pass: PassTuning = PassTuning(0.1, 1e-4, 40, 10)
    # Each finer pass has a scale this many times smaller than the one before.
    scale_ratio: int = 3
    # What is left lies within a few cells of the faces.
    cell_pass: PassTuning = PassTuning(3.0, 1e-3, 1.5, 12)
    # Removes the noise that earlier passes amplified at edges and corners. It runs if the noise is noticeable.
    noise_pass: PassTuning = PassTuning(2.0, 0.1, 2.0, 8)
    noticeable_noise: float = 1e-11
    # At the rim of a wide gap, the residual varies from cell to cell.
    gap_pass: PassTuning = PassTuning(2.0, 1e-4, 2.2, 25)
    # A process with more noise than this hardly continues a correction at all.
    most_pass_noise: float = 1e-2
    # GMRES is damped in proportion to the noise's amplitude. Otherwise it overshoots between a small grid's nodes.
    damping_share: float = 0.1
    least_damping: float = 1e-6
    # Frequencies at which a pass's filter has a gain below this are left out.
    least_gain: float = 1e-7

    # If the noise's rms exceeds this share of the fluctuations, it dominates the error. The quick settings, with a
    # narrow collar and few steps, are then as accurate as the full ones.
    quick_above_noise: float = 0.01
    quick_collar_share: float = 0.15
    narrowest_quick_collar: int = 16
    quick_passes: tuple[PassTuning, ...] = (PassTuning(0.1, 1e-3, 25, 4), PassTuning(2.0, 0.1, 2.0, 3))
    quick_gap_steps: int = 12
    quick_fill_steps: int = 80
    # From this many nodes on, memory is saved: small corrections use single precision, and GMRES restarts after
    # `large_grid_steps` steps.
    large_grid: int = 1_000_000
    large_grid_steps: int = 5

    # GMRES has stalled if the last `stall_steps` steps together removed less than `stall_ratio` of the residual. What
    # is left is then the data's own violation of the constraints.
    stall_steps: int = 3
    stall_ratio: float = 1e-3
    # A new direction that is shorter than this is round-off.
    breakdown: float = 1e-6
    # GMRES takes up to `most_steps_ratio` times the usual steps, as long as the residual exceeds `large_residual` times
    # the tolerance and the last `stall_steps` steps multiplied it by `progress_ratio` or less.
    most_steps_ratio: int = 3
    progress_ratio: float = 0.85
    large_residual: float = 2000

    # A long fill of high order is the most accurate beside a gap, but grows like a polynomial inside it. These are
    # tried in turn, until the values stay within the `SampleRange`.
    fills: tuple[FillTuning, ...] = (
        FillTuning(1, 5),
        FillTuning(0.6, 5),
        FillTuning(0.4, 4),
        FillTuning(0.25, 3),
        FillTuning(0.15, 2),
        FillTuning(0.15, 1, corrected=False),
    )
    # Farther than this from every sample, the fill is only the trend. The distance is given by dimension.
    fill_depth: Mapping[int, int] = field(default_factory=lambda: {1: 32, 2: 32, 3: 10})
    # The fill's rate of decay grows with depth, up to about fill_decay / (the fill's reach) per cell.
    fill_decay: float = 10
    # A gap is wide if a node in it is farther than a diagonal step from every sample.
    wide_gap_depth: float = 1.9
    # Holes this near to a wide gap belong to it: fields vary fastest beside bodies.
    wide_gap_margin: int = 9
    # Iterations for a fill that is too large to factorise.
    fill_steps: int = 600
    # A correction is small, so an approximate fill of low order is enough for it.
    correction_fill_order: int = 2
    correction_fill_steps: int = 25


TUNING = Tuning()
