"""The picture of a field, as `plot` returns it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen import pictures
from kernelgen.common.tensors import Array, mesh
from kernelgen.delivery.time_pictures import Readings, figure_in_time, values_at
from kernelgen.errors import KernelgenError
from kernelgen.runtime.complex_field import ComplexField
from kernelgen.runtime.complex_samples import is_complex
from kernelgen.runtime.fields.deliverable import Deliverable
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.numerics.arguments import as_axes, as_points, real_array


def figure_of(drawn: Deliverable) -> Any:
    field = drawn._field if isinstance(drawn, Pressure) else drawn
    if not isinstance(field, ConstrainedField | ComplexField):
        raise KernelgenError("a series cannot be drawn as one picture", "plot series.at(t)")
    kernel, samples, scattered = field.kernel, None, False
    grid = (field._first if isinstance(field, ComplexField) else field)._grid
    axes = list(np.linspace(grid.origin, grid.end, pictures.NODES.get(kernel.dimension, 2)).T)
    if field._samples is not None:
        places, scattered = field._samples.places, field._samples.scattered
        axes = list(as_points(places, kernel.dimension)[0].T) if scattered else as_axes(places, kernel.coordinates)
        shape = (len(axes[0]),) if scattered else tuple(map(len, axes))
        samples = _numbers(field._samples.values).reshape(*shape, -1)
    points = np.transpose(axes) if scattered else mesh(axes)
    quantity = None if isinstance(drawn, Pressure) else (0,) * kernel.dimension
    names = ["p"] if quantity is None else kernel.components
    report = field.report if isinstance(field, ComplexField) else field._report
    marked = False if samples is None else getattr(report, "outliers", False)
    outliers = np.resize(marked, points.shape[:-1])
    units = drawn.labels.coordinate_units or [""] * kernel.dimension
    axis_labels = list(map(pictures.with_unit, kernel.coordinates, units))
    flat = points.reshape(-1, kernel.dimension)
    if kernel.time_axis is not None:
        readings = None if samples is None else Readings(flat, samples.reshape(len(flat), -1), outliers.ravel())
        components = list(map(pictures.with_unit, names, drawn.labels.component_units or [""] * len(names)))
        return figure_in_time(field, readings, axis_labels, components, drawn.labels.epoch)
    result = values_at(field, flat, quantity).reshape(*points.shape[:-1], -1)
    is_survey = scattered and field._samples is not None and field._samples.from_above
    shown = slice(-1) if is_survey else slice(None)  # a survey is drawn from above, without its heights
    picture = pictures.Picture(
        name="pressure" if quantity is None else kernel.name,
        axes=axes[shown],
        axis_labels=axis_labels,
        scattered=scattered,
        stretch=np.ones(kernel.dimension)[shown],
        samples=samples,
        result=result,
        components=names,
        unit=next(iter(drawn.labels.component_units), ""),
        outliers=outliers,
        wrap=field._samples.wrap if field._samples else None,
        arrows=not kernel.shear and len(names) >= kernel.dimension,
        entries=dict(zip(names, np.moveaxis(result, -1, 0), strict=True)) if kernel.shear else None,
    )
    if scattered and isinstance(field, ConstrainedField):
        picture = replace(picture, map=_between_samples(field, axes, len(picture.axes)))
    return pictures.figure_of(picture)


def _between_samples(field: ConstrainedField, columns: Sequence[Array], count: int) -> pictures.Map:
    """The field on a grid over the first `count` axes. For a survey, the grid lies at the highest sample's height."""
    axes = [np.linspace(np.nanmin(line), np.nanmax(line), pictures.NODES[count]) for line in columns[:count]]
    nodes = mesh([*axes, *(np.nanmax(line, keepdims=True) for line in columns[count:])]).reshape(-1, len(columns))
    values = values_at(field, nodes, (0,) * len(columns))
    if count == len(columns):
        values[~field._reach(nodes)] = np.nan
    return pictures.Map(axes, values.reshape(*map(len, axes), -1), {})


def _numbers(values: Any) -> Array:
    if not is_complex(values):
        return real_array(values, "the values")
    return np.asarray(np.ma.filled(np.asanyarray(getattr(values, "magnitude", values)), np.nan))
