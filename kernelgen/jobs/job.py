"""What `apply` and `decompose` do to one frame, for the commands and for xarray alike."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, quoted
from kernelgen.io.meaning.geography import Chart
from kernelgen.io.model import Axis, Variable
from kernelgen.io.names import require_one_unit
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice import fitting
from kernelgen.runtime.lattice.boundary.gaps import filled_about_mean
from kernelgen.runtime.lattice.interpolant import QuasiInterpolant, decompose

# What a shear component is multiplied by to become the kernel's: √2 times the tensor's entry.
SHEAR_FACTORS = {"mandel": 1.0, "tensor": 2**0.5, "engineering": 0.5**0.5}


@dataclass(frozen=True)
class Settings:
    split: bool = False
    boundary: str = "open"
    method: str = "spline"
    refine: int = 1
    #: Evaluate here, in the data's coordinates, instead of on a grid.
    points: Array | None = None
    shear: str = "mandel"
    fill_value: float | None = None
    workers: int | None = None


@dataclass(frozen=True, eq=False)
class Result:
    #: One for each of the job's variables.
    arrays: list[Array]
    report: FitReport
    #: The constrained part on the sample grid, if asked for.
    on_samples: Array | None = None


class Job:
    """A kernel matched to a grid and its components. All that can be refused is refused here, before any fit."""

    def __init__(
        self,
        kernel: Kernel,
        axes: Sequence[Axis],
        components: Sequence[Variable],
        chart: Chart,
        settings: Settings,
    ) -> None:
        self.kernel, self.settings, self._chart = kernel, settings, chart
        count = len(kernel.components)
        if len(axes) != kernel.dimension:
            raise DataError(
                f"{kernel.name} is {kernel.dimension}D, but the data are {len(axes)}D, over "
                f"{', '.join(axis.variable.name for axis in axes)}; use another spec, or choose axes with --columns"
            )
        if len(components) != count and (kernel.dimension, count, len(components)) != (2, 2, 3):
            raise DataError(
                f"{kernel.name} has the {count} components {', '.join(kernel.components)}, but the data have "
                f"{len(components)}: {', '.join(map(str, components))}; choose with --columns, or use another spec"
            )
        orders = set(map(sum, kernel.parts[0].constraints.orders))
        if count == kernel.dimension and len(orders) == 1:  # one vector, whose components are added together
            require_one_unit(components[:count], "components")
        if settings.shear not in (SHEAR_FACTORS if kernel.shear else ("mandel",)):
            raise KernelgenError(
                f"shear is {quoted(settings.shear)}; use one of {', '.join(SHEAR_FACTORS)}, with a spec that lists "
                "its shear components"
            )
        fitting.check_options(settings.boundary, settings.method)
        self._axes = chart.axes([axis.values for axis in axes])
        self._grid = Grid.from_axes(self._axes, kernel.coordinates)
        fitting.check_memory(kernel, self._grid, settings.boundary)
        self._factors = np.array(
            [SHEAR_FACTORS[settings.shear] if name in kernel.shear else 1 for name in kernel.components]
        )
        self.variables = self._variables(axes, components)
        self.shape = self._grid.refined_shape(settings.refine, settings.boundary == "periodic", len(self.variables))
        self.notes = self._notes(components)

    def output_coordinates(self, axes: Sequence[Axis]) -> list[Array]:
        """In the data's own units and directions."""
        if self.settings.points is not None:
            return list(self.settings.points.T)
        if self.settings.refine == 1:
            return [axis.values for axis in axes]
        return [
            axis.values[0]
            + np.arange(count) / self.settings.refine * (cartesian[-1] - cartesian[0]) / (len(cartesian) - 1) / scale
            for axis, cartesian, count, scale in zip(axes, self._axes, self.shape, self._chart.scale, strict=True)
        ]

    def __call__(self, values: Array, keep_samples: bool = False) -> Result:
        settings, count = self.settings, len(self._factors)
        arguments = (
            self.kernel,
            self._axes,
            values[..., :count] * self._factors,
            settings.boundary,
            settings.method,
        )
        if settings.split:
            field, *others = decompose(*arguments, fill_value=settings.fill_value, workers=settings.workers)
        else:
            field, others = (
                QuasiInterpolant(*arguments, fill_value=settings.fill_value, workers=settings.workers),
                [],
            )
        points = None if settings.points is None else self._chart.points(settings.points)
        parts = [
            (part.on_grid(settings.refine)[1] if points is None else part(points)) / self._factors
            for part in (field, *others)
        ]
        potential = field.potential_on_grid(settings.refine)[1] if points is None else field.potential(points)
        if values.shape[-1] > count:
            across = values[None, ..., count]
            valid = ~np.isnan(across[0])
            carried = filled_about_mean(np.nan_to_num(across), valid)[0] if valid.any() else across[0]
            parts.insert(1, self._between_nodes(np.where(valid, across[0], carried), points)[..., None])
        filled = self._between_nodes(np.isnan(values).any(axis=-1).astype(float), points) > 1e-6
        arrays = [column for part in (*parts, potential) for column in np.moveaxis(part, -1, 0)]
        on_samples = field.on_grid()[1] / self._factors if keep_samples else None
        return Result([*arrays, filled.astype(np.uint8)], field.report, on_samples)

    def _between_nodes(self, values: Array, points: Array | None) -> Array:
        """Linear interpolation, which leaves the values at nodes as they are."""
        if points is None:
            cells = np.indices(self.shape) / self.settings.refine
        else:
            cells = np.array(
                [
                    (x - axis[0]) / (axis[-1] - axis[0]) * (len(axis) - 1)
                    for x, axis in zip(points.T, self._axes, strict=True)
                ]
            )
        mode = "grid-wrap" if self.settings.boundary == "periodic" else "nearest"
        return np.asarray(ndimage.map_coordinates(values, cells, order=1, mode=mode))

    def _variables(self, axes: Sequence[Axis], components: Sequence[Variable]) -> list[Variable]:
        own = [
            Variable(name, given.unit, given.name)
            for name, given in zip(self.kernel.components, components, strict=False)
        ]
        complements = [Variable(f"{one.name}_complement", one.unit) for one in own if self.settings.split]
        operator = self.kernel.parts[0].from_potential
        length, units = "m" if self._chart.geographic else axes[0].variable.unit, {one.unit for one in own}
        # A potential has one unit only if all its derivatives are of first order.
        simple = {sum(orders) for orders in operator.orders} == {1} and len(units) == 1 and length and own[0].unit
        suffixes = [""] if operator.shape[1] == 1 else [f"_{n + 1}" for n in range(operator.shape[1])]
        potentials = [
            Variable(f"potential{suffix}", f"{own[0].unit} {length}" if simple else "") for suffix in suffixes
        ]
        carried = [Variable(one.name, one.unit, one.name) for one in components[len(own) :]]
        variables = [*own, *carried, *complements, *potentials, Variable("filled")]
        return distinct_names(variables, self.kernel.coordinates)

    def _notes(self, components: Sequence[Variable]) -> list[str]:
        count = len(self.kernel.components)
        pairs = ", ".join(
            f"{name} = {given.name}" for name, given in zip(self.kernel.components, components, strict=False)
        )
        notes = [f"{self.kernel.name} with {pairs}; boundary {self.settings.boundary}, method {self.settings.method}"]
        if len(components) > count:
            between = "" if self.settings.refine == 1 and self.settings.points is None else " (linear between nodes)"
            notes.append(f"{components[count].name} lies across the plane, and is carried through unchanged{between}")
        if self.kernel.shear:
            meaning = {"mandel": "√2 times", "tensor": "equal to", "engineering": "twice"}[self.settings.shear]
            notes.append(
                f"{', '.join(self.kernel.shear)} read and written as {self.settings.shear} shear, {meaning} the "
                f"tensor's entry (override: --shear {'|'.join(SHEAR_FACTORS)})"
            )
        return notes + [self._chart.note] * self._chart.geographic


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
