"""A long series is fitted in overlapping windows of frames. Each fades into the next, so the field has no jump."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from kernelgen.common.tensors import Array

# To bound the memory, a window has about this many readings, within these limits on its number of frames.
_READINGS, _FEWEST_FRAMES, _MOST_FRAMES = 400_000, 12, 96
# A frame with fewer readings than this cannot be fitted on its own.
FRAME_READINGS = 40
# A pause of over this many median time steps splits a series. The field within the pause is unknown.
_PAUSE = 10.0
# Runs of close times count as frames if there are at least this many, and each is shorter than this fraction of the
# shortest gap between them.
_FEWEST_RUNS, _LONGEST_RUN = 3, 1 / 4


class Fade(NamedTuple):
    """A weight that rises from 0 to 1 between two times, and falls between two later ones."""

    rise: tuple[float, float] = (-math.inf, -math.inf)
    fall: tuple[float, float] = (math.inf, math.inf)

    def __call__(self, times: Array | float) -> tuple[Array, Array]:
        """(the weight at these times, its derivative in time)."""
        risen, rising_slope = _smooth_step(times, *self.rise)
        fallen, falling_slope = _smooth_step(times, *self.fall)
        return risen - fallen, rising_slope - falling_slope


def _smooth_step(times: Array | float, start: float, end: float) -> tuple[Array, Array]:
    """(S, dS/dt) for S = 10s³ − 15s⁴ + 6s⁵, where s rises from 0 to 1 between the two times.

    S has two continuous derivatives. If the two times are equal, it is a plain step.
    """
    if start == end:
        return np.asarray(1.0 * (np.asarray(times) >= start)), np.zeros(np.shape(times))
    shares = np.clip((np.asarray(times) - start) / (end - start), 0, 1)
    return special.betainc(3, 3, shares), 30 * (shares * (1 - shares)) ** 2 / (end - start)


class Window(NamedTuple):
    #: A range of indices into the distinct times.
    frames: slice
    fade: Fade


def frame_starts(times: Array) -> Array:
    """The indices of the times that begin a frame. The times must be distinct and rising.

    Cameras that fire in turn, or particles with their own time stamps, give runs of close times. If there are several
    such runs, each far shorter than the gaps between them, each run is one frame. Otherwise each time is one.
    """
    gaps = np.diff(times)
    ranked = np.sort(gaps)[::-1]
    for count in np.flatnonzero(ranked[:-1] > _PAUSE * ranked[1:]) + 1:
        starts = np.append(0, np.flatnonzero(gaps >= ranked[count - 1]) + 1)
        durations = np.maximum.reduceat(times, starts) - times[starts]
        if (
            len(starts) >= _FEWEST_RUNS
            and durations.max() < _LONGEST_RUN * ranked[count - 1]
            and 2 * len(starts) <= len(times) + 1
        ):
            return starts
    return np.arange(len(times))


def windows_over(times: Array, sizes: Array) -> list[Window]:
    """The windows that cover these distinct rising times. `sizes` has the number of readings at each time."""
    starts = frame_starts(times)
    bounds = np.append(starts, len(times))
    windows = _windows_of_frames(times[starts], times[bounds[1:] - 1], np.add.reduceat(sizes, starts))
    return [Window(slice(int(bounds[one.frames.start]), int(bounds[one.frames.stop])), one.fade) for one in windows]


def _windows_of_frames(times: Array, last_times: Array, sizes: Array) -> list[Window]:
    usual = sizes.mean()
    # This many sparse frames count as one.
    grouped = max(FRAME_READINGS * 8 / usual, 1) if usual < FRAME_READINGS else 1
    length = round(np.clip(_READINGS / usual / grouped, _FEWEST_FRAMES, _MOST_FRAMES) * grouped)
    pauses = np.flatnonzero(np.diff(times) > _PAUSE * grouped * np.median(np.diff(times))) + 1
    windows = []
    for start, stop in itertools.pairwise([0, *pauses.tolist(), len(times)]):
        overlap = length // 3
        count = max(math.ceil((stop - start - overlap) / (length - overlap)), 1)
        starts = np.rint(np.linspace(start, stop - overlap, count + 1)).astype(int)
        # A window's outermost frames have neighbours on one side only, so the fades leave them out.
        seams = [(times[first + overlap // 4], times[first + overlap - 1 - overlap // 4]) for first in starts[1:-1]]
        seams = [(times[start], times[start]), *seams, (np.nextafter(last_times[stop - 1], np.inf),) * 2]
        ends = zip([start, *starts[1:-1]], [*(starts[1:-1] + overlap), stop], strict=True)
        windows += [
            Window(slice(int(a), int(b)), Fade(*pair))
            for (a, b), pair in zip(ends, itertools.pairwise(seams), strict=True)
        ]
    return windows
