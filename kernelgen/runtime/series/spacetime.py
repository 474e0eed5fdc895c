"""Time as one more coordinate, along which the constraints say nothing, and the way back to one time."""

from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array, map_axis
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import ForcedSolution, Solution, forced
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.fields.trend import Trend, centred_frame
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import identity_operator
from kernelgen.runtime.numerics import bspline
from kernelgen.runtime.regression.inputs.places import Clock
from kernelgen.runtime.regression.inputs.request import Request, read_request
from kernelgen.runtime.regression.inputs.samples import Wall, read_walls
from kernelgen.runtime.series.recording import Clip
from kernelgen.runtime.series.windows import FRAME_READINGS


def with_time(kernel: Kernel) -> Kernel:
    dimension = kernel.dimension + 1
    constrained, complement = (
        Part(**{name: operator.over(dimension) for name, operator in vars(part).items()}) for part in kernel.parts
    )
    return Kernel(
        name=kernel.name,
        coordinates=[*kernel.coordinates, "time"],
        components=kernel.components,
        ell=kernel.ell,
        k=kernel.k,
        green=None,
        derivatives={},
        parts=(constrained, complement),
        denominator=identity_operator(dimension),
        forcing=kernel.forcing,
    )


def request_in_time(kernel: Kernel, clip: Clip) -> Request:
    options, clock = clip.options, _clock(kernel, clip)
    times = clock.coordinate(clip.times)
    moments = np.linspace(times.min(), times.max(), round(np.ptp(times) / clock.step) + 1)
    walls = [
        Wall(
            np.c_[np.tile(wall.points, (len(moments), 1)), np.repeat(moments, len(wall.points))],
            None if wall.normals is None else np.tile(wall.normals.T, (len(moments), 1)),
        )
        for wall in read_walls(kernel, options.walls)
    ]
    periods: Any = options.period if np.iterable(options.period) else [options.period] * kernel.dimension
    box = np.append(np.asarray(options.box, float), [times.min(), times.max()]).reshape(-1, 2)
    options = replace(options, walls=walls, box=box, period=[*periods, None])
    if not clip.is_gridded:
        return read_request(with_time(kernel), np.c_[clip.places, times], clip.values, options, clock)

    def frames_last(array: Any) -> Any:
        whole = np.shape(array)[: kernel.dimension + 1] == clip.values.shape[: kernel.dimension + 1]
        return np.moveaxis(array, 0, kernel.dimension) if whole else array

    options = replace(
        options, **{name: frames_last(getattr(options, name)) for name in ("noise", "directions", "tracks")}
    )
    return read_request(with_time(kernel), (*clip.places, times), frames_last(clip.values), options, clock)


def _clock(kernel: Kernel, clip: Clip) -> Clock:
    distinct, dimension = np.unique(clip.times), kernel.dimension
    framed, frames = clip.values.size >= FRAME_READINGS * len(distinct), float(len(distinct))
    if not framed:  # as many frames as samples along a side
        frames = min(frames, max(len(clip.times) ** (1 / (dimension + 1)), clip.values.size / (8 * FRAME_READINGS), 2))
    step = np.ptp(distinct) / (frames - 1)
    if clip.is_gridded:
        spacing = min(np.ptp(axis) / (len(axis) - 1) for axis in clip.places)
    else:
        extents = np.nanmax(clip.places, axis=0) - np.nanmin(clip.places, axis=0)
        spacing = (np.prod(extents) * frames / len(clip.places)) ** (1 / dimension) or 1.0
    shortest = max(np.diff(distinct).min(), step / 4) if framed else step
    return Clock(float(distinct[0]), float(spacing / step), float(spacing * shortest / step), framed)


def at_time(kernel: Kernel, whole: Solution, clock: Clock, time: float, order: int) -> Solution:
    """The field in space, or with the order 1 its derivative in time."""
    spline, space = whole.evaluator, slice(-1)
    assert isinstance(spline, Spline)
    knots, grid = spline.knots, spline.grid
    offset = float(clock.coordinate(time)) - grid.origin[-1]
    weights = bspline.sampling_matrix(knots.degree, order, *knots.locate(np.array([offset]), -1), knots.sizes[-1])
    taps = spline.coefficients[..., weights.indices, :]
    coefficients = map_axis(weights.data[None] * (clock.speed / knots.spacing[-1]) ** order, taps, -2)[..., 0, :]
    box = Grid(grid.origin[space], grid.end[space], grid.shape[space])
    affine = whole.trend.about_origin((0,) * kernel.dimension + (order,)) * clock.speed**order
    (half, size), slopes = centred_frame(box), affine[:, 1:-1]
    trend = Trend(box, np.c_[affine[:, 0] + affine[:, -1] * offset + slopes @ half, slopes * size])
    part = kernel.parts[spline.part is not spline.kernel.parts.constrained]
    free = Solution(Spline(kernel, part, box, spline.bounds[:, space], knots.along(space), coefficients), trend)
    if not isinstance(whole, ForcedSolution) or order:
        return free
    steady = whole.particular
    return forced(free, replace(steady, centre=steady.centre[space], powers=steady.powers[:, space]))


def with_times(points: Array, times: Array | float, clock: Clock) -> Array:
    return np.column_stack([points, np.broadcast_to(clock.coordinate(times), len(points))])
