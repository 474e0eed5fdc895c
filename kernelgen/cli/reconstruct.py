"""The commands apply and decompose."""

import functools
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from kernelgen.cli import describe, kernels, plots
from kernelgen.cli.options import read_options, settings_from
from kernelgen.cli.terminal import printable
from kernelgen.common import extras
from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.messages import Interface, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, MisfitWarning, ReadingWarning
from kernelgen.io import conventions, files
from kernelgen.io.model import Axis, FieldData, Header, ReadOptions, Variable, shape_of
from kernelgen.io.names import geographic_axis, is_rotated
from kernelgen.io.transforms import bearings, cylinders, surveys
from kernelgen.io.transforms.unmeasured import with_unmeasured
from kernelgen.jobs.job import Frame, Job, Result
from kernelgen.jobs.series import running
from kernelgen.jobs.series.in_time import SeriesJob
from kernelgen.jobs.series.timing import notes_without_time, timing_of, wanted_times
from kernelgen.jobs.settings import Settings
from kernelgen.jobs.stored import with_time_scale
from kernelgen.jobs.variables import distinct_names
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.kernels.kernel import Kernel


class _Outputs(NamedTuple):
    values: Path
    plot: Path | None
    #: The saved field, and in a decomposition its complement.
    fields: Sequence[Path]


def run(options: Mapping[str, Any], split: bool) -> None:
    extras.require_all(_extras_needed(options))
    files.check_output(options["output"], options["at"] is not None, options["data"])
    if options["plot"]:
        plots.check_output(options["plot"])
    saved = [options["save"]] if options["save"] else []
    saved += [path.with_stem(f"{path.stem}_complement") for path in saved if split and not options["in_time"]]
    batches = _batches(options["data"], _Outputs(options["output"], options["plot"], saved))
    protect(
        [*options["data"], Path(options["spec"]), options["at"], *options["currents"], Path(options["sources"] or ".")],
        [path for _, outputs in batches for path in (outputs.values, outputs.plot, *outputs.fields)],
    )
    kernel = kernels.resolve(options["spec"], kernels.Overrides(options["ell"], options["k"], options["assignments"]))
    settings = settings_from(options, split, kernel.coordinates)
    reading = replace(
        read_options(options),
        expected_coordinates=kernel.coordinates,
        expected_components=("reading",) if settings.along else kernel.components,
        survey=options["sources"] not in (None, "around"),
    )
    for paths, outputs in batches:
        try:
            _read_and_fit(kernel, settings, paths, reading, outputs, options["scheduler"])
        except _TransposedError as found:
            text = f"the data obey {kernel.name} only with their arrays transposed, so they are read again as [{found}]"
            warnings.warn(ReadingWarning(text, Option("axis_order", phrase="decide with {}")), stacklevel=1)
            again = replace(reading, axis_order=found.order)
            _read_and_fit(kernel, settings, paths, again, outputs, options["scheduler"])


class _TransposedError(Exception):
    """The file does not say how its arrays are indexed, and the first frame shows that the guess was wrong."""

    def __init__(self, order: str) -> None:
        super().__init__(", ".join(f"i{letter}" for letter in order))
        self.order = order


def _read_and_fit(
    kernel: Kernel,
    settings: Settings,
    paths: Sequence[Path],
    reading: ReadOptions,
    outputs: _Outputs,
    scheduler: str | None,
) -> None:
    source = files.read_series(paths, reading)
    click.echo(describe.summary(paths[0], source, first := source.first_frame()))
    said = len(source.notes)
    if (adapted := _adapted(source, kernel, reading, settings)) is not source:
        source, first = adapted, adapted.first_frame()
        for note in source.notes[said:]:
            click.echo(f"  {printable(note.worded(Interface.COMMAND))}")
    settings = replace(settings, directed=source.readings is not None, ranks=source.ranks)
    if source.layout == "stretched" and outputs.values.suffix.lower() == ".vti" and not settings.grid:
        # An image holds no stretched grid.
        settings = replace(settings, grid=tuple((n - 1) * settings.refine + 1 for n in source.shape))
    _reconstruct(kernel, settings, source, first, outputs, scheduler)


def _adapted(source: FieldData, kernel: Kernel, reading: ReadOptions, settings: Settings) -> FieldData:
    """In Cartesian coordinates, with the components that the kernel needs."""
    source = bearings.as_vectors(surveys.as_survey(source, kernel.dimension) if reading.survey else source)
    source = surveys.read_along(source, settings.along) if settings.along else source
    turned = cylinders.cartesian(source, reading, SHEAR_FACTORS["tensor"] / SHEAR_FACTORS[settings.shear])
    if turned is not source and len(turned.axes) != kernel.dimension:
        raise DataError(
            f"the cylindrical map is a field in {len(turned.axes)}D, but {kernel.name} is {kernel.dimension}D",
            "use another spec",
        )
    return turned if kernel.has_potential else with_unmeasured(turned, reading)


def _extras_needed(options: Mapping[str, Any]) -> list[extras.Need]:
    """All at once, so that one installation will do."""
    needs = [need for path in options["data"][:1] for need in files.extras_for(path, written=False)]
    needs += files.extras_for(options["output"], written=True)
    if options["plot"]:
        needs.append(extras.Need("matplotlib", "plot", "--plot"))
    if options["scheduler"]:
        needs.append(extras.Need("distributed", "dask", "--scheduler"))
    return needs


def _batches(data: Sequence[Path], outputs: _Outputs) -> list[tuple[Sequence[Path], _Outputs]]:
    """One for all files, or one for each if the output's name has {name}."""
    if "{name}" not in str(outputs.values):
        return [(data, outputs)]

    def named(pattern: Path, path: Path) -> Path:
        return Path(str(pattern).replace("{name}", path.stem))

    batches: list[tuple[Sequence[Path], _Outputs]] = []
    for number, path in enumerate(data):
        plot = named(outputs.plot, path) if outputs.plot and (not number or "{name}" in str(outputs.plot)) else None
        fields = [named(one, path) for one in outputs.fields]
        batches.append(([path], _Outputs(named(outputs.values, path), plot, fields)))
    return batches


def protect(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    def identity(path: Path) -> object:
        try:
            return path.stat().st_dev, path.stat().st_ino
        except OSError:
            return path.absolute()

    taken = {identity(path): "an input" for path in inputs if path}
    for path in filter(None, outputs):
        if identity(path) in taken:
            raise KernelgenError(
                f"{path} is also {taken[identity(path)]}, and would be overwritten", "choose another name"
            )
        taken[identity(path)] = "another output"


def _reconstruct(
    kernel: Kernel,
    settings: Settings,
    source: FieldData,
    first: Array,
    outputs: _Outputs,
    scheduler: str | None,
) -> None:
    in_a_frame = max(source.shape[0] // math.prod(shape_of(source.frames)), 1) if source.scattered else None
    job = Job(kernel, source.axes, source.components, settings, in_a_frame, source.projection)
    output, plot, series = outputs.values, outputs.plot, None
    if settings.in_time:
        written, results, shown, series = _in_time(job, source, scheduler, bool(plot))
    else:
        job.notes += notes_without_time(source.frames, settings)
        tasks = (
            functools.partial(job, _frame(source, index, None if number else first), bool(plot) and not number)
            for number, index in enumerate(source.indices())
        )
        written = source
        results = running.results(tasks, job, math.prod(shape_of(source.frames)), scheduler)
        shown = first
    if settings.saved and math.prod(shape_of(written.frames[settings.in_time :])) > 1:
        raise KernelgenError(
            "each frame has a field of its own, so there is no one to save",
            Option("in_time", True, "fit a series as one with {}"),
            "put {name} in the outputs' names",
        )
    click.echo("\n  ".join(printable(note.worded(Interface.COMMAND)) for note in job.notes))
    describe.warn_of([*source.notes, *job.notes])
    leading = next(results := _reported(job, written, results))
    files.write(output, _header(job, written), (result.arrays for result in itertools.chain([leading], results)))
    click.echo(f"wrote {output}: {', '.join(variable.name for variable in job.variables)}")
    if job.labels:
        fields: Sequence[Any] = [series.joined()] if series else leading.fields
        for path, field in zip(outputs.fields, fields, strict=True):
            field.labels, field.fill_value = job.labels, settings.fill_value
            has_error_bars = bool(series) or isinstance(field, FittedField)
            field.save(path, error_bars=settings.error_bars and has_error_bars)
            click.echo(f"wrote {path}" + ", which has no error bars" * (settings.error_bars and not has_error_bars))
    if plot and leading.on_samples is not None:
        plots.draw(plot, job, source, shown, leading)
        click.echo(f"wrote {plot}")


def _in_time(
    job: Job, source: FieldData, scheduler: str | None, plotted: bool
) -> tuple[FieldData, Iterator[Result], Array, SeriesJob]:
    """(the source with the output's frames, the results in their order, the samples beside the first, the job)."""
    timing = timing_of(source.frames, source.auxiliaries, source.components[0].unit, job.settings)
    series = SeriesJob(job, timing.for_the_fit(timing.given.values))
    wanted = wanted_times(timing, job.settings)
    job.labels = job.labels and with_time_scale(job.labels, timing.scale, job.kernel.dimension)
    others = [position for position in range(len(source.frames)) if position not in timing.over]

    def load(level: tuple[int, ...], number: int) -> Frame:
        index = dict(
            zip([*timing.over, *others], [*map(int, np.unravel_index(number, timing.shape)), *level], strict=True)
        )
        return _frame(source, tuple(index[position] for position in sorted(index)))

    levels = list(np.ndindex(shape_of([source.frames[position] for position in others])))
    times = timing.for_the_fit(wanted)
    runs = [series.results(functools.partial(load, level), times, scheduler, plotted) for level in levels]
    auxiliaries = [
        replace(one, over=tuple(1 + others.index(position) for position in one.over))
        for one in source.auxiliaries
        if set(one.over) <= set(others)
    ]
    frames = [replace(timing.given, values=wanted), *(source.frames[position] for position in others)]
    near = [load(levels[0], number).values for number in series.frames_near(times[0])]
    shown = np.concatenate(near) if source.scattered else near[0]
    return (
        replace(source, frames=frames, auxiliaries=auxiliaries),
        (next(run) for _ in wanted for run in runs),
        shown,
        series,
    )


def _frame(source: FieldData, index: tuple[int, ...], loaded: Array | None = None) -> Frame:
    values = source.load(index) if loaded is None else loaded
    labels = source.labels(index) if source.labels else None
    if labels is not None and labels[..., 0].size != values[..., 0].size:
        raise DataError("a map that is turned about its axis has no tracks or groups", "leave them out")
    labels = None if labels is None else labels.reshape(*values.shape[:-1], -1)
    return Frame(values, labels, source.readings(index) if source.readings else None)


def _check_axis_order(job: Job, source: FieldData, result: Result) -> None:
    if not source.guessed_order:
        return
    for (a, first), (b, second) in itertools.combinations(enumerate(job.kernel.coordinates), 2):
        if any(
            isinstance(warning, MisfitWarning) and warning.transposed == (first, second) for warning in result.warnings
        ):
            letters = "xyz"[a] + "xyz"[b]
            raise _TransposedError(source.guessed_order.translate(str.maketrans(letters, letters[::-1])))


def _reported(job: Job, source: FieldData, results: Iterator[Result]) -> Iterator[Result]:
    total = math.prod(shape_of(source.frames))
    warned = set[object]()
    for number in range(total):
        label = f"frame {number + 1} of {total}" if total > 1 else ""
        try:
            result = next(results)
        except DataError as error:
            raise (error.about(label) if label else error) from None
        if not number:
            _check_axis_order(job, source, result)
        click.echo(f"  {label}: {result.report or 'skipped'}" if label else f"  {result.report}")
        for warning in result.warnings:
            if warning.message.remedies not in warned:  # each kind once for a series
                warned.add(warning.message.remedies)
                warnings.warn(warning.about(label) if label else warning, stacklevel=1)
        for hint in result.hints:
            if hint.remedies not in warned:
                warned.add(hint.remedies)
                click.echo(f"  hint: {hint.worded(Interface.COMMAND)}")
        yield result


def _header(job: Job, source: FieldData) -> Header:
    axes = []
    for name, axis, values in zip(job.kernel.coordinates, source.axes, job.targets.coordinates(), strict=True):
        # The spec's names replace "longitude", so the unit has to say it.
        geographic = geographic_axis(axis.variable)
        unit = axis.variable.unit if geographic is None else ("degrees_east", "degrees_north")[geographic]
        unit = f"rotated_{unit}" if is_rotated(axis.variable) else unit
        axes.append(
            Axis(Variable(name, unit, axis.variable.name, conventions.kept_by_coordinate(axis.variable)), values)
        )
    taken = [*job.kernel.coordinates, *(variable.name for variable in job.variables)]
    given = [one.variable for one in source.frames] + [one.variable for one in source.auxiliaries]
    names = iter(distinct_names([replace(one, attributes=conventions.kept_by_coordinate(one)) for one in given], taken))
    frames = [replace(axis, variable=next(names)) for axis in source.frames]
    auxiliaries = [replace(one, variable=next(names)) for one in source.auxiliaries]
    count = max(len(source.components), len(job.kernel.components))
    notes = [note.worded(Interface.COMMAND) for note in (*source.notes, *job.notes)]
    return Header(axes, job.variables, count, frames, notes, job.settings.points is not None, auxiliaries)
