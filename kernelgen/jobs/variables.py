"""The names and units of a job's results."""

import re
from collections.abc import Sequence
from dataclasses import replace

from kernelgen.io import conventions
from kernelgen.io.model import Variable
from kernelgen.io.units import same_unit
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def output_variables(
    kernel: Kernel,
    components: Sequence[Variable],
    length_unit: str,
    settings: Settings,
    derivatives: Sequence[str],
    displaced: bool,
    of_the_flow: Sequence[Variable],
) -> list[Variable]:
    """In the order in which a job returns its arrays."""
    displacement = components[0].unit
    if displaced:
        components = [Variable(name) for name in kernel.components]
    names = [*kernel.components, *(one.name for one in components[len(kernel.components) :])]
    fields = [
        Variable(name, given.unit, given.name, conventions.kept_by_component(given))
        for name, given in zip(names, components, strict=True)
    ]
    constrained = fields[: len(kernel.components)]
    complements = [Variable(f"{one.name}_complement", one.unit) for one in constrained if settings.split]
    errors = [Variable(f"{one.name}_std", one.unit) for one in constrained if settings.error_bars]
    marks = [Variable("outlier")] * (settings.method == "fit" and settings.points is None) + [Variable("filled")]
    units = {one.unit for one in constrained}
    potentials = _potentials(kernel, units, length_unit)
    potentials = [replace(one, unit=displacement) for one in potentials] if displaced else potentials
    rate = f"({min(units)})/{length_unit}" if len(units) == 1 and min(units) and length_unit else ""
    rates = [Variable(name, rate) for name in derivatives]
    mapping = {key: value for key, value in constrained[0].attributes.items() if key == "grid_mapping"}
    derived = [
        replace(one, attributes=mapping) for one in (*complements, *errors, *rates, *of_the_flow, *potentials, *marks)
    ]
    return distinct_names([*fields, *derived], kernel.coordinates)


def _potentials(kernel: Kernel, units: set[str], length_unit: str) -> list[Variable]:
    operator = kernel.parts.constrained.from_potential
    if kernel.sources:
        return []
    # A potential has one unit only if all its derivatives are of first order.
    simple = (
        set(map(sum, operator.orders)) == {1}
        and length_unit
        and all(unit and same_unit(unit, min(units)) for unit in units)
    )
    suffixes = [""] if operator.shape[1] == 1 else [f"_{n + 1}" for n in range(operator.shape[1])]
    return [Variable(f"potential{suffix}", f"{min(units)} {length_unit}" if simple else "") for suffix in suffixes]


def distinct_names(variables: Sequence[Variable], taken: Sequence[str]) -> list[Variable]:
    """Names that every output format holds as plain text, none twice."""
    names, result = list(taken), []
    for variable in variables:
        name = re.sub(r"^\W|[^\w.+-]", "_", variable.name)[:200] or "_"
        while name in names:
            name += "_"
        names.append(name)
        result.append(replace(variable, name=name))
    return result
