"""Time as a coordinate of a law: its place on the chart, and the grid over samples that lie in space and time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.model import Axis, Variable
from kernelgen.io.names import axis_of
from kernelgen.io.times import as_date, on_the_clock, seconds_in
from kernelgen.io.units import same_unit, scale_ratio
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.runtime.kernels.kernel import Kernel

# The output grid over scattered samples has about this many nodes for each sample, and at least this many on an axis.
_NODES_FOR_A_SAMPLE, _FEWEST_NODES = 4, 9


def in_space(kernel: Kernel, axes: Sequence[Axis]) -> list[Axis]:
    return [axis for place, axis in enumerate(axes) if place != kernel.time_axis]


def counts_seconds(kernel: Kernel, clock: Variable) -> bool:
    """Whether the data's time is converted to seconds.

    Dates always are. Other times are converted only for a law with a dispersion relation, whose parameters need a unit.
    """
    return bool(clock.meaning.calendar or (kernel.dispersion and scale_ratio({clock.unit: 1}, {"s": 1})))


def laws_variables(kernel: Kernel, axes: Sequence[Axis]) -> list[Variable]:
    """The axes in the units in which the law takes them."""
    return [
        replace(axis.variable, unit="s")
        if place == kernel.time_axis and counts_seconds(kernel, axis.variable)
        else axis.variable
        for place, axis in enumerate(axes)
    ]


def with_time(chart: Chart, kernel: Kernel, axes: Sequence[Axis]) -> Chart:
    """The chart of space, with the time added. Dates count from the first sample, as a distant origin loses digits."""
    place = kernel.time_axis
    if place is None:
        return chart
    if (chart.geographic or chart.projection) and place < 2:
        raise DataError(f"on a map, the time of {kernel.name} must follow its axes of space", "reorder its coordinates")
    clock, centre, scale = axes[place].variable, 0.0, 1.0
    if counts_seconds(kernel, clock):
        scale = seconds_in(clock)
        centre = float(axes[place].values.min()) if clock.meaning.calendar else 0.0
    return replace(
        chart,
        centre=np.insert(chart.centre, place, centre),
        scale=np.insert(chart.scale, place, scale),
        notes=(*chart.notes, *_notes_on_units(kernel, axes, chart.geographic)),
    )


def _notes_on_units(kernel: Kernel, axes: Sequence[Axis], geographic: bool) -> list[Note]:
    assert kernel.time_axis is not None
    clock, space = axes[kernel.time_axis].variable, in_space(kernel, axes)
    if not kernel.dispersion:
        return [Note(f"{clock.name} is taken in seconds")] if counts_seconds(kernel, clock) else []
    if axis_of(clock) is not None:
        return [Note(f"the data name no time, so {clock.name} is taken for it", Option("columns"), doubtful=True)]
    own = "the data's unit"
    length = "m" if geographic else next((axis.variable.unit for axis in space if axis.variable.unit), "")
    units = [f"lengths in {length or own}"] if space else []
    units.append("times in seconds" if counts_seconds(kernel, clock) else f"times in {clock.unit or own}")
    text = f"the parameters of {kernel.name}, given or estimated, are for {' and '.join(units)}"
    if length and not same_unit(length, "m"):
        return [Note(text, Option("units", "si"), doubtful=True)]
    return [Note(text, doubtful=bool(clock.unit) and not counts_seconds(kernel, clock))]


def units_on_chart(kernel: Kernel, chart: Chart, axes: Sequence[Axis]) -> tuple[str, ...]:
    """The unit of each of the field's own coordinates."""
    units = ["m" if chart.geographic else axis.variable.unit for axis in axes]
    if (place := kernel.time_axis) is not None:
        clock = axes[place].variable
        start = f"seconds since {as_date(clock, chart.centre[place])}" if clock.meaning.calendar else ""
        units[place] = start or laws_variables(kernel, axes)[place].unit
    return tuple(units)


def box_on_chart(box: Any, chart: Chart, kernel: Kernel, axes: Sequence[Axis]) -> Any:
    """The user's box, with its limits in time converted from the data's times to the chart's."""
    place = kernel.time_axis
    if box is None or place is None or not np.iterable(box):
        return box
    sides = list(box)
    if kernel.dimension == 1 and len(sides) != 1:  # a bare (low, high)
        sides = [sides]
    if len(sides) != kernel.dimension:
        raise DataError(f"the box is {quoted(box)}", f"give (low, high) for each of {', '.join(kernel.coordinates)}")
    ends = on_the_clock(axes[place].variable, Axis(Variable("box"), np.asarray(sides[place])))
    sides[place] = (ends - chart.centre[place]) * chart.scale[place]
    return sides


def lines_over(coordinates: Sequence[Array], time_axis: int) -> list[Array]:
    """A grid over scattered samples: square cells in space, at the samples' own times if they share them."""
    count, times = len(coordinates[0]), np.unique(coordinates[time_axis])
    lengths = np.array([0.0 if place == time_axis else np.ptp(line) for place, line in enumerate(coordinates)])
    spanned = int(np.count_nonzero(lengths))
    nodes = _NODES_FOR_A_SAMPLE * count
    if 2 * len(times) > count and spanned:  # on average, fewer than two samples share a time
        times = np.linspace(times[0], times[-1], max(round(nodes ** (1 / (spanned + 1))), _FEWEST_NODES))
    cell = (np.prod(lengths[lengths > 0]) * len(times) / nodes) ** (1 / max(spanned, 1))
    counts = np.where(lengths > 0, np.maximum(np.rint(lengths / cell) + 1, _FEWEST_NODES), 1).astype(int)
    lines = [np.linspace(line.min(), line.max(), n) for line, n in zip(coordinates, counts, strict=True)]
    lines[time_axis] = times
    return lines


def in_like_units(coordinates: Sequence[Array], time_axis: int) -> Array:
    """Factors for the coordinates, after which scattered samples lie about as close in time as in space."""
    steps = [float(np.ptp(line)) / max(len(line) - 1, 1) for line in lines_over(coordinates, time_axis)]
    factors = np.ones(len(steps))
    time_step = steps.pop(time_axis)
    if time_step:
        factors[time_axis] = (max(steps, default=0.0) or 1) / time_step
    return factors
