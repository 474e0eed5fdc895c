"""Everything about an output except its values: coordinates, frames, and the map on which it lies."""

from collections.abc import Sequence
from dataclasses import replace

from kernelgen.io import conventions
from kernelgen.io.model import Auxiliary, Axis, Header, Role, Variable
from kernelgen.jobs.outputs.output import Output
from kernelgen.jobs.outputs.variables import with_distinct_names

_DEGREES = {Role.LONGITUDE: "degrees_east", Role.LATITUDE: "degrees_north"}
#: GDAL's record of a raster's corner and steps. GDAL prefers it to the coordinates, so a new grid must drop it.
RASTER_PLACEMENT = "GeoTransform"


def header_of(output: Output, frames: Sequence[Axis], auxiliaries: Sequence[Auxiliary], notes: Sequence[str]) -> Header:
    kernel, facts = output.kernel, output.facts
    mapping = facts.projection if facts.projection and _describes(facts.projection, facts.axes[0].variable) else None
    auxiliaries = [one for one in auxiliaries if not one.variable.is_projection or one.variable == mapping]
    taken = [*kernel.coordinates, *(variable.name for variable in output.variables)]
    given = [axis.variable for axis in frames] + [one.variable for one in auxiliaries]
    names = iter(with_distinct_names(list(map(_kept, given)), taken))
    frames = [replace(axis, variable=next(names)) for axis in frames]
    auxiliaries = [replace(one, variable=next(names)) for one in auxiliaries]
    mapping = next((one.variable for one in auxiliaries if one.variable.is_projection), None)
    axes = [
        Axis(coordinate_variable(name, axis.variable), values)
        for name, axis, values in zip(kernel.coordinates, facts.axes, output.targets.coordinates(), strict=True)
    ]
    variables = [on_map(variable, mapping) for variable in output.variables]
    count = max(len(facts.components), len(kernel.components))
    return Header(axes, variables, count, frames, notes, output.settings.points is not None, auxiliaries)


def on_map(variable: Variable, mapping: Variable | None) -> Variable:
    """The variable with its attribute grid_mapping set to `mapping`, or removed if that is None."""
    attributes = {key: value for key, value in variable.attributes.items() if key != "grid_mapping"}
    return replace(variable, attributes=attributes | ({"grid_mapping": mapping.name} if mapping else {}))


def _describes(mapping: Variable, x: Variable) -> bool:
    """Whether the grid mapping describes the axis x. It does not if a projected model was read by its longitudes."""
    if not x.meaning.is_geographic or x.meaning.rotated:
        return True
    return mapping.attribute("grid_mapping_name") == "latitude_longitude"


def coordinate_variable(name: str, given: Variable) -> Variable:
    """The coordinate under the spec's name. That may replace "longitude", so the unit has to show what it is."""
    meaning, unit = given.meaning, given.unit
    if meaning.is_geographic:
        unit = f"rotated_{_DEGREES[meaning.role]}" if meaning.rotated else _DEGREES[meaning.role]
    return replace(_kept(given), name=name, unit=unit, label=given.name)


def _kept(coordinate: Variable) -> Variable:
    attributes = conventions.kept_by_coordinate(coordinate)
    attributes.pop(RASTER_PLACEMENT, None)
    return replace(coordinate, attributes=attributes)
