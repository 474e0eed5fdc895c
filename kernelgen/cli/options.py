"""Turns the values of the commands' options into the records that readers and jobs take."""

import dataclasses
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from kernelgen.common.choices import DEFAULT_METHOD, LABELS
from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.io import files
from kernelgen.io.model import Axis, FieldData, ReadOptions, Variable
from kernelgen.io.units import conversion_factor, is_time
from kernelgen.jobs.geometry.solids import wall_of
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.inputs.points import in_coordinates_of
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.regression.inputs.options import SIDES, FitOptions
from kernelgen.runtime.regression.inputs.walls.meshes import subdivided
from kernelgen.runtime.regression.inputs.walls.wall import Wall, surfaces_among

# FIRST:LAST:STEP is refused if it gives more times than this.
_MOST_TIMES = 1e7


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    given = {
        field.name: options[field.name]
        for field in dataclasses.fields(ReadOptions)
        if options.get(field.name) is not None
    }
    if "columns" in given:
        given["columns"] = name_list(given["columns"])
    if "spacing" in given:
        given["spacing"] = number_list(given["spacing"], "--spacing", float, "0.5,0.25")
    return ReadOptions(**given)


class Places(NamedTuple):
    """The tables of points that the options name, in their own units."""

    at: Sequence[Axis] | None
    sources: Sequence[Axis] | None
    currents: Sequence[Sequence[Axis]]

    @classmethod
    def read(cls, options: Mapping[str, Any], coordinates: Sequence[str]) -> "Places":
        return cls(
            files.read_point_axes(options["at"], coordinates) if options["at"] else None,
            files.read_point_axes(path, coordinates) if (path := sources_file(options)) else None,
            [files.read_point_axes(one, coordinates) for one in options["currents"]],
        )

    def added_to(self, settings: Settings, axes: Sequence[Axis]) -> Settings:
        """The settings with these points, converted to the units of the data's axes."""
        fit = settings.fit
        if self.sources:
            fit = replace(fit, sources=in_coordinates_of(axes, self.sources))
        if self.currents:
            fit = replace(fit, currents=[in_coordinates_of(axes, corners) for corners in self.currents])
        return replace(settings, fit=fit, points=in_coordinates_of(axes, self.at) if self.at else None)


def sources_file(options: Mapping[str, Any]) -> Path | None:
    return None if options["sources"] in (None, "around", *SIDES) else Path(options["sources"])


def preparation_settings(options: Mapping[str, Any]) -> Settings:
    """The settings that change how the data are read, which `info` takes too.

    A file of sources appears by its name, until `Places.added_to` puts in its points.
    """
    return Settings(
        along=number_list(options["along"], "--along", float, "-27.5,-19.3") if options["along"] else (),
        fit=FitOptions(sources=options["sources"] or "around"),
    )


def settings_from(options: Mapping[str, Any], split: bool) -> Settings:
    if options["at"] and options["height"] is not None:
        raise KernelgenError("--height and --at exclude each other", "give one")
    if sum(bool(options[name]) for name in ("refine", "at", "grid")) > 1:
        raise KernelgenError("--refine, --grid and --at exclude each other", "give one")
    settings = replace(
        preparation_settings(options),
        split=split,
        refine=options["refine"] or 1,
        derive=name_list(options["derive"]),
        saved=bool(options["save"]),
        labelled=[kind for kind in LABELS if options[kind]],
        straight_axes=options["coordinates"] == "cartesian",
        grid=grid_counts(options["grid"]),
        **{
            name: options[name]
            for name in ("boundary", "method", "shear", "fill_value", "workers", "gaps", "error_bars")
        },
        **{name: options[name] for name in ("in_time", "time_step", "density", "viscosity", "height")},
        times=time_list(options["times"]),
    )
    if click.get_current_context().get_parameter_source("method") is click.core.ParameterSource.DEFAULT:
        settings = replace(settings, method=DEFAULT_METHOD)
    fit = replace(
        settings.fit, smoothing=options["smoothing"], outliers=not options["keep_outliers"], overlap=options["overlap"]
    )
    estimate = list(dict.fromkeys(name_list(",".join(options["estimate"]))))
    fit = replace(fit, estimate=estimate, convention=options["convention"])
    words = name_list(options["noise"])
    if words and all(word[:1].isalpha() and word.lower() not in ("nan", "inf") for word in words):
        settings = replace(settings, noise_columns=words)
    elif words:
        fit = replace(fit, noise=number_list(options["noise"], "--noise", float, "0.05 or 0.05,0.1, or names alone"))
    if options["period"]:
        periods = number_list(
            options["period"], "--period", lambda word: None if word == "_" else float(word), "6.28,_"
        )
        fit = replace(fit, period=periods)
    if options["wrap"]:
        fit = replace(fit, wrap=number_list(options["wrap"], "--wrap", float, "1.5 or 1,1,1.5"))
    pairs = (text.partition(":") for text in options["mirror"])
    fit = replace(fit, mirror={axis.strip(): name_list(odd) for axis, _, odd in pairs})
    path = walls_file(options)
    walls = [Wall.from_file(path, scale=options["wall_scale"])] if path else options["walls"]
    return settings.with_fit(fit, walls)


def walls_file(options: Mapping[str, Any]) -> Path | None:
    return options["walls"] if isinstance(options["walls"], Path) else None


def on_the_wall(
    settings: Settings, source: FieldData, coordinates: Sequence[str], output: Path
) -> tuple[Settings, Array | None]:
    """For a .vtp output, the settings with the wall's points as targets, and the wall's cells. Otherwise no cells."""
    if not files.is_surface(output):
        return settings, None
    if settings.points is not None or settings.grid or settings.refine > 1:
        raise KernelgenError(
            f"{output}: a .vtp file holds the values on the wall", "leave out --at, --grid and --refine"
        )
    surfaces = surfaces_among(settings.fit.walls)
    if settings.solid_gaps and not source.scattered:
        missing = np.asarray(np.isnan(source.first_frame()).all(axis=-1))
        surfaces = [wall_of(missing, [axis.values for axis in source.axes])]
    if not (surfaces and len(surfaces[0].cells)):
        raise KernelgenError(f"{output}: a .vtp file holds the values on a wall, and there is none", Option("walls"))
    fill_value = math.nan if settings.fill_value is None else settings.fill_value  # a surface may leave the volume
    mirrored = [axis for axis, name in enumerate(coordinates) if name in (settings.fit.mirror or ())]
    surfaces = surfaces_among(surfaces, mirrored)
    starts = np.cumsum([0, *(len(one.points) for one in surfaces)])
    cells = np.vstack([one.cells + start for one, start in zip(surfaces, starts, strict=False)])
    extents = [np.ptp(axis.values) for axis in source.axes]
    spacing = (math.prod(extents) / Facts.of(source).samples_in_a_frame) ** (1 / len(extents))
    points, cells = subdivided(np.vstack([one.points for one in surfaces]), cells, spacing)
    return replace(settings, points=points, fill_value=fill_value), cells


def with_even_grid_for_vti(settings: Settings, facts: Facts, output: Path) -> Settings:
    """A .vti file cannot hold a stretched grid, so for one the settings get an even grid with as many nodes."""
    stretched = not facts.scattered and not all(axis.is_even for axis in facts.axes)
    if settings.grid or not stretched or output.suffix.lower() != ".vti":
        return settings
    return replace(settings, grid=tuple((len(axis.values) - 1) * settings.refine + 1 for axis in facts.axes))


def name_list(text: str | None) -> list[str]:
    return [word.strip() for word in text.split(",")] if text else []


def grid_counts(text: str | None) -> tuple[int, ...] | None:
    return tuple(number_list(text, "--grid", int, "64,48")) if text else None


def time_list(text: str | None) -> Axis | None:
    """Parse times: ISO dates, a list of numbers, or FIRST:LAST:STEP. Numbers may end with a unit."""
    if not text:
        return None
    if re.match(r"\s*\d{4}-\d\d-\d\d", text):
        return Axis(Variable("times"), np.array(name_list(text)))
    numbers, unit = _durations(text)
    if ":" not in text:
        return Axis(Variable("times", unit), numbers)
    first, last, step = numbers if len(numbers) == 3 else (math.nan,) * 3
    steps = (last - first) / step if step else math.nan
    if not 0 <= steps < _MOST_TIMES:
        raise DataError(f"--times is {quoted(text)}", "give the first, the last and a positive step, as in 0:1:0.1")
    # Rounding must not lose the last time. With large times, such as Unix's, it can be a sizeable part of a step.
    rounding = 1e-9 + 4 * np.spacing(max(abs(first), abs(last))) / abs(step)
    return Axis(Variable("times", unit), first + step * np.arange(int(steps + rounding) + 1))


def _durations(text: str) -> tuple[Array, str]:
    """The numbers in the unit of the last one, and that unit. Numbers without a unit are taken to be in it too."""
    words = re.split("[,:]", text)
    endings = [re.search(r"([^\W\d]+)\s*$", word) for word in words]
    units = [ending[1] if ending and is_time(ending[1]) else "" for ending in endings]
    try:
        numbers = np.array([float(word.strip().removesuffix(unit)) for word, unit in zip(words, units, strict=True)])
    except ValueError:
        raise DataError(f"--times is {quoted(text)}", "give numbers, as in 0,0.5,1 or 0:1:0.1 or 0:500:100ms") from None
    if "" in units and set(units) - {"", units[-1]}:
        raise DataError(f"--times is {quoted(text)}", "give every number a unit, or only the last")
    return numbers * [conversion_factor(Variable("times", unit), units[-1]) for unit in units], units[-1]


def number_list(text: str, flag: str, kind: Callable[[str], Any], example: str) -> list[Any]:
    try:
        return [kind(word.strip()) for word in text.split(",")]
    except ValueError:
        raise DataError(f"{flag} is {quoted(text)}", f"give numbers, as in {example}") from None
