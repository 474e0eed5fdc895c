"""The checked samples of a series, from which any run of consecutive frames can be taken."""

import copy
import math
import tempfile
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_axes, as_points, real_array
from kernelgen.runtime.regression.inputs.options import FOR_EACH_SAMPLE, FitOptions
from kernelgen.runtime.regression.inputs.walls.wall import read_walls
from kernelgen.runtime.series.windows import frame_starts

# A larger series is kept in a temporary file.
_BYTES_IN_MEMORY = 1 << 27


class Clip(NamedTuple):
    """The samples of consecutive frames.

    The first axis of each array, including those among the options, runs over a grid's frames or scattered samples.
    """

    #: A grid's tuple of axes, or (n, d) scattered points.
    places: Any
    values: Array
    #: One for each frame of a grid, or for each scattered sample.
    times: Array
    options: FitOptions

    @property
    def is_gridded(self) -> bool:
        return isinstance(self.places, tuple)

    def frame_times(self) -> Array:
        """The time at which each frame begins."""
        distinct = np.unique(self.times)
        return np.asarray(distinct[frame_starts(distinct)])

    def part(self, chosen: Any) -> "Clip":
        """The clip indexed by `chosen` along its first axis. Options that all samples share are unchanged."""
        leading = self.values.shape[: len(self.places) + 1 if self.is_gridded else 1]
        picked = {
            name: np.asarray(option)[chosen]
            for name in FOR_EACH_SAMPLE
            if np.shape(option := getattr(self.options, name))[: len(leading)] == leading
        }
        places = self.places if self.is_gridded else self.places[chosen]
        values = real_array(self.values[chosen], "the values")
        return Clip(places, values, self.times[chosen], replace(self.options, **picked))


class Recording:
    """All samples of a series, with their times and the fit's options.

    It copies everything that it is given, because error bars and draws fit a window again long after `fit` returns. A
    grid's values may be lazy, like a memory map or a dask array. Large ones are copied a few frames at a time.
    """

    def __init__(self, kernel: Kernel, places: Any, values: Any, times: ArrayLike, options: FitOptions) -> None:
        if options.estimate:
            raise DataError(f"{kernel.name} has no time, so a series of it estimates no parameter", "fit one frame")
        self.kernel = kernel
        times = real_array(times, "the times").copy()
        values = values if hasattr(values, "shape") else real_array(values, "the values")
        is_plain_scalar = len(kernel.components) == 1 and values.shape[-1:] != (1,)
        has_component_axis = options.directions is None and not is_plain_scalar
        shape = tuple(values.shape[:-1] if has_component_axis else values.shape)
        if times.ndim != 1 or not np.isfinite(times).all():
            raise DataError(f"the times have shape {times.shape} or are not all finite", "give a list of numbers")
        if len(shape) == kernel.dimension + 1 and isinstance(places, tuple | list) and len(places) == kernel.dimension:
            places = tuple(as_axes(places, kernel.coordinates))
            expected = (len(times), *map(len, places))
            corners = np.transpose([[x.min(), x.max()] for x in places])
            if len(np.unique(times)) < len(times):
                raise DataError("two frames have the same time", "give each its own")
        else:
            places = as_points(places, kernel.dimension)[0]
            values = real_array(values, "the values")
            expected = (len(places),)
            corners = np.array([np.nanmin(places, axis=0), np.nanmax(places, axis=0)])
        if shape != expected or len(times) != expected[0]:
            raise DataError(
                f"the values have shape {values.shape}, with {len(times)} times, but the samples need {expected}",
                "give a time for each point, or for axes the frames first and the components last",
            )
        if options.groups is not None:
            options = replace(options, groups=_for_each_sample(np.asarray(options.groups), shape))
        #: The distinct times, rising, and how many readings each has.
        self.frame_times, counts = np.unique(times, return_counts=True)
        self.frame_sizes: Array = counts * (math.prod(values.shape) // len(times))
        if len(self.frame_times) < 2:
            raise DataError("all samples have the same time", "leave the times out")
        self._order = np.argsort(times, kind="stable")
        self._starts = np.append(0, np.cumsum(counts))
        if options.box is None and kernel.has_potential:  # all windows must cover the same box
            walls = () if isinstance(options.walls, str) else read_walls(kernel, options.walls)
            every = np.vstack([corners, *(wall.points for wall in walls)])
            options = replace(options, box=np.c_[every.min(axis=0), every.max(axis=0)])
        self._clip = Clip(copy.deepcopy(places), _own_copy(values), times, copy.deepcopy(options))
        self.shape, self.times = shape, times

    def rows(self, frames: slice) -> Array:
        """The indices of these frames along the first axis. Scattered samples keep their order, which tracks need."""
        rows = self._order[self._starts[frames.start] : self._starts[frames.stop]]
        return rows if self._clip.is_gridded else np.sort(rows)

    def clip(self, frames: slice) -> Clip:
        return self._clip.part(self.rows(frames))


def _for_each_sample(groups: Array, shape: Shape) -> Array:
    """The group of each sample. A grid's labels may be given once for all frames."""
    if groups.shape != shape and (len(shape) == 1 or groups.shape != shape[1:]):
        raise DataError(f"the groups have shape {groups.shape}", f"give a label for each sample, {shape}")
    return np.broadcast_to(groups, shape)


def _own_copy(values: Any) -> Array:
    if 8 * math.prod(values.shape) <= _BYTES_IN_MEMORY:
        return real_array(values, "the values").copy()
    with tempfile.TemporaryFile() as file:  # the memory map keeps the file until the series is deleted
        kept = np.memmap(file, float, "w+", shape=tuple(values.shape))
    for frames in threads.blocks(len(kept), _BYTES_IN_MEMORY // 8 // kept[0].nbytes):
        kept[frames] = real_array(values[frames], "the values")
    return kept
