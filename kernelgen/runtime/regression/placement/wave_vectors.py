"""Chooses the vectors ζ whose solutions e^(ζ·x) represent all solutions of a law in a box.

They are the nodes of a quadrature on the surface p(ζ) = 0, where p is the dispersion relation. All entries of ζ but one
are imaginary and lie on a lattice, and p = 0 is solved for the remaining one. Solving for time gives initial states
that evolve, and solving along an axis of space gives what enters through the sides. Each axis is used where the
surface's normal has a large part along it. The vectors come in bands of wave number, from the longest waves on.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.tensors import Array, mesh
from kernelgen.runtime.kernels.dispersion import Dispersion

#: Sums over a lattice are periodic. The period is at least this many box lengths, so that the field need not be.
PADDING = 1.6
#: The ratio between the wave numbers of neighbouring bands.
BAND_RATIO = math.sqrt(2)
# A band's lattice has at least `_LEAST_STEPS` steps from zero to the band's edge. It has `_WANTED_STEPS`, so that the
# band is more than a step wide, unless that would make its period longer than `_MOST_PADDING` box lengths.
_LEAST_STEPS, _WANTED_STEPS, _MOST_PADDING = 2.0, 5.0, 4.0
# Axis a is used where the surface's unit normal n has n_a² > this / d. As this is below 1, some axis always qualifies.
_FACING = 0.9
# The phase of the lowest band's waves changes by at most about this many radians across the box, in space and in time.
_LOWEST_PHASE = 2.0
# A wave whose phase changes by less than this across the box is uniform in space, so no lower band is needed.
_UNIFORM_PHASE = 1e-2
# This many bands span nine decades of wave number.
_MOST_BANDS = 60


@dataclass(frozen=True, eq=False)
class WaveBox:
    lengths: Array
    #: The period of the sums over each axis's lattice, and whether the field itself is periodic along that axis.
    periods: Array
    periodic: tuple[bool, ...]
    #: Time, or the last axis of a law without it. The others count as space.
    time_axis: int
    #: The ratio of frequency to wave number that is used where the law does not tie the two together.
    speed: float
    #: Whether the samples are long records. The frequencies are then harmonics of the period wherever possible.
    is_record: bool
    #: The lattices' steps along open axes are divided by this.
    fineness: float = 1.0

    @property
    def width(self) -> float:
        return float(np.delete(self.lengths, self.time_axis).max())


class Reach(NamedTuple):
    """The upper edge of a band: the largest modulus of ζ's part in space, and of its entry for time."""

    wavenumber: float
    frequency: float


class Nodes(NamedTuple):
    """Zeros that were solved for along one axis, with their weights in the quadrature."""

    axis: int
    vectors: Array
    weights: Array


def all_zeros(branch: Dispersion) -> Nodes:
    """The roots for an ordinary differential equation. One of each conjugate pair gives all the real fields."""
    vectors = branch.zeros(np.zeros((1, 1)), 0)[0]
    vectors = vectors[vectors[:, 0].imag >= 0]
    return Nodes(0, vectors, np.ones(len(vectors)))


def wavenumbers(branches: Sequence[Dispersion], box: WaveBox) -> Array:
    """The upper edge of each band, as a wave number in space."""
    lowest = _LOWEST_PHASE / box.width

    def has_many_frequencies(branch: Dispersion) -> bool:
        frequency = branch.rate(lowest, box.time_axis) if branch.degree_along(box.time_axis) else lowest * box.speed
        is_falling = branch.rate(lowest / 2, box.time_axis) < frequency / BAND_RATIO
        return is_falling and frequency * box.lengths[box.time_axis] > _LOWEST_PHASE * BAND_RATIO

    while lowest * box.width > _UNIFORM_PHASE and any(map(has_many_frequencies, branches)):
        lowest /= BAND_RATIO
    return lowest * BAND_RATIO ** np.arange(_MOST_BANDS)


def reaches(branch: Dispersion, box: WaveBox, edges: Array, limit: Reach) -> Iterator[Reach]:
    """The reach of each band, up to the one that meets the limit."""
    for edge in np.minimum(edges, limit.wavenumber).tolist():
        frequency = max(branch.rate(edge, box.time_axis), edge * box.speed)
        yield Reach(edge, min(frequency, limit.frequency))
        if edge == limit.wavenumber:
            return


def candidates(branch: Dispersion, box: WaveBox, reach: Reach) -> float:
    """About how many zeros `band` will look at."""
    counts = 2 * _extents(box, reach) / _steps(box, reach)
    return float(sum(branch.degree_along(axis) * np.prod(np.delete(counts, axis)) for axis in _open_axes(box))) / 2


def band(branch: Dispersion, box: WaveBox, reach: Reach, lower: Sequence[Reach]) -> Iterator[Nodes]:
    """The zeros within `reach` that none of the `lower` bands holds. Of each conjugate pair, one is enough."""
    dimension, steps, is_open = len(box.lengths), _steps(box, reach), ~np.array(box.periodic)
    for axis in _open_axes(box):
        if not branch.degree_along(axis):
            continue
        lattice, shares = _half_lattice(box, reach, axis)
        vectors, origins = branch.zeros(1j * lattice, axis)
        normals = abs(branch.gradient(vectors)) / box.lengths * is_open
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        weights = (normals[:, axis] ** 2 - _FACING / dimension) * shares[origins]
        in_space = np.linalg.norm(np.delete(vectors, box.time_axis, axis=1), axis=1)
        in_time = abs(vectors[:, box.time_axis])
        # The tolerance keeps round-off from deciding the band of a wave that lies on an edge.
        *others, own = ((in_space <= k * (1 + 1e-9)) & (in_time <= w * (1 + 1e-9)) for k, w in (*lower, reach))
        if (kept := own & ~np.any(others, axis=0) & (weights > 0)).any():
            yield Nodes(axis, vectors[kept], weights[kept] * np.prod(np.delete(steps * box.lengths, axis)))


def _open_axes(box: WaveBox) -> Iterator[int]:
    return itertools.compress(range(len(box.lengths)), ~np.array(box.periodic))


def _extents(box: WaveBox, reach: Reach) -> Array:
    return np.where(np.arange(len(box.lengths)) == box.time_axis, reach.frequency, reach.wavenumber)


def _steps(box: WaveBox, reach: Reach) -> Array:
    steps = 2 * np.pi / box.periods
    extents = _extents(box, reach)
    wanted = np.clip(2 * np.pi / (_MOST_PADDING * box.lengths), extents / _WANTED_STEPS, extents / _LEAST_STEPS)
    if box.is_record:
        wanted[box.time_axis] = extents[box.time_axis] / _LEAST_STEPS
    return np.where(box.periodic, steps, np.minimum(steps, wanted) / box.fineness)


def _half_lattice(box: WaveBox, reach: Reach, solved_axis: int) -> tuple[Array, Array]:
    """(wave vectors (n, d) that fill half the lattice, their weights).

    The other half holds their opposites, which give the same real fields. A vector whose opposite is also returned has
    the weight 1/2, and the others 1.
    """
    halved_axis = box.time_axis
    if solved_axis == box.time_axis:
        halved_axis = 1 if solved_axis == 0 else 0
    lines = []
    for axis, (extent, step) in enumerate(zip(_extents(box, reach), _steps(box, reach), strict=True)):
        # Frequencies are harmonics of the period where possible, for the FFT. Other axes are shifted by half a step, to
        # avoid the degenerate wave number 0.
        is_harmonic = box.periodic[axis] or (axis == box.time_axis and step == 2 * np.pi / box.periods[axis])
        count = math.ceil(extent / step - 1e-6)
        line = np.arange(-count, count + 1) if is_harmonic else np.arange(-count, count) + 0.5
        lines.append(np.zeros(1) if axis == solved_axis else step * line[(line >= 0) | (axis != halved_axis)])
    lattice = mesh(lines).reshape(-1, len(lines))
    return lattice, np.where(lattice[:, halved_axis] == 0, 0.5, 1)
