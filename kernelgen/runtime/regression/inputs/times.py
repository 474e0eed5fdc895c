"""For a law in time, `times=` is another way to give that coordinate."""

from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.errors import DataError
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.numerics.arguments import as_points, by_name, real_array
from kernelgen.runtime.regression.inputs.options import FOR_EACH_SAMPLE, FitOptions


def lacks_time(kernel: Kernel, points: Any) -> bool:
    """Whether the law has time as a coordinate, and the points have only the others."""
    if kernel.time_axis is None:
        return False
    if hasattr(points, "columns"):
        return kernel.coordinates[kernel.time_axis] not in points.columns
    if isinstance(points, tuple):
        return len(points) < kernel.dimension
    width = np.shape(points)[-1] if np.ndim(points) > 1 else 1
    return width < kernel.dimension


def with_time_as_a_coordinate(
    kernel: Kernel, points: Any, values: Any, times: Any, options: FitOptions
) -> tuple[Any, Any, FitOptions]:
    """The points, values and options after `times` has been inserted as the law's time coordinate.

    The values are (n, m) for n points with a time each, (T, n, m) for fixed sensors at T times, or (T, nx, ..., m) on a
    grid.
    """
    axis = kernel.time_axis
    assert axis is not None
    space = [name for number, name in enumerate(kernel.coordinates) if number != axis]
    points, values = by_name(points, space), np.asarray(by_name(values, kernel.components))
    times = real_array(times, "the times")
    if times.ndim != 1:
        raise DataError(f"the times have shape {times.shape}", "give one for each sample or for each frame")
    if isinstance(points, tuple) and values.shape[: kernel.dimension] == (len(times), *map(np.size, points)):

        def moved(array: Any) -> Any:
            return np.moveaxis(array, 0, axis) if np.ndim(array) >= kernel.dimension else array

        for_each = {name: moved(getattr(options, name)) for name in FOR_EACH_SAMPLE}
        return (*points[:axis], times, *points[axis:]), moved(values), replace(options, **for_each)
    places = as_points(points, len(space))[0]
    is_sample_list = len(places) == len(times) == len(values) and values.size <= len(values) * len(kernel.components)
    if is_sample_list:
        return np.insert(places, axis, times, axis=1), values, options
    if values.shape[:2] != (len(times), len(places)):
        raise DataError(
            f"the values have shape {values.shape}, with {len(places)} points and {len(times)} times",
            "give one time for each point, or values of shape (times, points, components)",
        )
    frames = np.broadcast_to(places, (len(times), *places.shape))
    if options.groups is not None and np.asarray(options.groups).shape == (len(places),):
        options = replace(options, groups=np.broadcast_to(np.asarray(options.groups), frames.shape[:2]))
    return np.insert(frames, axis, times[:, None], axis=2), values, options
