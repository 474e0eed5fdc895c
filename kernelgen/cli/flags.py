"""The options that several commands share, with their help. `options.py` interprets their values."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from kernelgen.common import choices

Command = Callable[..., None]
PATH = click.Path(path_type=Path)


class _ChoiceOrFile(click.Choice):  # type: ignore[type-arg]
    """A word with a suffix is the name of a file."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return Path(value) if Path(value).suffix else super().convert(value, param, ctx)


def _together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


spec_options = _together(
    click.option("--ell", type=int, help="Smoothness of the kernel, in place of the spec's."),
    click.option("--k", type=int, help="Half the order of convergence, in place of the spec's."),
    click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Override a parameter of the spec."),
)
reading_options = _together(
    click.option("--columns", help="Coordinates then components, by name or number; or labels such as x,y,_,u,v."),
    click.option("--valid", metavar="RULE", help="Which vectors are valid: 'flag==0', 'CHC>0,snr>=1.5' or 'none'."),
    click.option("--zeros", type=click.Choice(choices.ZEROS), help="Whether a vector of zeros is missing or valid."),
    click.option("--missing-value", type=float, help="A number that marks missing vectors."),
    click.option("--separator", help="One character, or tab, space, comma, semicolon, bar."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="The text encoding, such as cp932."),
    click.option("--skip-lines", type=click.IntRange(min=0), help="Lines above the first row of numbers."),
    click.option("--spacing", metavar="H[,H...]", help="Steps to use in place of the file's coordinates."),
    click.option(
        "--coordinates", type=click.Choice(choices.COORDINATES), help="What the axes are: x,y,z; r,phi,z; or r,z."
    ),
    click.option(
        "--direction",
        type=click.Choice(choices.DIRECTIONS),
        help="Whether a direction is a bearing that the flow comes from or goes to, or an angle anticlockwise from x.",
    ),
    click.option(
        "--crop", metavar="LOW:HIGH,...", help="Keep this box, for the axes in turn or by name, as in lat=30:60."
    ),
    click.option("--axis-order", metavar="xy|yx|xyz|zyx", help="How arrays with unnamed dimensions are indexed."),
    click.option("--units", type=click.Choice(choices.UNITS), help="Convert lengths, times and values to SI."),
)
_tracks_option = click.option(
    "--tracks", metavar="COLUMN", help="The column that labels tracks, along which the noise may drift."
)
_groups_option = click.option(
    "--groups", metavar="COLUMN", help="The column that labels groups, each with an offset of its own."
)
_sources_option = click.option(
    "--sources",
    metavar="SIDE|FILE",
    help="Where the sources lie: around the samples, below or above a survey, or at the points in a table.",
)
_along_option = click.option(
    "--along", metavar="I,D|X,Y,Z", help="The direction of single readings: inclination and declination, or a vector."
)
_in_time_option = click.option(
    "--in-time", is_flag=True, help="Fit all frames together as a time series, not one by one."
)
_time_step_option = click.option(
    "--time-step", type=float, help="The time between numbered frames, in the velocity's unit."
)
derive_option = click.option("--derive", metavar="NAME,...", help=f"Also write any of {', '.join(choices.DERIVED)}.")
fluid_options = _together(
    click.option("--density", type=float, help="The fluid's density, for the pressure. By default 1."),
    click.option(
        "--viscosity", type=float, default=0.0, help="The dynamic viscosity, for the pressure and wall shear."
    ),
)
#: The options of a fit that change how its data are read.
preparing_options = _together(
    _tracks_option, _groups_option, _sources_option, _along_option, _in_time_option, _time_step_option
)
fitting_options = _together(
    click.argument("spec"),
    click.argument("data", nargs=-1, required=True, type=PATH),
    click.option(
        "-o",
        "--output",
        required=True,
        type=PATH,
        help=".csv, .npz, .nc, .h5, .vti, or .vtp for values on the wall. With {name} in it, one for each input.",
    ),
    click.option("--refine", type=click.IntRange(min=1), help="Write a grid this many times finer."),
    click.option(
        "--grid", metavar="N,N[,N]", help="Write an even grid over the data's extent, with these node counts."
    ),
    click.option("--at", type=PATH, help="Evaluate at the points in this table, .npy or .npz."),
    derive_option,
    click.option("--save", type=PATH, metavar="FIELD", help="Also save the field itself, for evaluate and export."),
    click.option("--plot", type=PATH, help="Draw the first frame's input, result and difference to this image."),
    click.option(
        "--gaps",
        type=click.Choice(choices.GAPS),
        default="fill",
        show_default=True,
        help="Two or more cells from any sample, write a smooth continuation (fill) or NaN (blank).",
    ),
    click.option("--fill-value", type=float, help="Write this outside the field's region, instead of an error or NaN."),
    click.option(
        "--method",
        type=click.Choice(choices.METHODS),
        default="spline",
        show_default=True,
        help="fit is for measurements with noise or outliers. spline and sum (the quasi-interpolant) are for clean "
        "regular grids. Without this option, the fit is used where the spline cannot be, as for scattered samples.",
    ),
    click.option(
        "--boundary",
        type=click.Choice(choices.BOUNDARIES),
        default="open",
        show_default=True,
        help="Whether the field continues beyond the data's box (open), is zero there, or is periodic.",
    ),
    click.option(
        "--shear",
        type=click.Choice(choices.SHEAR_FACTORS),
        default="mandel",
        show_default=True,
        help="Whether a shear component is sqrt(2), 1 or 2 times the tensor's entry.",
    ),
    spec_options,
    click.option(
        "--noise",
        metavar="S[,S...]",
        help="The noise's standard deviation, for all components or for each: numbers, or the names of columns. "
        "0 means clean samples. By default it is estimated.",
    ),
    click.option(
        "--smoothing", type=click.FloatRange(min=0), metavar="L", help="The wavelength whose amplitude the fit halves."
    ),
    click.option("--overlap", type=float, metavar="SHARE", help="By how much PIV windows overlap, such as 0.5."),
    _tracks_option,
    _groups_option,
    click.option(
        "--estimate", multiple=True, metavar="NAME,...", help="Learn these parameters of the spec from the data."
    ),
    click.option("--keep-outliers", is_flag=True, help="Let the fit use every sample."),
    click.option("--error-bars", is_flag=True, help="Write the standard errors of all results as NAME_std."),
    click.option(
        "--walls",
        type=_ChoiceOrFile(choices.WALLS),
        metavar="missing|FILE",
        help="Take masked regions as solid, or an STL or VTK surface.",
    ),
    click.option("--wall-scale", type=float, default=1.0, help="A factor on that surface, as 0.001 from mm to m."),
    click.option("--wrap", metavar="V[,V...]", help="The encoding velocity of flow MRI, beyond which values wrap."),
    click.option(
        "--mirror", multiple=True, metavar="AXIS:NAME,...", help="A plane of symmetry at 0, and its odd components."
    ),
    click.option("--period", metavar="P,P[,P]", help="The field's period along each axis, or _ for none."),
    _sources_option,
    click.option("--currents", multiple=True, type=PATH, help="A table of a current loop's corners. May be repeated."),
    _along_option,
    click.option(
        "--convention",
        type=click.Choice(choices.CONVENTIONS),
        default=choices.CONVENTIONS[0],
        show_default=True,
        help="The time dependence that complex amplitudes imply. It decides which waves are outgoing.",
    ),
    click.option("--height", type=float, help="Write a map at this value of the last coordinate."),
    _in_time_option,
    click.option("--times", metavar="T,...|FIRST:LAST:STEP", help="Write a series, or a law in time, at these times."),
    _time_step_option,
    fluid_options,
    click.option("--workers", type=click.IntRange(min=1), help="The most threads or processes to use."),
    click.option("--scheduler", metavar="ADDRESS", help="Send the frames to this dask.distributed scheduler."),
    reading_options,
)
