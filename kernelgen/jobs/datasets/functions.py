"""The public functions on xarray Datasets."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.choices import CONVENTIONS, COORDINATES, DEFAULT_METHOD, DIRECTIONS, UNITS, require_choice
from kernelgen.errors import KernelgenError
from kernelgen.io.model import Axis, ReadOptions, Variable
from kernelgen.jobs.datasets.frames import worded_for_datasets
from kernelgen.jobs.datasets.mapping import mapped
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.given_kernel import KernelLike
from kernelgen.runtime.numerics.arguments import positive_integer, real_array
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.walls.wall import Wall

if TYPE_CHECKING:
    from xarray import Dataset

# The arguments that are passed on under their own names.
_PLAIN_SETTINGS = (
    "boundary",
    "method",
    "refine",
    "shear",
    "workers",
    "gaps",
    "error_bars",
    "in_time",
    "time_step",
    "density",
    "viscosity",
)
_PLAIN_FIT_OPTIONS = (
    "smoothing",
    "outliers",
    "box",
    "period",
    "overlap",
    "sources",
    "currents",
    "estimate",
    "convention",
    "mirror",
    "wrap",
)


def apply_dataset(
    kernel: KernelLike,
    dataset: Dataset,
    *,
    dims: Sequence[str] | None = None,
    components: Sequence[str] | None = None,
    boundary: str = "open",
    method: str = DEFAULT_METHOD,
    refine: int = 1,
    shear: str = "mandel",
    workers: int | None = None,
    gaps: str = "fill",
    noise: ArrayLike | Sequence[str] | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    walls: Sequence[Wall] | str = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    error_bars: bool = False,
    derive: Sequence[str] = (),
    in_time: bool = False,
    times: ArrayLike | None = None,
    time_step: float | None = None,
    density: float | None = None,
    viscosity: float = 0.0,
    sources: str | ArrayLike = "around",
    currents: Any = None,
    along: Sequence[float] = (),
    height: float | None = None,
    grid: Sequence[int] | None = None,
    coordinates: str | None = None,
    direction: str | None = None,
    units: str | None = None,
    groups: str | None = None,
    estimate: str | Sequence[str] = (),
    convention: str = "exp(-iwt)",
    mirror: Mapping[str, Sequence[str]] | None = None,
    wrap: ArrayLike | None = None,
) -> Dataset:
    """Replace a Dataset's vector field by its constrained fit, frame by frame.

    Dask-backed data stay lazy, with one task for each frame. A periodic volume that is chunked in space stays so.
    Stations, surveys, cylindrical maps, speeds with directions, and curved or staggered grids are read as the commands
    read them. They give a new Dataset, which is not lazy. So does a law in time, such as `heat_1d`, which takes the
    Dataset's time as its coordinate, in seconds.

    Args:
        kernel: A built-in name, a Spec or its YAML path, a Kernel, or a generated module.
        dataset: The data, with one variable for each component. Each index of the further dimensions is a frame.
        dims: The spatial dimensions, in x, y, z order. By default they are found by name.
        components: The variables, in the spec's order. By default they are found by name.
        boundary: As for `QuasiInterpolant`.
        method: "spline" or "sum" as for `QuasiInterpolant`, or "fit". By default the fit is used where
            those two cannot be, as on a stretched grid.
        refine: The result's grid is this many times finer.
        shear: "mandel", "tensor" or "engineering": a shear component is √2, 1 or 2 times the tensor's entry.
        workers: The most threads or processes to use. By default, every core.
        gaps: "fill" continues the field into gaps. "blank" gives NaN two or more cells from any sample.
        noise: As for `fit`. It may also name the variables that hold the standard errors: one, or one for each
            component. `smoothing`, `outliers`, `box`, `period` and `overlap` are as for `fit` too. Only the fit takes
            these six.
        walls: As for `fit`, or "missing" to take masked regions as solid.
        error_bars: With the fit, add the standard errors of the components and of what is derived, as NAME_std.
        derive: Any of "vorticity", "divergence", "jacobian", "acceleration", "pressure", "q", "wall_shear",
            "streamfunction" and "velocity_potential", to be added.
        in_time: Fit the series as one, as `fit` does with `times`. Dask then has a task for each window too.
        times: Give the series at these times instead of its own: numbers, dates, durations or a quantity.
        time_step: The time between frames that are only numbered, in the velocity's unit.
        density: The fluid's density, for the pressure. By default 1.
        viscosity: The dynamic viscosity, for the pressure and the wall shear.
        sources: As for `fit`.
        currents: As for `fit`.
        along: If one value was read at each place, its direction: a vector, or inclination and declination in degrees.
        height: The result is a map at this value of the last coordinate. A survey's default is its highest sample's.
        grid: The result is on an even grid over the samples' extent, with this many nodes along each axis.
        coordinates: "cartesian", "cylindrical" or "axisymmetric", where the names do not say which the axes are.
        direction: "from", "to" or "math": what a direction beside a speed means, where the names do not say.
        units: "si" converts lengths, times and values first. The other arguments are then in SI units too.
        groups: The coordinate or dimension that labels sensors, each of which has an unknown offset of its own.
        estimate: Names of the spec's parameters to learn. Each adds NAME_estimate and NAME_estimate_std, and for one
            frame the attributes NAME and NAME_std.
        convention: As for `fit`: the time dependence that complex amplitudes imply.
        mirror: As for `fit`, with the spec's names. The result's grid covers both sides of the plane.
        wrap: As for `fit`.
    """
    return _run_on_dataset(locals(), split=False)


def decompose_dataset(
    kernel: KernelLike,
    dataset: Dataset,
    *,
    dims: Sequence[str] | None = None,
    components: Sequence[str] | None = None,
    boundary: str = "open",
    method: str = DEFAULT_METHOD,
    refine: int = 1,
    shear: str = "mandel",
    workers: int | None = None,
    gaps: str = "fill",
    noise: ArrayLike | Sequence[str] | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    walls: Sequence[Wall] | str = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    error_bars: bool = False,
    derive: Sequence[str] = (),
    in_time: bool = False,
    times: ArrayLike | None = None,
    time_step: float | None = None,
    density: float | None = None,
    viscosity: float = 0.0,
    sources: str | ArrayLike = "around",
    currents: Any = None,
    along: Sequence[float] = (),
    height: float | None = None,
    grid: Sequence[int] | None = None,
    coordinates: str | None = None,
    direction: str | None = None,
    units: str | None = None,
    groups: str | None = None,
    estimate: str | Sequence[str] = (),
    convention: str = "exp(-iwt)",
    mirror: Mapping[str, Sequence[str]] | None = None,
    wrap: ArrayLike | None = None,
) -> Dataset:
    """As `apply_dataset`, with a variable NAME_complement beside each component and each derived quantity."""
    return _run_on_dataset(locals(), split=True)


def _run_on_dataset(arguments: Mapping[str, Any], split: bool) -> Dataset:
    dims, components = arguments["dims"] or (), arguments["components"] or ()
    with worded_for_datasets():
        require_choice("convention", arguments["convention"], CONVENTIONS)
        if not isinstance(arguments["groups"], str | None):
            raise KernelgenError("groups is not a name", "name the coordinate or dimension that labels them")
        for name, known in (("coordinates", COORDINATES), ("direction", DIRECTIONS), ("units", UNITS)):
            if arguments[name] is not None:
                require_choice(name, arguments[name], known)
        options = ReadOptions(
            [*dims, *components],
            axis_count=len(dims),
            **{
                name: arguments[name]
                for name in ("coordinates", "direction", "units", "in_time", "time_step", "groups")
            },
        )
        return mapped(arguments["kernel"], arguments["dataset"], options, _settings(arguments, split))


def _settings(arguments: Mapping[str, Any], split: bool) -> Settings:
    derive, noise, grid, along, height = (arguments[name] for name in ("derive", "noise", "grid", "along", "height"))
    if grid is not None and arguments["refine"] != 1:
        raise KernelgenError("refine and grid exclude each other", "give one")
    noise = [noise] if isinstance(noise, str) else noise
    if grid is not None:
        grid = tuple(positive_integer(count, "a count of the grid") for count in np.ravel(grid).tolist())
    named = isinstance(noise, list | tuple) and len(noise) > 0 and all(isinstance(one, str) for one in noise)
    settings = Settings(
        split=split,
        times=_times(arguments["times"]),
        derive=[derive] if isinstance(derive, str) else derive,
        noise_columns=noise if named else (),
        grid=grid,
        along=() if along is None else real_array(along, "the direction").ravel().tolist(),
        height=None if height is None else float(real_array(height, "the height").item()),
        labelled=["groups"] if arguments["groups"] else (),
        straight_axes=arguments["coordinates"] == "cartesian",
        **{name: arguments[name] for name in _PLAIN_SETTINGS},
    )
    fit = FitOptions(noise=None if named else noise, **{name: arguments[name] for name in _PLAIN_FIT_OPTIONS})
    return settings.with_fit(fit, arguments["walls"])


def _times(given: Any) -> Axis | None:
    """The wanted times as an axis. It has their unit, if they are a pint quantity or a DataArray that states one."""
    if given is None:
        return None
    attributes = getattr(given, "attrs", {})
    data = given.data if hasattr(given, "dims") else given
    unit = str(data.units) if hasattr(data, "magnitude") else str(attributes.get("units", ""))
    values = np.atleast_1d(np.asarray(getattr(data, "magnitude", data)))
    if values.size and isinstance(values.flat[0], datetime.datetime | datetime.timedelta):
        values = values.astype("M8[us]" if isinstance(values.flat[0], datetime.datetime) else "m8[us]")
    return Axis(Variable("times", unit, attributes=attributes), values)
