"""The commands on saved fields: evaluate, export and info."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

from kernelgen.cli.options import number_list, time_list
from kernelgen.cli.reconstruct import protect
from kernelgen.cli.terminal import printable
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array, mesh
from kernelgen.delivery import archive
from kernelgen.delivery.loading import load_quietly
from kernelgen.errors import DataError, KernelgenError
from kernelgen.io import files
from kernelgen.io.model import Axis, Header, Variable
from kernelgen.jobs.derived import derived_quantities
from kernelgen.jobs.geometry.targets import with_fill_value
from kernelgen.jobs.stored import chart_of
from kernelgen.limits import require_memory
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.flow.pressure import Pressure
from kernelgen.runtime.series.series import FittedSeries


class _Opened:
    """A saved field, pressure or series, seen in the data's own coordinates and components."""

    def __init__(self, path: Path, fill_value: float | None = None, workers: int | None = None) -> None:
        self.stored = stored = load_quietly(path, fill_value, workers)
        self.is_series, self.is_pressure = isinstance(stored, FittedSeries), isinstance(stored, Pressure)
        self.first: ConstrainedField = (
            stored.at(stored.times[0]) if self.is_series else stored._field if self.is_pressure else stored
        )
        self._fill_value = self.first.fill_value
        if self._fill_value is not None:
            (stored._field if self.is_pressure else stored).fill_value = math.nan
        kernel, labels = self.first.kernel, stored.labels
        with archive.refusing_damage(path):
            self.chart, self._factors = chart_of(labels, kernel.dimension)
            self._time_scale = float(labels.chart["time"]) if labels.chart else 1.0
            self.times: Array = stored.times / self._time_scale if self.is_series else np.zeros(0)
            self.box: Array = np.sort(self.chart.as_given(np.array([self.first._grid.origin, self.first._grid.end])), 0)
        units = [*labels.coordinate_units] or [str(one or "") for one in self.first._grid.units]
        units[: 2 * self.chart.geographic] = ["degrees_east", "degrees_north"] * self.chart.geographic
        self.coordinates = _variables(kernel.coordinates, units)
        self.components = _variables(["pressure"] if self.is_pressure else kernel.components, labels.component_units)

    def at(self, time: float | None) -> Any:
        return self.stored if time is None else self.stored.at(time * self._time_scale)

    def arrays(self, time: float | None, given: Array, error_bars: bool, derived: Mapping[str, Array]) -> list[Array]:
        field, points = self.at(time), self.chart.points(given)
        shrinking = self.chart.shrinking(points) if self.chart.conformal else 1.0
        factors = self._factors * shrinking
        blocks = [field(points), *([field.std(points)] if error_bars else [])]
        columns = [column for block in blocks for column in (block.reshape(len(points), -1) / factors).T]
        if derived:
            jacobian = field.jacobian(points) / np.asarray(factors * shrinking)[..., None]
            columns += [np.tensordot(jacobian, weights, 2) for weights in derived.values()]
        return with_fill_value(columns, blocks[0].reshape(len(points), -1), given, self._fill_value)


def _variables(names: Sequence[str], units: Sequence[str]) -> list[Variable]:
    return list(map(Variable, names, units or [""] * len(names)))


def evaluate(options: Mapping[str, Any]) -> None:
    output, listed = options["output"], options["at"] is not None
    if listed and options["grid"]:
        raise KernelgenError("--grid and --at exclude each other", "give one")
    files.check_output(output, listed)
    protect([options["field"], options["at"]], [output])
    # A grid is written whole, so where the field does not answer it is NaN.
    fill_value = options["fill_value"] if listed or options["fill_value"] is not None else math.nan
    opened = _Opened(options["field"], fill_value, options["workers"])
    kernel, error_bars = opened.first.kernel, options["error_bars"]
    if error_bars and not (opened.is_pressure or isinstance(opened.first, FittedField)):
        raise KernelgenError("only a fit has error bars", "leave them out")
    wanted = [word.strip() for word in options["derive"].split(",")] if options["derive"] else []
    derived = derived_quantities(kernel, wanted, opened.chart.mercator)
    if (opened.is_pressure and wanted) or not {"acceleration", "pressure", "q"}.isdisjoint(wanted):
        raise KernelgenError("evaluate derives a vector's vorticity, divergence and jacobian alone", "use apply")
    if listed:
        points = files.read_points(options["at"], kernel.coordinates)
        axes, shape = list(points.T), points.shape[:1]
    else:
        axes = _grid_axes(opened, options["grid"])
        points = mesh(axes).reshape(-1, len(axes))
        shape = tuple(map(len, axes))
    times = _times(opened, time_list(options["times"]) if options["times"] else None)
    errors = [Variable(f"{one.name}_std", one.unit) for one in opened.components] * error_bars
    variables = [*opened.components, *errors, *map(Variable, derived)]
    frames = [Axis(Variable("time"), np.array(times))] * opened.is_series
    header = Header(list(map(Axis, opened.coordinates, axes)), variables, len(opened.components), frames, [], listed)
    unanswered = 0.0

    def results() -> Iterator[list[Array]]:
        nonlocal unanswered
        for time in times:
            arrays = opened.arrays(time, points, error_bars, derived)
            unanswered = max(unanswered, float(np.isnan(arrays[0]).mean()))
            yield [one.reshape(shape) for one in arrays]

    files.write(output, header, results())
    click.echo(printable(f"wrote {output}: {', '.join(one.name for one in variables)}"))
    if unanswered and options["fill_value"] is None:
        click.echo(f"warning: {unanswered:.1%} of the points lie beyond the field's region, and are NaN", err=True)


def _grid_axes(opened: _Opened, given: str | None) -> list[Array]:
    counts = number_list(given, "--grid", int, "64,48") if given else opened.first._grid.shape
    if len(counts) != len(opened.coordinates) or min(counts) < 2:
        raise DataError(f"the grid is {tuple(counts)}", f"give {len(opened.coordinates)} counts of at least 2")
    require_memory(200 * math.prod(counts), f"a grid of shape {tuple(counts)}", "use fewer nodes")
    return list(map(np.linspace, *opened.box, counts))


def _times(opened: _Opened, given: Array | None) -> list[Any]:
    if not opened.is_series and given is not None:
        raise DataError("the field is steady, and has no times", "leave them out")
    return (opened.times if given is None else given).tolist() if opened.is_series else [None]


def export(path: Path, output: Path, time: float | None) -> None:
    protect([path], [output, output.with_suffix(".h")])
    opened = _Opened(path)
    if opened.is_series and time is None:
        raise KernelgenError("a series is exported one moment at a time", Option("time"))
    opened.at(_times(opened, None if time is None else np.array([time]))[0]).export(output)
    click.echo(f"wrote {output} and {output.with_suffix('.h')}")


def info(path: Path, as_json: bool) -> None:
    opened = _Opened(path)
    stored = opened.stored
    facts = {
        "kind": "series" if opened.is_series else "pressure" if opened.is_pressure else "field",
        "spec": opened.first.kernel.name,
        "coordinates": [one.name for one in opened.coordinates],
        "components": [one.name for one in opened.components],
        "units": [one.unit for one in (*opened.coordinates, *opened.components)],
        "box": opened.box.T.tolist(),
        "times": opened.times[[0, -1]].tolist() if opened.is_series else None,
        "report": f"misfit {stored.misfit:.2%}" if opened.is_pressure else str(stored.report),
        "notes": list(stored.labels.notes),
    }
    lines = [f"{path}: a saved {facts['kind']} of {facts['spec']}, with {', '.join(map(str, opened.components))}"]
    lines += [
        f"{one}: from {low:.8g} to {high:.8g}" for one, low, high in zip(opened.coordinates, *opened.box, strict=True)
    ]
    lines += [f"time: from {opened.times[0]:.8g} to {opened.times[-1]:.8g}"] if opened.is_series else []
    lines += [str(facts["report"]), *stored.labels.notes]
    click.echo(json.dumps(facts, indent=2) if as_json else "\n  ".join(map(printable, lines)))
