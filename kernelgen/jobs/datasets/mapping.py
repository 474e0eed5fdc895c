"""A job mapped over a Dataset's further dimensions, such as time and level."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Interface, Note, Option
from kernelgen.errors import DataError, doubts, quoted
from kernelgen.io.contents import projections
from kernelgen.io.formats.netcdf import stored_arrays, unpacked
from kernelgen.io.meaning.gridding import grid_axis
from kernelgen.io.meaning.layout import find_layout
from kernelgen.io.model import Axis, ReadOptions, Variable
from kernelgen.io.names import geographic_axis
from kernelgen.jobs.datasets import frames
from kernelgen.jobs.datasets.variables import as_complex, masked_components, result_variable, without_quantities
from kernelgen.jobs.datasets.volumes import Volume, is_streamed, streamed
from kernelgen.jobs.job import Job
from kernelgen.jobs.series.timing import notes_without_time
from kernelgen.jobs.settings import Settings
from kernelgen.limits import memory_limit
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.loader import KernelLike, as_kernel

if TYPE_CHECKING:
    from xarray import Dataset


def mapped(
    given: KernelLike,
    dataset: "Dataset",
    dims: Sequence[str] | None,
    components: Sequence[str] | None,
    settings: Settings,
) -> "Dataset":
    xarray = extras.require("xarray", "netcdf", "working on Datasets")
    if not isinstance(dataset, xarray.Dataset):
        raise DataError(
            f"{quoted(type(dataset).__name__)} is not an xarray Dataset", "give one with a variable for each component"
        )
    kernel, notes = as_kernel(given), list[Note]()
    options = ReadOptions(
        [*(dims or ()), *(components or ())],
        axis_count=len(dims or ()),
        expected_coordinates=kernel.coordinates,
        expected_components=kernel.components,
    )
    dataset = unpacked(dataset)
    # Components may be stored with their dimensions in different orders.
    aligned = without_quantities(dataset.transpose(*dataset.dims))
    layout = find_layout(arrays := stored_arrays(aligned), options, notes)
    space, first = layout.space[: kernel.dimension], layout.components[0]
    if len(space) < kernel.dimension or not first.dimensions:
        raise DataError(
            f"{kernel.name} needs {kernel.dimension} named dimensions and one variable for each component",
            Option("columns"),
        )
    variables = [array.variable for array in layout.components]
    names = [variable.name for variable in variables]
    if any(array.data.dtype.kind == "c" for array in layout.components):
        parts = (
            dataset.assign({name: dataset[name].copy(data=part(dataset[name].data)) for name in names})
            for part in (np.real, np.imag)
        )
        real, imaginary = (mapped(kernel, part, dims, components, settings) for part in parts)
        return cast("Dataset", as_complex(real, imaginary, dataset, names))
    axes = [_regular(axis) for _, axis in space]
    spatial = [first.dimensions[position] for position, _ in space]
    stacked = xarray.Variable.concat(masked_components(aligned, layout, notes), "__component")
    originals, order = dataset[names], dataset[names[0]].dims
    projection = next((one.variable for one in projections(variables, arrays)), None)
    if (
        stacked.chunks
        and not projection
        and is_streamed(kernel, settings, [stacked.chunksizes[dim] for dim in spatial])
    ):
        job, values, figures = _by_slabs(
            kernel, axes, variables, settings, stacked.transpose(..., *spatial, "__component")
        )
    else:
        job = Job(kernel, axes, variables, settings, projection=projection)
        others = [dim for dim in stacked.dims if dim not in (*spatial, "__component")]
        if settings.in_time:
            dataset, values, figures = frames.in_time(job, dataset, stacked, spatial, others, variables[0].unit)
        else:
            notes += notes_without_time([Axis(Variable(str(dim)), np.arange(2)) for dim in others], settings)
            values, figures = frames.by_frames(job, stacked, spatial)
    result = _kept_of(dataset, job, axes, spatial)
    for index, variable in enumerate(job.variables):
        name = _name_in_dataset(variable.name, index, kernel.components, names)
        column = values.isel({"__variable": index}).transpose(*order)
        data = (column > 0 if variable.name in ("filled", "outlier") else column).data
        result[name] = result_variable(column.dims, data, variable, originals[name] if name in names else None)
    for index, name in enumerate(frames.figure_names(job, names)):
        result[name] = (figures.dims[:-1], figures.data[..., index])
    notes += job.notes
    frames.warn(doubts(notes))
    return result.assign_attrs(kernelgen_notes="\n".join(note.worded(Interface.DATASET) for note in notes))


def _by_slabs(
    kernel: Kernel, axes: Sequence[Axis], components: Sequence[Variable], settings: Settings, stacked: Any
) -> tuple[Job, Any, Any]:
    import xarray

    # Gathering takes about twenty times a frame. Of a larger one, a corner is enough for the names and checks.
    small = 400 * math.prod(stacked.shape[-4:]) < memory_limit()
    job = Job(kernel, axes if small else [replace(axis, values=axis.values[:8]) for axis in axes], components, settings)
    volume = Volume(kernel, job.chart.axes([axis.values for axis in axes]), job.shear, settings.split)
    values, figures = streamed(volume, stacked.data, functools.partial(frames.run_on_block, job=job) if small else None)
    others, spatial = stacked.dims[:-4], stacked.dims[-4:-1]
    return (
        job,
        xarray.Variable([*others, "__variable", *spatial], values),
        xarray.Variable([*others, "__figure"], figures),
    )


def _regular(axis: Axis) -> Axis:
    """Coordinates without the rounding of their type, which a map would otherwise take for uneven spacing."""
    if geographic_axis(axis.variable) is None or axis.values.dtype != np.float32:
        return axis
    values, index = grid_axis(axis.values, axis.variable)
    return replace(axis, values=values[index])


def _kept_of(dataset: "Dataset", job: Job, axes: Sequence[Axis], spatial: Sequence[str]) -> "Dataset":
    """What of the input stays: everything on the same grid, and on a finer one whatever is not spatial."""
    if job.settings.refine == 1:
        return dataset.copy()
    coordinates = {
        axis.variable.name: (
            dim,
            values,
            {key: value for key, value in axis.variable.attributes.items() if key != "bounds"},
        )
        for axis, dim, values in zip(axes, spatial, job.targets.coordinates(), strict=True)
    }
    return dataset.drop_dims(spatial).assign_coords(coordinates)


def _name_in_dataset(name: str, index: int, spec_names: Sequence[str], given: Sequence[str]) -> str:
    if index < len(given) >= len(spec_names):
        return given[index]
    stem, _, suffix = name.rpartition("_")
    return (
        f"{given[spec_names.index(stem)]}_{suffix}" if suffix in ("complement", "std") and stem in spec_names else name
    )
