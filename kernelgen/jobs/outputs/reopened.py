"""A saved field, pressure or series, seen in the data's own coordinates, components and times."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common import choices
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io.model import Axis, Header, Meaning, Role, Variable, shape_of
from kernelgen.io.record import described_axes
from kernelgen.io.units import simplified
from kernelgen.jobs.complex_parts import PARTS, ComplexPart, parts_dimension
from kernelgen.jobs.geometry.targets import with_fill_value
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.methods import Parts
from kernelgen.jobs.outputs.header import header_of
from kernelgen.jobs.outputs.output import Coverage, Output
from kernelgen.jobs.outputs.stored import DataRecord, chart_of, data_of
from kernelgen.jobs.series.in_time import nearest_frames
from kernelgen.jobs.series.timing import wanted_times
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.complex_field import ComplexField, FittedComplexField
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.flow.sections import flow_rate
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.series.series import FittedSeries


class Reopened:
    def __init__(self, stored: Any) -> None:
        """`stored` is what was loaded. If the file's record does not match it, an error of any kind may be raised."""
        self.stored = stored
        self.is_series, self.is_pressure = isinstance(stored, FittedSeries), isinstance(stored, Pressure)
        self.is_complex = isinstance(stored, ComplexField)
        self._whole = stored._field if self.is_pressure else stored
        if self.is_complex:
            first = stored._first
        elif self.is_series:
            first = stored.at(stored.times[0])
        else:
            first = self._whole
        #: A real, steady field that supplies the grid and the report.
        self.first: ConstrainedField = first
        self.kernel: Kernel = stored.kernel if self.is_complex else first.kernel
        kernel, data = self.kernel, data_of(stored.labels)
        self._chart, self._factors, self._time_scale = chart_of(
            stored.labels, kernel.dimension, len(kernel.components), data.facts if data else None
        )
        #: The lowest and the highest corner of the field's box, as (2, d). It may reach beyond the samples.
        self.box: Array = np.sort(self._chart.as_given(np.array([self.first._grid.origin, self.first._grid.end])), 0)
        self._knows_its_samples = data is not None
        self.data = self._without_samples() if data is None else data
        if self.data.settings.in_time and self.data.frames and not self.is_series:
            self.data = _of_one_moment(self.data)
        counts = len(self.data.facts.axes), len(self.data.facts.components), self.data.settings.in_time
        if counts != (kernel.dimension, len(kernel.components), self.is_series):
            raise ValueError("the record of the data does not match the field")
        names = ["pressure"] if self.is_pressure else kernel.components
        units = stored.labels.component_units or [""] * len(names)
        self.components = [Variable(name, unit) for name, unit in zip(names, units, strict=True)]

    @property
    def clock(self) -> Axis | None:
        """The time axis of a series, in the data's unit."""
        return self.data.frames[0] if self.is_series else None

    @property
    def parameters(self) -> Mapping[str, tuple[float, float]]:
        return getattr(self.first._report, "parameters", {})

    def times(self, wanted: Axis | None) -> Sequence[float | None]:
        """The times at which to evaluate, in the data's unit. A field that is not a series has the single time None."""
        if self.clock:
            return list(wanted_times(self.clock, wanted))
        if wanted is not None and self.kernel.time_axis is not None:
            raise DataError(f"time is a coordinate of {self.kernel.name}, so it is exported whole", "leave it out")
        if wanted is not None:
            raise DataError("the field is steady, and has no times", "leave them out")
        return [None]

    def at(self, time: float | None) -> Any:
        return self.stored if time is None else self.stored.at(time * self._time_scale)

    def flow_rate(self, time: float | None, point: Sequence[float], normal: Sequence[float]) -> tuple[float, float]:
        """The flow rate and its standard error, through a plane that is given in the data's coordinates."""
        chart, dimension = self._chart, self.kernel.dimension
        if chart.geographic or chart.projection:
            raise KernelgenError("a section is a plane, and this field is on a map", "use the stream function")
        if not len(point) == len(normal) == dimension:
            raise DataError(f"the field is {dimension}D", f"give {dimension} numbers for the point, and for the normal")
        return flow_rate(self.at(time), chart.points(np.array([point])), np.array(normal) / chart.scale)

    @property
    def unit_of_flow_rate(self) -> str:
        velocity, length = self.components[0].unit, self.data.facts.axes[0].variable.unit
        return simplified(f"({velocity})*{length}^{self.kernel.dimension - 1}") if velocity and length else ""

    def evaluated(self, request: Settings) -> tuple[Header, Iterator[list[Array]]]:
        """The output's header, and the arrays of each frame.

        `request` has the points or the grid, the times, what to derive, the error bars and the fill value.
        """
        output = self._output(request)
        times = self.times(request.times if output.kernel.time_axis is None else None)
        # The output puts the fill value in last. Without one, a grid is NaN outside the field's region.
        fill_value = None if request.points is not None and output.settings.fill_value is None else math.nan
        frames = list(self.data.frames)
        parts: list[Any] = [ComplexPart(self.stored, part) for part in PARTS.values] if self.is_complex else []
        for field in parts or [self._whole]:
            field.fill_value = fill_value
        if self.is_complex:
            frames = [PARTS if axis.variable == PARTS.variable else axis for axis in frames]
            if parts_dimension(frames) is None:
                frames.append(PARTS)
        if self.clock:
            frames[0] = replace(self.clock, values=np.array(times))
        header = header_of(output, frames, self.data.auxiliaries, self.data.notes)
        header = replace(header, parameters=self.parameters)
        if self.is_pressure:
            variables = [Variable("pressure")]
            if request.error_bars:
                variables.append(Variable("pressure_std"))
            return replace(header, variables=variables, component_count=1), iter([self._pressure(output)])
        count = len(output.variables) - (0 if self._knows_its_samples else len(output.marks))
        fields = ((field, time) for time in times for field in parts or [self.at(time)])
        arrays = (self._frame(output, field, time)[:count] for field, time in fields)
        return replace(header, variables=header.variables[:count]), arrays

    def _output(self, request: Settings) -> Output:
        is_fit = isinstance(self.stored if self.is_complex else self.first, FittedField | FittedComplexField)
        if request.error_bars and not (self.is_pressure or is_fit):
            raise KernelgenError("only a fit has error bars", "leave them out")
        if (self.is_pressure and request.derive) or (
            self.is_complex and set(choices.FLOW_QUANTITIES) & set(request.derive)
        ):
            raise KernelgenError("that quantity is derived from a real velocity alone", "leave it out")
        facts = self.data.facts
        settings = replace(
            self.data.settings,
            fill_value=self.first.fill_value if request.fill_value is None else request.fill_value,
            **{
                name: getattr(request, name)
                for name in ("points", "derive", "error_bars", "times", "density", "viscosity")
            },
            grid=request.grid or self.data.settings.grid,
        )
        if settings.height is not None and len(settings.grid or ()) == len(facts.axes):
            # A survey's samples may all lie at one height, so a 3D grid spans the field's box instead.
            facts = replace(facts, axes=list(map(Axis, (axis.variable for axis in facts.axes), self.box.T)))
            settings = replace(settings, height=None)
        own, constrained = self.first._solution.evaluator.part, self.first.kernel.parts.constrained
        is_complement = own.numerator is not constrained.numerator
        return Output(
            self.kernel, facts, self._chart, self._factors, settings, with_potential=False, is_complement=is_complement
        )

    def _frame(self, output: Output, field: Any, time: float | None) -> list[Array]:
        coverages = self.data.coverages
        if self.clock and time is not None and self._knows_its_samples:
            near = nearest_frames(
                self.clock.values * self._time_scale, time * self._time_scale, self.data.frames_in_a_result
            )
            coverages = [coverages[number] for number in near]
        coverage = _pooled(coverages) if self.data.facts.scattered else coverages[0]
        samples = output.samples(np.zeros((*coverage.missing.shape, 0)) if coverage.points is None else coverage.points)
        return output.frame(Parts([field], (), (), field._report), samples, coverage)[0]

    def _pressure(self, output: Output) -> list[Array]:
        points, settings = output.targets.points(), output.settings
        arrays = [self.stored(points)]
        if settings.error_bars:
            arrays.append(self.stored.std(points))
        return with_fill_value(arrays, arrays[0][..., None], settings.points, settings.fill_value)

    def _without_samples(self) -> DataRecord:
        """A substitute record, from the box and the labels, for a field that Python or an earlier release saved."""
        kernel, grid, labels = self.kernel, self.first._grid, self.stored.labels
        units = list(labels.coordinate_units)
        if not units:
            units = [str(one or "") for one in grid.units] or [""] * kernel.dimension
        if self._chart.geographic:
            units[:2] = "degrees_east", "degrees_north"
        axes = described_axes(list(map(Axis, map(Variable, kernel.coordinates, units), self.box.T)))
        components = list(map(Variable, kernel.components, labels.component_units or [""] * len(kernel.components)))
        clock = Variable("time", meaning=Meaning(Role.TIME))
        frames = [Axis(clock, self.stored.times / self._time_scale)] if self.is_series else []
        nothing = np.zeros(shape_of(axes), bool)
        settings = Settings(grid=grid.shape, in_time=self.is_series)
        if kernel.dispersion or self.is_complex:
            settings = replace(settings, method=self.first.method)
        return DataRecord(Facts(axes, components), settings, frames, (), (), [Coverage(None, nothing, nothing)])


def _pooled(coverages: Sequence[Coverage]) -> Coverage:
    """The coverage of several frames of scattered samples together."""
    return Coverage(*map(np.concatenate, zip(*coverages, strict=True)))


def _of_one_moment(data: DataRecord) -> DataRecord:
    """The record for one moment of a series that Python has saved again. Which moment it was is not known."""
    if data.facts.scattered:
        coverage = _pooled(data.coverages)
    else:
        coverage = Coverage(None, np.all([one.missing for one in data.coverages], axis=0), data.coverages[0].outliers)
    return replace(
        data,
        settings=replace(data.settings, in_time=False),
        frames=(),
        auxiliaries=[one for one in data.auxiliaries if not one.over],
        coverages=[coverage._replace(outliers=np.zeros_like(coverage.missing))],
    )
