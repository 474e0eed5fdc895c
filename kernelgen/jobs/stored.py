"""A job's field as a file that knows the data's units and map, and its evaluation in those."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.deliverable import Labels
from kernelgen.errors import KernelgenError
from kernelgen.io.model import Axis, Variable
from kernelgen.jobs.geometry.charts import Chart


def labels_for(chart: Chart, axes: Sequence[Axis], components: Sequence[Variable], shear: Array) -> Labels:
    if chart.scaled or chart.turned:
        raise KernelgenError("a field that is scaled or turned to a map projection cannot be saved", "write a grid")
    units = tuple("m" if chart.geographic else axis.variable.unit for axis in axes)
    notes = []
    if chart.geographic:
        (east, north), (across, along) = chart.centre[:2].tolist(), chart.scale[:2].tolist()
        latitude = "degrees(atanh(sin(latitude)))" if chart.mercator else f"(latitude {-north:+})"
        notes.append(f"x = {across!r} * (longitude {-east:+}) and y = {along!r} * {latitude}")
        notes += [f"the components are the data's times cos(latitude) / cos({north!r} degrees)"] * chart.mercator
    notes += [f"{axis.variable.name} is mirrored" for axis, scale in zip(axes, chart.scale, strict=True) if scale < 0]
    if any(shear != 1):
        notes.append("the shear components are sqrt(2) times the tensor's entries, unlike the data's")
    given = tuple(one.unit for one in components)
    return Labels(units, given, tuple(notes), _record(chart, shear) if notes else None)


def with_time_scale(labels: Labels, scale: float, dimension: int) -> Labels:
    if scale == 1:
        return labels
    chart = labels.chart or _record(chart_of(labels, dimension)[0], np.ones(1))
    note = f"the times are {scale!r} times the data's, in the velocity's unit"
    return replace(labels, notes=(*labels.notes, note), chart={**chart, "time": scale})


def _record(chart: Chart, factors: Array) -> dict[str, Any]:
    kept = {name: getattr(chart, name) for name in ("centre", "scale", "geographic", "mercator")}
    return kept | {"factors": factors, "time": 1.0}


def chart_of(labels: Labels, dimension: int) -> tuple[Chart, Any]:
    """(the chart, what the data's components are multiplied by beside its shrinking)."""
    if (record := labels.chart) is None:
        return Chart(np.zeros(dimension), np.ones(dimension)), 1.0
    chart = Chart(record["centre"], record["scale"], record["geographic"], mercator=record["mercator"])
    return chart, record["factors"]
