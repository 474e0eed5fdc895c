"""Whether a Dataset can be fitted on its own grid. It then stays lazy, and keeps its other variables."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common.messages import Note
from kernelgen.errors import DataError
from kernelgen.io import files, record
from kernelgen.io.contents import Arrays, projections
from kernelgen.io.formats.netcdf import stored_arrays
from kernelgen.io.meaning.gridding import grid_axis
from kernelgen.io.meaning.layout import Layout, find_layout
from kernelgen.io.model import Auxiliary, Axis, FieldData, ReadOptions, Role, Variable
from kernelgen.io.transforms import cylinders
from kernelgen.jobs.inputs.preparation import prepared
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


class OwnGrid(NamedTuple):
    #: A description of the data. The values stay in the Dataset, and the axes may descend.
    source: FieldData
    layout: Layout
    #: The dimensions of x, y and z.
    spatial: list[str]


def own_grid(dataset: Any, kernel: Kernel, options: ReadOptions, settings: Settings) -> OwnGrid | None:
    """The Dataset's grid, or None if the components share none or the preparation changes their values or positions."""
    arrays, notes = stored_arrays(dataset), list[Note]()
    is_cylinder = cylinders.guided([array.variable for array in arrays], options) != options
    if is_cylinder or options.direction or options.units or settings.noise_columns or settings.height is not None:
        return None
    has_its_own_times = kernel.time_axis is not None and (kernel.dispersion or settings.times is not None)
    if has_its_own_times or settings.labelled or settings.fit.estimate:
        return None
    try:
        if not files.are_taken_as_stored(Arrays(arrays, options)):
            return None
        layout = find_layout(arrays, options, notes)
    except DataError:  # the readers know more layouts, or say what is wrong
        return None
    space, dimensions = layout.space[: kernel.dimension], layout.components[0].dimensions
    if len(space) < kernel.dimension or not dimensions or layout.components[0].pick:
        return None
    spatial = [dimensions[position] for position, _ in space]
    others = [name for name in dimensions if name not in spatial]
    components = [array.variable for array in layout.components]
    frames = [Axis(_variable(dataset, name), dataset[name].values) for name in others]
    auxiliaries = [
        Auxiliary(_variable(dataset, name), one.values, (others.index(one.dims[0]),))
        for name, one in dataset.coords.items()
        if one.ndim == 1 and one.dims[0] in others and name not in others and settings.in_time
    ]
    auxiliaries += projections(components, arrays)
    axes = [axis for _, axis in space]
    source = record.described(FieldData(axes, components, frames, _not_loaded, notes, auxiliaries))
    if any(one.meaning.role is Role.BEARING for one in source.components):
        return None
    notes += files.notes_on_guessed(components, options)
    changed = prepared(replace(source, notes=[]), lambda _: source, kernel, options, settings)
    if changed.load is not source.load:
        return None
    return OwnGrid(replace(source, axes=list(map(_regular, source.axes))), layout, spatial)


def _variable(dataset: Any, name: Any) -> Variable:
    attributes = dataset[name].attrs
    return Variable(str(name), str(attributes.get("units", "")), attributes=attributes)


def _not_loaded(frame: tuple[int, ...]) -> Any:
    raise NotImplementedError("the frames of a Dataset on its own grid are taken from the Dataset")


def _regular(axis: Axis) -> Axis:
    """A longitude or latitude without its float32 rounding, which would otherwise be taken for uneven spacing."""
    if not axis.variable.meaning.is_geographic or axis.values.dtype != np.float32:
        return axis
    values, index = grid_axis(axis.values, axis.variable)
    return replace(axis, values=values[index])
