"""The command line. Each command imports what it needs, so that --help answers at once."""

import io
import sys
import warnings
from pathlib import Path
from typing import Any

import click

import kernelgen
from kernelgen.cli import flags
from kernelgen.cli.helping import GroupedCommand, examples
from kernelgen.cli.terminal import printable
from kernelgen.common import choices
from kernelgen.common.messages import Interface
from kernelgen.errors import KernelgenError, KernelgenWarning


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


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    text = message.message.worded(Interface.COMMAND) if isinstance(message, KernelgenWarning) else message
    click.echo(f"warning: {printable(str(text))}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(kernelgen.__version__, prog_name="kernelgen")
def main() -> None:
    """Reconstruct vector fields that obey linear differential constraints exactly.

    SPEC is a built-in name (see `list`) or a YAML file; verify, apply and decompose also take a generated module.
    """


@main.command("compile")
@click.argument("specs", nargs=-1, required=True, metavar="SPEC...")
@click.option("-o", "--output", default="generated", show_default=True, type=flags.PATH, help="The folder to write to.")
@click.option("--check", is_flag=True, help="Write nothing; exit with 1 if a module is stale, edited or missing.")
@click.option("--orphans", is_flag=True, help="With --check, also fail on generated modules that no SPEC accounts for.")
@flags.spec_options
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
@click.option("-o", "--output", default=".", show_default=True, type=flags.PATH, help="The folder to write to.")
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
@flags.spec_options
def explain(spec: str, latex: bool, **overrides: Any) -> None:
    """Show the derivation of a spec's kernel."""
    from kernelgen.cli import kernels

    kernels.explain(spec, latex, kernels.Overrides(**overrides))


@main.command()
@click.argument("spec")
@flags.spec_options
def verify(spec: str, **overrides: Any) -> None:
    """Measure a spec's constraint residual, order of convergence and error on an open box."""
    from kernelgen.cli import kernels

    if not kernels.verify(spec, kernels.Overrides(**overrides)):
        sys.exit(1)


@main.command()
@click.argument("data", type=flags.PATH)
@click.argument("more", nargs=-1, type=flags.PATH)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--spec", help="Show the data as apply would fit them with this spec.")
@flags.preparing_options
@flags.reading_options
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
@flags.fitting_options
def apply(**options: Any) -> None:
    """Fit a constrained field to the data."""
    from kernelgen.cli import reconstruct

    reconstruct.run(options, split=False)


@main.command(cls=GroupedCommand, epilog=examples("decompose"))
@flags.fitting_options
def decompose(**options: Any) -> None:
    """Split the data into the constrained part and the rest."""
    from kernelgen.cli import reconstruct

    reconstruct.run(options, split=True)


@main.command()
@click.argument("field", type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH, help=".csv, .npz, .nc or .vti.")
@click.option("--at", type=flags.PATH, help="Evaluate at the points in this table, .npy or .npz.")
@click.option("--grid", metavar="N,N[,N]", help="Write an even grid over the data's extent, with these node counts.")
@click.option("--times", metavar="T,...|FIRST:LAST:STEP", help="Write a series, or a law in time, at these times.")
@flags.derive_option
@flags.fluid_options
@click.option("--error-bars", is_flag=True, help="Write the standard errors as NAME_std, if they were saved.")
@click.option("--fill-value", type=float, help="Write this outside the field's region, instead of an error or NaN.")
@click.option("--workers", type=click.IntRange(min=1), help="The most threads to use.")
def evaluate(**options: Any) -> None:
    """Write a saved field's values at points or on a grid."""
    from kernelgen.cli import stored

    stored.evaluate(options)


@main.command("flow-rate")
@click.argument("field", type=flags.PATH)
@click.option("--point", required=True, metavar="X,Y[,Z]", help="A point in the vessel, in the data's coordinates.")
@click.option("--normal", required=True, metavar="X,Y[,Z]", help="The section's normal. Flow along it is positive.")
@click.option(
    "--times", metavar="T,...|FIRST:LAST:STEP", help="The times of a series. By default, those of its frames."
)
def flow_rate(field: Path, point: str, normal: str, times: str | None) -> None:
    """Print the flow through a cross-section as CSV, with its standard error.

    FIELD is what `apply --save` wrote with --error-bars.
    """
    from kernelgen.cli import stored

    stored.flow_rates(field, point, normal, times)


@main.command()
@click.argument("field", type=flags.PATH)
@click.option("-o", "--output", required=True, type=flags.PATH, metavar="NAME.c", help="NAME.h is written beside it.")
@click.option("--time", metavar="T", help="The moment of a series: a number, perhaps with a unit, or a date.")
def export(field: Path, output: Path, time: str | None) -> None:
    """Write a saved field as C99, with the functions NAME_value, NAME_jacobian and NAME_potential.

    FIELD is what `apply --save` wrote, and not a spec or a generated module.
    """
    from kernelgen.cli import stored

    stored.export(field, output, time)
