"""The smoothing that scores best, found by steps from a good start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.progress import progress
from kernelgen.runtime.regression.inputs.precision import CLEAN
from kernelgen.runtime.regression.linear.penalty import Smoothing
from kernelgen.runtime.regression.smoothing.trials import Regression, Trial

#: How sharply the filter may cut off: from the power laws of turbulence to a band-limited field.
ORDERS = (2, 3, 4, 6, 9, 14)
# The gain in score for which a step is taken. The axes get cutoffs of their own only on strong evidence.
_GAIN, _ANISOTROPY_GAIN = 1.5, 12.0


def best_smoothing(regression: Regression, start: Smoothing, *, anisotropy: bool, orders: bool = True) -> Trial:
    scores: dict[tuple[object, ...], float] = {}
    best = regression.at(regression.resolution.clipped(start))

    finest = regression.resolution.neighbourhood.finest

    def improved(candidate: Smoothing, gain: float) -> bool:
        nonlocal best
        candidate = regression.resolution.clipped(candidate)
        key = (*np.log(np.divide(candidate.cutoffs, start.cutoffs)).round(6), candidate.order, candidate.free_ends)
        # An unfinished solve scores best where it converges fastest, which is not where the field is best.
        rougher = candidate.order < best.smoothing.order or candidate.wavelength < best.smoothing.wavelength
        if rougher and best.estimate.remaining > 1 and np.max(candidate.cutoffs * finest) > np.pi:
            return False
        if key not in scores:
            scores[key] = regression.at(candidate).score
        # A gain that is certain may still be too small to matter, above all where the samples are already followed.
        worthwhile = 0.1 if regression.resolution.precision < CLEAN or best.freedom.max() < 0.3 else 2e-5
        if scores[key] < best.score - max(gain, worthwhile * best.residuals.size):
            best = regression.at(candidate)
            return True
        return False

    def descend(step: Callable[[Smoothing, int], Smoothing], gain: float = _GAIN) -> bool:
        for sign in (1, -1):
            if improved(step(best.smoothing, sign), gain):
                while improved(step(best.smoothing, sign), gain):
                    pass
                return True
        return False

    def stretching(factors: ArrayLike) -> Callable[[Smoothing, int], Smoothing]:
        return lambda smoothing, sign: smoothing.scaled(np.power(factors, sign))

    descend(stretching(2**0.25))
    if not anisotropy and improved(replace(best.smoothing.scaled(2**-0.125), free_ends=True), _ANISOTROPY_GAIN / 2):
        descend(stretching(2**0.25))
    for _ in progress(range(3 * orders), "smoothing", 3):
        if not (descend(_next_order) and descend(stretching(2**0.25))):
            break
    dimension = len(start.cutoffs)
    for axis in range((dimension if dimension == 3 else dimension - 1) * anisotropy):
        if descend(stretching(2 ** (0.5 * (np.eye(dimension)[axis] - 1 / dimension))), _ANISOTROPY_GAIN):
            descend(stretching(2**0.25))
    if best.smoothing.order >= 6:
        descend(stretching(2**0.125))
    return best


def best_across_holes(regression: Regression, start: Smoothing) -> Smoothing:
    """The order that best predicts small blocks of samples, with its own best cutoff.

    Overlapping windows correlate a measurement's noise. Single samples are then predicted best by a sharp filter that
    follows the noise, and that swings wildly across any hole.
    """
    neighbourhood = regression.resolution.neighbourhood
    size = 3 ** len(start.cutoffs)
    centres = np.random.default_rng(0).permutation(len(neighbourhood.members))[
        : len(neighbourhood.members) // (6 * size) + 1
    ]
    held_out = np.zeros(len(neighbourhood.region.sampled), bool)
    held_out[neighbourhood.members[np.append(centres, neighbourhood.nearest(centres, size - 1))]] = True
    if len(centres) < 5:
        return start

    def loss(order: float) -> float:
        misses = regression.misses(regression.resolution.clipped(replace(start, order=order)), held_out)
        lengths = np.linalg.norm(misses, axis=(0, 1))
        return float(np.mean(np.log(lengths[lengths > 0]))) if lengths.any() else 0.0

    orders = [order for order in (1.5, *ORDERS) if order <= start.order]
    order = min(reversed(orders), key=loss)
    if order == start.order:
        return start
    return best_smoothing(regression, replace(start, order=order), anisotropy=False, orders=False).smoothing


def _next_order(smoothing: Smoothing, sign: int) -> Smoothing:
    index = int(np.argmin(abs(np.subtract(ORDERS, smoothing.order))))
    return replace(smoothing, order=ORDERS[min(max(index + sign, 0), len(ORDERS) - 1)])
