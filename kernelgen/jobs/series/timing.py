"""Finds the time among a series' dimensions, and converts it to the unit of time of the velocity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Auxiliary, Axis, Meaning, Role, Variable, as_auxiliaries, shape_of
from kernelgen.io.times import as_numbers, frame_numbers, on_the_clock, seconds_in
from kernelgen.io.units import length_and_time, scale_ratio
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


class Timing(NamedTuple):
    #: The positions of the frame dimensions along which the time varies, and their lengths.
    over: tuple[int, ...]
    shape: tuple[int, ...]
    #: The frames' times as the data give them. The fit takes (given − origin) · scale.
    given: Axis
    scale: float
    origin: float
    #: The numbers of the frames that have a time. An empty file has none.
    timed: Array

    @property
    def notes(self) -> list[Note]:
        total = math.prod(self.shape)
        text = f"{total - len(self.timed)} of {total} frames have no time, and are left out"
        return [Note(text, doubtful=True)] if len(self.timed) < total else []

    def for_the_fit(self, times: Array) -> Array:
        return np.asarray((times - self.origin) * self.scale, float)


def timing_of(frames: Sequence[Axis], auxiliaries: Sequence[Auxiliary], velocity: str, settings: Settings) -> Timing:
    """The timing of a series. `velocity` is the unit of its components."""
    candidates = [one for one in (*as_auxiliaries(frames), *auxiliaries) if one.over and one.values.size > 1]
    counters = [one for one in candidates if one.variable.meaning.role is Role.FRAME_NUMBER]
    clocks = [one for one in candidates if one.variable.meaning.role is Role.TIME]
    if not (found := clocks or counters):
        raise DataError("the data have no times or numbered frames", "give a series", "leave the fit in time out")
    clock = max(found, key=lambda one: len(one.over))
    variable, values = as_numbers(clock.variable, clock.values)
    values = values.transpose(np.argsort(clock.over)).ravel().astype(float)
    timed = np.flatnonzero(~np.isnan(values))
    values, step = values[timed], settings.time_step
    if len(values) < 2 or not (np.diff(values) > 0).all():
        raise DataError(
            f"{variable.name} does not rise from frame to frame", "give the frames in the order of their times"
        )
    scale = 1.0
    needs_rate = _needs_rate(settings)
    if step is not None:
        if not 0 < step < math.inf:
            raise DataError(f"the time step is {quoted(step)}", "give a positive number")
        numbers = frame_numbers(values) if clocks else values
        variable = Variable("time", (length_and_time(velocity) or ("", ""))[1], meaning=Meaning(Role.TIME))
        values = numbers * step
    elif needs_rate and not clocks:
        raise DataError(
            f"{variable.name} only numbers the frames, so ∂u/∂t has no scale",
            Option("time_step", phrase="give the time between them, in the velocity's unit, with {}"),
        )
    elif clocks:
        scale = _in_the_velocitys_unit(variable, velocity, needs_rate)
    over = tuple(sorted(clock.over))
    origin = 0.0 if settings.saved else float(values[0])  # a saved series keeps the data's times
    return Timing(
        over, tuple(shape_of(frames)[position] for position in over), Axis(variable, values), scale, origin, timed
    )


def _needs_rate(settings: Settings) -> bool:
    """Whether a quantity that contains ∂u/∂t is to be derived."""
    return not {"acceleration", "pressure"}.isdisjoint(settings.derive)


def _in_the_velocitys_unit(time: Variable, velocity: str, needs_rate: bool) -> float:
    """The factor from the data's times to the velocity's unit of time.

    It is applied even if ∂u/∂t is not needed now, because a saved series may be asked for that later.
    """
    _, wanted = length_and_time(velocity) or ("", "s" if needs_rate else "")
    if not (time.unit and velocity and wanted):
        return 1.0
    ratio = scale_ratio({time.unit: 1}, {wanted: 1})
    if ratio is not None and time.meaning.calendar:
        ratio = seconds_in(time) * (scale_ratio({"s": 1}, {wanted: 1}) or 1.0)
    if ratio is None and needs_rate:
        raise DataError(
            f"the time is in {time.unit} and the velocity in {velocity}, and how they relate is not known",
            Option("time_step", phrase="give the time between the frames, in the velocity's unit, with {}"),
            'pip install "kernelgen[units]"',
        )
    return 1.0 if ratio is None or math.isclose(ratio, 1) else ratio


def wanted_times(clock: Axis, wanted: Axis | None) -> Array:
    """The output's times, in the unit and origin of the data's. They may be wanted as dates, or in another unit."""
    given = clock.values
    if wanted is None:
        return given
    times = on_the_clock(clock.variable, wanted)
    slack = 1e-9 * np.ptp(given) + 4 * np.spacing(abs(given).max())  # for rounding in the conversion
    inside = times.size and given[0] - slack <= times.min() and times.max() <= given[-1] + slack
    if times.ndim != 1 or not inside or not (np.diff(times) > 0).all():
        raise DataError(
            f"the times wanted are {quoted(times.tolist())}",
            f"give rising ones from {given[0]:.15g} to {given[-1]:.15g}",
        )
    return np.asarray(np.clip(times, given[0], given[-1]))


def notes_without_time(kernel: Kernel, frames: Sequence[Axis], settings: Settings) -> list[Note]:
    """The notes for a job that fits the frames one by one. It refuses other times, which such a job cannot give."""
    if kernel.time_axis is not None:
        return []
    if settings.times is not None:
        raise DataError("only a series that is fitted in time has other times", Option("in_time", True))
    unsteady = any(axis.variable.meaning.role in (Role.TIME, Role.FRAME_NUMBER) for axis in frames)
    if not (unsteady and _needs_rate(settings)):
        return []
    text = "each frame is taken as steady, so the acceleration and pressure lack ∂u/∂t"
    return [Note(text, Option("in_time", True), doubtful=True)]
