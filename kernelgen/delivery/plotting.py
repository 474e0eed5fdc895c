"""The picture of a field, as `plot` returns it."""

from typing import Any

import numpy as np

from kernelgen import pictures
from kernelgen.common.tensors import mesh
from kernelgen.deliverable import Deliverable
from kernelgen.errors import KernelgenError
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import as_axes, as_points, real_array

# Without samples, a field is drawn on about so many nodes.
_NODES = {1: 400, 2: 128, 3: 33}


def figure_of(drawn: Deliverable) -> Any:
    field = drawn._field if isinstance(drawn, Pressure) else drawn
    if not isinstance(field, ConstrainedField):
        raise KernelgenError("a series has no one picture", "plot series.at(t)")
    kernel, samples, scattered = field.kernel, None, False
    axes = list(np.linspace(field._grid.origin, field._grid.end, _NODES[kernel.dimension]).T)
    if field._samples is not None:
        places, scattered = field._samples.places, field._samples.scattered
        axes = list(as_points(places, kernel.dimension)[0].T) if scattered else as_axes(places, kernel.coordinates)
        shape = (len(axes[0]),) if scattered else tuple(map(len, axes))
        samples = real_array(field._samples.values, "the values").reshape(*shape, -1)
    points = np.transpose(axes) if scattered else mesh(axes)
    quantity = None if isinstance(drawn, Pressure) else (0,) * kernel.dimension
    with threads.limit(field.workers):
        result, outside = field._solution.at(points.reshape(-1, kernel.dimension), (quantity,))
    result[outside] = np.nan
    result = result.reshape(*points.shape[:-1], -1)
    names = ["p"] if quantity is None else kernel.components
    outliers = getattr(field._report, "outliers", False) if samples is not None else False
    units = drawn.labels.coordinate_units or [""] * kernel.dimension
    shown = slice(-1 if field._samples and field._samples.from_above and scattered else None)
    picture = pictures.Picture(
        name="pressure" if quantity is None else kernel.name,
        axes=axes[shown],
        axis_labels=list(map(pictures.with_unit, kernel.coordinates, units)),
        scattered=scattered,
        stretch=np.ones(kernel.dimension)[shown],
        samples=samples,
        result=result,
        components=names,
        unit=(*drawn.labels.component_units, "")[0],
        outliers=np.resize(outliers, points.shape[:-1]),
        arrows=not kernel.shear and len(names) >= kernel.dimension,
        entries=dict(zip(names, np.moveaxis(result, -1, 0), strict=True)) if kernel.shear else None,
    )
    return pictures.figure_of(picture)
