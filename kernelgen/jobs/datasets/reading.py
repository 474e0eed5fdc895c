"""A Dataset whose result does not lie on its own grid. It is read as a file is, and the result is a new Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kernelgen.common.messages import Interface
from kernelgen.errors import DataError, doubts
from kernelgen.io import files
from kernelgen.io.contents import Arrays
from kernelgen.io.formats.netcdf import stored_arrays
from kernelgen.io.model import FieldData, Header, ReadOptions, Variable, shape_of
from kernelgen.io.times import as_numbers, calendar_of, counted_in
from kernelgen.jobs.datasets import frames
from kernelgen.jobs.datasets.variables import name_in_dataset
from kernelgen.jobs.inputs.preparation import prepared
from kernelgen.jobs.series.run import run_for
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def as_from_a_file(kernel: Kernel, dataset: Any, options: ReadOptions, settings: Settings) -> Any:
    """The frames are loaded and fitted in turn, so the result is not lazy."""
    import xarray

    encoded, dates = _with_dates_as_numbers(dataset)

    def read(wanted: ReadOptions) -> FieldData:
        return files.read_arrays(Arrays(stored_arrays(encoded), wanted))

    source = prepared(read(options), read, kernel, options, settings)
    for axis in source.axes:
        if axis.variable.name in dates:
            raise DataError(f"the axis {axis.variable.name} holds dates", "convert it to numbers in the spec's units")
    run = run_for(kernel, source, settings)
    values, figures = frames.stacked_results(run.job, run.results(), shape_of(run.frames))
    frames.warn(doubts(run.notes))
    header = run.header(Interface.DATASET)
    names = [one.name for one in source.components]
    written = [name_in_dataset(one.name, n, kernel.components, names) for n, one in enumerate(header.variables)]
    result = _dataset_of(header, written, values)
    over = [axis.variable.name for axis in header.frames]
    for index, name in enumerate(frames.figure_names(run.job, names)):
        result[name] = (over, figures[..., index])
    result.attrs = {**dataset.attrs, "kernelgen_notes": "\n".join(header.notes)}
    return xarray.decode_cf(result, decode_timedelta=False, decode_coords=False) if dates else result


def _with_dates_as_numbers(dataset: Any) -> tuple[Any, list[str]]:
    """(the Dataset with its times as a file would hold them, the names of those that were dates)."""
    import xarray

    encoded, dates = dataset.copy(), []
    for name, variable in dataset.variables.items():
        if variable.dtype.kind == "m":
            duration, seconds = as_numbers(Variable(name), variable.values)
            encoded[name] = xarray.Variable(variable.dims, seconds, variable.attrs | {"units": duration.unit})
        elif variable.dtype.kind in "MO" and (calendar := calendar_of(Variable(name), variable.values)):
            # xarray reads more units than it writes, such as months.
            if variable.dtype.kind == "O" and (unit := variable.encoding.get("units")):
                attributes = variable.attrs | {"units": unit, "calendar": calendar}
                encoded[name] = xarray.Variable(variable.dims, counted_in(unit, variable.values), attributes)
            else:
                encoded[name] = xarray.conventions.encode_cf_variable(variable.to_base_variable(), name=name)
            dates.append(name)
    return encoded, dates


def _dataset_of(header: Header, names: Sequence[str], values: Any) -> Any:
    """`values` is (*frames, variables, nx, ny, ...). The dimensions are ordered as in a NetCDF file."""
    import xarray

    over = [axis.variable.name for axis in header.frames]
    space = [axis.variable.label or axis.variable.name for axis in header.axes]
    coordinates: dict[str, Any] = {
        name: ([name], axis.values, _attributes(axis.variable))
        for name, axis in zip([*over, *space], [*header.frames, *header.axes], strict=True)
    }
    for one in header.auxiliaries:
        coordinates[one.variable.name] = (
            [over[position] for position in one.over],
            one.values,
            _attributes(one.variable),
        )
    variables = {
        name: ([*over, *space], array > 0 if variable.is_mark else array, _attributes(variable))
        for name, variable, array in zip(names, header.variables, np.moveaxis(values, len(over), 0), strict=True)
    }
    return xarray.Dataset(variables, coordinates).transpose(*over, *reversed(space))


def _attributes(variable: Variable) -> dict[str, Any]:
    unit = "degrees" if variable.meaning.rotated else variable.unit
    return {**variable.attributes, **({"units": unit} if unit else {})}
