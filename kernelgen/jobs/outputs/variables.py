"""The names, units and descriptions of a job's results."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.io import conventions
from kernelgen.io.model import Meaning, Role, Variable
from kernelgen.io.units import same_unit, simplified
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel

_LONGEST_NAME = 200


def field_variables(
    kernel: Kernel,
    components: Sequence[Variable],
    coordinate_units: Sequence[str],
    settings: Settings,
    derivatives: Mapping[str, Array],
    strain_unit: str | None,
) -> list[Variable]:
    """The components, any complements and standard errors, and what is linear in their derivatives.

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

    def unit_of(weights: Array) -> str:
        """From the (m, d) weights on the Jacobian."""
        rows, columns = np.nonzero(weights)
        used = constrained if kernel.time_axis is None else [constrained[row] for row in rows]
        unit, over = _shared_unit(used), coordinate_units[columns[0]]
        return simplified(f"({unit})/{over}") if unit and over else ""

    return [*fields, *complements, *errors, *(Variable(name, unit_of(one)) for name, one in derivatives.items())]


def potential_variables(
    kernel: Kernel, components: Sequence[Variable], length_unit: str, displaced: bool
) -> list[Variable]:
    operator = kernel.parts.constrained.from_potential
    unit = _shared_unit(components[: len(kernel.components)])
    if not displaced:
        # A potential has one unit only if all its derivatives are of first order.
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
    """Names that every output format holds as plain text, none twice."""
    names, result = list(taken), []
    for variable in variables:
        name = re.sub(r"^\W|[^\w.+-]", "_", variable.name)[:_LONGEST_NAME] or "_"
        while name in names:
            name += "_"
        names.append(name)
        result.append(replace(variable, name=name))
    return result
