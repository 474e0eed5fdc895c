"""Flat sheets of sources beside a survey, on regular lattices."""

import copy
import math

import numpy as np
from scipy import spatial

from kernelgen.common.tensors import Array, mesh

# A sheet's depth over the spacing of its sources. Nearer sources would show in the field one by one.
_DEPTH = 1.3
# Each sheet extends this many of its own steps beyond the samples, and the two deepest half as many.
_MARGIN = 4
# The deepest sheet has at most about this many steps across the survey.
_COARSEST_STEPS = 6
# Beyond this many samples, the top sheet has no more sources than there are samples.
_MANY_SOURCES = 60_000
# The top sheet's step, over the median distance from a point of the survey to the nearest sample.
_STEP = 0.8
# The bounds on that step, over the spacing of evenly spread samples.
_FINEST_STEP, _COARSEST_STEP = 0.6, 3.0
# A sheet of oscillating sources has at least this many per wavelength. At 2 or fewer it would radiate as a grating.
_SOURCES_PER_WAVELENGTH = 2.5


class SheetLattices:
    """The lattices of all sheets. Level 0 is the top sheet, and each further one is twice as deep and as coarse."""

    _longest_step = math.inf

    def __init__(self, points: Array, step: float, side: int) -> None:
        """`side` is −1 for sheets below the points along the last axis, and 1 for sheets above them."""
        self.step, self.side = step, side
        #: The corners of the points' box.
        self.low, self.high = points.min(axis=0), points.max(axis=0)
        #: The height of the sample that is nearest to the sheets.
        self.base = float(self.low[-1] if side < 0 else self.high[-1])
        width = np.max((self.high - self.low)[:-1])
        self.count = max(math.ceil(math.log2(width / step / _COARSEST_STEPS) - 1e-9), 1) + 1

    def resolving(self, wave_number: float) -> "SheetLattices":
        """The lattices for sources that oscillate. The sheets are as deep and as wide, but resolve this wave number."""
        finer = copy.copy(self)
        finer._longest_step = 2 * math.pi / wave_number / _SOURCES_PER_WAVELENGTH if wave_number else math.inf
        return finer

    def step_of(self, level: int) -> float:
        return float(min(self.step * 2**level, self._longest_step))

    def refinement(self, level: int) -> float:
        """The factor by which a sheet is finer than its depth alone would require."""
        return float(self.step * 2**level / self.step_of(level))

    def depth(self, level: int) -> float:
        return float(_DEPTH * self.step * 2**level)

    def counts(self, level: int) -> list[int]:
        """The number of a sheet's sources along each axis."""
        return list(self._spans(level, self.low[None], self.high[None])[1])

    def positions(self, level: int) -> Array:
        corners, window = self.windows(level, self.low[None], self.high[None])
        return np.asarray(corners + window)

    def indices(self, level: int, points: Array) -> Array:
        """(d − 1, n): the points' horizontal positions, as fractional indices of a sheet's lattice."""
        first = self._spans(level, self.low[None], self.high[None])[0]
        return np.asarray(((points - self.low)[:, :-1] / self.step_of(level) - first).T.round(9))

    def windows(self, level: int, lows: Array, highs: Array) -> tuple[Array, Array]:
        """A window of sources that covers each box with a margin: (each window's first source, the offsets from it)."""
        first, counts = self._spans(level, lows, highs)
        step, height = self.step_of(level), self.base + self.side * self.depth(level)
        window = step * mesh([*map(np.arange, counts), np.zeros(1)]).reshape(-1, len(self.low))
        return np.column_stack([self.low[:-1] + step * first, np.full(len(first), height)]), window

    def _spans(self, level: int, lows: Array, highs: Array) -> tuple[Array, Array]:
        """(the first lattice indices of each box's window, the counts along each axis that suffice for all boxes)."""
        first, last = (((corners - self.low)[:, :-1] / self.step_of(level)).round(9) for corners in (lows, highs))
        margin = math.ceil((_MARGIN if level < self.count - 2 else _MARGIN // 2) * self.refinement(level))
        counts = np.max(np.ceil(last) - np.floor(first), axis=0).astype(int) + 2 * margin + 1
        return np.floor(first) - margin, counts


def survey_step(points: Array) -> float:
    """The top sheet's step: a little below the typical distance to a sample, or a fifth of the lines' spacing."""
    across, rng = points[:, :-1], np.random.default_rng(0)
    probes = rng.uniform(across.min(axis=0), across.max(axis=0), (20_000, across.shape[1]))
    gaps = spatial.KDTree(across).query(probes)[0]
    even = (np.prod(np.ptp(across, axis=0)) / len(points)) ** (1 / across.shape[1])
    finest = even * np.clip(math.sqrt(len(points) / _MANY_SOURCES), _FINEST_STEP, 1)
    among_samples = gaps[gaps < 2 * _COARSEST_STEP * even]
    return float(np.clip(_STEP * np.median(among_samples), finest, _COARSEST_STEP * even))
