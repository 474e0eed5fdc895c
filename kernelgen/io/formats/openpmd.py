"""openPMD meshes, whose coordinates are attributes, with the extension for beam physics."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, quoted
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.model import ReadOptions, Variable
from kernelgen.limits import require_memory

_GEOMETRIES = {
    "cartesian": ("x", "y", "z"),
    "rectangular": ("x", "y", "z"),
    "cylindrical": ("r", "theta", "z"),
    "thetaMode": ("r", "z"),
}
# Powers of length, mass, time and current.
_UNITS = {(0, 1, -2, -1): "T", (1, 1, -3, -1): "V/m", (-2, 0, 0, 1): "A/m^2", (1, 0, -1, 0): "m/s"}


def read(file: Any, options: ReadOptions) -> Arrays | None:
    """One vector mesh of the file, with its iterations as frames. None if there is no such mesh."""
    paths: list[str] = []
    file.visit(paths.append)
    records: dict[str, list[Any]] = {}
    for group in map(file.get, sorted(paths, key=lambda path: [int(n) for n in re.findall(r"\d+", path)])):
        if (
            isinstance(group, Mapping)
            and len(group) > 1
            and set(group) <= {*"xyzrt", "theta"}
            and "gridSpacing" in _attributes(group)
        ):
            records.setdefault(_name(group), []).append(group)
    if not records:
        return None
    wanted = [
        name for name in records if any(one[:-1] == name for one in (*options.columns, *options.expected_components))
    ]
    candidates = wanted or [
        name for name in records if any(_values(records[name][0], part).any() for part in records[name][0])
    ]
    name = (candidates or list(records))[0]
    steps, notes = records[name], list[Note]()
    if others := ", ".join(other for other in records if other != name):
        notes.append(Note(f"{name} is read, and not the meshes {others}", Option("columns"), len(candidates) > 1))
    if "gridGeometry" in _attributes(steps[0]) and len(steps) > 1:
        notes.append(
            Note(f"the {len(steps)} external meshes are frames, though the element's field is their sum", None, True)
        )
    powers = tuple(np.ravel(_attributes(steps[0]).get("unitDimension", ())).tolist())
    unit = "" if any(powers[4:]) else _UNITS.get(powers[:4], "")
    arrays: dict[str, Stored] = {}
    for part in steps[0]:
        require_memory(48 * len(steps) * math.prod(_shape(steps[0], part)), f"the mesh {name}", "split the file")
        grids = [_axes(step, part) for step in steps]
        if any(not _same(grid, grids[0]) for grid in grids):
            raise DataError(
                f"the mesh {name} moves or changes from iteration to iteration (gridGlobalOffset, gridSpacing)",
                "write each iteration to a file, and put {name} in the output's name",
            )
        dimensions = []
        for label, values in grids[0].items():
            # On a staggered mesh, each component has dimensions of its own.
            shifted = label in arrays and not np.array_equal(arrays[label].data, values)
            dimensions.append(f"{label}_{'uvw'[list(steps[0]).index(part)]}" if shifted else label)
            variable = Variable(dimensions[-1], "rad" if label == "theta" else "m")
            arrays.setdefault(dimensions[-1], Stored(variable, values, (dimensions[-1],)))
            if shifted and "r" in grids[0]:
                raise DataError(f"the cylindrical components of {name} are staggered", "write them at common nodes")
        values = np.array([_values(step, part) for step in steps])
        arrays[name + part] = Stored(Variable(name + part, unit), values, ("time", *dimensions))
    times = [_time(step, number) for number, step in enumerate(steps)]
    time_unit = "s" if "timeUnitSI" in steps[0].parent.parent.attrs else ""
    time = Stored(Variable("time", time_unit), np.array(times), ("time",))
    return Arrays([*arrays.values(), time], options, notes)


def _same(first: Mapping[str, Array], second: Mapping[str, Array]) -> bool:
    return all(np.array_equal(values, second.get(label, ())) for label, values in first.items())


def _time(record: Any, number: int) -> float:
    iteration = record.parent.parent.attrs
    time = iteration.get("time", number) + record.attrs.get("timeOffset", 0)
    return float(np.ravel(time * iteration.get("timeUnitSI", 1))[0])


def _labels(record: Any, part: str) -> tuple[list[str], list[str]]:
    """(the axes' names in the order of the stored array, the same in the order of the grid's attributes)."""
    attributes = _attributes(record)
    geometry = _text(attributes.get("gridGeometry", attributes.get("geometry", "cartesian")))
    if geometry not in _GEOMETRIES:
        raise DataError(f"the geometry {quoted(geometry)} is not read", "write the mesh on a Cartesian grid")
    if np.any(attributes.get("gridCurvatureRadius", 0)):
        raise DataError("the grid is bent (gridCurvatureRadius), and is not read", "write the map on a straight grid")
    given = [_text(label) for label in attributes.get("axisLabels", ())]
    if "gridGeometry" in attributes or "gridLowerBound" in attributes:
        # In the extension for beam physics, the grid's attributes keep their order however the arrays are stored.
        natural = sorted(given, key=["x", "y", "r", "theta", "z"].index) or list(_GEOMETRIES[geometry])
        if _text(record[part].attrs.get("gridDataOrder", "C")) == "F":
            return natural[::-1], natural
        return given or natural, natural
    given = given or list(_GEOMETRIES[geometry])
    if _text(attributes.get("dataOrder", "C")) == "F":
        return given[::-1], given
    return given, given


def _shape(record: Any, part: str) -> tuple[int, ...]:
    """A component's shape as stored. A constant one has only attributes, which give the shape in the grid's order."""
    component = record[part]
    while isinstance(component, Mapping) and "r" in component:
        component = component["r"]
    if not isinstance(component, Mapping):
        return tuple(component.shape)
    stored, listed = _labels(record, part)
    shape = tuple(map(int, component.attrs["shape"]))  # type: ignore[attr-defined]
    arrays = [one.shape for one in record.values() if sorted(getattr(one, "shape", ())) == sorted(shape)]
    if arrays:
        return tuple(arrays[0])
    return shape if stored == listed else shape[::-1]


def _axes(record: Any, part: str) -> dict[str, Array]:
    attributes = _attributes(record)
    stored, listed = _labels(record, part)
    shape = _shape(record, part)
    if len(shape) > len(stored) and shape[0] > 1:
        raise DataError(f"{_name(record)} is a sum of azimuthal modes", "write it on a Cartesian grid")
    spacing, origin, lowest, within, scale = (
        dict(zip(listed, np.resize(given, len(listed)), strict=True))
        for given in (
            attributes["gridSpacing"],
            attributes.get("gridGlobalOffset", attributes.get("gridOriginOffset", 0)),
            attributes.get("gridLowerBound", 0),
            record[part].attrs.get("position", 0),
            attributes.get("gridUnitSI", 1),
        )
    )
    if "gridOriginOffset" in attributes and (origin.get("r") or origin.get("theta")):  # this offset is Cartesian
        raise DataError("the cylinder's axis is off the origin (gridOriginOffset)", "write it on a Cartesian grid")
    return {
        label: scale[label] * (origin[label] + spacing[label] * (lowest[label] + within[label] + np.arange(count)))
        for label, count in zip(stored, shape[-len(stored) :], strict=True)
    }


def _values(record: Any, part: str) -> Array:
    """A component's values in SI units. A field of frequency f is the real part of these times exp(−2πi f t)."""
    attributes, shape = _attributes(record), _shape(record, part)
    require_memory(48 * math.prod(shape), f"the mesh {_name(record)}", "split the file")

    def numbers(node: Any) -> Array:
        if not isinstance(node, Mapping):
            values = node[()]
            return np.asarray(values["r"] + 1j * values["i"] if values.dtype.names else values)
        if "r" in node:
            return np.asarray(numbers(node["r"]) + 1j * numbers(node["i"]))
        return np.full(shape, np.ravel(node.attrs["value"])[0])  # type: ignore[attr-defined]

    scale = np.ravel(attributes.get("fieldScale", attributes.get("componentFieldScale", 1)))[0]
    phase = np.ravel(attributes.get("RFphase", 0))[0]
    if phase and np.any(attributes.get("harmonic", 0)):
        scale = scale * np.exp(-2j * np.pi * phase)
    values = numbers(record[part]) * scale * np.ravel(record[part].attrs.get("unitSI", 1))[0]
    return np.asarray(values.reshape(shape[-len(_labels(record, part)[0]) :]))


def _name(record: Any) -> str:
    last_part = str(record.name).rpartition("/")[2]
    return {"magneticField": "B", "electricField": "E"}.get(last_part, last_part)


def _attributes(record: Any) -> dict[str, Any]:
    """A record's attributes, with its parent's. The extension for beam physics keeps the grid on the parent."""
    return {**record.parent.attrs, **record.attrs}


def _text(value: object) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode() if isinstance(value, bytes) else str(value)
