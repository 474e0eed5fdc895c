"""The first fit, which finds the noise and the outliers.

Real data break the constraints, and that must pass for neither, so each component is fitted freely.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.diagnosis.sizes import implied_sizes
from kernelgen.runtime.fields.spline import spline_degree
from kernelgen.runtime.kernels.kernel import Part
from kernelgen.runtime.kernels.operator import identity_operator
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.precision import CLEAN
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.linear.places import Places
from kernelgen.runtime.regression.linear.samplers import sampler_for
from kernelgen.runtime.regression.linear.trends import Trends
from kernelgen.runtime.regression.smoothing.search import best_across_holes, best_smoothing
from kernelgen.runtime.regression.smoothing.trials import FINE, Regression, Resolution, Trial

# A fit that leaves less than this share of the degrees of freedom may be following correlated noise.
_NEAR_INTERPOLATION = 0.85


@dataclass(frozen=True, eq=False)
class Pilot:
    request: Request
    neighbourhood: Neighbourhood
    trial: Trial
    outliers: Array
    #: For each row of the samples.
    noise: Array
    sizes: Array
    #: The noise over the signal.
    precision: float
    #: (rows, n): what the fit misses the samples by when it leaves them out.
    misses: Array
    #: (rows, 1 + d): what was taken from each row before the trial.
    trend: Array
    regression: Regression

    @functools.cached_property
    def signal(self) -> Array:
        """What each row is judged by: its own size, or the others' if it is quiet."""
        return (
            np.maximum(self.sizes, self.implied(self.sizes)) if self.request.samples.directions is None else self.sizes
        )

    @property
    def cutoff(self) -> float:
        """In radians a sample, along the axis where that is most."""
        return float(np.max(self.trial.smoothing.cutoffs * self.neighbourhood.finest))

    @property
    def has_short_waves(self) -> bool:
        return self.cutoff > 1.2

    @property
    def is_swamped(self) -> bool:
        """Whether a row is mostly noise that is far from normal, as when outliers are mixed with good samples."""
        misses = abs(self.misses[self.noise > 0.5 * self.signal][:, self.neighbourhood.members])
        heavy_tailed = np.median(misses, axis=1) < 0.55 * np.sqrt(np.mean(misses**2, axis=1))
        return misses.shape[1] > 100 and bool(heavy_tailed.any())

    def implied(self, sizes: Array) -> Array:
        """`implied_sizes` over lengths as in space or as in the smoothing, whichever gives less."""
        kernel, smoothing = self.request.kernel, self.trial.smoothing
        choices = np.full(kernel.dimension, smoothing.wavelength / (2 * np.pi)), 1 / np.array(smoothing.cutoffs)
        return np.asarray(np.min([implied_sizes(kernel, lengths, sizes) for lengths in choices], axis=0))

    def resolution(self, part: Part) -> Resolution:
        """Clean data deserve a higher degree, and so do short waves where knots cannot be added."""
        higher = self.precision < CLEAN or (self.has_short_waves and self.request.region.places.axes is not None)
        return Resolution(self.neighbourhood, spline_degree(self.request.kernel, part) + 2 * higher, self.precision)

    def denoising(self, smoothing: Smoothing | None) -> Trial:
        """Solved in full, at the given smoothing or the best one."""
        if smoothing is None and self.regression.resolution.precision < CLEAN:
            smoothing = best_smoothing(self.regression, self.trial.smoothing, anisotropy=False).smoothing
        if smoothing is None and self.trial.freedom.min() < _NEAR_INTERPOLATION:
            smoothing = best_across_holes(self.regression, self.trial.smoothing)
        return self.regression.at(smoothing or self.trial.smoothing, FINE)

    def on_axes(self, trial: Trial, axes: Sequence[Array]) -> Array:
        """(m, nodes), with 0 for components that have no samples."""
        measured = self.request.samples.measured
        region, values = self.neighbourhood.region, np.zeros((len(measured), math.prod(map(len, axes))))
        sampler = sampler_for(trial.system.space, identity_operator(len(axes)), Places(axes))
        factors = Trends(None, 1, region.box, region.domain, 1).factors(Places(axes).points)
        values[measured] = (
            sampler.sample(trial.estimate.amplitudes[: measured.sum()])[:, 0] + self.trend[measured] @ factors
        )
        return values
