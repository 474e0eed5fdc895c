"""Quantities that are derived from a field and its complement, with standard errors from posterior draws."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from kernelgen.common import choices, multiindex
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError, KernelgenWarning
from kernelgen.io.model import Variable
from kernelgen.io.units import simplified
from kernelgen.jobs.derived import derived_quantities
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.geometry.targets import Targets
from kernelgen.jobs.methods import Parts
from kernelgen.jobs.outputs.flow import FlowQuantities
from kernelgen.jobs.outputs.variables import derivative_variables, with_names_of_winds
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.flow.derived import no_potential, potential_factor
from kernelgen.runtime.flow.nearest_wall import NearestWall
from kernelgen.runtime.kernels.kernel import Kernel, Part

#: A function that gives a field's components or their derivative at the targets, in the data's units.
Values = Callable[[ConstrainedField, Orders | None], Array]


class Quantities:
    """The derived quantities of an output. Their `variables` come after those of `field_variables`."""

    def __init__(
        self,
        kernel: Kernel,
        components: Sequence[Variable],
        lengths: Sequence[str],
        chart: Chart,
        settings: Settings,
        parts: Sequence[Part],
    ) -> None:
        """The `components` have the kernel's names. `lengths` are the units of the coordinates on the chart.

        `parts` are the kernel's two parts, in the order of the fields. A saved complement has them reversed.
        """
        self._kernel, self._settings, self._components = kernel, settings, components
        self._weights = derived_quantities(kernel, settings.derive, chart)
        length = lengths[0] if kernel.time_axis is None else ""
        unit = components[0].unit
        self._flow = FlowQuantities(kernel, length, unit, chart, settings)
        is_on_the_globe = chart.geographic or chart.projection is not None
        #: For each potential: which part has it, and its factor.
        self._potentials = {
            name: _part_with_potential(kernel, parts, name, settings.split, is_on_the_globe)
            for name in choices.POTENTIALS
            if name in settings.derive
        }
        linear = derivative_variables(kernel, components, lengths, self._weights)
        potential_unit = simplified(f"({unit})*{length}") if unit and length else ""
        potentials = [Variable(name, potential_unit) for name in self._potentials]
        derived = [*linear, *self._flow.variables, *potentials]
        errors_only: list[Variable] = []
        if settings.split:
            of_complement = [one for one in potentials if self._potentials[one.name][0] == 1]
            derived += _suffixed([*linear, *self._flow.kinematic, *of_complement], "complement")
            errors_only = [*_suffixed(components, "complement"), *_suffixed([*components, *linear], "sum")]
        errors = _suffixed([*derived, *errors_only], "std") if settings.error_bars else []
        self.variables = [*with_names_of_winds(derived, parts, components, chart), *errors]
        #: The names of the quantities that are set to zero in a solid.
        self.of_the_fluid = set(self._weights)

    def __call__(
        self, parts: Parts, targets: Targets, values: Values, walls: NearestWall | None
    ) -> tuple[dict[str, Array], tuple[KernelgenWarning, ...]]:
        if not self.variables:
            return {}, ()
        arrays_of = functools.partial(self._arrays, targets=targets, values=values, walls=walls)
        arrays = arrays_of(parts.fields)
        if self._settings.error_bars and arrays:
            variances, count = dict.fromkeys(arrays, np.zeros(())), 0
            for fields in parts.draws():
                count += 1
                for name, random_case in arrays_of(fields).items():
                    change = random_case - arrays[name]
                    # A potential is defined only up to a constant, which is not an error.
                    if name.startswith(choices.POTENTIALS) and np.isfinite(change).any():
                        change = change - np.nanmean(change)
                    variances[name] = variances[name] + change**2
            arrays |= {f"{name}_std": np.sqrt(variance / count) for name, variance in variances.items()}
        if not self._flow.variables:
            return arrays, ()
        pressure, found = self._flow.pressure(parts.fields[0], targets.points())
        return arrays | pressure, found

    def _arrays(
        self, fields: Sequence[ConstrainedField], targets: Targets, values: Values, walls: NearestWall | None
    ) -> dict[str, Array]:
        """All quantities except the pressure, for the fitted fields or for one draw of them."""
        by_part = [self._linear(field, values) for field in fields]
        sums = {}
        if len(fields) > 1:
            sums = {f"{name}_sum": by_part[0][name] + second for name, second in by_part[1].items()}
        if self._flow.kinematic:
            for field, arrays in zip(fields, by_part, strict=True):
                arrays |= self._flow.of_motion(field, targets.points())
        for name, (part, factor) in self._potentials.items():
            by_part[0][name] = by_part[part][name] = factor * targets.potential(fields[part])[..., 0]
        if walls:
            by_part[0] |= self._flow.on_walls(fields[0], walls)
        return by_part[0] | sums | {f"{name}_complement": array for own in by_part[1:] for name, array in own.items()}

    def _linear(self, field: ConstrainedField, values: Values) -> dict[str, Array]:
        """The quantities that are linear in the field, and can therefore be added over the two parts."""
        arrays, dimension = {}, self._kernel.dimension
        if self._weights:
            jacobian = np.stack([values(field, multiindex.unit(dimension, axis)) for axis in range(dimension)], axis=-1)
            arrays = {name: np.tensordot(jacobian, weights, 2) for name, weights in self._weights.items()}
        if self._settings.split and self._settings.error_bars:
            columns = np.moveaxis(values(field, None), -1, 0)
            arrays |= {one.name: column for one, column in zip(self._components, columns, strict=True)}
        return arrays


def _part_with_potential(
    kernel: Kernel, parts: Sequence[Part], name: str, split: bool, is_on_the_globe: bool
) -> tuple[int, float]:
    """Which part has the potential `name`, and the factor that turns that part's own potential into it.

    On the globe the stream function has meteorology's sign, u = −∂ψ/∂y.
    """
    factors = [potential_factor(part.from_potential, name) for part in parts]
    if kernel.forcing or not any(factors):
        raise no_potential(kernel, name)
    if not (factors[0] or split):
        raise KernelgenError(
            f"the {name} is that of the other part of the field", "use decompose, or the file of that part"
        )
    part = 0 if factors[0] else 1
    return part, -factors[part] if is_on_the_globe and name == "streamfunction" else factors[part]


def _suffixed(variables: Sequence[Variable], suffix: str) -> list[Variable]:
    return [Variable(f"{one.name}_{suffix}", one.unit) for one in variables]
