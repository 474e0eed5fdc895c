"""The region of a fit: its box and its periods."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError, quoted
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import real_array
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.readings.places import Clock, Domain, Places, round_up


class TooFewSamplesError(DataError):
    """They do not span the space."""


class Region:
    def __init__(
        self,
        kernel: Kernel,
        samples: Samples,
        walls: Sequence[Array],
        box: Any,
        period: Any,
        clock: Clock | None = None,
        flat: bool = False,
    ) -> None:
        self.places = samples.places
        self.box_given = box is not None
        dimension = kernel.dimension
        self.sampled: Array = np.asarray(samples.present.any(axis=0))
        _require_spread(kernel, self.places.points[self.sampled], flat)
        every = np.vstack([self.places.points.min(axis=0), self.places.points.max(axis=0), *walls])
        extent = np.array([every.min(axis=0), every.max(axis=0)])
        ends = extent.copy() if box is None else read_box(box, dimension)
        periods = _periods(period, dimension)
        periodic = ~np.isnan(periods)
        low, high = np.minimum(ends[0], extent[0]), np.maximum(ends[1], extent[1])
        self.domain = Domain(
            np.where(periodic, ends[0], low),
            np.where(periodic, ends[0] + periods, high),
            tuple(periodic.tolist()),
            clock,
        )
        if periodic.any() and (self.places.axes is None or (extent[1] - extent[0] > periods).any()):
            wrapped = self.domain.low + (self.places.points - self.domain.low) % self.domain.lengths
            self.places = Places(scattered=np.where(periodic, wrapped, self.places.points))
        ends[1] = np.where(periodic, self.domain.high, ends[1])
        self.box = Grid(ends[0], ends[1], self._even_shape(ends[1] - ends[0]))
        #: Where the field answers.
        self.bounds = np.where(periodic, [[-1e300], [1e300]], self.box.bounds())

    def sample_axes(self, given: Sequence[Array] | None) -> tuple[list[Array], Array]:
        """(the axes that were given, or even ones; the periods, with 0 for none)."""
        ends = zip(self.box.origin, self.box.end, self.box.shape, self.domain.periodic, strict=True)
        even = [np.linspace(low, high, count, endpoint=not periodic) for low, high, count, periodic in ends]
        return list(given if given and min(map(len, given)) > 1 else even), self.domain.lengths * self.domain.periodic

    def _even_shape(self, lengths: Array) -> Shape:
        if self.places.axes is not None:
            return self.places.shape
        counts = lengths / (np.prod(lengths) / self.sampled.sum()) ** (1 / len(lengths))
        counts = np.maximum(counts, 8)
        return tuple(max(round_up(n), 8) for n in counts * (self.sampled.sum() / np.prod(counts)) ** (1 / len(counts)))

    def metrics(self) -> list[Array]:
        """Lengths along each axis that may count as equal: those of space, then those of a cell or of the box."""
        lengths = self.domain.lengths
        shaped = (
            lengths
            if self.places.axes is None
            else np.array([np.ptp(line) / (len(line) - 1) for line in self.places.axes])
        )
        space = self.domain.space
        physical = np.full(len(lengths), shaped[space].min())
        if self.domain.clock and self.places.axes is None:
            shaped[-1] = np.exp(np.log(shaped[space]).mean())
        return [physical, shaped] if shaped[space].max() > 3.001 * shaped[space].min() else [physical]


def _require_spread(kernel: Kernel, points: Array, flat: bool) -> None:
    """Where the sources are placed, the samples may be `flat`."""
    dimension = kernel.dimension
    some = points[:100]
    distinct, least = len(np.unique(some, axis=0)), dimension + 3
    if distinct < least and (distinct := len(np.unique(points, axis=0))) < least:
        raise TooFewSamplesError(
            f"there are samples at only {distinct} points", f"give at least {least}, or check the mask"
        )
    extents = np.ptp(points, axis=0)
    centred = (points - points.mean(axis=0)) / np.where(extents > 1e-13 * abs(points).max(axis=0), extents, np.inf)
    if (rank := np.linalg.matrix_rank(centred.T @ centred, 1e-10 * len(points))) < max(dimension - flat, 1):
        may_be_a_survey = not kernel.has_potential and rank == dimension - 1
        raise TooFewSamplesError(
            f"all samples lie on one {('point', 'line', 'plane')[rank]}, which says nothing of the field beside it",
            f"give samples that span {dimension} dimensions",
            "use a spec with fewer coordinates",
            *([Option("sources", "below", "for a survey give {}")] if may_be_a_survey else []),
        )


def read_box(box: Any, dimension: int) -> Array:
    ends = real_array(box, "the box's ends")
    if ends.size != 2 * dimension or ends.shape[-1] != 2 or not (np.isfinite(ends).all() and (np.diff(ends) > 0).all()):
        raise DataError(
            f"the box is {quoted(box)}", f"give (low, high) for each of the {dimension} axes, with low < high"
        )
    return ends.reshape(-1, 2).T.copy()


def _periods(period: Any, dimension: int) -> Array:
    given = list(period) if np.iterable(period) else [period] * dimension
    periods = real_array([math.nan if one is None else one for one in given], "the periods")
    if periods.shape != (dimension,) or (periods <= 0).any() or np.isinf(periods).any():
        raise DataError(
            f"the period is {quoted(period)}", f"give a positive number or None for each of the {dimension} axes"
        )
    return periods
