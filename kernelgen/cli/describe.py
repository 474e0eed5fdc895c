"""The command info, and the summary of how a file was read that apply and decompose print."""

import functools
import itertools
import json
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import linalg

from kernelgen.cli import kernels
from kernelgen.cli.options import preparation_settings, read_options
from kernelgen.cli.terminal import printable
from kernelgen.common.messages import Interface, Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, reading_warnings
from kernelgen.io import files
from kernelgen.io.model import Axis, FieldData, ReadOptions, Variable
from kernelgen.io.times import as_date
from kernelgen.jobs.inputs.preparation import options_for, prepared
from kernelgen.jobs.inputs.si import in_si
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def info(paths: Sequence[Path], spec: str | None, given: Mapping[str, Any], as_json: bool) -> None:
    """Print how the files are read. With a spec, the data are shown as `apply` would fit them."""
    options = read_options(given)
    if spec:
        kernel, settings = kernels.resolve(spec, kernels.Overrides(None, None, ())), preparation_settings(given)
        options = options_for(kernel, options, settings)
        read = functools.partial(files.read_series, paths)
        source = prepared(read(options), read, kernel, options, settings)
    elif given["sources"] or given["along"]:
        raise KernelgenError("how a survey is read depends on the spec", Option("spec"))
    else:
        source = files.read_series(paths, options)
        source = in_si(source, may_be_pure_numbers=True) if options.units else source
    first = source.first_frame()
    click.echo(json.dumps(_facts(source, first), indent=2) if as_json else summary(paths[0], source, first))
    warn_of(source.notes)


def read_and_describe(paths: Sequence[Path], options: ReadOptions, kernel: Kernel, settings: Settings) -> FieldData:
    """Read and prepare the data, and print how they were read and what was then done to them."""
    source = files.read_series(paths, options)
    first = source.first_frame()
    click.echo(summary(paths[0], source, first))
    printed = len(source.notes)
    source = _with_first_frame(source, first)
    source = prepared(source, functools.partial(files.read_series, paths), kernel, options, settings)
    for note in source.notes[printed:]:
        click.echo(f"  {printable(note.worded(Interface.COMMAND))}")
    return source


def _with_first_frame(source: FieldData, first: Array) -> FieldData:
    """The data, whose next load of the first frame returns `first` and then forgets it. That saves a second reading."""
    cached = [first]
    return replace(source, load=lambda frame: cached.pop() if cached and not any(frame) else source.load(frame))


def warn_of(notes: Iterable[Note]) -> None:
    for warning in reading_warnings(notes):
        warnings.warn(warning, stacklevel=1)


def summary(path: Path, source: FieldData, first: Array) -> str:
    facts = _facts(source, first)
    lines = [_about_axis(axis, source.scattered) for axis in source.axes]
    sizes = ("none" if rms is None else f"{rms:.6g}" for rms in facts["rms"])
    lines += [f"{component}: rms {rms}" for component, rms in zip(source.components, sizes, strict=True)]
    lines.append(
        f"missing: {facts['missing']} of {math.prod(facts['shape'])} "
        f"{'scattered samples' if source.scattered else 'nodes'}"
    )
    if partly := facts["partly_missing"]:
        lines[-1] += f"; {partly} lack only some components, and the fit uses the rest and counts those as present"
    if source.frames:
        counts = " × ".join(f"{count} {name}" for name, count in facts["frames"].items())
        whose = "of them all" if source.scattered else "the first one's"
        lines.append(f"frames: {counts}; the figures above are {whose}")
    return "\n  ".join(printable(line) for line in (f"read {path}", *lines, *facts["notes"]))


def extent(variable: Variable, low: float, high: float) -> str:
    if variable.meaning.calendar:
        return f"{variable.name}: from {as_date(variable, low)} to {as_date(variable, high)}"
    return f"{variable}: from {low:.8g} to {high:.8g}"


def _about_axis(axis: Axis, scattered: bool) -> str:
    if scattered or axis.variable.meaning.calendar:
        nodes = "" if scattered else f", at {len(axis.values)} times"
        return extent(axis.variable, axis.values.min(), axis.values.max()) + nodes
    steps = np.diff(axis.values)
    spacing = (
        f"spacing {axis.step:.6g}"
        if axis.is_even
        else f"stretched, in steps from {steps.min():.4g} to {steps.max():.4g}"
    )
    return f"{axis.variable}: {len(axis.values)} nodes from {axis.values[0]:.8g}, {spacing}"


def _facts(source: FieldData, first: Array) -> dict[str, Any]:
    """What `info --json` prints. It counts all frames of scattered samples, but only the first frame of a grid."""
    further = map(source.load, itertools.islice(source.indices(), 1, None)) if source.scattered else ()
    skipped = len(source.axes) if source.scattered else 0
    count = len(source.components)
    samples, valid, empty = 0, 0, 0
    norms = np.zeros(count)
    measured = np.zeros(count, bool)
    for frame in itertools.chain([first], further):
        rows = frame[..., skipped:].reshape(-1, count)
        present = ~np.isnan(rows).all(axis=0)
        complete = np.nan_to_num(rows[~np.isnan(rows[:, present]).any(axis=1) & present.any()])
        samples = samples + len(rows)
        valid = valid + len(complete)
        empty = empty + int(np.isnan(rows).all(axis=1).sum())
        measured = measured | present
        norms = np.hypot(norms, [linalg.norm(column) for column in complete.T])
    return {
        "shape": [samples] if source.scattered else list(source.shape),
        "layout": source.layout,
        "spacing": None if source.scattered else [axis.step if axis.is_even else None for axis in source.axes],
        "components": [component.name for component in source.components],
        "missing": samples - valid,
        "partly_missing": samples - valid - empty,
        "rms": [
            float(norm) / math.sqrt(valid) if is_measured and valid else None
            for norm, is_measured in zip(norms, measured, strict=True)
        ],
        "origin": [float(axis.values.min()) for axis in source.axes],
        "coordinates": [axis.variable.name for axis in source.axes],
        "units": {
            one.name: one.unit for one in (*(axis.variable for axis in source.axes), *source.components) if one.unit
        },
        "frames": {axis.variable.name: len(axis.values) for axis in source.frames},
        "notes": [note.worded(Interface.COMMAND) for note in source.notes],
    }
