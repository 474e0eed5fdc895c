"""A Dataset whose result does not lie on its own grid. It is read as a file is, and the result is a new Dataset."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Interface
from kernelgen.errors import DataError, quoted, reading_warnings
from kernelgen.io import files
from kernelgen.io.cf_output import parameter_attributes
from kernelgen.io.contents import Arrays
from kernelgen.io.formats.netcdf import stored_arrays
from kernelgen.io.model import Axis, FieldData, Header, ReadOptions, Variable, shape_of
from kernelgen.io.times import as_numbers, calendar_of, counted_in, from_clock
from kernelgen.jobs.complex_parts import parts_dimension
from kernelgen.jobs.datasets import frames
from kernelgen.jobs.datasets.variables import name_in_dataset
from kernelgen.jobs.inputs.preparation import prepared
from kernelgen.jobs.series.run import run_for
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel

# An output time is one of the Dataset's own if they differ by less than this share of the largest time.
_ROUNDING = 1e-14


def as_from_a_file(kernel: Kernel, dataset: Any, options: ReadOptions, settings: Settings) -> Any:
    """The result as a new Dataset. The frames are loaded and fitted in turn, so it is not lazy."""
    import xarray

    encoded, dates = _with_dates_as_numbers(dataset)

    def read(wanted: ReadOptions) -> FieldData:
        return files.read_arrays(Arrays(stored_arrays(encoded), wanted))

    source = prepared(read(options), read, kernel, options, settings)
    for place, axis in enumerate(source.axes):
        if axis.variable.name in dates and place != kernel.time_axis:
            raise DataError(f"the axis {axis.variable.name} holds dates", "convert it to numbers in the spec's units")
        if axis.variable.name in dates:
            _require_dates(settings, place)
    run = run_for(kernel, source, settings)
    values, statistics = frames.stacked_results(run.job, run.results(), shape_of(run.frames))
    frames.warn(reading_warnings(run.notes))
    header = run.header(Interface.DATASET)
    names = [one.name for one in source.components]
    parts = parts_dimension(header.frames)
    if parts is not None and any(dataset[name].dtype.kind == "c" for name in names if name in dataset):
        values, statistics = frames.joined_parts(values, statistics, parts)
        header = _without_frames(header, parts)
    written = [name_in_dataset(one.name, n, kernel.components, names) for n, one in enumerate(header.variables)]
    result = _dataset_of(header, written, values)
    over = [axis.variable.name for axis in header.frames]
    for index, name in enumerate(frames.statistic_names(run.job, names)):
        result[name] = (over, statistics[..., index])
    estimates = {name: (result[f"{name}_estimate"], result[f"{name}_estimate_std"]) for name in settings.estimated}
    parameters = {} if over else {name: (float(value), float(error)) for name, (value, error) in estimates.items()}
    result.attrs = {**dataset.attrs, **parameter_attributes(parameters), "kernelgen_notes": "\n".join(header.notes)}
    if dates:
        result = xarray.decode_cf(result, decode_timedelta=False, decode_coords=False)
    if kernel.time_axis is None:
        return result
    return _on_the_given_times(result, header.axes[kernel.time_axis], dataset, encoded)


def _without_frames(header: Header, place: int) -> Header:
    """The header without the frame dimension at position `place`."""
    auxiliaries = [
        replace(one, over=tuple(position - 1 if position > place else position for position in one.over))
        for one in header.auxiliaries
        if place not in one.over
    ]
    return replace(header, frames=[*header.frames[:place], *header.frames[place + 1 :]], auxiliaries=auxiliaries)


def _require_dates(settings: Settings, time_axis: int) -> None:
    """Refuse plain numbers as times or as the box's limits in time, because a Dataset's dates have no unit."""
    asked = list(settings.fit.box)[time_axis : time_axis + 1] if np.iterable(settings.fit.box) else []
    if settings.times and not settings.times.variable.unit:
        asked.append(settings.times.values)
    for times in asked:
        if np.asarray(times).dtype.kind in "fiu":
            raise DataError(f"the Dataset has dates, and the times {quoted(times)} are numbers", "give dates")


def _on_the_given_times(result: Any, clock: Axis, given: Any, encoded: Any) -> Any:
    """The result with times of the Dataset's own type. Times that the Dataset has too are copied, to avoid rounding."""
    name = clock.variable.label
    if name not in given.variables or given[name].dtype.kind not in "Mm":
        return result
    times = result[name].values if given[name].dtype.kind == "M" else from_clock(clock.values, given[name].values)
    numbers, first = np.unique(encoded[name].values, return_index=True)
    nearest = np.rint(np.interp(clock.values, numbers, np.arange(len(numbers)))).astype(int)
    is_own = abs(numbers[nearest] - clock.values) <= _ROUNDING * abs(numbers).max()
    times = np.where(is_own, given[name].values.ravel()[first[nearest]], times)
    return result.assign_coords({name: (name, times, given[name].attrs)})


def _with_dates_as_numbers(dataset: Any) -> tuple[Any, list[str]]:
    """The Dataset with its times as numbers, as a file holds them, and the names of those that were dates."""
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
    """A Dataset from `values` of shape (*frames, variables, nx, ny, ...), with dimensions ordered as in NetCDF."""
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
        name: ([*over, *space], array.real > 0 if variable.is_mark else array, _attributes(variable))
        for name, variable, array in zip(names, header.variables, np.moveaxis(values, len(over), 0), strict=True)
    }
    return xarray.Dataset(variables, coordinates).transpose(*over, *reversed(space))


def _attributes(variable: Variable) -> dict[str, Any]:
    unit = "degrees" if variable.meaning.rotated else variable.unit
    return {**variable.attributes, **({"units": unit} if unit else {})}
