"""Adds time as one more coordinate, which the constraints do not involve, and slices the result at one time."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common import multiindex
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.solution import ForcedSolution, Solution, State, forced, summed
from kernelgen.runtime.fields.splines.spline import Spline
from kernelgen.runtime.fields.trend import Trend, centred_frame
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import identity_operator
from kernelgen.runtime.numerics import bspline
from kernelgen.runtime.regression.inputs.options import FOR_EACH_SAMPLE
from kernelgen.runtime.regression.inputs.region import read_box
from kernelgen.runtime.regression.inputs.request import Request, read_request
from kernelgen.runtime.regression.inputs.samples import read_samples
from kernelgen.runtime.regression.inputs.walls.open_ends import walls_for
from kernelgen.runtime.regression.inputs.walls.wall import LooseWall, Surface, as_list, read_walls
from kernelgen.runtime.regression.readings.places import Clock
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


def request_in_time(kernel: Kernel, clip: Clip, drift: Array) -> Request:
    """The request for a fit in space and time, in coordinates that move with the velocity `drift`.

    The drift must be zero for a grid, and for constraints with constant terms.
    """
    options, clock = clip.options, _clock(kernel, clip, drift)
    times = clock.coordinate(clip.times)
    span = (clip.times.min(), clip.times.max())
    moments = np.linspace(*span, round(np.ptp(times) / clock.step) + 1)
    walls = [
        LooseWall(
            clock.places(np.tile(wall.points, (len(moments), 1)), np.repeat(moments, len(wall.points))),
            None if wall.normals is None else np.tile(wall.normals.T, (len(moments), 1)),
            wall.slack,
        )
        for wall in read_walls(kernel, _walls_for(kernel, clip))
    ]
    periods: Any = options.period if np.iterable(options.period) else [options.period] * kernel.dimension
    corners = np.vstack([clock.places(read_box(options.box, kernel.dimension), time) for time in span])
    options = replace(
        options, walls=walls, box=np.c_[corners.min(axis=0), corners.max(axis=0)], period=[*periods, None]
    )
    if not clip.is_gridded:
        return read_request(with_time(kernel), clock.places(clip.places, clip.times), clip.values, options, clock)

    def frames_last(array: Any) -> Any:
        has_frames = np.shape(array)[: kernel.dimension + 1] == clip.values.shape[: kernel.dimension + 1]
        return np.moveaxis(array, 0, kernel.dimension) if has_frames else array

    options = replace(options, **{name: frames_last(getattr(options, name)) for name in FOR_EACH_SAMPLE})
    return read_request(with_time(kernel), (*clip.places, times), frames_last(clip.values), options, clock)


def _walls_for(kernel: Kernel, clip: Clip) -> Any:
    """The walls, which do not move. Their open ends are found from the frame with the most kinetic energy."""
    options = clip.options
    if not isinstance(options.walls, str) and not any(isinstance(wall, Surface) for wall in as_list(options.walls)):
        return options.walls
    energies = np.nansum(clip.values.reshape(len(clip.times), -1) ** 2, axis=1)
    if clip.is_gridded:
        frame = clip.part(int(energies.argmax()))
    else:
        frames = np.searchsorted(clip.frame_times(), clip.times, side="right")
        is_framed = clip.values.size >= FRAME_READINGS * frames.max()
        frame = clip.part(frames == np.bincount(frames, energies).argmax()) if is_framed else clip
    options = frame.options
    return walls_for(
        options.walls, read_samples(kernel, frame.places, frame.values, options.directions, None, None, None)
    )


def _clock(kernel: Kernel, clip: Clip, drift: Array) -> Clock:
    """Scales time so that frames lie as far apart along its coordinate as the samples do in space."""
    distinct, dimension = clip.frame_times(), kernel.dimension
    framed = clip.values.size >= FRAME_READINGS * len(distinct)
    frames = float(len(distinct))
    if not framed:  # scattered times count as about as many frames as there are samples along one axis
        frames = min(frames, max(len(clip.times) ** (1 / (dimension + 1)), clip.values.size / (8 * FRAME_READINGS), 2))
    step = np.ptp(distinct) / (frames - 1)
    if clip.is_gridded:
        spacing = min(np.ptp(axis) / (len(axis) - 1) for axis in clip.places)
    else:
        extents = np.nanmax(clip.places, axis=0) - np.nanmin(clip.places, axis=0)
        spacing = (np.prod(extents) * frames / len(clip.places)) ** (1 / dimension) or 1.0
    shortest = max(np.diff(distinct).min(), step / 4) if framed else step
    return Clock(float(distinct[0]), float(spacing / step), float(spacing * shortest / step), framed, drift)


class Motion(NamedTuple):
    """Converts a solution over space and time, in a clock's coordinates, to the field at one time in a fixed box."""

    kernel: Kernel
    clock: Clock
    box: Grid
    bounds: Array

    def at(self, in_time: Solution, time: float) -> State:
        value, change = (self._slice(in_time, time, order) for order in (0, 1))
        # At a fixed point, ∂u/∂t is the change in the drifting coordinates minus drift · ∇u.
        advection = [(-speed, _derivative(value, axis)) for axis, speed in enumerate(self.clock.drift) if speed]
        if isinstance(in_time, ForcedSolution):
            steady = in_time.particular
            value = forced(value, replace(steady, centre=steady.centre[:-1], powers=steady.powers[:, :-1]))
        return State(value, summed([(1.0, change), *advection]))

    def _slice(self, in_time: Solution, time: float, order: int) -> Solution:
        """The field in space at this time, or with `order` 1 its time derivative in the drifting coordinates."""
        spline, kernel, clock = in_time.evaluator, self.kernel, self.clock
        assert isinstance(spline, Spline)
        knots = spline.knots
        offsets = clock.places(self.box.origin[None], time)[0] - spline.grid.origin
        weights = bspline.sampling_matrix(knots.degree, order, *knots.locate(offsets[-1:], -1), knots.sizes[-1])
        taps = spline.coefficients[..., weights.indices]
        coefficients = taps @ (weights.data * (clock.speed / knots.spacing[-1]) ** order)
        knots = replace(knots, margin=knots.margin + offsets / knots.spacing).along(slice(-1))
        affine = in_time.trend.about_origin((0,) * kernel.dimension + (order,)) * clock.speed**order
        half, size = centred_frame(self.box)
        slopes = affine[:, 1:-1]
        trend = Trend(self.box, np.c_[affine[:, 0] + affine[:, 1:] @ offsets + slopes @ half, slopes * size])
        is_constrained = spline.part is spline.kernel.parts.constrained
        part = kernel.parts.constrained if is_constrained else kernel.parts.complement
        return Solution(
            Spline(kernel, part, self.box, self.bounds, replace(knots, origin=self.box.origin), coefficients), trend
        )


def _derivative(solution: Solution, axis: int) -> Solution:
    spline = solution.evaluator
    nu = multiindex.unit(solution.evaluator.kernel.dimension, axis)
    assert isinstance(spline, Spline)
    part = replace(spline.part, from_potential=spline.part.from_potential.derivative(nu))
    evaluator = Spline(spline.kernel, part, spline.grid, spline.bounds, spline.knots, spline.components)
    return Solution(evaluator, Trend(spline.grid, solution.trend.about_origin(nu)))
