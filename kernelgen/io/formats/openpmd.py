"""openPMD meshes, whose coordinates are attributes."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.model import ReadOptions, Variable


def read(file: Any, options: ReadOptions) -> Arrays | None:
    """None if the file has no mesh of vectors."""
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
    wanted = [*options.columns, *options.expected_components]
    name = next((name for name in records if any(one[:-1] == name for one in wanted)), next(iter(records)))
    steps, attributes = records[name], _attributes(records[name][0])
    order = slice(None, None, -1 if _text(attributes.get("dataOrder", "C")) == "F" else 1)
    labels = [_text(label) for label in attributes.get("axisLabels", "xyz")][order]
    positions = {tuple(np.ravel(steps[0][part].attrs.get("position", 0))) for part in steps[0]}
    if len(positions) > 1:
        raise DataError(f"the components of {name} are staggered", "write them at the cells' centres")
    components = {part: np.array([_values(step[part]) for step in steps]) for part in steps[0]}
    shape = next(iter(components.values())).shape[1:]
    if len(shape) > len(labels):
        if shape[0] > 1:
            raise DataError(f"{name} is a sum of azimuthal modes", "write it on a Cartesian grid")
        components, shape = {part: values[:, 0] for part, values in components.items()}, shape[1:]
    spacing, origin, lowest, within, scale = (
        np.resize(given, len(labels))[order]
        for given in (
            attributes["gridSpacing"],
            attributes.get("gridGlobalOffset", attributes.get("gridOriginOffset", 0)),
            attributes.get("gridLowerBound", 0),
            positions.pop(),
            attributes.get("gridUnitSI", 1),
        )
    )
    arrays = [
        Stored(
            Variable(label, "rad" if label == "theta" else "m"),
            scale[n] * (origin[n] + spacing[n] * (lowest[n] + within[n] + np.arange(shape[n]))),
            (label,),
        )
        for n, label in enumerate(labels)
    ]
    iterations = [step.parent.parent.attrs for step in steps]
    times = [own.get("time", n) * own.get("timeUnitSI", 1) for n, own in enumerate(iterations)]
    arrays.append(Stored(Variable("time"), np.array(times), ("time",)))
    arrays += [Stored(Variable(name + part), values, ("time", *labels)) for part, values in components.items()]
    others = ", ".join(other for other in records if other != name)
    return Arrays(arrays, options, [Note(f"not used: the meshes {others}", Option("columns"))] * bool(others))


def _name(record: Any) -> str:
    own = str(record.name).rpartition("/")[2]
    return {"magneticField": "B", "electricField": "E"}.get(own, own)


def _attributes(record: Any) -> dict[str, Any]:
    """The extension for beam physics keeps the grid on the parent."""
    return {**record.parent.attrs, **record.attrs}


def _values(component: Any) -> Array:
    constant = isinstance(component, Mapping)
    attributes = component.attrs
    values = np.full(attributes["shape"], attributes["value"]) if constant else component[()]
    return np.asarray(values * attributes.get("unitSI", 1))


def _text(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)
