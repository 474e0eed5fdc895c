"""A job on a series that is fitted as one. Only the windows that cover the current time are kept in memory."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, KernelgenWarning
from kernelgen.jobs.inputs.facts import Frame
from kernelgen.jobs.job import Job, Result
from kernelgen.jobs.methods import Fitting, Prepared
from kernelgen.jobs.outputs.output import Coverage
from kernelgen.jobs.series import running
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.regression.inputs.options import FOR_EACH_SAMPLE
from kernelgen.runtime.regression.inputs.region import TooFewSamplesError
from kernelgen.runtime.series.pieces import FittedWindow, WindowFit
from kernelgen.runtime.series.recording import Clip
from kernelgen.runtime.series.series import FittedSeries, field_at, pooled
from kernelgen.runtime.series.window_fit import fit_window
from kernelgen.runtime.series.windows import FRAME_READINGS, Window, windows_over

# If one frame has too few readings to show the gaps, enough frames are pooled to give this many.
_POOLED_READINGS = 8 * FRAME_READINGS


class SeriesJob:
    """Fits a series in overlapping windows of frames, and blends their fields at each wanted time."""

    def __init__(self, job: Job, times: Array) -> None:
        self.job, self.times = job, times
        self._fitting = cast(Fitting, job.method)
        self._readings = job.samples_in_a_frame * len(job.fitted_components)
        self.windows = windows_over(times, np.full(len(times), self._readings))
        #: How many of the nearest frames decide where a result has gaps.
        self.frames_in_a_result = (
            1 if self._readings >= FRAME_READINGS else math.ceil(_POOLED_READINGS / self._readings)
        )
        #: If the series is to be saved, every window so far.
        self._kept: list[FittedWindow] = []

    def results(
        self, load: Callable[[int], Frame], wanted: Array, scheduler: str | None, keep_first_samples: bool
    ) -> Iterator[Result]:
        """The results at the `wanted` times, which must rise. `load` gives a frame by its number."""
        needed = [one for one in self.windows if one.fade(wanted)[0].any()]
        if self.job.settings.saved and len(needed) < len(self.windows):
            raise KernelgenError(
                "those times leave out a part of the series, which is saved whole",
                Option("times", phrase="leave out {}"),
            )
        tasks = (
            functools.partial(self.fitted, [load(n) for n in range(len(self.times))[one.frames]], one) for one in needed
        )
        fits = running.results(tasks, self.job, len(needed), scheduler)
        in_memory = dict[int, FittedWindow]()
        for number, time in enumerate(wanted):
            live = [place for place, one in enumerate(needed) if one.fade(time)[0]]
            found = tuple[KernelgenWarning, ...]()
            in_memory = {place: in_memory[place] for place in live if place in in_memory}
            for place in (place for place in live if place not in in_memory):
                fitted = next(fits)
                in_memory[place] = FittedWindow(fitted, None)
                found += fitted.warnings
                self._keep(in_memory[place])
            frames = [load(n) for n in self.frames_near(time)]
            result = self.result(list(in_memory.values()), frames, time, keep_first_samples and number == 0)
            yield replace(result, warnings=found + result.warnings)

    def _keep(self, window: FittedWindow) -> None:
        if self.job.settings.saved:
            window.mark_samples()
            self._kept.append(
                window if self.job.settings.error_bars else FittedWindow(WindowFit(window.pieces, [], ()), None)
            )

    def joined(self) -> FittedSeries:
        """The whole series, for saving. Call it after `results` has finished."""
        reports = [piece.report for window in self._kept for piece in window.pieces]
        report = pooled(reports, np.concatenate([one.outliers for one in reports]))
        return FittedSeries(self._fitting.kernel, self._kept, self.times, report, None, self.job.settings.workers)

    def coverages(self, load: Callable[[int], Frame], series: FittedSeries) -> Iterator[Coverage]:
        """The coverage of each frame in turn, which is saved with the `joined` series."""
        for number, time in enumerate(self.times):
            outliers = series.at(time)._report.outliers if self.frames_in_a_result == 1 else False  # type: ignore[attr-defined]
            yield self.job.coverage(self.job.prepared(load(number)), outliers)

    def fitted(self, frames: Sequence[Frame], window: Window) -> WindowFit:
        prepared, times = list(map(self.job.prepared, frames)), self.times[window.frames]
        try:
            return self._fitted(prepared, times, window)
        except TooFewSamplesError:
            # Unrelated frames are fitted one by one, which fails for an empty frame. So try again without those.
            kept = [number for number, one in enumerate(prepared) if not _is_empty(one)]
            if len(kept) in (0, len(prepared)):
                raise
            return self._fitted([prepared[number] for number in kept], times[kept], window)

    def _fitted(self, frames: Sequence[Prepared], times: Array, window: Window) -> WindowFit:
        places, values, options = zip(*map(self._fitting.arguments, frames), strict=True)
        typical = next((number for number, one in enumerate(frames) if not _is_empty(one)), 0)
        gridded = isinstance(places[0], tuple)
        join = np.stack if gridded else np.concatenate
        sample_shape = values[typical].shape[: max(values[typical].ndim - 1, 1)]

        def is_for_each_sample(option: Any) -> bool:
            has_their_shape = np.shape(option)[: len(sample_shape)] == sample_shape
            return has_their_shape and np.size(option) > len(self.job.fitted_components)

        each = {
            name: join([getattr(one, name) for one in options])
            for name in FOR_EACH_SAMPLE
            if is_for_each_sample(getattr(options[typical], name))
        }
        joined_options = replace(options[typical], **each)
        if gridded:
            box = [(axis.min(), axis.max()) for axis in places[0]] if joined_options.box is None else joined_options.box
            clip = Clip(places[0], join(values), times, replace(joined_options, box=box))
        else:
            clip = Clip(join(places), join(values), np.repeat(times, list(map(len, places))), joined_options)
        with threads.limit(self.job.settings.workers):
            return fit_window(self._fitting.kernel, clip, window.fade, self.job.settings.split)

    def frames_near(self, time: float) -> list[int]:
        return nearest_frames(self.times, time, self.frames_in_a_result)

    def result(
        self, windows: Sequence[FittedWindow], frames: Sequence[Frame], time: float, keep_samples: bool
    ) -> Result:
        """The result at one time, from the windows that cover it and the frames that are nearest to it."""
        field = field_at(windows, time, self._fitting.fill_value, self.job.settings.workers)
        frame = frames[0]
        outliers = field.report.outliers if len(frames) == 1 else False
        if len(frames) > 1 and self.job.facts.scattered:
            frame = Frame(np.concatenate([one.values for one in frames]))
        prepared = self.job.prepared(frame)
        result = self.job.finished(prepared, self._fitting.parts(field, ()), outliers, keep_samples)
        if not _is_empty(prepared):
            return result
        cause = "the nearest frame has no samples, so the field is that of the frames beside it, and marked as filled"
        return replace(result, warnings=(*result.warnings, KernelgenWarning(cause, "leave the frame out")))


def nearest_frames(times: Array, time: float, count: int) -> list[int]:
    return sorted(np.argsort(abs(times - time), kind="stable")[:count].tolist())


def _is_empty(frame: Prepared) -> bool:
    return bool(np.isnan(frame.values).all())
