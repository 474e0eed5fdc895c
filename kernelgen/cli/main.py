"""The command line. Each command imports what it needs, so that --help answers at once."""

import io
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import kernelgen
from kernelgen.cli.helping import GroupedCommand, examples
from kernelgen.cli.terminal import printable
from kernelgen.common import choices
from kernelgen.common.messages import Interface
from kernelgen.errors import KernelgenError, KernelgenWarning

Command = Callable[..., None]
_PATH = click.Path(path_type=Path)


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # a legacy console cannot print ω
                stream.reconfigure(errors="replace")
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                warnings.simplefilter("default", KernelgenWarning)
                return super().invoke(ctx)
        except KernelgenError as error:
            message = error.message.worded(Interface.COMMAND)
        except MemoryError:
            message = "out of memory; use a coarser grid or a lower --refine"
        click.echo(f"error: {printable(' '.join(message.splitlines()))}", err=True)
        ctx.exit(2)


class _ChoiceOrFile(click.Choice):  # type: ignore[type-arg]
    """A word with a suffix is the name of a file."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return Path(value) if Path(value).suffix else super().convert(value, param, ctx)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    text = message.message.worded(Interface.COMMAND) if isinstance(message, KernelgenWarning) else message
    click.echo(f"warning: {printable(str(text))}", err=True)


def _together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_spec_options = _together(
    click.option("--ell", type=int, help="Smoothness of the kernel, in place of the spec's."),
    click.option("--k", type=int, help="Half the order of convergence, in place of the spec's."),
    click.option("--set", "assignments", multiple=True, metavar="NAME=VALUE", help="Override a parameter of the spec."),
)
_reading_options = _together(
    click.option("--columns", help="Coordinates then components, by name or number; or labels such as x,y,_,u,v."),
    click.option("--valid", metavar="RULE", help="Which vectors are good: 'flag==0', 'CHC>0,snr>=1.5' or 'none'."),
    click.option("--zeros", type=click.Choice(choices.ZEROS), help="What zero vectors are."),
    click.option("--missing-value", type=float, help="A number that marks missing vectors."),
    click.option("--separator", help="One character, or tab, space, comma, semicolon, bar."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", help="The text encoding, such as cp932."),
    click.option("--skip-lines", type=click.IntRange(min=0), help="Lines above the first row of numbers."),
    click.option("--spacing", metavar="H[,H...]", help="Steps to use in place of the file's coordinates."),
    click.option(
        "--coordinates", type=click.Choice(choices.COORDINATES), help="What the axes are: x,y,z; r,phi,z; or r,z."
    ),
    click.option("--direction", type=click.Choice(choices.DIRECTIONS), help="What a direction beside a speed means."),
    click.option(
        "--crop", metavar="LOW:HIGH,...", help="Keep this box, for the axes in turn or by name, as in lat=30:60."
    ),
    click.option("--axis-order", metavar="xy|yx|xyz|zyx", help="How arrays with unnamed dimensions are indexed."),
    click.option("--units", type=click.Choice(choices.UNITS), help="Convert lengths, times and values on reading."),
)
_tracks_option = click.option(
    "--tracks", metavar="COLUMN", help="The column that labels tracks, along which the noise may drift."
)
_groups_option = click.option(
    "--groups", metavar="COLUMN", help="The column that labels groups, each with an offset of its own."
)
_sources_option = click.option(
    "--sources", metavar="SIDE|FILE", help="Where the sources lie: around, or for a survey below or above."
)
_along_option = click.option(
    "--along", metavar="I,D|X,Y,Z", help="The one direction read: inclination and declination, or a vector."
)
_in_time_option = click.option(
    "--in-time", is_flag=True, help="Fit a series as one, where the default is frame by frame."
)
_time_step_option = click.option(
    "--time-step", type=float, help="The time between numbered frames, in the velocity's unit."
)
_derive_option = click.option("--derive", metavar="NAME,...", help=f"Also write any of {', '.join(choices.DERIVED)}.")
_fluid_options = _together(
    click.option("--density", type=float, help="For the pressure. By default 1."),
    click.option("--viscosity", type=float, default=0.0, help="The dynamic one, for the pressure and the wall shear."),
)
#: Those of a fit that change how its data are read.
_preparing_options = _together(
    _tracks_option, _groups_option, _sources_option, _along_option, _in_time_option, _time_step_option
)
_fitting_options = _together(
    click.argument("spec"),
    click.argument("data", nargs=-1, required=True, type=_PATH),
    click.option(
        "-o",
        "--output",
        required=True,
        type=_PATH,
        help=".csv, .npz, .nc, .vti, or .vtp for the values on the wall. With {name} in it, one for each input.",
    ),
    click.option("--refine", type=click.IntRange(min=1), help="Write a grid this many times finer."),
    click.option("--grid", metavar="N,N[,N]", help="Write an even grid of so many nodes over the data's extent."),
    click.option("--at", type=_PATH, help="Evaluate at the points in this table, .npy or .npz."),
    _derive_option,
    click.option("--save", type=_PATH, metavar="FIELD", help="Also save the field itself, for evaluate and export."),
    click.option("--plot", type=_PATH, help="Draw the first frame's input, result and difference to this image."),
    click.option(
        "--gaps",
        type=click.Choice(choices.GAPS),
        default="fill",
        show_default=True,
        help="What places two or more cells from any sample get: a smooth continuation, or NaN.",
    ),
    click.option("--fill-value", type=float, help="What points outside an open box give, in place of an error."),
    click.option(
        "--method",
        type=click.Choice(choices.METHODS),
        default="spline",
        show_default=True,
        help="fit for measurements with noise or outliers. spline and sum are the paper's method, for clean regular "
        "grids. Without this option, the fit is used where those two cannot be, as for scattered samples.",
    ),
    click.option(
        "--boundary",
        type=click.Choice(choices.BOUNDARIES),
        default="open",
        show_default=True,
        help="What lies beyond the box: more of the field, nothing, or the same box again.",
    ),
    click.option(
        "--shear",
        type=click.Choice(choices.SHEAR_FACTORS),
        default="mandel",
        show_default=True,
        help="Strains' shear convention: sqrt(2), 1 or 2 times the tensor's entry.",
    ),
    _spec_options,
    click.option(
        "--noise",
        metavar="S[,S...]",
        help="The fit's noise, for all components or for each: numbers, or the names of columns. 0 means clean.",
    ),
    click.option("--smoothing", type=click.FloatRange(min=0), metavar="L", help="The wavelength that the fit halves."),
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
    click.option("--period", metavar="P,P[,P]", help="The fit's period along each axis, or _ for none."),
    _sources_option,
    click.option("--currents", multiple=True, type=_PATH, help="A table of a closed current's corners. May repeat."),
    _along_option,
    click.option(
        "--convention",
        type=click.Choice(choices.CONVENTIONS),
        default=choices.CONVENTIONS[0],
        show_default=True,
        help="The factor in time that complex values lack. Sources radiate outward by it.",
    ),
    click.option("--height", type=float, help="Write a map at this value of the last coordinate."),
    _in_time_option,
    click.option("--times", metavar="T,...|FIRST:LAST:STEP", help="Write a series, or a law in time, at these times."),
    _time_step_option,
    _fluid_options,
    click.option("--workers", type=click.IntRange(min=1), help="The most threads or processes to use."),
    click.option("--scheduler", metavar="ADDRESS", help="Send the frames to this dask.distributed scheduler."),
    _reading_options,
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(kernelgen.__version__, prog_name="kernelgen")
def main() -> None:
    """Reconstruct vector fields that obey linear differential constraints exactly.

    SPEC is a built-in name (see `list`) or a YAML file; verify, apply and decompose also take a generated module.
    """


@main.command("compile")
@click.argument("specs", nargs=-1, required=True, metavar="SPEC...")
@click.option("-o", "--output", default="generated", show_default=True, type=_PATH, help="The folder to write to.")
@click.option("--check", is_flag=True, help="Write nothing; exit with 1 if a module is stale, edited or missing.")
@click.option("--orphans", is_flag=True, help="With --check, also fail on generated modules that no SPEC accounts for.")
@_spec_options
def compile_command(specs: tuple[str, ...], output: Path, check: bool, orphans: bool, **overrides: Any) -> None:
    """Write each spec's kernel to OUTPUT/NAME.py."""
    from kernelgen.cli import kernels

    if orphans and not check:
        raise click.UsageError("--orphans goes with --check")
    modules = kernels.render_all(specs, output, kernels.Overrides(**overrides))
    if not check:
        kernels.write_all(modules)
    elif not kernels.check_all(modules, output if orphans else None):
        sys.exit(1)


@main.command()
@click.option("-o", "--output", default=".", show_default=True, type=_PATH, help="The folder to write to.")
@click.argument("name", type=click.Choice(choices.SAMPLES), default="piv")
def sample(name: str, output: Path) -> None:
    """Write made-up measurements to try the commands on: two noisy PIV frames, or NAME.csv."""
    from kernelgen.cli.samples import write_samples

    write_samples(name, output)


@main.command("list")
def list_command() -> None:
    """Show the built-in specs."""
    from kernelgen.cli import kernels

    kernels.list_builtins()


@main.command()
@click.argument("spec")
@click.option("--latex", is_flag=True, help="Print a LaTeX fragment.")
@_spec_options
def explain(spec: str, latex: bool, **overrides: Any) -> None:
    """Show the derivation of a spec's kernel."""
    from kernelgen.cli import kernels

    kernels.explain(spec, latex, kernels.Overrides(**overrides))


@main.command()
@click.argument("spec")
@_spec_options
def verify(spec: str, **overrides: Any) -> None:
    """Measure a spec's residual, order and error on an open box."""
    from kernelgen.cli import kernels

    if not kernels.verify(spec, kernels.Overrides(**overrides)):
        sys.exit(1)


@main.command()
@click.argument("data", type=_PATH)
@click.argument("more", nargs=-1, type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--spec", help="Show the data as apply would fit them with this spec.")
@_preparing_options
@_reading_options
def info(data: Path, more: tuple[Path, ...], as_json: bool, spec: str | None, **reading: Any) -> None:
    """Show how a data file is read, or several that make one field. Describe a saved field."""
    from kernelgen.cli import describe
    from kernelgen.runtime.storage.archive import is_field_file

    if is_field_file(data) and not more:
        from kernelgen.cli import stored

        stored.info(data, as_json)
    else:
        describe.info([data, *more], spec, reading, as_json)


@main.command(cls=GroupedCommand, epilog=examples("apply"))
@_fitting_options
def apply(**options: Any) -> None:
    """Fit a constrained field to the data."""
    from kernelgen.cli import reconstruct

    reconstruct.run(options, split=False)


@main.command(cls=GroupedCommand, epilog=examples("decompose"))
@_fitting_options
def decompose(**options: Any) -> None:
    """Split the data into the constrained part and the rest."""
    from kernelgen.cli import reconstruct

    reconstruct.run(options, split=True)


@main.command()
@click.argument("field", type=_PATH)
@click.option("-o", "--output", required=True, type=_PATH, help=".csv, .npz, .nc or .vti.")
@click.option("--at", type=_PATH, help="Evaluate at the points in this table, .npy or .npz.")
@click.option("--grid", metavar="N,N[,N]", help="Write an even grid of so many nodes over the field's box.")
@click.option("--times", metavar="T,...|FIRST:LAST:STEP", help="Write a series, or a law in time, at these times.")
@_derive_option
@_fluid_options
@click.option("--error-bars", is_flag=True, help="Write NAME_std, if the field was saved with them.")
@click.option("--fill-value", type=float, help="What points outside the field's region give, in place of an error.")
@click.option("--workers", type=click.IntRange(min=1), help="The most threads to use.")
def evaluate(**options: Any) -> None:
    """Write a saved field's values at points or on a grid."""
    from kernelgen.cli import stored

    stored.evaluate(options)


@main.command("flow-rate")
@click.argument("field", type=_PATH)
@click.option("--point", required=True, metavar="X,Y[,Z]", help="A point in the vessel, in the data's coordinates.")
@click.option("--normal", required=True, metavar="X,Y[,Z]", help="The section's normal, along which the flow counts.")
@click.option("--times", metavar="T,...|FIRST:LAST:STEP", help="Of a series. By default, its own.")
def flow_rate(field: Path, point: str, normal: str, times: str | None) -> None:
    """Print the flow through a cross-section as CSV, with its standard error.

    FIELD is what `apply --save` wrote with --error-bars.
    """
    from kernelgen.cli import stored

    stored.flow_rates(field, point, normal, times)


@main.command()
@click.argument("field", type=_PATH)
@click.option("-o", "--output", required=True, type=_PATH, metavar="NAME.c", help="NAME.h is written beside it.")
@click.option("--time", metavar="T", help="The moment of a series: a number, perhaps with a unit, or a date.")
def export(field: Path, output: Path, time: str | None) -> None:
    """Write a saved field as C99, with the functions NAME_value, NAME_jacobian and NAME_potential.

    FIELD is what `apply --save` wrote, and not a spec or a generated module.
    """
    from kernelgen.cli import stored

    stored.export(field, output, time)
