"""An approximate inverse of the levels' normal matrix.

It inverts the block of the strongest unknowns exactly, and takes the diagonal for the others. It may add the inverses
of the blocks along each line of modes. An unknown's strength is as in `Basis`.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.cholesky import shifted_cholesky
from kernelgen.runtime.regression.priors.terms import Term
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.iterative import normal_matrix
from kernelgen.runtime.regression.solvers.iterative.bases import Basis, BumpBasis, gauge_fixed
from kernelgen.runtime.regression.solvers.iterative.normal_matrix import GriddedWeights

# The most numbers in the blocks along one axis.
_MOST_NUMBERS = 1 << 24
# With bumps, the matrix is summed over samples. That costs more, so the exact block shrinks to this fraction.
_SHARE_WITH_BUMPS = 2 / 3
# That sum uses about this many readings for each unknown in the block.
_READINGS_AN_UNKNOWN = 4.0
# The readings are chosen by their leverage, which is estimated from this many random sums of the unknowns' fields.
_PROBES = 8
_SAMPLES_AT_ONCE = 256


class NormalEquations(NamedTuple):
    """The unknowns are the terms' amplitudes and then each basis's, each over its prior standard deviation."""

    terms: Term
    deviations: Array
    bases: Sequence[Basis]
    #: Each has an entry for the samples, and then one for each wall. A wall measures the first part alone.
    sets: Sequence[Readings]
    weights: Sequence[Array]
    gridded: Sequence[GriddedWeights]
    sample: Callable[[Array], list[Array]]


class Preconditioner:
    def __init__(self, equations: NormalEquations, damping: float, most: int, lines: bool) -> None:
        """The exact block has up to about `most` unknowns. With `lines`, the blocks along lines of modes are added."""
        bases, count = equations.bases, equations.terms.size
        has_bumps = any(isinstance(basis, BumpBasis) for basis in bases)
        strength = _threshold(bases, most * (_SHARE_WITH_BUMPS if has_bumps else 1))
        masks = [np.zeros(basis.deviations.shape, bool) for basis in bases]
        for mask, basis in zip(masks, bases, strict=True):
            mask[(slice(None), *basis.strong(strength))] = True
        self._exact = np.concatenate([np.ones(count, bool), *map(np.ravel, masks)])
        self.is_exact = bool(self._exact.all())
        self._diagonal = damping + np.concatenate([np.zeros(count), *(basis.strengths.ravel() for basis in bases)])
        strongest = [basis.above(strength) for basis in bases]
        if has_bumps:
            shares = self._exact * (np.arange(len(self._exact)) >= count) / self._diagonal
            matrix = _summed_over_samples(equations, strongest, shares)
        else:
            matrix = _summed_over_grids(equations, strongest)
        self._scales = (np.diag(matrix) + damping) ** -0.5
        matrix *= self._scales
        matrix *= self._scales[:, None]
        self._factor = shifted_cholesky(matrix, 1.0, 1e-13, growth=100)
        ends = np.cumsum([count, *(mask.size for mask in masks)])
        self._lines: list[tuple[slice, _Lines]] = []
        for basis, mask, start, stop in zip(bases, masks, ends, ends[1:], strict=False):
            is_covered = mask.all() if has_bumps else self.is_exact
            if lines and not isinstance(basis, BumpBasis) and not is_covered:
                weights = equations.gridded[:1] if basis.part else equations.gridded
                self._lines.append((slice(start, stop), _Lines(basis, weights, damping)))

    def __call__(self, gradient: Array) -> Array:
        """Applies the approximate inverse to a gradient (batch, unknowns)."""
        result = gradient / self._diagonal
        scaled = gradient[:, self._exact] * self._scales
        result[:, self._exact] = linalg.lapack.dpotrs(self._factor, scaled.T, lower=True)[0].T * self._scales
        for own, lines in self._lines:
            result[:, own] += lines(gradient[:, own])
        return np.asarray(result)


class _Lines:
    """The sum over the axes of the inverse blocks along each axis.

    The diagonal alone is not enough: at the ends of an axis and of its band, the modes are far from orthogonal.
    """

    def __init__(self, basis: Basis, weights: Sequence[GriddedWeights], damping: float) -> None:
        self._shape, self._inverses = basis.deviations.shape, {}
        for axis, count in enumerate(basis.space.shape):
            if basis.deviations.size * count <= _MOST_NUMBERS:
                blocks = sum(normal_matrix.along_lines(one, basis.space, basis.operator, axis) for one in weights)
                deviations = np.moveaxis(basis.deviations, axis + 1, -1)
                blocks = gauge_fixed(basis.operator, blocks * deviations[..., None] * deviations[..., None, :])
                scales = (np.einsum("...ii->...i", blocks) + damping) ** -0.5
                products = scales[..., None] * scales[..., None, :]
                blocks *= products
                np.einsum("...ii->...i", blocks)[...] = 1 + 1e-12
                self._inverses[axis] = np.linalg.inv(blocks) * products

    def __call__(self, gradient: Array) -> Array:
        by_mode = gradient.T.reshape(*self._shape, -1)
        total = np.zeros((*self._shape, len(gradient)))
        for axis, inverses in self._inverses.items():
            total += np.moveaxis(inverses @ np.moveaxis(by_mode, axis + 1, -2), -2, axis + 1)
        return total.reshape(-1, len(gradient)).T


def _threshold(bases: Sequence[Basis], most: float) -> float:
    """The strength above which there are at most `most` unknowns, by bisection of its logarithm. It is 0 if all fit."""
    low, high = -50.0, 100.0
    for _ in range(12):
        middle = (low + high) / 2
        count = sum(basis.strengths[(slice(None), *basis.strong(math.exp(middle)))].size for basis in bases)
        low, high = (middle, high) if count > most else (low, middle)
    return math.exp(high) if low > -50 else 0.0


def _summed_over_grids(equations: NormalEquations, bases: Sequence[Basis]) -> Array:
    """The normal matrix's upper triangle. On the gridded weights, the sums for modes are separable."""
    ends = np.cumsum([equations.terms.size, *(basis.deviations.size for basis in bases)])
    blocks = list(map(slice, ends[:-1], ends[1:]))
    terms = slice(ends[0])
    matrix = np.zeros((ends[-1], ends[-1]))
    for number, gridded in enumerate(equations.gridded):
        read = [(basis.space, basis.operator) for basis in bases if not (number and basis.part)]
        among, beside = normal_matrix.with_fields(gridded, equations.terms, read)
        matrix[terms, terms] += among
        for row, left in enumerate(read):
            matrix[terms, blocks[row]] += beside[row]
            for column, right in enumerate(read[row:], row):
                matrix[blocks[row], blocks[column]] += normal_matrix.between_modes(gridded, left, right)
    deviations = np.concatenate([equations.deviations, *(basis.deviations.ravel() for basis in bases)])
    matrix *= deviations
    matrix *= deviations[:, None]
    return matrix


def _summed_over_samples(equations: NormalEquations, bases: Sequence[Basis], shares: Array) -> Array:
    """Estimates the normal matrix from a weighted random subset of the readings.

    `shares` is 1 / diagonal for the modes and bumps in the exact block, and 0 for other unknowns.
    """
    rng = np.random.default_rng(0)
    probes = equations.sample(np.sqrt(shares) * rng.choice([-1, 1], (_PROBES, len(shares))))
    blocks = []
    for number, (readings, weights, fields) in enumerate(zip(equations.sets, equations.weights, probes, strict=True)):
        leverages = np.mean(readings.of(fields) ** 2 * weights, axis=(0, 1))
        chances = np.minimum(_READINGS_AN_UNKNOWN * leverages, 1)
        # Samples are sorted by place, so even steps through the cumulative sum spread the choice evenly.
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        blocks += [
            (number, chosen[some], np.sqrt(weights[:, chosen[some]] / chances[chosen[some]]))
            for some in threads.blocks(len(chosen), _SAMPLES_AT_ONCE)
        ]
    size = equations.terms.size + sum(basis.deviations.size for basis in bases)
    workers = threads.count()

    def total_of(start: int) -> Array:
        total = np.zeros((size, size))
        for number, members, roots in blocks[start::workers]:
            some = equations.sets[number].subset(members)
            points = some.places.points
            fields = [equations.terms(points) * equations.deviations[:, None, None]]
            fields += [basis.fields(points) * (not (number and basis.part)) for basis in bases]
            design = (some.of(np.concatenate(fields)) * roots).reshape(size, -1)
            total += design @ design.T
        return total

    return np.asarray(sum(threads.each(total_of, range(workers))))
