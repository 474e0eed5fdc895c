"""The names and units of a job's results."""

import re
from collections.abc import Sequence

from kernelgen.io.model import Variable
from kernelgen.runtime.kernels.kernel import Kernel


def output_variables(kernel: Kernel, components: Sequence[Variable], length_unit: str, split: bool) -> list[Variable]:
    """In the order in which a job returns its arrays."""
    own = [Variable(name, given.unit, given.name) for name, given in zip(kernel.components, components, strict=False)]
    carried = [Variable(one.name, one.unit, one.name) for one in components[len(own) :]]
    complements = [Variable(f"{one.name}_complement", one.unit) for one in own if split]
    potentials = _potentials(kernel, {one.unit for one in own}, length_unit)
    return distinct_names([*own, *carried, *complements, *potentials, Variable("filled")], kernel.coordinates)


def _potentials(kernel: Kernel, units: set[str], length_unit: str) -> list[Variable]:
    operator = kernel.parts.constrained.from_potential
    # A potential has one unit only if all its derivatives are of first order.
    simple = set(map(sum, operator.orders)) == {1} and len(units) == 1 and length_unit and all(units)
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
        result.append(Variable(name, variable.unit, variable.label))
    return result
