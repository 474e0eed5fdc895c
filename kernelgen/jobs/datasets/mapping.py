"""Maps a job over a Dataset's further dimensions, such as time and level."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Interface, Note
from kernelgen.errors import DataError, quoted, reading_warnings
from kernelgen.io.formats.netcdf import unpacked
from kernelgen.io.model import FieldData, ReadOptions
from kernelgen.jobs.datasets import frames
from kernelgen.jobs.datasets.own_grid import OwnGrid, own_grid
from kernelgen.jobs.datasets.reading import as_from_a_file
from kernelgen.jobs.datasets.variables import (
    as_complex,
    drop_stale_references,
    masked_components,
    name_in_dataset,
    result_variable,
    without_quantities,
)
from kernelgen.jobs.datasets.volumes import Volume, is_streamed, streamed
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.inputs.preparation import options_for
from kernelgen.jobs.job import Job
from kernelgen.jobs.outputs.header import RASTER_PLACEMENT, on_map
from kernelgen.jobs.routing import fits_both_parts
from kernelgen.jobs.series.timing import notes_without_time
from kernelgen.jobs.settings import Settings
from kernelgen.limits import memory_limit
from kernelgen.runtime.given_kernel import KernelLike, as_kernel
from kernelgen.runtime.kernels.kernel import Kernel

if TYPE_CHECKING:
    from xarray import Dataset

# Fitting a volume in one piece takes about 20 times its 8 bytes for each value. This allows 50 times.
_BYTES_A_VALUE = 400


def mapped(given: KernelLike, dataset: "Dataset", options: ReadOptions, settings: Settings) -> "Dataset":
    """The result of `apply_dataset` or `decompose_dataset`."""
    xarray = extras.require("xarray", "netcdf", "working on Datasets")
    if not isinstance(dataset, xarray.Dataset):
        raise DataError(
            f"{quoted(type(dataset).__name__)} is not an xarray Dataset", "give one with a variable for each component"
        )
    kernel = as_kernel(given)
    options = options_for(kernel, options, settings)
    dataset = unpacked(dataset)
    # Components may be stored with their dimensions in different orders.
    aligned = without_quantities(dataset.transpose(*dataset.dims))
    if (grid := own_grid(aligned, kernel, options, settings)) is None:
        return cast("Dataset", as_from_a_file(kernel, aligned, options, settings))
    names = [one.name for one in grid.source.components]
    is_complex = any(dataset[name].dtype.kind == "c" for name in names)
    if is_complex and not fits_both_parts(kernel, Facts.of(grid.source), settings):
        parts = (
            dataset.assign({name: dataset[name].copy(data=part(dataset[name].data)) for name in names})
            for part in (np.real, np.imag)
        )
        real, imaginary = (mapped(kernel, part, options, settings) for part in parts)
        return cast("Dataset", as_complex(real, imaginary, dataset, names))
    stacked = xarray.Variable.concat(masked_components(aligned, grid.layout, grid.source.notes), "__component")
    return _on_its_own_grid(kernel, dataset, grid, stacked, settings)


def _on_its_own_grid(kernel: Kernel, dataset: "Dataset", grid: OwnGrid, stacked: Any, settings: Settings) -> "Dataset":
    source, spatial, facts = grid.source, grid.spatial, Facts.of(grid.source)
    names = [one.name for one in source.components]
    originals, order = dataset[names], dataset[names[0]].dims
    notes: list[Note] = list(source.notes)
    chunks = [stacked.chunksizes[dim] for dim in spatial] if stacked.chunks else None
    if chunks and not facts.projection and is_streamed(kernel, settings, chunks):
        job, values, statistics = _by_slabs(kernel, facts, settings, stacked.transpose(..., *spatial, "__component"))
    elif settings.in_time:
        job = Job(kernel, facts, settings)
        dataset, values, statistics = frames.in_time(job, dataset, stacked, spatial, source)
    else:
        job = Job(kernel, facts, settings)
        notes += notes_without_time(kernel, source.frames, settings)
        values, statistics = frames.by_frames(job, stacked, spatial)
    result = _kept_from_input(dataset, job, source, spatial)
    for index, variable in enumerate(job.output.variables):
        name = name_in_dataset(variable.name, index, kernel.components, names)
        column = values.isel({"__variable": index}).transpose(*order)
        data = (column.real > 0 if variable.is_mark else column).data
        original = originals[name] if name in names else None
        result[name] = result_variable(column.dims, data, on_map(variable, facts.projection), original)
    for index, name in enumerate(frames.statistic_names(job, names)):
        result[name] = (statistics.dims[:-1], statistics.data[..., index])
    notes += job.notes
    frames.warn(reading_warnings(notes))
    drop_stale_references(result)
    return result.assign_attrs(kernelgen_notes="\n".join(note.worded(Interface.DATASET) for note in notes))


def _by_slabs(kernel: Kernel, facts: Facts, settings: Settings, stacked: Any) -> tuple[Job, Any, Any]:
    """The job, the variables and the statistics of a periodic volume that is transformed slab by slab."""
    import xarray

    small = _BYTES_A_VALUE * math.prod(stacked.shape[-4:]) < memory_limit()
    # If a frame does not fit in memory, the job is built on a corner of it. That gives the names and the checks.
    corner = [replace(axis, values=axis.values[:8]) for axis in facts.axes]
    job = Job(kernel, facts if small else replace(facts, axes=corner), settings)
    volume = Volume(kernel, job.chart.axes([axis.values for axis in facts.axes]), job.output.shear, settings.split)
    values, statistics = streamed(
        volume, stacked.data, functools.partial(frames.run_on_block, job=job) if small else None
    )
    others, spatial = stacked.dims[:-4], stacked.dims[-4:-1]
    return (
        job,
        xarray.Variable([*others, "__variable", *spatial], values),
        xarray.Variable([*others, "__statistic"], statistics),
    )


def _kept_from_input(dataset: "Dataset", job: Job, source: FieldData, spatial: Sequence[str]) -> "Dataset":
    """What the result keeps of the input: all of it on the same grid, and on a new grid whatever is not spatial."""
    if job.settings.refine == 1 and not (job.settings.grid or job.settings.fit.mirror):
        return dataset.copy()
    coordinates = {
        axis.variable.name: (dim, values, axis.variable.attributes)
        for axis, dim, values in zip(source.axes, spatial, job.output.targets.coordinates(), strict=True)
    }
    kept = dataset.drop_dims(spatial).assign_coords(coordinates).copy()
    for variable in kept.variables.values():
        variable.attrs.pop(RASTER_PLACEMENT, None)
    return kept
