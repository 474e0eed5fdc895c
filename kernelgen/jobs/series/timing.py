"""Which of a series' dimensions is its time, and that time in the unit of its velocity."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Auxiliary, Axis, Variable, as_auxiliaries, shape_of
from kernelgen.io.names import is_frame_number
from kernelgen.io.times import as_numbers, is_time_coordinate
from kernelgen.io.units import length_and_time, same_unit, scale_ratio
from kernelgen.jobs.settings import Settings


class Timing(NamedTuple):
    #: The frames' dimensions that time runs over, and their lengths.
    over: tuple[int, ...]
    shape: tuple[int, ...]
    #: The time as the data give it, for all frames in turn, and what turns it into the fit's.
    given: Axis
    scale: float
    origin: float

    def for_the_fit(self, times: Array) -> Array:
        return np.asarray((times - self.origin) * self.scale, float)


def timing_of(frames: Sequence[Axis], auxiliaries: Sequence[Auxiliary], velocity: str, settings: Settings) -> Timing:
    candidates = [one for one in (*as_auxiliaries(frames), *auxiliaries) if one.over and one.values.size > 1]
    # A bare dimension, whatever it is called, only counts the frames.
    counters = [one for one in candidates if is_frame_number(one.variable) or _only_counts(one)]
    clocks = [
        one for one in candidates if is_time_coordinate(one.variable) and not any(one is other for other in counters)
    ]
    if not (found := clocks or counters):
        raise DataError("the data have no times or numbered frames", "give a series", "leave the fit in time out")
    clock = max(found, key=lambda one: len(one.over))
    variable, values = as_numbers(clock.variable, clock.values)
    values = values.transpose(np.argsort(clock.over)).ravel().astype(float)
    step = settings.time_step
    if not (np.diff(values) > 0).all():
        raise DataError(
            f"{variable.name} does not rise from frame to frame", "give the frames in the order of their times"
        )
    scale = 1.0
    needs_rate = not {"acceleration", "pressure"}.isdisjoint(settings.derive)
    if step is not None:
        if not 0 < step < math.inf:
            raise DataError(f"the time step is {quoted(step)}", "give a positive number")
        numbers = np.arange(len(values)) if clocks else values
        variable = Variable("time", (length_and_time(velocity) or ("", ""))[1])
        values = numbers * step
    elif needs_rate and not clocks:
        raise DataError(
            f"{variable.name} only numbers the frames, so ∂u/∂t has no scale",
            Option("time_step", phrase="give the time between them, in the velocity's unit, with {}"),
        )
    elif needs_rate:
        scale = _in_the_velocitys_unit(variable, velocity)
    over = tuple(sorted(clock.over))
    origin = 0.0 if settings.saved else float(values[0])  # a saved series keeps the data's times
    return Timing(over, tuple(shape_of(frames)[position] for position in over), Axis(variable, values), scale, origin)


def _only_counts(one: Auxiliary) -> bool:
    plain = not one.variable.unit and one.values.dtype.kind in "iu" and one.values.ndim == 1
    return plain and np.array_equal(one.values, np.arange(len(one.values)))


def _in_the_velocitys_unit(time: Variable, velocity: str) -> float:
    time_unit = time.unit.partition(" since ")[0]
    wanted = (length_and_time(velocity) or ("", ""))[1]
    if not time_unit or not velocity or same_unit(time_unit, wanted):
        return 1.0
    if (ratio := scale_ratio({time_unit: 1}, {wanted or "s": 1})) is None:
        raise DataError(
            f"the time is in {time_unit} and the velocity in {velocity}, and how they relate is not known",
            Option("time_step", phrase="give the time between the frames, in the velocity's unit, with {}"),
            'pip install "kernelgen[units]"',
        )
    return ratio


def wanted_times(timing: Timing, settings: Settings) -> Array:
    """In the data's own unit."""
    given = timing.given.values
    if settings.times is None:
        return given
    times = as_numbers(timing.given.variable, np.atleast_1d(settings.times))[1].astype(float)
    slack = 1e-9 * np.ptp(given)
    inside = times.size and given[0] - slack <= times.min() and times.max() <= given[-1] + slack
    if times.ndim != 1 or not inside or not (np.diff(times) > 0).all():
        raise DataError(
            f"the times wanted are {quoted(times.tolist())}", f"give rising ones from {given[0]:.9g} to {given[-1]:.9g}"
        )
    return np.asarray(np.clip(times, given[0], given[-1]))


def notes_without_time(frames: Sequence[Axis], settings: Settings) -> list[Note]:
    """For a job frame by frame."""
    if settings.times is not None:
        raise DataError("only a series that is fitted in time has other times", Option("in_time", True))
    unsteady = any(is_time_coordinate(axis.variable) or is_frame_number(axis.variable) for axis in frames)
    text = "each frame is taken as steady, so the acceleration and pressure lack ∂u/∂t"
    return [Note(text, Option("in_time", True), True)] * (
        unsteady and not {"acceleration", "pressure"}.isdisjoint(settings.derive)
    )
