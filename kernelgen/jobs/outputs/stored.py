"""What a saved field keeps of its data, so that `evaluate` writes what `apply` did. See docs/field_format.md."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from kernelgen.common import choices
from kernelgen.common.choices import require_choice
from kernelgen.common.tensors import Array
from kernelgen.io import conventions
from kernelgen.io.model import Auxiliary, Axis, Meaning, Role, Variable, shape_of
from kernelgen.io.times import as_numbers
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.geometry.projections import Projection
from kernelgen.jobs.geometry.spacetime import units_on_chart
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.outputs.flow import lengths_differ
from kernelgen.jobs.outputs.output import Coverage, Output
from kernelgen.jobs.settings import Settings
from kernelgen.labels import Labels
from kernelgen.runtime.regression.inputs.options import FitOptions

Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class DataRecord:
    """The data as they were read, without their values."""

    facts: Facts
    #: The user's options. Only those that still matter after the fit are saved.
    settings: Settings
    #: The frame dimensions. The time of a series comes first, and all others have the length 1.
    frames: Sequence[Axis]
    auxiliaries: Sequence[Auxiliary]
    notes: Sequence[str]
    #: The coverage of each frame, and how many of the nearest frames decide where a result has gaps.
    coverages: Sequence[Coverage]
    frames_in_a_result: int = 1


def labels_for(output: Output, data: DataRecord, time_scale: float = 1.0) -> Labels:
    """The labels of a field that is to be saved: its units, how it differs from the data, and their record."""
    chart, axes = output.chart, data.facts.axes
    units = units_on_chart(output.kernel, chart, axes)
    changes = _chart_notes(chart, axes)
    place = output.kernel.time_axis
    if place is not None and chart.scale[place] != 1 and not axes[place].variable.meaning.calendar:
        changes.append(f"{output.kernel.coordinates[place]} is in seconds, and the data had {axes[place].variable}")
    if any(output.shear != 1):
        changes.append("the shear components are sqrt(2) times the tensor's entries, unlike the data's")
    if time_scale != 1:
        changes.append(f"the times are {time_scale!r} times the data's, in the velocity's unit")
    notes = list(changes)
    if data.settings.in_time and data.frames[0].variable.meaning.role is Role.FRAME_NUMBER:
        notes.append("the times only number the frames, so a rate is for each frame")
    if data.settings.solid_gaps:
        notes.append("the field continues smoothly into the solid bodies, where `kernelgen evaluate` gives 0")
    record = {name: getattr(chart, name) for name in ("centre", "scale", "geographic", "mercator", "scaled", "turned")}
    is_mapped = bool(changes) or chart.centre.any() or np.any(chart.scale != 1)
    mixed = lengths_differ(units[0], data.facts.components[0].unit)
    return Labels(
        coordinate_units=units,
        component_units=tuple(one.unit for one in output.variables[: len(output.shear)]),
        notes=tuple(notes),
        chart=record | {"factors": output.shear, "time": time_scale} if is_mapped else None,
        data=_data_record(data, len(output.shear)) | {"lengths_differ": mixed},
    )


def _chart_notes(chart: Chart, axes: Sequence[Axis]) -> list[str]:
    notes = []
    if chart.geographic:
        (east, north), (across, along) = chart.centre[:2].tolist(), chart.scale[:2].tolist()
        latitude = "degrees(atanh(sin(latitude)))" if chart.mercator else f"(latitude {-north:+})"
        notes.append(f"x = {across!r} * (longitude {-east:+}) and y = {along!r} * {latitude}")
        if chart.mercator:
            notes.append(f"the components are the data's times cos(latitude) / cos({north!r} degrees)")
    if chart.projection and chart.scaled:
        notes.append(f"the components are the data's over the scale factor of the map {chart.projection.name}")
    if chart.projection and chart.turned:
        notes.append(f"the components lie along the axes of the map {chart.projection.name}, not east and north")
    mirrored = (axis.variable.name for axis, scale in zip(axes, chart.scale, strict=True) if scale < 0)
    return notes + [f"{name} is mirrored" for name in mirrored]


def chart_of(labels: Labels, dimension: int, count: int, facts: Facts | None) -> tuple[Chart, Array, float]:
    """A saved field's chart, the shear factors of its `count` components, and the factor of its times."""
    if (record := labels.chart) is None:
        return Chart(np.zeros(dimension), np.ones(dimension)), np.ones(count), 1.0
    geographic, mercator = _boolean(record["geographic"]), _boolean(record["mercator"])
    scaled, turned = (_boolean(record.get(name, False)) for name in ("scaled", "turned"))
    centre, scale = (_numbers(record[name], dimension) for name in ("centre", "scale"))
    factors = _numbers(np.broadcast_to(record["factors"], count), count)
    time = float(record["time"])
    if not (scale.all() and factors.all() and 0 < time < math.inf) or (mercator and not geographic):
        raise ValueError("the chart cannot be inverted")
    if geographic and dimension < 2:
        raise ValueError("the chart has no latitude")
    chart = Chart(centre, scale, geographic, mercator=mercator, scaled=scaled, turned=turned)
    if scaled or turned:
        if facts is None or facts.projection is None:
            raise ValueError("the chart has no grid mapping")
        chart = replace(chart, projection=Projection(facts.projection, facts.axes[0].variable))
    return chart, factors, time


def _data_record(data: DataRecord, count: int) -> Record:
    facts, settings = data.facts, data.settings
    axes = facts.axes
    if facts.scattered:  # the coverages have the points
        axes = [replace(axis, values=np.array([axis.values.min(), axis.values.max()])) for axis in axes]
    return {
        "axes": [_coordinate(axis.variable, axis.values) for axis in axes],
        "components": [_variable(one, conventions.kept_by_component(one)) for one in facts.components[:count]],
        "frames": [_coordinate(axis.variable, axis.values) for axis in data.frames],
        "auxiliaries": [_coordinate(one.variable, one.values) | {"over": one.over} for one in data.auxiliaries],
        "scattered_count": facts.scattered_count,
        "directed": facts.directed,
        "notes": list(data.notes),
        **{name: getattr(settings, name) for name in ("method", "boundary", "gaps", "solid_gaps", "height", "in_time")},
        "mirrored": list(settings.fit.mirror or ()),
        "counts": np.array([one.missing.size for one in data.coverages]),
        "points": _joined(one.points for one in data.coverages) if facts.scattered else None,
        "missing": _joined(one.missing.ravel() for one in data.coverages),
        "outliers": _joined(one.outliers.ravel() for one in data.coverages),
        "frames_in_a_result": data.frames_in_a_result,
    }


def data_of(labels: Labels) -> DataRecord | None:
    """The record of a saved field's data, or None unless a command has saved it.

    A damaged record may raise an error of any kind.
    """
    if (record := labels.data) is None:
        return None
    axes, frames = ([_read_axis(one) for one in record[key]] for key in ("axes", "frames"))
    auxiliaries = [_read_auxiliary(one, shape_of(frames)) for one in record["auxiliaries"]]
    count = record["scattered_count"]
    facts = Facts(
        axes,
        list(map(_read_variable, record["components"])),
        next((one.variable for one in auxiliaries if one.variable.is_projection), None),
        None if count is None else max(int(count), 1),
        directed=_boolean(record["directed"]),
    )
    for name, known in (("method", choices.METHODS), ("boundary", choices.BOUNDARIES), ("gaps", choices.GAPS)):
        require_choice(name, record[name], known)
    settings = Settings(
        height=None if record["height"] is None else float(record["height"]),
        solid_gaps=_boolean(record["solid_gaps"]),
        in_time=_boolean(record["in_time"]),
        fit=FitOptions(mirror={str(name): () for name in record.get("mirrored", ())}),
        **{name: record[name] for name in ("method", "boundary", "gaps")},
    )
    coverages = _read_coverages(record, facts)
    levels = frames[1:] if settings.in_time else frames
    if len(coverages) != math.prod(shape_of(frames)) or math.prod(shape_of(levels)) != 1:
        raise ValueError("the frames do not match their samples")
    if facts.scattered and any(axis.variable.meaning.role is Role.TIME for axis in axes):
        # The grid and the gaps of a law in time follow from all its samples' places.
        lines = _joined(one.points for one in coverages).T
        facts = replace(facts, axes=[replace(axis, values=line) for axis, line in zip(axes, lines, strict=True)])
    notes = list(map(str, record["notes"]))
    return DataRecord(facts, settings, frames, auxiliaries, notes, coverages, max(int(record["frames_in_a_result"]), 1))


def _read_coverages(record: Mapping[str, Any], facts: Facts) -> list[Coverage]:
    ends = np.cumsum(record["counts"])
    missing, outliers = (np.split(_numbers(record[key], ends[-1]) > 0, ends[:-1]) for key in ("missing", "outliers"))
    if facts.scattered:
        points = np.split(_numbers(record["points"], ends[-1], len(facts.axes)), ends[:-1])
        return list(map(Coverage, points, missing, outliers))
    shape = shape_of(facts.axes)
    return [Coverage(None, *(one.reshape(shape) for one in marks)) for marks in zip(missing, outliers, strict=True)]


def _variable(variable: Variable, attributes: Mapping[str, Any]) -> Record:
    """A variable's record. Its attributes are pairs, so that their names cannot be taken for keys of the format."""
    pairs = [
        [key, np.asarray(value) if np.asarray(value).dtype.kind in "fiub" else str(value)]
        for key, value in attributes.items()
    ]
    return {"name": variable.name, "unit": variable.unit, "attributes": pairs, **asdict(variable.meaning)}


def _coordinate(variable: Variable, values: Array) -> Record:
    variable, values = as_numbers(variable, values)
    return _variable(variable, conventions.kept_by_coordinate(variable)) | {"values": np.asarray(values)}


def _read_variable(record: Mapping[str, Any]) -> Variable:
    attributes = {str(key): value if isinstance(value, str) else value[()] for key, value in record["attributes"]}
    flags = {name: _boolean(record[name]) for name in ("rotated", "projected", "earth_relative")}
    meaning = Meaning(Role(record["role"]), sign=int(record["sign"]), calendar=str(record["calendar"]), **flags)
    return Variable(str(record["name"]), str(record["unit"]), attributes=attributes, meaning=meaning)


def _read_axis(record: Mapping[str, Any]) -> Axis:
    values = record["values"]
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{record['name']} is no list of numbers")
    return Axis(_read_variable(record), values)


def _read_auxiliary(record: Mapping[str, Any], frames: Sequence[int]) -> Auxiliary:
    over = tuple(map(int, record["over"]))
    return Auxiliary(_read_variable(record), record["values"].reshape([frames[one] for one in over]), over)


def _joined(arrays: Iterable[Any]) -> Array:
    return np.concatenate(list(arrays))


def _boolean(value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{value!r} is neither true nor false")
    return value


def _numbers(values: Array, *shape: int) -> Array:
    if values.shape != shape or not np.isfinite(values).all():
        raise ValueError(f"an array is not of the shape {shape}, or not finite")
    return values
