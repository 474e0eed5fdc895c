"""Evaluates a field as the arrays of an output frame, in the data's own coordinates, components and units."""

import functools
from typing import NamedTuple

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenWarning
from kernelgen.io.model import Role
from kernelgen.jobs.derived import strain, strain_scale, takes_displacement
from kernelgen.jobs.geometry import spacetime
from kernelgen.jobs.geometry.charts import Chart
from kernelgen.jobs.geometry.sampling import GridSamples, Sampling, ScatteredSamples
from kernelgen.jobs.geometry.solids import solid_nodes, wall_of
from kernelgen.jobs.geometry.targets import targets_for, with_fill_value
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.methods import Parts
from kernelgen.jobs.outputs.quantities import Quantities
from kernelgen.jobs.outputs.variables import field_variables, mark_variables, potential_variables, with_distinct_names
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.flow.nearest_wall import NearestWall
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.walls.wall import surfaces_among

# A fit on Mercator's map is trusted up to this latitude. There the rows of an even grid are three times as far apart as
# at the equator.
_TRUSTED_LATITUDE = 70.0


class Coverage(NamedTuple):
    """Where a frame had samples. The marks, the blank gaps and the solid bodies of a result follow from it."""

    #: The (n, d) scattered points in the data's coordinates, or None on a grid.
    points: Array | None
    #: These two have an entry for each point or node.
    missing: Array
    outliers: Array


class Output:
    """What is written of a field: the variables, their places, and for each frame their values."""

    def __init__(
        self,
        kernel: Kernel,
        facts: Facts,
        chart: Chart,
        shear: Array,
        settings: Settings,
        with_potential: bool = True,
        is_complement: bool = False,
    ) -> None:
        """`shear` has the factors that turn the data's components into the kernel's."""
        self.kernel, self.facts, self.chart, self.shear, self.settings = kernel, facts, chart, shear, settings
        self.axes_on_chart = chart.axes([axis.values for axis in facts.axes])
        self._from_displacements = takes_displacement(kernel, len(facts.components))
        self._uses_fit = settings.method == "fit"
        self._with_potential = with_potential and not kernel.sources and not (kernel.dispersion and self._uses_fit)
        length = _length_unit(facts)
        #: What turns a displacement's derivatives into a strain. For a velocity that is a rate, and has a unit.
        self.strain_factor = 1.0
        self.strain_unit: str | None = None
        if self._from_displacements:
            self.strain_factor, self.strain_unit = strain_scale(facts.components[0], length)
        fields = field_variables(kernel, facts.components, settings, self.strain_unit)
        kinds = kernel.parts[::-1] if is_complement else kernel.parts[:]
        self._quantities = Quantities(
            kernel,
            fields[: len(kernel.components)],
            self._lengths(length),
            chart,
            settings,
            kinds,
        )
        #: The positions of the derived quantities among the variables.
        self.derived = slice(len(fields), len(fields) + len(self._quantities.variables))
        self.marks = mark_variables(with_outliers=self._uses_fit and settings.points is None)
        variables = [*fields, *self._quantities.variables]
        if self._with_potential:
            variables += potential_variables(kernel, facts.components, length, self._from_displacements)
        variables += self.marks
        #: The variables, in the order of a frame's arrays.
        self.variables = with_distinct_names(variables, kernel.coordinates)
        self._metric = np.ones(kernel.dimension)
        if facts.scattered and kernel.time_axis is not None:
            self._metric = spacetime.in_like_units(self.axes_on_chart, kernel.time_axis)
        self.targets = targets_for(kernel, facts, chart, settings, len(self.variables))

    def _lengths(self, length: str) -> list[str]:
        """The unit of each coordinate on the chart."""
        if self.kernel.time_axis is None:
            return [length] * self.kernel.dimension
        variables = spacetime.laws_variables(self.kernel, self.facts.axes)
        return ["m" if one.meaning.is_geographic else one.unit for one in variables]

    def _beyond_the_record(self) -> Array:
        """For a law in time, whether each target lies before the first sample or after the last."""
        if self.kernel.time_axis is None or (self.settings.points is None and self.settings.times is None):
            return np.zeros(1, bool)
        own, times = self.axes_on_chart[self.kernel.time_axis], self.targets.points()[..., self.kernel.time_axis]
        return np.asarray((times < own.min()) | (times > own.max()))

    def samples(self, values: Array) -> Sampling:
        """The samples of a frame, from its values as `FieldData` gives them."""
        if self.facts.scattered:
            return ScatteredSamples(self.axes_on_chart, values, self.chart, self.targets, self._metric)
        return GridSamples(self.axes_on_chart, values, self.chart, self.targets, self.settings.boundary == "periodic")

    def frame(
        self, parts: Parts, samples: Sampling, coverage: Coverage
    ) -> tuple[list[Array], tuple[KernelgenWarning, ...]]:
        """An array for each variable, and the warnings."""
        settings, constrained, missing = self.settings, parts.fields[0], coverage.missing
        try:
            values = self._values(constrained)
        except DataError as error:  # the message gives times on the chart, so it needs their unit
            if (place := self.kernel.time_axis) is None:
                raise
            unit = spacetime.units_on_chart(self.kernel, self.chart, self.facts.axes)[place]
            raise (error.about(f"with the time in {unit}") if unit else error) from None
        derived, found = self._quantities(parts, self.targets, self._as_given, self._walls(constrained, missing))
        fields = self._fields(parts, values, samples)
        if settings.solid_gaps:
            solid = samples.marked(solid_nodes(missing))
            for array in (*fields[: len(self.shear)], *(derived[name] for name in self._quantities.of_the_fluid)):
                array[solid] = 0
        arrays = [*fields, *(derived[one.name] for one in self._quantities.variables), *self._potentials(constrained)]
        beyond = np.isnan(arrays[0]) if self._uses_fit and settings.points is None else np.zeros(1, bool)
        if beyond.any() and self.kernel.sources and settings.fill_value is None:
            cause = f"{beyond.mean():.0%} of the grid lies beyond the samples, where sources may be, and is NaN"
            found += (KernelgenWarning(cause, "use the nodes that are not marked as filled", Option("at")),)
        elif beyond.any() and self.kernel.dispersion and settings.fill_value is None:
            cause = f"{beyond.mean():.0%} of the grid lies beyond the field's region, and is NaN"
            found += (KernelgenWarning(cause, "ask for times nearer to the samples'", Option("box")),)
        polar = self._near_the_poles(parts)
        if polar.any():
            cause = (
                f"beyond {_TRUSTED_LATITUDE:g}° the results are rough, and marked as filled, since only a clean and "
                "complete global grid is accurate up to the poles"
            )
            found += (KernelgenWarning(cause, "use the rows that are not marked"),)
        arrays = with_fill_value(arrays, values, settings.points, settings.fill_value)
        if settings.gaps == "blank" and (self.facts.scattered or missing.any()):
            far = samples.far(missing)
            arrays = [np.where(far, np.nan, array) for array in arrays]
        marks = [samples.marked(coverage.outliers)] if len(self.marks) > 1 else []
        marks.append(samples.filled(missing) | beyond | self._beyond_the_record() | polar)
        return [*arrays, *(mark.astype(np.uint8) for mark in marks)], found

    def blank(self) -> list[Array]:
        """The arrays of a frame that has no field: NaN, without outliers, and marked as filled."""
        values: list[np.generic] = [np.float64(np.nan)] * (len(self.variables) - len(self.marks))
        marks = [np.uint8(mark.name == "filled") for mark in self.marks]
        return [np.broadcast_to(constant, self.targets.shape) for constant in (*values, *marks)]

    def _fields(self, parts: Parts, values: Array, samples: Sampling) -> list[Array]:
        """The arrays of `field_variables`: the components, and any complements and standard errors."""
        chart = self.chart
        places = self.targets.points() if chart.turned else np.zeros(0)
        components = _columns(chart.to_map_axes(values / self._factors, places, -1))
        carried = [samples.carried(across) for across in _columns(samples.values[..., len(self.shear) :])]
        blocks = [self._as_given(part, None) for part in parts.fields[1:]]
        if self.settings.error_bars:
            blocks.append(chart.errors_as_given(parts.std(self.targets.points()) / self._factors, places))
        return [*components, *carried, *(column for block in blocks for column in _columns(block))]

    @functools.cached_property
    def _factors(self) -> Array:
        """What turns the data's components into the field's, at the targets."""
        return self.shear * self.chart.inverse_scale(self.targets.points()) if self.chart.conformal else self.shear

    def _as_given(self, fitted: ConstrainedField, nu: Orders | None) -> Array:
        """The components as the data have them, or with `nu` a first derivative per true length on the chart."""
        values = self._values(fitted, nu) / self._factors
        if nu is not None:
            return np.asarray(values * (self.shear / self._factors))
        return self.chart.to_map_axes(values, self.targets.points(), -1) if self.chart.turned else values

    def _walls(self, fitted: ConstrainedField, missing: Array) -> NearestWall | None:
        """The wall point nearest to each target, if the wall shear is wanted."""
        if self.settings.slip:
            return None
        walls = [wall_of(missing, self.axes_on_chart)] if self.settings.solid_gaps else self.settings.fit.walls
        return NearestWall(fitted, surfaces_among(walls, self.targets.mirrored), self.targets.points())

    def _near_the_poles(self, parts: Parts) -> Array:
        """The targets at which a fit on Mercator's map is unreliable, because the samples' rows lie far apart there."""
        if not self.chart.mercator or parts.is_projected_on_harmonics:
            return np.zeros(1, bool)
        return np.asarray(abs(self.chart.as_given(self.targets.points())[..., 1]) > _TRUSTED_LATITUDE)

    def _potentials(self, fitted: ConstrainedField) -> list[Array]:
        if not self._with_potential:
            return []
        return _columns(self.targets.values(fitted) if self._from_displacements else self.targets.potential(fitted))

    def _values(self, fitted: ConstrainedField, nu: Orders | None = None) -> Array:
        if self._from_displacements:
            return self.strain_factor * strain(self.kernel, functools.partial(self.targets.values, fitted), nu)
        return self.targets.values(fitted, nu)


def _length_unit(facts: Facts) -> str:
    """The unit of length that all axes have on the chart, or "" if one of them is a time."""
    meanings = [axis.variable.meaning for axis in facts.axes]
    if any(meaning.is_geographic for meaning in meanings):
        return "m"
    return "" if any(meaning.role is Role.TIME for meaning in meanings) else facts.axes[0].variable.unit


def _columns(values: Array) -> list[Array]:
    return list(np.moveaxis(values, -1, 0))
