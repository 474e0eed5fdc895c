"""The commands on saved fields: evaluate, export, flow-rate and info."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from kernelgen.cli import describe
from kernelgen.cli.options import grid_counts, name_list, number_list, time_list, with_even_grid_for_vti
from kernelgen.cli.reconstruct import refuse_overwriting
from kernelgen.cli.terminal import printable
from kernelgen.common import extras
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.delivery.loading import load_quietly
from kernelgen.errors import KernelgenError
from kernelgen.io import files
from kernelgen.io.cf_output import parameter_lists
from kernelgen.io.model import Variable
from kernelgen.io.times import as_text
from kernelgen.jobs.inputs.points import in_coordinates_of
from kernelgen.jobs.outputs.header import coordinate_variable
from kernelgen.jobs.outputs.reopened import Reopened
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.storage import archive


def _reopened(path: Path, workers: int | None = None) -> Reopened:
    stored = load_quietly(path, None, workers)
    if stored.labels.chart and (stored.labels.chart.get("scaled") or stored.labels.chart.get("turned")):
        extras.require("pyproj", "maps", "a field on a map projection")
    with archive.refusing_damage(path):
        return Reopened(stored)


def evaluate(options: Mapping[str, Any]) -> None:
    output, listed = options["output"], options["at"] is not None
    if listed and options["grid"]:
        raise KernelgenError("--grid and --at exclude each other", "give one")
    files.check_output(output, listed)
    refuse_overwriting([options["field"], options["at"]], [output])
    field = _reopened(options["field"], options["workers"])
    axes = field.data.facts.axes
    request = Settings(
        grid=grid_counts(options["grid"]),
        times=time_list(options["times"]),
        derive=name_list(options["derive"]),
        error_bars=options["error_bars"],
        **{name: options[name] for name in ("fill_value", "density", "viscosity")},
    )
    if listed:
        columns = files.read_point_axes(options["at"], field.kernel.coordinates)
        request = replace(request, points=in_coordinates_of(axes, columns))
    header, frames = field.evaluated(with_even_grid_for_vti(request, field.data.facts, output))
    nan_share = 0.0

    def counted() -> Iterator[list[Array]]:
        nonlocal nan_share
        for arrays in frames:
            nan_share = max(nan_share, float(np.isnan(arrays[0]).mean()))
            yield arrays

    files.write(output, header, counted())
    click.echo(printable(f"wrote {output}: {', '.join(one.name for one in header.variables)}"))
    if nan_share and options["fill_value"] is None:
        where = "the field's region"
        if field.data.settings.gaps == "blank":
            where += " or in wide gaps"
        click.echo(f"warning: {nan_share:.1%} of the points lie beyond {where}, and are NaN", err=True)


def export(path: Path, output: Path, time: str | None) -> None:
    refuse_overwriting([path], [output, output.with_suffix(".h")])
    field = _reopened(path)
    times = field.times(time_list(time))
    if field.is_series and (time is None or len(times) > 1):
        raise KernelgenError("a series is exported one moment at a time", Option("time"))
    field.at(times[0]).export(output)
    click.echo(f"wrote {output} and {output.with_suffix('.h')}")


def flow_rates(path: Path, point: str, normal: str, times: str | None) -> None:
    field = _reopened(path)
    place, direction = (
        number_list(text, flag, float, "0,0,1") for flag, text in (("--point", point), ("--normal", normal))
    )
    rows = [(time, *field.flow_rate(time, place, direction)) for time in field.times(time_list(times))]
    unit, clock = field.unit_of_flow_rate, field.clock
    names = [str(Variable(name, unit)) for name in ("flow_rate", "flow_rate_std")]
    click.echo(printable(",".join([str(replace(clock.variable, name="time")), *names] if clock else names)))
    for time, rate, error in rows:
        click.echo(("" if time is None else f"{time:.15g},") + f"{rate:.6g},{error:.2g}")


def info(path: Path, as_json: bool) -> None:
    field = _reopened(path)
    stored, kernel, clock = field.stored, field.kernel, field.clock
    coordinates = list(map(coordinate_variable, kernel.coordinates, (axis.variable for axis in field.data.facts.axes)))
    if field.is_series:
        kind = "series"
    elif field.is_pressure:
        kind = "pressure"
    else:
        kind = "field"
    facts = {
        "kind": kind,
        "spec": kernel.name,
        "coordinates": [one.name for one in coordinates],
        "components": [one.name for one in field.components],
        "units": [one.unit for one in (*coordinates, *field.components)],
        "box": field.box.T.tolist(),
        "times": clock.values[[0, -1]].tolist() if clock else None,
        "time_unit": clock.variable.unit if clock else None,
        "calendar": clock.variable.meaning.calendar if clock else None,
        "report": f"misfit {stored.misfit:.2%}" if field.is_pressure else str(stored.report),
        "parameters": parameter_lists(field.parameters),
        "convention": stored.convention if field.is_complex else None,
        "notes": list(stored.labels.notes),
    }
    lines = [f"{path}: a saved {facts['kind']} of {facts['spec']}, with {', '.join(map(str, field.components))}"]
    lines += [describe.extent(one, low, high) for one, low, high in zip(coordinates, *field.box, strict=True)]
    if clock:
        first, last = (as_text(clock.variable, time) for time in clock.values[[0, -1]])
        calendar = f", by the calendar {facts['calendar']}" if facts["calendar"] else ""
        lines.append(f"{replace(clock.variable, name='time')}: from {first} to {last}{calendar}")
    if field.is_complex:
        lines.append(f"complex, with {facts['convention']}")
    lines += [*str(facts["report"]).splitlines(), *stored.labels.notes]
    click.echo(json.dumps(facts, indent=2) if as_json else "\n  ".join(map(printable, lines)))
