"""The names, units and descriptions of a job's results."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.io import conventions
from kernelgen.io.model import Meaning, Role, Variable
from kernelgen.io.units import same_unit, simplified
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.flow.derived import potential_factor
from kernelgen.runtime.kernels.kernel import Kernel, Part

_LONGEST_NAME = 200
_OF_WINDS = {
    "streamfunction": "atmosphere_horizontal_streamfunction",
    "velocity_potential": "atmosphere_horizontal_velocity_potential",
}


def field_variables(
    kernel: Kernel,
    components: Sequence[Variable],
    settings: Settings,
    strain_unit: str | None,
) -> list[Variable]:
    """The components, and any complements and standard errors.

    There is a `strain_unit` only if the data are displacements.
    """
    if strain_unit is not None:
        components = [Variable(name, strain_unit) for name in kernel.components]
    names = [*kernel.components, *(one.name for one in components[len(kernel.components) :])]
    fields = [
        Variable(name, given.unit, given.name, conventions.kept_by_component(given), given.meaning)
        for name, given in zip(names, components, strict=True)
    ]
    constrained = fields[: len(kernel.components)]
    complements = [Variable(f"{one.name}_complement", one.unit) for one in constrained if settings.split]
    errors = [Variable(f"{one.name}_std", one.unit) for one in constrained if settings.error_bars]
    return [*fields, *complements, *errors]


def derivative_variables(
    kernel: Kernel, components: Sequence[Variable], coordinate_units: Sequence[str], derivatives: Mapping[str, Array]
) -> list[Variable]:
    def unit_of(weights: Array) -> str:
        """The unit of the quantity that has these (m, d) weights on the Jacobian."""
        rows, columns = np.nonzero(weights)
        used = components if kernel.time_axis is None else [components[row] for row in rows.tolist()]
        unit, over = _shared_unit(used), coordinate_units[columns[0]]
        return simplified(f"({unit})/{over}") if unit and over else ""

    return [Variable(name, unit_of(weights)) for name, weights in derivatives.items()]


def with_names_of_winds(
    derived: Sequence[Variable], parts: Sequence[Part], components: Sequence[Variable], chart: Chart
) -> list[Variable]:
    """The derived variables, with CF's standard names if the field is a wind.

    A field that goes round the globe is taken as a wind, unless its standard name says otherwise. Only one part has the
    data's vorticity, and only one their divergence, so only that part's variable gets the name.
    """
    standard_name, long_name = components[0].attribute("standard_name"), components[0].attribute("long_name")
    is_wind = "wind" in f"{standard_name} {long_name}".lower() or (chart.period and not standard_name)
    if not (is_wind and (chart.geographic or chart.projection) and len(chart.scale) == 2):
        return list(derived)
    names = dict(_OF_WINDS)
    for suffix, part in zip(("", "_complement"), parts, strict=True):
        if potential_factor(part.from_potential, "streamfunction"):
            names[f"vorticity{suffix}"] = "atmosphere_upward_relative_vorticity"
        if potential_factor(part.from_potential, "velocity_potential"):
            names[f"divergence{suffix}"] = "divergence_of_wind"
    return [
        replace(one, attributes={"standard_name": names[one.name]}) if one.name in names else one for one in derived
    ]


def potential_variables(
    kernel: Kernel, components: Sequence[Variable], length_unit: str, from_displacements: bool
) -> list[Variable]:
    operator = kernel.parts.constrained.from_potential
    unit = _shared_unit(components[: len(kernel.components)])
    if not from_displacements:
        # The potential's unit is the field's times a length only if the field has just its first derivatives.
        is_first_order = set(map(sum, operator.orders)) == {1}
        unit = f"{unit} {length_unit}" if is_first_order and unit and length_unit else ""
    suffixes = [""] if operator.shape[1] == 1 else [f"_{n + 1}" for n in range(operator.shape[1])]
    return [Variable(f"potential{suffix}", unit) for suffix in suffixes]


def mark_variables(with_outliers: bool) -> list[Variable]:
    outlier = Variable("outlier", label="1 where a sample was left out", meaning=Meaning(Role.MARK))
    filled = Variable("filled", label="1 where a neighbouring sample was missing", meaning=Meaning(Role.MARK))
    return [outlier, filled] if with_outliers else [filled]


def _shared_unit(variables: Sequence[Variable]) -> str:
    units = [one.unit for one in variables]
    return min(units) if all(same_unit(unit, units[0]) for unit in units) else ""


def with_distinct_names(variables: Sequence[Variable], taken: Sequence[str]) -> list[Variable]:
    """The variables, renamed so that every output format can hold the names, and none repeats or is `taken`."""
    names, result = list(taken), []
    for variable in variables:
        name = re.sub(r"^\W|[^\w.+-]", "_", variable.name)[:_LONGEST_NAME] or "_"
        while name in names:
            name += "_"
        names.append(name)
        result.append(replace(variable, name=name))
    return result
