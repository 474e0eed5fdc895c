"""Checks that a kernel suits the data's axes, components and units, and notes on how they were paired."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from kernelgen.common import choices
from kernelgen.common.choices import SHEAR_FACTORS, require_choice
from kernelgen.common.messages import Note, Option
from kernelgen.common.multiindex import Orders
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.io.model import Axis, Role, Variable
from kernelgen.io.units import require_one_length_unit, require_one_unit, scale_ratio
from kernelgen.jobs.geometry.spacetime import laws_variables
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def require_compatible(
    kernel: Kernel, axes: Sequence[Axis], components: Sequence[Variable], settings: Settings, from_displacements: bool
) -> None:
    count = len(components if from_displacements else kernel.components)
    if len(axes) != kernel.dimension:
        raise DataError(
            f"{kernel.name} is {kernel.dimension}D, but the data are {len(axes)}D, over "
            f"{', '.join(axis.variable.name for axis in axes)}",
            "use another spec",
            Option("columns", phrase="choose axes with {}"),
        )
    has_out_of_plane_component = (kernel.dimension, count, len(components)) == (2, 2, 3)
    if len(components) != count and not has_out_of_plane_component:
        raise DataError(
            f"{kernel.name} has the {count} components {', '.join(kernel.components)}, but the data have "
            f"{len(components)}: {', '.join(map(str, components))}",
            Option("columns", phrase="choose with {}"),
            "use another spec",
        )
    _require_time_in_its_place(kernel, axes)
    if not settings.straight_axes:
        _require_cartesian(kernel, axes)
    if {Role.SPEED, Role.BEARING} <= {one.meaning.role for one in components}:
        raise DataError("the field is given by size and direction", "convert it to Cartesian components")
    if from_displacements:
        require_one_length_unit(axes)
        require_one_unit(components, "displacements")
        if settings.split or settings.error_bars:
            raise KernelgenError(
                "a strain from displacements has no complement and no error bars", "use apply without them"
            )
    else:
        _require_consistent_units(kernel, axes, components[:count])
    if settings.in_time and settings.estimated:
        raise KernelgenError(
            "a series that is fitted as one has no estimate of a parameter",
            Option("in_time", phrase="leave out {}, for an estimate from each frame"),
        )
    require_choice("method", settings.method, choices.METHODS)
    require_choice("gaps", settings.gaps, choices.GAPS)
    if settings.shear not in (SHEAR_FACTORS if kernel.shear else ("mandel",)):
        raise KernelgenError(
            f"shear is {quoted(settings.shear)}",
            f"use one of {', '.join(SHEAR_FACTORS)}, with a spec that lists its shear components",
        )


def matching_notes(
    kernel: Kernel, components: Sequence[Variable], settings: Settings, scattered: bool, from_displacements: bool
) -> list[Note]:
    count = len(kernel.components)
    if from_displacements:
        pairs = f"the displacement {', '.join(one.name for one in components)}"
    else:
        pairs = ", ".join(f"{name} = {given.name}" for name, given in zip(kernel.components, components, strict=False))
    notes = [Note(f"{kernel.name} with {pairs}; boundary {settings.boundary}, method {settings.method}")]
    if from_displacements:
        notes.append(Note("the strain is linearised: half the displacement's gradient plus its transpose"))
    if len(components) > count:
        if scattered:
            between = " (from the nearest sample)"
        elif settings.refine == 1 and settings.points is None and not settings.grid:
            between = ""
        else:
            between = " (linear between nodes)"
        notes.append(Note(f"{components[count].name} lies across the plane, and is carried through unchanged{between}"))
    if kernel.shear:
        meaning = {"mandel": "√2 times", "tensor": "equal to", "engineering": "twice"}[settings.shear]
        text = f"{', '.join(kernel.shear)} read and written as {settings.shear} shear, {meaning} the tensor's entry"
        notes.append(Note(text, Option("shear")))
    return notes


def _require_time_in_its_place(kernel: Kernel, axes: Sequence[Axis]) -> None:
    """Refuse an axis of space where a law has its time, and dates where it has a coordinate of space."""
    for place, (name, axis) in enumerate(zip(kernel.coordinates, axes, strict=True)):
        meaning, is_time = axis.variable.meaning, place == kernel.time_axis
        has_a_length = scale_ratio({axis.variable.unit: 1}, {"m": 1}) is not None
        is_of_space = meaning.is_geographic or (has_a_length and bool(kernel.dispersion))
        has_dates = kernel.time_axis is not None and bool(meaning.calendar)
        is_misplaced = is_of_space if is_time else has_dates
        if is_misplaced:
            raise DataError(
                f"{axis.variable} stands where {kernel.name} has {name}",
                Option("columns", phrase=f"name {', '.join(kernel.coordinates)} in turn with {{}}"),
                "use another spec",
            )


def _require_cartesian(kernel: Kernel, axes: Sequence[Axis]) -> None:
    """Refuse a radius or an angle as an axis, unless the spec names it and so treats it as Cartesian."""
    for variable in (axis.variable for axis in axes):
        if variable.meaning.role is Role.CURVILINEAR and variable.name not in kernel.coordinates:
            raise DataError(
                f"{variable.name} is a cylindrical or spherical coordinate, and the constraints hold in Cartesian ones",
                "convert the points and components to x, y and z",
            )


def _require_consistent_units(kernel: Kernel, axes: Sequence[Axis], components: Sequence[Variable]) -> None:
    """Refuse terms that a constraint adds with equal weights, if their units differ by a factor, as mm/s and m/s do."""
    constraints = kernel.parts.constrained.constraints
    variables = laws_variables(kernel, axes)
    temporal = [
        name.lower() in choices.TIME_NAMES or (axis.meaning.role is Role.TIME and name not in "xyz")
        for name, axis in zip(kernel.coordinates, variables, strict=True)
    ]
    if not any(variable.meaning.is_geographic for variable in variables):
        require_one_unit([axis for axis, time in zip(variables, temporal, strict=True) if not time], "coordinates")
    if not any(temporal) and len(components) == kernel.dimension and len(set(map(sum, constraints.orders))) == 1:
        require_one_unit(components, "components")  # one vector, whose components are added together
    if len({one.unit for one in components}) == 1 and not any(temporal):
        return
    for row in np.moveaxis(constraints.coefficients, 1, 0):
        terms = [
            (constraints.orders[index], components[column], abs(row[index, column]))
            for index, column in np.argwhere(row)
        ]
        for (orders, one, weight), (other_orders, other, other_weight) in itertools.combinations(terms, 2):
            ratio = scale_ratio(_term_units(one, orders, variables), _term_units(other, other_orders, variables))
            if one.unit and other.unit and weight == other_weight and ratio and not math.isclose(ratio, 1):
                raise DataError(
                    f"{one} and {other} differ in units, so their terms in {kernel.name} are off by a factor of "
                    f"{ratio:.4g}",
                    "convert them to agree",
                )


def _term_units(component: Variable, orders: Orders, axes: Sequence[Variable]) -> dict[str, int]:
    """The unit of a component's derivative, as the power of each unit in it."""
    powers = Counter({component.unit: 1})
    for axis, order in zip(axes, orders, strict=True):
        powers[axis.unit if axis.unit and not axis.meaning.is_geographic else "m"] -= order
    return powers
