"""The commands apply and decompose."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click

from kernelgen.cli import describe, kernels, plots
from kernelgen.cli.options import (
    Places,
    on_the_wall,
    read_options,
    settings_from,
    sources_file,
    walls_file,
    with_even_grid_for_vti,
)
from kernelgen.cli.terminal import printable
from kernelgen.common import extras
from kernelgen.common.messages import Interface, Option
from kernelgen.common.progress import progress
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning, MisfitWarning, ReadingWarning
from kernelgen.io import files
from kernelgen.io.model import ReadOptions
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.inputs.preparation import options_for
from kernelgen.jobs.job import Result
from kernelgen.jobs.series.run import Run, run_for, skipped_frame_warning
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.complex_field import FittedComplexField
from kernelgen.runtime.fields.report import Summary
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.kernels.kernel import Kernel


class _Outputs(NamedTuple):
    values: Path
    plot: Path | None
    #: The saved field, and in a decomposition its complement.
    fields: Sequence[Path]


class _Request(NamedTuple):
    """What is the same for every batch of files."""

    kernel: Kernel
    settings: Settings
    places: Places
    scheduler: str | None


def run(options: Mapping[str, Any], split: bool) -> None:
    extras.require_all(_extras_needed(options))
    files.check_output(options["output"], options["at"] is not None, options["data"])
    if options["plot"]:
        plots.check_output(options["plot"])
    saved = [options["save"]] if options["save"] else []
    if split and not options["in_time"]:
        saved += [path.with_stem(f"{path.stem}_complement") for path in saved]
    batches = _batches(options["data"], _Outputs(options["output"], options["plot"], saved))
    refuse_overwriting(
        [
            *options["data"],
            Path(options["spec"]),
            options["at"],
            *options["currents"],
            sources_file(options),
            walls_file(options),
        ],
        [path for _, outputs in batches for path in (outputs.values, outputs.plot, *outputs.fields)],
    )
    kernel = kernels.resolve(options["spec"], kernels.Overrides(options["ell"], options["k"], options["assignments"]))
    settings = settings_from(options, split)
    request = _Request(kernel, settings, Places.read(options, kernel.coordinates), options["scheduler"])
    reading = options_for(kernel, read_options(options), settings)
    for paths, outputs in batches:
        try:
            _read_and_fit(request, paths, reading, outputs)
        except _TransposedError as found:
            text = f"the data obey {kernel.name} only with their arrays transposed, so they are read again as [{found}]"
            warnings.warn(ReadingWarning(text, Option("axis_order", phrase="decide with {}")), stacklevel=1)
            _read_and_fit(request, paths, replace(reading, axis_order=found.order), outputs)


class _TransposedError(Exception):
    """The file does not say how its arrays are indexed, and the first frame shows that the guess was wrong."""

    def __init__(self, order: str) -> None:
        super().__init__(", ".join(f"i{letter}" for letter in order))
        self.order = order


def _read_and_fit(request: _Request, paths: Sequence[Path], reading: ReadOptions, outputs: _Outputs) -> None:
    source = describe.read_and_describe(paths, reading, request.kernel, request.settings)
    settings = request.settings
    if len(source.axes) == request.kernel.dimension:  # the job refuses others, and says why
        settings = request.places.added_to(settings, source.axes)
    settings, cells = on_the_wall(settings, source, request.kernel.coordinates, outputs.values)
    run = run_for(request.kernel, source, with_even_grid_for_vti(settings, Facts.of(source), outputs.values))
    click.echo("\n  ".join(printable(note.worded(Interface.COMMAND)) for note in run.job.notes))
    describe.warn_of(run.notes)
    results = _reported(run, run.results(request.scheduler, bool(outputs.plot)))
    first = next(results)
    header = replace(run.header(Interface.COMMAND), cells=cells)
    if run.fit_count == 1:
        header = replace(header, parameters=getattr(first.report, "parameters", {}))
    files.write(outputs.values, header, (result.arrays for result in itertools.chain([first], results)))
    click.echo(f"wrote {outputs.values}: {', '.join(variable.name for variable in header.variables)}")
    if outputs.fields:
        _save(run, first, outputs.fields)
    if outputs.plot and first.failure:
        cause = f"{outputs.plot} is not random_case, as the first frame has no field"
        warnings.warn(KernelgenWarning(cause, "leave that frame out"), stacklevel=1)
    elif outputs.plot:
        plots.draw(outputs.plot, run.job, source, run.first_samples(), first)
        click.echo(f"wrote {outputs.plot}")


def _save(run: Run, first: Result, paths: Sequence[Path]) -> None:
    settings = run.job.settings
    for path, field in zip(paths, run.fields_to_save(first), strict=True):
        has_error_bars = settings.in_time or isinstance(field, FittedField | FittedComplexField)
        field.save(path, error_bars=settings.error_bars and has_error_bars)
        remark = ", which has no error bars" if settings.error_bars and not has_error_bars else ""
        click.echo(f"wrote {path}{remark}")


def _extras_needed(options: Mapping[str, Any]) -> list[extras.Need]:
    """All optional packages that the options need, so that one message can name those that are missing."""
    needs = [need for path in options["data"][:1] for need in files.extras_for(path, written=False)]
    needs += files.extras_for(options["output"], written=True)
    if options["plot"]:
        needs.append(extras.Need("matplotlib", "plot", "--plot"))
    if options["scheduler"]:
        needs.append(extras.Need("distributed", "dask", "--scheduler"))
    return needs


def _batches(data: Sequence[Path], outputs: _Outputs) -> list[tuple[Sequence[Path], _Outputs]]:
    """The inputs with their outputs: one batch of all files, or one for each file if the output's name has {name}."""
    if "{name}" not in str(outputs.values):
        return [(data, outputs)]

    def named(pattern: Path, path: Path) -> Path:
        return Path(str(pattern).replace("{name}", path.stem))

    batches: list[tuple[Sequence[Path], _Outputs]] = []
    for number, path in enumerate(data):
        plot = named(outputs.plot, path) if outputs.plot and (number == 0 or "{name}" in str(outputs.plot)) else None
        fields = [named(one, path) for one in outputs.fields]
        batches.append(([path], _Outputs(named(outputs.values, path), plot, fields)))
    return batches


def refuse_overwriting(inputs: Sequence[Path | None], outputs: Sequence[Path | None]) -> None:
    """Refuse an output that is the same file as an input or as another output, even through a link."""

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


def _check_axis_order(run: Run, result: Result) -> None:
    """Raise `_TransposedError` if the arrays' index order was guessed, and the result shows that it was wrong."""
    order = run.source.guessed_order
    if not order or "t" in order:
        return
    for (a, first), (b, second) in itertools.combinations(enumerate(run.job.kernel.coordinates), 2):
        if any(
            isinstance(warning, MisfitWarning) and warning.transposed == (first, second) for warning in result.warnings
        ):
            letters = "xyz"[a] + "xyz"[b]
            raise _TransposedError(order.translate(str.maketrans(letters, letters[::-1])))


def _reported(run: Run, results: Iterator[Result]) -> Iterator[Result]:
    """The same results. On the way it shows the progress, the warnings and hints, and at the end the summary."""
    total = run.count
    warned, summary = set[object](), Summary()
    for number in progress(range(total), "frames", total):
        label = f"frame {number + 1} of {total}" if total > 1 else ""
        try:
            result = next(results)
        except DataError as error:
            raise (error.about(label) if label else error) from None
        if number == 0:
            _check_axis_order(run, result)
        summary.add(result.report)
        if number == total - 1:
            click.echo("\n".join(f"  {printable(line)}" for line in summary.lines()))
        if result.failure:
            warnings.warn(skipped_frame_warning(result.failure).about(label), stacklevel=1)
        for warning in result.warnings:
            if warning.message.remedies not in warned:  # each kind once for a series
                warned.add(warning.message.remedies)
                warnings.warn(warning.about(label) if label else warning, stacklevel=1)
        for hint in result.hints:
            if hint.remedies not in warned:
                warned.add(hint.remedies)
                click.echo(f"  hint: {hint.worded(Interface.COMMAND)}")
        yield result
