"""Runs a job on all frames of the data, one by one or together as a series in time."""

import functools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kernelgen.common.messages import Interface, Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.io.model import Auxiliary, Axis, FieldData, Header, shape_of
from kernelgen.jobs.complex_parts import PARTS, parts_dimension
from kernelgen.jobs.inputs.facts import Facts, Frame, frame_of
from kernelgen.jobs.job import Job, Result
from kernelgen.jobs.outputs.header import header_of
from kernelgen.jobs.outputs.output import Coverage
from kernelgen.jobs.outputs.stored import DataRecord, labels_for
from kernelgen.jobs.routing import fits_both_parts
from kernelgen.jobs.series import running
from kernelgen.jobs.series.in_time import SeriesJob
from kernelgen.jobs.series.timing import notes_without_time, timing_of, wanted_times
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


class Run:
    """Fits the frames one by one. Nothing is fitted until the results are asked for."""

    def __init__(self, job: Job, source: FieldData) -> None:
        self.job, self.source = job, source
        #: The frame dimensions of the output, and their auxiliary coordinates.
        self.frames: Sequence[Axis] = source.frames
        self.auxiliaries: Sequence[Auxiliary] = source.auxiliaries

    @property
    def count(self) -> int:
        return math.prod(shape_of(self.frames))

    @property
    def fit_count(self) -> int:
        """How many fields are fitted."""
        return math.prod(shape_of(self.frames[1:] if self.job.settings.in_time else self.frames))

    @property
    def notes(self) -> list[Note]:
        return [*self.source.notes, *self.job.notes]

    def header(self, interface: Interface) -> Header:
        notes = [note.worded(interface) for note in self.notes]
        return header_of(self.job.output, self.frames, self.auxiliaries, notes)

    def results(self, scheduler: str | None = None, plotted: bool = False) -> Iterator[Result]:
        """The results, in the order of the output's frames. If `plotted`, the first also has what a plot needs."""
        tasks = (
            functools.partial(self.job, frame_of(self.source, index), plotted and number == 0)
            for number, index in enumerate(self.source.indices())
        )
        return unless_all_fail(running.results(tasks, self.job, self.count, scheduler))

    def fields_to_save(self, first: Result) -> list[Any]:
        """The constrained part and any complement, labelled with a record of the data. Call it after `results`."""
        assert first.coverage is not None
        return self._labelled(first.fields, self._record(self.frames, [first.coverage]))

    def _record(self, frames: Sequence[Axis], coverages: Sequence[Coverage]) -> DataRecord:
        notes = [note.worded(Interface.COMMAND) for note in self.notes]
        return DataRecord(self.job.facts, self.job.output.settings, frames, self.auxiliaries, notes, coverages)

    def _labelled(self, fields: Sequence[Any], data: DataRecord, time_scale: float = 1.0) -> list[Any]:
        for field in fields:
            field.labels = labels_for(self.job.output, data, time_scale)
            field.fill_value = self.job.settings.fill_value
            # Walls apply to the first field alone, and not to the complement that follows it.
            data = replace(data, settings=replace(data.settings, solid_gaps=False))
        return list(fields)

    def first_samples(self) -> Array:
        """The samples that a plot shows beside the first result."""
        return self.source.first_frame()


class ComplexRun(Run):
    """Fits each pair of frames, a real and an imaginary part, as one complex field."""

    def __init__(self, job: Job, source: FieldData, place: int) -> None:
        """`place` is the position of `PARTS` among the frame dimensions."""
        super().__init__(job, source)
        self._place = place
        job.notes.append(
            Note(f"both parts are fitted as one, with {job.settings.fit.convention}", Option("convention"))
        )

    def _pair(self, real: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [real, (*real[: self._place], 1, *real[self._place + 1 :])]

    def results(self, scheduler: str | None = None, plotted: bool = False) -> Iterator[Result]:
        return unless_all_fail(self._in_order(scheduler, plotted))

    def _in_order(self, scheduler: str | None, plotted: bool) -> Iterator[Result]:
        source = self.source
        pairs = [self._pair(index) for index in source.indices() if not index[self._place]]
        tasks = (
            functools.partial(
                self.job.both_parts, frame_of(source, real), frame_of(source, imaginary), plotted and not any(real)
            )
            for real, imaginary in pairs
        )
        fits = running.results(tasks, self.job, len(pairs), scheduler)
        waiting: dict[tuple[int, ...], Result] = {}
        for index in source.indices():
            if not index[self._place]:
                waiting.update(zip(self._pair(index), next(fits), strict=True))
            yield waiting.pop(index)

    @property
    def fit_count(self) -> int:
        return self.count // 2

    def _record(self, frames: Sequence[Axis], coverages: Sequence[Coverage]) -> DataRecord:
        """The record lists one frame and not two, because one saved complex field holds both parts."""
        frames = list(frames)
        frames[self._place] = replace(PARTS, values=PARTS.values[:1])
        record = super()._record(frames, coverages)
        return replace(record, auxiliaries=[one for one in record.auxiliaries if self._place not in one.over])

    def first_samples(self) -> Array:
        real, imaginary = map(self.source.load, self._pair(next(self.source.indices())))
        return np.asarray(real + 1j * imaginary)


class RunInTime(Run):
    """Fits the frames as a series. Time is the output's first dimension, and each level is a series of its own."""

    def __init__(self, job: Job, source: FieldData) -> None:
        super().__init__(job, source)
        self.timing = timing = timing_of(source.frames, source.auxiliaries, source.components[0].unit, job.settings)
        job.notes += timing.notes
        self.series = SeriesJob(job, timing.for_the_fit(timing.given.values))
        wanted = wanted_times(timing.given, job.settings.times)
        self._times = timing.for_the_fit(wanted)
        self._others = others = [position for position in range(len(source.frames)) if position not in timing.over]
        self.frames = [replace(timing.given, values=wanted), *(source.frames[position] for position in others)]
        self.auxiliaries = [
            replace(one, over=tuple(1 + others.index(position) for position in one.over))
            for one in source.auxiliaries
            if set(one.over) <= set(others)
        ]

    def load(self, number: int, level: Sequence[int] = ()) -> Frame:
        """The frame at the time with this number. `level` indexes the other dimensions, and is 0 by default."""
        moment = map(int, np.unravel_index(self.timing.timed[number], self.timing.shape))
        index = dict(zip([*self.timing.over, *self._others], [*moment, *level], strict=False))
        return frame_of(self.source, tuple(index.get(position, 0) for position in range(len(self.source.frames))))

    def results(self, scheduler: str | None = None, plotted: bool = False) -> Iterator[Result]:
        levels = [
            self.series.results(functools.partial(self.load, level=level), self._times, scheduler, plotted)
            for level in np.ndindex(shape_of(self.frames[1:]))
        ]
        return (next(level) for _ in self._times for level in levels)

    def fields_to_save(self, first: Result) -> list[Any]:
        series = self.series.joined()
        data = self._record([self.timing.given, *self.frames[1:]], list(self.series.coverages(self.load, series)))
        data = replace(data, frames_in_a_result=self.series.frames_in_a_result)
        return self._labelled([series], data, self.timing.scale)

    def first_samples(self) -> Array:
        near = [self.load(number).values for number in self.series.frames_near(self._times[0])]
        return np.concatenate(near) if self.source.scattered else near[0]


def run_for(kernel: Kernel, source: FieldData, settings: Settings) -> Run:
    """The kind of run that suits the settings and the data, which must have been `prepared`."""
    job = Job(kernel, Facts.of(source), settings)
    if settings.in_time:
        run: Run = RunInTime(job, source)
    else:
        job.notes += notes_without_time(kernel, source.frames, settings)
        place = parts_dimension(source.frames)
        if place is not None and fits_both_parts(kernel, job.facts, settings):
            run = ComplexRun(job, source, place)
        else:
            run = Run(job, source)
    if settings.saved and run.fit_count > 1:
        if run.count == 2 and parts_dimension(source.frames) is not None and job.settings.method != "fit":
            raise KernelgenError(
                "each part of the complex field has a field of its own, so there is no single field to save",
                Option("method", "fit", "fit them as one with {}"),
            )
        raise KernelgenError(
            "each frame has a field of its own, so there is no single field to save",
            Option("in_time", True, "fit a series as one with {}"),
            "put {name} in the outputs' names",
        )
    return run


def unless_all_fail(results: Iterable[Result]) -> Iterator[Result]:
    """The same results. If every frame fails, the cause is common to them all, so the first failure is raised."""
    waiting, any_fitted = deque[Result](), False
    for result in results:
        waiting.append(result)
        any_fitted = any_fitted or result.failure is None
        while any_fitted and waiting:
            yield waiting.popleft()
    if waiting and (failure := waiting[0].failure):
        raise failure


def skipped_frame_warning(failure: DataError) -> KernelgenWarning:
    return KernelgenWarning(f"{failure.message.cause}, so the frame is NaN and marked as filled", "leave it out")
