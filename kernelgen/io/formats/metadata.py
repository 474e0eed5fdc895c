"""The metadata in kernelgen's own output files."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from kernelgen.errors import DataError, quoted
from kernelgen.io.cf_output import parameter_lists
from kernelgen.io.model import Header, ReadOptions, Variable
from kernelgen.io.times import stated_calendar

FORMAT_VERSION = 1
READABLE_FORMATS = (1,)


@dataclass(frozen=True)
class Metadata:
    coordinates: Sequence[str] = ()
    components: Sequence[str] = ()
    frames: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    #: The calendar of each variable whose dates would be misread in the standard one.
    calendars: Mapping[str, str] = field(default_factory=dict)

    def variable(self, name: str) -> Variable:
        attributes = {"calendar": self.calendars[name]} if name in self.calendars else {}
        return Variable(name, self.units.get(name, ""), attributes=attributes)

    def guide(self, options: ReadOptions, names: Sequence[str]) -> ReadOptions:
        """The options, expecting the names that kernelgen wrote, unless the file has those that the caller expects."""
        options = replace(options, own_output=bool(self.components))
        if not self.components or (options.expected_components and set(options.expected_components) <= set(names)):
            return options
        coordinates = self.coordinates if options.time_axis is None else options.expected_coordinates
        return replace(options, expected_coordinates=coordinates, expected_components=self.components)


def encode(header: Header) -> str:
    variables = [*(variable for variable, _ in header.coordinates()), *header.variables]
    calendars = {variable.name: calendar for variable in variables if (calendar := stated_calendar(variable))}
    estimates = parameter_lists(header.parameters)
    return json.dumps(
        {
            "kernelgen": FORMAT_VERSION,
            "coordinates": [axis.variable.name for axis in header.axes],
            "components": [variable.name for variable in header.variables[: header.component_count]],
            "frames": [axis.variable.name for axis in header.frames],
            "units": {variable.name: variable.unit for variable in variables if variable.unit},
            **({"calendars": calendars} if calendars else {}),
            **({"parameters": estimates} if estimates else {}),
            "notes": list(header.notes),
        }
    )


def decode(text: str | bytes) -> Metadata:
    """The metadata in a file's text. They are empty for a file that kernelgen did not write."""
    try:
        found = json.loads(text)
        version = found["kernelgen"]
        if version in READABLE_FORMATS:
            calendars = found.get("calendars", {})
            return Metadata(found["coordinates"], found["components"], found["frames"], found["units"], calendars)
    except (ValueError, KeyError, TypeError):
        return Metadata()
    raise DataError(
        f"the file has output format {quoted(version)}, but this kernelgen reads "
        f"{', '.join(map(str, READABLE_FORMATS))}",
        "upgrade kernelgen",
    )
