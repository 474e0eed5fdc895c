"""Runs a job on a Dataset's frames, one by one or as a series in time. Dask-backed data stay lazy."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kernelgen.common.messages import Interface, Note
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import KernelgenError, KernelgenWarning, reading_warnings
from kernelgen.io.meaning.validity import Validity, whole_grid_neighbours
from kernelgen.io.model import FieldData, ReadOptions, Variable
from kernelgen.io.times import from_clock
from kernelgen.jobs.inputs.facts import Frame
from kernelgen.jobs.job import Job, Result
from kernelgen.jobs.series import running
from kernelgen.jobs.series.in_time import SeriesJob
from kernelgen.jobs.series.run import skipped_frame_warning, unless_all_fail
from kernelgen.jobs.series.timing import timing_of, wanted_times
from kernelgen.runtime.fields.report import RegressionReport
from kernelgen.runtime.series.pieces import FittedWindow, WindowFit


@contextmanager
def worded_for_datasets() -> Iterator[None]:
    try:
        yield
    except KernelgenError as error:
        raise error.worded_for(Interface.DATASET) from None


def warn(found: Iterable[KernelgenWarning]) -> None:
    for warning in found:
        warnings.warn(warning.worded_for(Interface.DATASET), stacklevel=2)


def by_frames(job: Job, stacked: Any, spatial: Sequence[str]) -> tuple[Any, Any]:
    """Fit the frames one by one. It returns the variables and the statistics, each stacked along a new dimension."""
    import xarray

    if stacked.chunks:
        stacked = stacked.chunk({dim: -1 if dim in (*spatial, "__component") else 1 for dim in stacked.dims})
    output_dims = [f"__{dim}" for dim in spatial]
    counts = [*job.output.targets.shape, len(job.output.variables), len(statistic_names(job, job.fitted_components))]
    sizes = dict(zip([*output_dims, "__variable", "__statistic"], counts, strict=True))
    examples = np.zeros(0, complex if stacked.dtype.kind == "c" else float), np.zeros(0)
    values, statistics = xarray.apply_ufunc(
        run_on_block,
        stacked,
        kwargs={"job": job},
        input_core_dims=[[*spatial, "__component"]],
        output_core_dims=[["__variable", *output_dims], ["__statistic"]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": sizes, "meta": examples},
    )
    dims = [dim.removeprefix("__") if dim in output_dims else dim for dim in values.dims]
    return xarray.Variable(dims, values.data), statistics


def statistic_names(job: Job, components: Sequence[str]) -> list[str]:
    """The names of the numbers from each frame's report that the Dataset gets."""
    names = ["removed_energy", "misfit"]
    if job.settings.method == "fit":
        names += ["smoothing", *(f"{name}_noise" for name in components[: len(job.kernel.components)])]
        names += [f"{name}_estimate{suffix}" for name in job.settings.estimated for suffix in ("", "_std")]
    return names


def _statistics(job: Job, report: Any) -> list[float]:
    if report is None:
        return [np.nan] * len(statistic_names(job, job.fitted_components))
    found = [report.smoothing, *report.noise] if isinstance(report, RegressionReport) else []
    found += [number for name in job.settings.estimated for number in report.parameters[name]]
    return [report.removed_energy, report.misfit, *found]


def _frame(job: Job, values: Array) -> Frame:
    """The values as a frame. Markers of missing vectors, such as −9999, become NaN, as they do in the commands."""
    notes, shape = list[Note](), values.shape
    validity = Validity(ReadOptions(expected_components=job.kernel.components))
    rows = validity.blank(
        values.reshape(-1, shape[-1]), {}, functools.partial(whole_grid_neighbours, shape[:-1]), notes
    )
    warn(reading_warnings(notes))
    return Frame(rows.reshape(shape))


def stacked_results(job: Job, results: Iterable[Result], frames: Shape) -> tuple[Array, Array]:
    """The results as two arrays, (*frames, variables, nx, ny, ...) and (*frames, statistics). It issues warnings."""
    values = np.empty((*frames, len(job.output.variables), *job.output.targets.shape))
    statistics = np.empty((*frames, len(statistic_names(job, job.fitted_components))))
    for index, result in zip(np.ndindex(frames), results, strict=True):
        values[index], statistics[index] = _unpacked(job, result)
    return values, statistics


@worded_for_datasets()
def run_on_block(block: Array, job: Job) -> tuple[Array, Array]:
    frames = block.shape[: -len(job.output.targets.shape) - 1]
    count = math.prod(frames)
    is_complex = block.dtype.kind == "c"
    if is_complex:
        pairs = ([_frame(job, part(block[index])) for part in (np.real, np.imag)] for index in np.ndindex(frames))
        both = (functools.partial(job.both_parts, real, imaginary) for real, imaginary in pairs)
        results: Iterator[Result] = itertools.chain.from_iterable(running.on_all_cores(both, job, count))
    else:
        tasks = (functools.partial(job, _frame(job, block[index])) for index in np.ndindex(frames))
        results = running.on_all_cores(tasks, job, count)
    if count == job.facts.frame_count:  # a dask task that has only some of the frames cannot tell whether all fail
        results = unless_all_fail(results)
    if not is_complex:
        return stacked_results(job, results, frames)
    values, statistics = stacked_results(job, results, (*frames, 2))
    return joined_parts(values, statistics, len(frames))


def joined_parts(values: Array, statistics: Array, place: int) -> tuple[Array, Array]:
    """Merge the real and imaginary parts along the dimension `place`. The two parts have the same statistics."""
    joined = values.take(0, place).astype(complex)
    joined.imag = values.take(1, place)
    return joined, statistics.max(axis=place)


def in_time(job: Job, dataset: Any, stacked: Any, spatial: Sequence[str], source: FieldData) -> tuple[Any, Any, Any]:
    """Fit the frames as a series. It returns the Dataset on the result's times, and then what `by_frames` returns."""
    import xarray

    others = [axis.variable.name for axis in source.frames]
    timing = timing_of(source.frames, source.auxiliaries, source.components[0].unit, job.settings)
    series = SeriesJob(job, timing.for_the_fit(timing.given.values))
    wanted = wanted_times(timing.given, job.settings.times)
    dim = others[timing.over[0]]
    if timing.notes:
        job.notes += timing.notes
        dataset, stacked = (one.isel({dim: timing.timed}) for one in (dataset, stacked))
    levels = [one for one in others if one != dim]
    data = stacked.transpose(*levels, dim, *spatial, "__component").data
    run = _lazy_series if stacked.chunks else _series
    runs = [run(series, data[level], timing.for_the_fit(wanted)) for level in np.ndindex(data.shape[: len(levels)])]
    values, statistics = (
        np.stack(by_frame).reshape(*data.shape[: len(levels)], *by_frame[0].shape)
        for by_frame in zip(*runs, strict=True)
    )
    if job.settings.times is not None:
        dataset = _on_other_times(dataset, dim, timing.given.variable, wanted, job.settings.time_step is None)
    return (
        dataset,
        xarray.Variable([*levels, dim, "__variable", *spatial], values),
        xarray.Variable([*levels, dim, "__statistic"], statistics),
    )


def _on_other_times(dataset: Any, dim: str, clock: Variable, times: Array, is_its_own: bool) -> Any:
    """The Dataset on new times. They have the type of its own times, unless a time step has replaced those."""
    if not is_its_own:
        return dataset.drop_dims(dim).assign_coords({dim: (dim, times, {"units": clock.unit} if clock.unit else {})})
    own = dataset[clock.name]
    return dataset.drop_dims(dim).assign_coords({clock.name: (dim, from_clock(times, own.values), own.attrs)})


def _series(series: SeriesJob, data: Array, times: Array) -> tuple[Array, Array]:
    results = series.results(lambda number: _frame(series.job, data[number]), times, None, False)
    return stacked_results(series.job, results, times.shape)


def _lazy_series(series: SeriesJob, data: Any, times: Array) -> tuple[Any, Any]:
    import dask
    import dask.array

    delayed: Any = dask.delayed
    job = series.job
    fits = [delayed(_window)(series, data[one.frames], number) for number, one in enumerate(series.windows)]
    shapes = [
        (len(job.output.variables), *job.output.targets.shape),
        (len(statistic_names(job, job.fitted_components)),),
    ]
    outputs = []
    for time in times:
        live = [fit for fit, window in zip(fits, series.windows, strict=True) if window.fade(time)[0]]
        both = delayed(_moment)(series, live, data[series.frames_near(time)[0]], time)
        outputs.append([dask.array.from_delayed(both[index], shape, float) for index, shape in enumerate(shapes)])
    values, statistics = (np.stack(by_frame) for by_frame in zip(*outputs, strict=True))
    return values, statistics


@worded_for_datasets()
def _window(series: SeriesJob, block: Array, number: int) -> WindowFit:
    fitted = series.fitted([_frame(series.job, one) for one in block], series.windows[number])
    warn(fitted.warnings)
    return fitted


@worded_for_datasets()
def _moment(series: SeriesJob, fits: Sequence[WindowFit], frame: Array, time: float) -> tuple[Array, Array]:
    windows = [FittedWindow(fit, None) for fit in fits]
    return _unpacked(series.job, series.result(windows, [_frame(series.job, frame)], time, False))


def _unpacked(job: Job, result: Result) -> tuple[Array, Array]:
    warn([skipped_frame_warning(result.failure)] if result.failure else result.warnings)
    return np.array(result.arrays, float), np.array(_statistics(job, result.report))
