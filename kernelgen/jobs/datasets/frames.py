"""A job on each of a Dataset's frames, alone or in time. Dask-backed data stay lazy."""

import functools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kernelgen.common.messages import Interface
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, KernelgenWarning, doubts
from kernelgen.io.meaning.validity import note_on_zeros, whole_grid_neighbours
from kernelgen.io.model import Auxiliary, Axis, Variable
from kernelgen.jobs.job import Frame, Job, Result
from kernelgen.jobs.series import running
from kernelgen.jobs.series.in_time import SeriesJob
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
    """(the variables, the figures), each stacked along a dimension of its own."""
    import xarray

    if stacked.chunks:
        stacked = stacked.chunk({dim: -1 if dim in (*spatial, "__component") else 1 for dim in stacked.dims})
    fresh = [f"__{dim}" for dim in spatial]
    counts = [*job.targets.shape, len(job.variables), len(figure_names(job, job.fitted_components))]
    values, figures = xarray.apply_ufunc(
        run_on_block,
        stacked,
        kwargs={"job": job},
        input_core_dims=[[*spatial, "__component"]],
        output_core_dims=[["__variable", *fresh], ["__figure"]],
        dask="parallelized",
        output_dtypes=[float, float],
        dask_gufunc_kwargs={"output_sizes": dict(zip([*fresh, "__variable", "__figure"], counts, strict=True))},
    )
    return xarray.Variable(
        [dim.removeprefix("__") if dim in fresh else dim for dim in values.dims], values.data
    ), figures


def figure_names(job: Job, components: Sequence[str]) -> list[str]:
    found = ["smoothing", *(f"{name}_noise" for name in components[: len(job.kernel.components)])]
    return ["removed_energy", "misfit", *found * (job.settings.method == "fit")]


def _figures(report: Any) -> list[float]:
    found = [report.smoothing, *report.noise] if isinstance(report, RegressionReport) else []
    return [report.removed_energy, report.misfit, *found]


@worded_for_datasets()
def run_on_block(block: Array, job: Job) -> tuple[Array, Array]:
    frames = block.shape[: -len(job.targets.shape) - 1]
    values = np.empty((*frames, len(job.variables), *job.targets.shape))
    figures = np.empty((*frames, len(figure_names(job, job.fitted_components))))
    indices = list(np.ndindex(frames))
    neighbours = functools.partial(whole_grid_neighbours, block.shape[len(frames) : -1])
    tasks = (functools.partial(job, Frame(np.asarray(block[index], float))) for index in indices)
    for index, result in zip(indices, running.on_all_cores(tasks, job, len(indices)), strict=True):
        zeros = note_on_zeros(block[index].reshape(-1, block.shape[-1]), neighbours)
        values[index], figures[index] = result.arrays, _figures(result.report)
        warn([*doubts(filter(None, [zeros])), *result.warnings])
    return values, figures


def in_time(
    job: Job, dataset: Any, stacked: Any, spatial: Sequence[str], others: Sequence[Any], velocity: str
) -> tuple[Any, Any, Any]:
    """(the Dataset on the result's times, then as `by_frames`)."""
    import xarray

    def variable(name: Any) -> Variable:
        return Variable(str(name), str(dataset[name].attrs.get("units", "")), attributes=dataset[name].attrs)

    coordinates = [
        Auxiliary(variable(name), one.values, (others.index(one.dims[0]),))
        for name, one in dataset.coords.items()
        if one.ndim == 1 and one.dims[0] in others
    ]
    timing = timing_of(
        [Axis(variable(dim), dataset[dim].values) for dim in others], coordinates, velocity, job.settings
    )
    series = SeriesJob(job, timing.for_the_fit(timing.given.values))
    wanted = wanted_times(timing, job.settings)
    dim = others[timing.over[0]]
    levels = [one for one in others if one != dim]
    data = stacked.transpose(*levels, dim, *spatial, "__component").data
    run = _lazy_series if stacked.chunks else _series
    runs = [run(series, data[level], timing.for_the_fit(wanted)) for level in np.ndindex(data.shape[: len(levels)])]
    values, figures = (
        np.stack(by_frame).reshape(*data.shape[: len(levels)], *by_frame[0].shape)
        for by_frame in zip(*runs, strict=True)
    )
    if job.settings.times is not None:
        dataset = dataset.drop_dims(dim).assign_coords(
            {dim: (dim, np.atleast_1d(job.settings.times), dataset[dim].attrs)}
        )
    return (
        dataset,
        xarray.Variable([*levels, dim, "__variable", *spatial], values),
        xarray.Variable([*levels, dim, "__figure"], figures),
    )


def _series(series: SeriesJob, data: Array, times: Array) -> tuple[Array, Array]:
    results = series.results(lambda number: Frame(np.asarray(data[number], float)), times, None, False)
    values, figures = zip(*map(_unpacked, results), strict=True)
    return np.array(values), np.array(figures)


def _lazy_series(series: SeriesJob, data: Any, times: Array) -> tuple[Any, Any]:
    import dask
    import dask.array

    delayed: Any = dask.delayed
    job = series.job
    fits = [delayed(_window)(series, data[one.frames], number) for number, one in enumerate(series.windows)]
    shapes = [(len(job.variables), *job.targets.shape), (len(figure_names(job, job.fitted_components)),)]
    outputs = []
    for time in times:
        live = [fit for fit, window in zip(fits, series.windows, strict=True) if window.fade(time)[0]]
        both = delayed(_moment)(series, live, data[series.frames_near(time)[0]], time)
        outputs.append([dask.array.from_delayed(both[index], shape, float) for index, shape in enumerate(shapes)])
    values, figures = (np.stack(by_frame) for by_frame in zip(*outputs, strict=True))
    return values, figures


@worded_for_datasets()
def _window(series: SeriesJob, block: Array, number: int) -> WindowFit:
    fitted = series.fitted([Frame(np.asarray(one, float)) for one in block], series.windows[number])
    warn(fitted.warnings)
    return fitted


@worded_for_datasets()
def _moment(series: SeriesJob, fits: Sequence[WindowFit], frame: Array, time: float) -> tuple[Array, Array]:
    windows = [FittedWindow(fit, None) for fit in fits]
    return _unpacked(series.result(windows, [Frame(np.asarray(frame, float))], time, False))


def _unpacked(result: Result) -> tuple[Array, Array]:
    warn(result.warnings)
    return np.array(result.arrays, float), np.array(_figures(result.report))
