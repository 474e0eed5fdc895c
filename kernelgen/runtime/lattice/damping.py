"""The smoothing that a spec asks for with a low `k` or a `shape`, as a filter on the samples.

The paper's sum smooths through its kernel. The projection on an open box does not, so this filter comes before it.
"""

import math

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array, multiply_axis
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.values.smooth import smoothing_factor
from kernelgen.runtime.kernels.values.stencil import Stencil
from kernelgen.runtime.projection.ends import continuations

# From this k on, the kernel's order 2k exceeds the spline's own order of 5, so its smoothing is negligible.
_LEAST_UNDAMPED_K = 3
# The filter's half width is _REACH + _REACH_PER_WIDTH · (the shape's width in cells) nodes.
_REACH, _REACH_PER_WIDTH = 6, 6


def damped(values: Array, kernel: Kernel, spacing: Array) -> Array:
    """Filters the samples along each axis. All components get the same filter, which preserves the constraints."""
    if kernel.k >= _LEAST_UNDAMPED_K and not kernel.shape:
        return values
    mean_step = np.exp(np.log(spacing).mean())
    for axis, step in enumerate(spacing, 1):
        taps = _taps(kernel, kernel.shape * min(mean_step / step, 1))
        reach, count = len(taps) // 2, values.shape[axis]
        first, last = continuations(list(values), axis - 1, reach)
        before = multiply_axis(first, values.take(range(first.shape[1]), axis), axis)
        after = multiply_axis(last, values.take(range(-last.shape[1], 0), axis), axis)
        filtered = ndimage.correlate1d(np.concatenate([before, values, after], axis), taps, axis)
        values = filtered.take(range(reach, reach + count), axis)
    return values


def _taps(kernel: Kernel, width: float) -> Array:
    """The weights of a symmetric filter of order 2k, for a shape that is `width` cells wide.

    Its gain is fitted to the extra damping of the paper's sum, ψ̂ / ψ̂₃. ψ̂ is the factor by which the sum multiplies a
    wave, and ψ̂₃ is that factor with no shape and with k raised to 3.
    """
    reach = _REACH + math.ceil(_REACH_PER_WIDTH * width)
    angles = np.linspace(0, np.pi, 8 * reach)[1:]
    own, sharp = (Stencil.polyharmonic(kernel.ell, k, np.ones(1)) for k in (kernel.k, max(kernel.k, _LEAST_UNDAMPED_K)))
    # With this root the axes together damp a diagonal wave as ψ̂ does, and others less.
    gains = (own.symbol([angles]) / sharp.symbol([angles])) ** (1 / kernel.dimension)
    if width and kernel.green:
        gains *= smoothing_factor(kernel.dimension, kernel.ell + kernel.green.degree, width * angles)
    # 1 − gain = sin(θ/2)^(2k) Σ_j c_j cos jθ, for a wave of θ radians per cell.
    waves = np.sin(angles / 2)[:, None] ** (2 * kernel.k) * np.cos(np.outer(angles, np.arange(reach - kernel.k + 1)))
    cosines = np.linalg.lstsq(waves, 1 - gains)[0]
    taps = np.r_[cosines[:0:-1] / 2, cosines[0], cosines[1:] / 2]
    for _ in range(kernel.k):
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
    return np.asarray((np.arange(len(taps)) == reach) - taps)
