"""The region of a fit: its box and its periods."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError, quoted
from kernelgen.runtime.fields.exponentials.waves import distinct_rows
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import real_array
from kernelgen.runtime.regression.inputs.samples import Samples
from kernelgen.runtime.regression.readings.places import Clock, Domain, Places, round_up

# The field of a law in time can be evaluated for this share of the record's length beyond its end.
_FORECAST = 0.1
# The box round a line or a plane of sensors extends to each side by this share of their width.
_THICKNESS = 0.01
# A second metric is tried if the sides of a cell, or of the box, differ by more than this factor. It is just over 3, so
# that round-off does not decide for a ratio of exactly 3.
_ELONGATED = 3.001


class TooFewSamplesError(DataError):
    """The samples are too few, or do not span enough dimensions."""


class Region:
    """`box` is the grid of the result. `domain` is the box of the model, which also holds all samples and walls."""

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
        """`walls` are the points of each wall. With `flat`, the samples may lie in a plane, or in 2D on a line."""
        self.places = samples.places
        self.box_given = box is not None
        dimension = kernel.dimension
        self.sampled: Array = np.asarray(samples.present.any(axis=0))
        #: The axis along which a law's exponential solutions evolve: time, or else the last axis.
        self.time_axis = dimension - 1 if kernel.time_axis is None else kernel.time_axis
        self._is_evolving = is_evolving = kernel.is_of_exponentials
        if is_evolving:
            # Exponential solutions continue the field beside a line or a plane of sensors, with growing error bars.
            least_rank = min(dimension, 1 if self.box_given else 2)
        else:
            least_rank = max(dimension - 1, 1) if flat else dimension
        _require_spread(kernel, self.places.points[self.sampled], least_rank)
        every = np.vstack([self.places.points.min(axis=0), self.places.points.max(axis=0), *walls])
        extent = np.array([every.min(axis=0), every.max(axis=0)])
        ends = _with_thickness(kernel, extent) if box is None else read_box(box, dimension)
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
        #: (2, d): the lower and upper bounds within which the field can be evaluated.
        self.bounds = np.where(periodic, [[-1e300], [1e300]], self.box.bounds())
        if is_evolving and kernel.time_axis is not None and box is None:
            self.bounds[1, self.time_axis] += _FORECAST * self.domain.lengths[self.time_axis]
        #: Lengths along the axes over which the terms of the law are comparable.
        self.scales = self.domain.lengths.copy()
        if is_evolving and dimension > 1:
            self.scales[:] = width = np.delete(self.scales, self.time_axis).max()
            rate = max(branch.rate(1 / width, self.time_axis) for branch in kernel.dispersion)
            self.scales[self.time_axis] = 1 / rate if rate else self.domain.lengths[self.time_axis]

    def without_forecast(self) -> "Region":
        """The region without its extension beyond the last time, for a field that obeys no law in time."""
        other = copy.copy(self)
        other.bounds = np.where(self.domain.periodic, self.bounds, self.box.bounds())
        return other

    def sample_axes(self, given: Sequence[Array] | None) -> tuple[list[Array], Array]:
        """(the given axes, or else evenly spaced ones; the period along each axis, or 0 for none)."""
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
        """One or two metrics to try. A metric gives the length along each axis that counts as one unit of distance.

        The first is the same along all axes of space. If the grid's cells, or the box of scattered samples, are
        elongated, a second follows their shape. A law with exponential solutions has only the samples' spacings.
        """
        lengths = self.domain.lengths
        if self._is_evolving:
            return [self._spacings]
        if self.places.axes is None:
            shaped = lengths
        else:
            shaped = np.array([np.ptp(line) / (len(line) - 1) for line in self.places.axes])
        space = self.domain.space
        physical = np.full(len(lengths), shaped[space].min())
        if self.domain.clock and self.places.axes is None:
            shaped[-1] = np.exp(np.log(shaped[space]).mean())
        return [physical, shaped] if shaped[space].max() > _ELONGATED * shaped[space].min() else [physical]

    @functools.cached_property
    def _spacings(self) -> Array:
        """(d,): the samples' typical spacing in space and in time. Each is found on its own, as their units differ."""
        points, axis = self.places.points[self.sampled], self.time_axis
        if points.shape[1] == 1:
            return self.domain.lengths / len(points)
        in_space = np.delete(points, axis, axis=1)
        extents = np.sort(np.ptp(in_space, axis=0))[::-1]
        places = min(len(distinct_rows(in_space)[0]), len(points) ** (1 - 1 / (1 + np.count_nonzero(extents))))
        # Along an axis that is thinner than the spacing, there is only one layer of places.
        spacing = max((np.prod(extents[:count]) / places) ** (1 / count) for count in range(1, len(extents) + 1))
        spacings = np.full(points.shape[1], spacing or np.delete(self.domain.lengths, axis).max())
        spacings[axis] = self.domain.lengths[axis] * places / len(points)
        return spacings


def _with_thickness(kernel: Kernel, extent: Array) -> Array:
    """The extent (2, d), widened to a thin box if the sensors lie on a line or a plane."""
    lengths, is_space = extent[1] - extent[0], np.arange(kernel.dimension) != kernel.time_axis
    is_flat = lengths <= 1e-13 * abs(extent).max(axis=0)
    if (is_flat & ~is_space).any():
        raise TooFewSamplesError(
            "all samples are of one time, which says nothing of how long the field is wanted",
            Option("box", phrase="give a {} that includes those times"),
        )
    return np.asarray(extent + np.outer([-1, 1], is_flat) * _THICKNESS * lengths[is_space].max(initial=0))


def _require_spread(kernel: Kernel, points: Array, least_rank: int) -> None:
    dimension = kernel.dimension
    least = dimension + 3
    distinct = len(np.unique(points[:100], axis=0))  # mostly enough, and it saves sorting all the points
    if distinct < least:
        distinct = len(np.unique(points, axis=0))
    if distinct < least:
        raise TooFewSamplesError(
            f"there are samples at only {distinct} points", f"give at least {least}, or check the mask"
        )
    extents = np.ptp(points, axis=0)
    centred = (points - points.mean(axis=0)) / np.where(extents > 1e-13 * abs(points).max(axis=0), extents, np.inf)
    if (rank := np.linalg.matrix_rank(centred.T @ centred, 1e-10 * len(points))) < least_rank:
        may_be_a_survey = bool(kernel.sources) and not kernel.has_potential and rank == dimension - 1
        shape = ("point", "line", "plane", "plane")[rank]
        raise TooFewSamplesError(
            f"all samples lie on one {shape}, which says nothing of the field beside it",
            f"give samples that span {least_rank} dimensions",
            "use a spec with fewer coordinates",
            *([Option("sources", "below", "for a survey give {}")] if may_be_a_survey else []),
        )


def read_box(box: Any, dimension: int) -> Array:
    """(2, d): the box's lower and upper corners."""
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
