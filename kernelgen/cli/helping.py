"""Help that lists a command's options under headings."""

from collections import defaultdict
from typing import Any

import click

# Each heading starts at this option, in the order in which they are declared.
_HEADINGS = {
    "output": "Output",
    "method": "Method",
    "noise": "The fit",
    "sources": "Sources and surveys",
    "in-time": "Time and pressure",
    "workers": "Running",
    "columns": "Reading",
    "help": "Other",
}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[Any]] = defaultdict(list)
        heading = "Options"
        for parameter in (one for one in self.get_params(ctx) if isinstance(one, click.Option)):
            heading = _HEADINGS.get(max(parameter.opts, key=len).lstrip("-"), heading)
            if record := parameter.get_help_record(ctx):
                groups[heading].append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def examples(command: str) -> str:
    """The examples at the end of a command's help. They start with a backspace, which stops click wrapping them."""
    lines = (
        "piv.txt -o clean.nc --method fit --plot clean.png",
        "piv.txt -o fine.vti --refine 4",
        "piv.txt piv2.txt -o series.nc --derive vorticity",
    )
    return "\b\nExamples, after `kernelgen sample`:\n" + "\n".join(
        f"  kernelgen {command} div_free_2d {line}" for line in lines
    )
