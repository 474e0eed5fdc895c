"""The commands' options as the records that readers and jobs take."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

from kernelgen.common.choices import DEFAULT_METHOD, LABELS
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.io import files
from kernelgen.io.model import ReadOptions
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.regression.inputs.options import SIDES, FitOptions


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    given = {
        field.name: options[field.name]
        for field in dataclasses.fields(ReadOptions)
        if options.get(field.name) is not None
    }
    if "columns" in given:
        given["columns"] = [word.strip() for word in given["columns"].split(",")]
    if "spacing" in given:
        given["spacing"] = number_list(given["spacing"], "--spacing", float, "0.5,0.25")
    return ReadOptions(**given)


def settings_from(options: Mapping[str, Any], split: bool, coordinates: Sequence[str]) -> Settings:
    if options["at"] and options["height"] is not None:
        raise KernelgenError("--height and --at exclude each other", "give one")
    if sum(bool(options[name]) for name in ("refine", "at", "grid")) > 1:
        raise KernelgenError("--refine, --grid and --at exclude each other", "give one")
    settings = Settings(
        split=split,
        refine=options["refine"] or 1,
        points=files.read_points(options["at"], coordinates) if options["at"] else None,
        derive=[word.strip() for word in options["derive"].split(",")] if options["derive"] else (),
        saved=bool(options["save"]),
        labelled=[kind for kind in LABELS if options[kind]],
        straight_axes=options["coordinates"] == "cartesian",
        grid=tuple(number_list(options["grid"], "--grid", int, "64,48")) if options["grid"] else None,
        **{
            name: options[name]
            for name in ("boundary", "method", "shear", "fill_value", "workers", "gaps", "error_bars")
        },
        **{name: options[name] for name in ("in_time", "time_step", "density", "viscosity", "height")},
        along=number_list(options["along"], "--along", float, "-27.5,-19.3") if options["along"] else (),
        times=time_list(options["times"]) if options["times"] else None,
    )
    if click.get_current_context().get_parameter_source("method") is click.core.ParameterSource.DEFAULT:
        settings = replace(settings, method=DEFAULT_METHOD)
    fit = FitOptions(smoothing=options["smoothing"], outliers=not options["keep_outliers"], overlap=options["overlap"])
    if given := options["sources"]:
        fit = replace(
            fit, sources=given if given in ("around", *SIDES) else files.read_points(Path(given), coordinates)
        )
    if options["currents"]:
        fit = replace(fit, currents=[files.read_points(path, coordinates) for path in options["currents"]])
    if options["noise"]:
        fit = replace(fit, noise=number_list(options["noise"], "--noise", float, "0.05 or 0.05,0.1"))
    if options["period"]:
        periods = number_list(
            options["period"], "--period", lambda word: None if word == "_" else float(word), "6.28,_"
        )
        fit = replace(fit, period=periods)
    return settings.with_fit(fit, options["walls"])


def time_list(text: str) -> Array:
    numbers = np.array(number_list(text.replace(":", ","), "--times", float, "0,0.5,1 or 0:1:0.1"))
    if ":" not in text:
        return numbers
    if len(numbers) != 3 or not 0 <= (steps := (numbers[1] - numbers[0]) / (numbers[2] or math.nan)) < 1e7:
        raise DataError(f"--times is {quoted(text)}", "give the first, the last and a positive step, as in 0:1:0.1")
    return np.asarray(numbers[0] + numbers[2] * np.arange(int(steps + 1e-9) + 1))


def number_list(text: str, flag: str, kind: Callable[[str], Any], example: str) -> list[Any]:
    try:
        return [kind(word.strip()) for word in text.split(",")]
    except ValueError:
        raise DataError(f"{flag} is {quoted(text)}", f"give numbers, as in {example}") from None
