"""Exponential solutions of a law, and their sums at any points."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.harmonics import Harmonics

_PAIRS_IN_A_BLOCK = 1 << 17
# A complex exponential costs about as much as this many multiplications in a matrix product.
_COST_OF_AN_EXPONENTIAL = 30
# The spectra of a block of places hold at most this many numbers.
_SPECTRA_IN_A_BLOCK = 1 << 22


@dataclass(frozen=True, eq=False)
class Waves:
    """A set of exponential solutions. Wave j is Σ_r polarisations[j, r] (x_a − c_a)^r e^(ζ · (x − c)).

    Here ζ = vectors[j] and a = axes[j]. c is the corner of `box` at which the exponential is largest, so that its
    modulus is at most 1 in the box. Powers r > 0 occur only if the law has a repeated factor.
    """

    #: (waves, d), complex.
    vectors: Array
    #: (waves, powers, m), complex.
    polarisations: Array
    #: (waves,).
    axes: Array
    #: (2, d): the low and the high corner.
    box: Array
    #: The axis of time, and a period. Waves whose frequency is a harmonic of it are summed by an FFT.
    time_axis: int
    period: float

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, chosen: Array | slice) -> "Waves":
        return replace(
            self, vectors=self.vectors[chosen], polarisations=self.polarisations[chosen], axes=self.axes[chosen]
        )

    def scaled(self, amplitudes: Array) -> "Waves":
        return replace(self, polarisations=self.polarisations * amplitudes[:, None, None])

    def derivative(self, nu: Orders | None) -> "Waves":
        polarisations, powers = self.polarisations, np.arange(1, self.polarisations.shape[1])
        for axis in np.repeat(np.arange(len(nu or ())), nu or ()):
            lowered = polarisations[:, 1:] * powers[:, None] * (self.axes == axis)[:, None, None]
            polarisations = polarisations * self.vectors[:, axis, None, None]
            polarisations[:, :-1] += lowered
        return replace(self, polarisations=polarisations) if any(nu or ()) else self

    @functools.cached_property
    def corners(self) -> Array:
        """The corner c of each wave, (waves, d)."""
        return np.asarray(np.where(self.vectors.real > 0, self.box[1], self.box[0]))

    @functools.cached_property
    def harmonics(self) -> Array:
        """For each wave, the number of its cycles in one period, or −1 if it is not a pure harmonic of the period."""
        cycles = self.vectors[:, self.time_axis] * self.period / (2j * np.pi)
        numbers = np.rint(cycles.real)
        is_harmonic = (abs(cycles - numbers) < 1e-14 * (1 + abs(numbers))) & (self.vectors[:, self.time_axis].real == 0)
        has_powers_of_time = (self.axes == self.time_axis) & self.polarisations[:, 1:].any(axis=(1, 2))
        return np.asarray(np.where(is_harmonic & (numbers >= 0) & ~has_powers_of_time, numbers, -1), int)

    def by_harmonic(self) -> Iterator[tuple[int, Array]]:
        """Yields (the number of a harmonic, the indices of the waves that have that frequency)."""
        order = np.argsort(self.harmonics, kind="stable")
        numbers, starts = np.unique(self.harmonics[order], return_index=True)
        pairs = zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)
        return ((number, members) for number, members in pairs if number >= 0)

    def fields(self, points: Array, chosen: Array | slice = slice(None)) -> Array:
        """The complex value of each chosen wave at n points, (waves, m, n)."""
        factors = self._factors(points, np.ones(points.shape[1], bool), chosen)
        return np.asarray(self.polarisations[chosen].swapaxes(1, 2) @ factors)

    def at_start(self, points: Array, chosen: Array | slice = slice(None)) -> Array:
        """`fields` at the positions of these points, but at the box's first time. The waves must be harmonics."""
        factors = self._factors(points, np.arange(points.shape[1]) != self.time_axis, chosen)
        return np.asarray(self.polarisations[chosen].swapaxes(1, 2) @ factors)

    def phases(self, points: Array) -> Array:
        """The time of each point since the box's first time, in periods."""
        return np.asarray((points[:, self.time_axis] - self.box[0, self.time_axis]) / self.period)

    def total(self, points: Array, amplitudes: Array) -> Array:
        """Re Σ amplitude · wave at n points, as (n, m, batch), for complex amplitudes (waves, batch)."""
        first_at_place, place = distinct_rows(np.delete(points, self.time_axis, axis=1))
        if 2 * len(first_at_place) > len(points):  # too few points share a position to gain from separating time
            return self._one_by_one(points, amplitudes)
        others = self.harmonics < 0
        total = self[others]._by_place_and_time(points, first_at_place, place, amplitudes[others])
        return total if others.all() else total + self._by_frequency(points, first_at_place, place, amplitudes)

    def _factors(self, points: Array, along: Array, chosen: Array | slice = slice(None)) -> Array:
        """The factors of (x_a − c_a)^r e^(ζ · (x − c)) that depend on the axes in `along`, (waves, powers, n)."""
        vectors, axes, corners = self.vectors[chosen] * along, self.axes[chosen], self.corners[chosen]
        exponents = vectors @ (points - self.box[0]).T - np.sum(vectors * (corners - self.box[0]), 1, keepdims=True)
        factors = np.exp(exponents, out=exponents)[:, None]
        if (powers := self.polarisations.shape[1]) == 1:
            return np.asarray(factors)
        offsets = np.where(along[axes, None], points.T[axes] - corners[np.arange(len(axes)), axes, None], 1)
        return np.asarray(factors * offsets[:, None] ** np.arange(powers)[:, None])

    def _weights(self, amplitudes: Array, chosen: Array | slice = slice(None)) -> Array:
        """The polarisations times the amplitudes, as a matrix (waves · powers, m · batch)."""
        weights = self.polarisations[chosen, ..., None] * amplitudes[chosen, None, None]
        return np.asarray(weights.reshape(-1, weights.shape[2] * weights.shape[3]))

    def _one_by_one(self, points: Array, amplitudes: Array) -> Array:
        weights, everywhere = self._weights(amplitudes), np.ones(points.shape[1], bool)

        def of_block(block: slice) -> Array:
            return np.asarray((self._factors(points[block], everywhere).reshape(len(weights), -1).T @ weights).real)

        blocks = threads.blocks(len(points), max(_PAIRS_IN_A_BLOCK // max(len(self), 1), 8))
        return np.vstack(threads.each(of_block, blocks, "waves")).reshape(len(points), -1, amplitudes.shape[1])

    def _by_place_and_time(self, points: Array, first_at_place: Array, place: Array, amplitudes: Array) -> Array:
        """Each wave is a function of position times one of time, so the sum on a grid of both is a matrix product."""
        shape = self.polarisations.shape[2], amplitudes.shape[1]
        if not len(self):
            return np.zeros((len(points), *shape))
        first_at_time, time = distinct_rows(points[:, [self.time_axis]])
        if len(first_at_place) * len(first_at_time) > _COST_OF_AN_EXPONENTIAL * len(points):
            return self._one_by_one(points, amplitudes)
        is_time, weights = np.arange(points.shape[1]) == self.time_axis, self._weights(amplitudes)
        total = np.empty((len(first_at_place), len(first_at_time), weights.shape[1]))
        size = max(_SPECTRA_IN_A_BLOCK // len(weights), 1)
        for times in threads.blocks(len(first_at_time), size):
            in_time = self._factors(points[first_at_time[times]], is_time).reshape(len(weights), -1)
            for places in threads.blocks(len(first_at_place), size):
                in_space = self._factors(points[first_at_place[places]], ~is_time).reshape(len(weights), -1)
                for column, weight in enumerate(weights.T):
                    total[places, times, column] = (in_space.T @ (in_time * weight[:, None])).real
        return total[place, time].reshape(len(points), *shape)

    def _by_frequency(self, points: Array, first_at_place: Array, place: Array, amplitudes: Array) -> Array:
        """Sums the waves that are harmonics, by an FFT of their spectrum at each position."""
        shape, count = (self.polarisations.shape[2], amplitudes.shape[1]), int(self.harmonics.max()) + 1
        in_space, groups = np.arange(points.shape[1]) != self.time_axis, list(self.by_harmonic())
        total = np.empty((len(points), shape[0] * shape[1]))
        for block in threads.blocks(len(first_at_place), max(_SPECTRA_IN_A_BLOCK // (count * total.shape[1]), 1)):
            places = points[first_at_place[block]]
            spectra = np.zeros((len(places), count, total.shape[1]), complex)
            for number, members in groups:
                factors = self._factors(places, in_space, members).reshape(-1, len(places))
                spectra[:, number] = factors.T @ self._weights(amplitudes, members)
            own = np.flatnonzero((place >= block.start) & (place < block.stop))
            series = Harmonics(self.phases(points[own]), place[own] - block.start, len(places), count)
            total[own] = series.synthesis(spectra)
        return total.reshape(len(points), *shape)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """(the index at which each distinct row first occurs, for every row the number of its distinct row)."""
    order = np.lexsort(rows.T[::-1]) if rows.shape[1] else np.arange(len(rows))
    ordered, is_new, numbers = rows[order], np.ones(len(rows), bool), np.empty(len(rows), int)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers
