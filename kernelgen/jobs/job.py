"""What `apply` and `decompose` do to one frame."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.messages import Message, Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.io.model import Variable
from kernelgen.jobs.derived import finite_strain_warnings, strain, takes_displacement, unconstrained
from kernelgen.jobs.geometry import spacetime
from kernelgen.jobs.geometry.charts import Chart, chart_for, on_projection
from kernelgen.jobs.geometry.sampling import DirectedReadings
from kernelgen.jobs.globe import WholeSphere, covers_the_globe
from kernelgen.jobs.inputs.facts import Facts, Frame
from kernelgen.jobs.matching import matching_notes, require_compatible
from kernelgen.jobs.methods import Fitting, Interpolating, Parts, Prepared
from kernelgen.jobs.outputs.output import Coverage, Output
from kernelgen.jobs.revolving import Revolving, RingFitting, can_revolve
from kernelgen.jobs.routing import is_conformally_invariant, routed, suits_mercator
from kernelgen.jobs.settings import Settings
from kernelgen.pictures import NODES, Map
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.kernels.kernel import Kernel

# About this many samples are enough to tell whether a strain is small.
_STRAIN_PROBES = 5000
# A derived quantity is round-off if it is below this share of the largest one that has the same unit.
_ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a job for one frame."""

    #: One array for each of the output's variables.
    arrays: list[Array]
    #: None for a frame of a series that could not be fitted. `failure` then says why.
    report: FitReport | None
    #: Warnings are returned and not raised, so that they also arrive from a remote worker.
    warnings: tuple[KernelgenWarning, ...] = ()
    hints: tuple[Message, ...] = ()
    failure: DataError | None = None
    #: For a plot: the constrained part at the samples, its standard error if that was asked for, and the outliers.
    on_samples: Array | None = None
    std_on_samples: Array | None = None
    outliers: Array | None = None
    #: For a plot: the strain at the samples, if those are displacements.
    strains: Array | None = None
    #: For a plot: the field and the derived quantities on a grid.
    map: Map | None = None
    #: For saving, or for the plot of a law in time: the constrained part, any complement, and where the samples were.
    fields: Sequence[Any] = ()
    coverage: Coverage | None = None


class Job:
    """A kernel matched to the samples' positions and components. It refuses what it can before any frame is fitted."""

    def __init__(self, kernel: Kernel, facts: Facts, settings: Settings) -> None:
        self._from_displacements = takes_displacement(kernel, len(facts.components))
        require_compatible(kernel, facts.axes, facts.components, settings, self._from_displacements)
        if settings.saved and self._from_displacements:
            raise KernelgenError(
                "a strain from displacements cannot be saved", "write a grid, and save the fit of that"
            )
        settings, routing = routed(kernel, facts, self._from_displacements, settings)
        self.kernel, self.facts, self.settings = kernel, facts, settings
        self._uses_fit = settings.method == "fit"
        self.chart = self._chart()
        self.notes = [
            *matching_notes(kernel, facts.components, settings, facts.scattered, self._from_displacements),
            *routing,
            *self.chart.notes,
        ]
        wants_a_map = settings.points is None and len(settings.grid or ()) < kernel.dimension
        if settings.fit.is_survey and settings.height is None and wants_a_map:
            settings = replace(settings, height=float(facts.axes[-1].values.max()))
            self.notes.append(Note(f"mapped at the highest sample's height, {settings.height:g}", Option("height")))
        names = [one.name for one in facts.components]
        fitted = unconstrained(kernel, names, kernel.coordinates) if self._from_displacements else kernel
        self.fitted_components = fitted.components
        self.method = self._method(fitted)
        shear = np.array([SHEAR_FACTORS[settings.shear] if name in kernel.shear else 1 for name in kernel.components])
        self.output = Output(kernel, facts, self.chart, shear, settings)

    @property
    def samples_in_a_frame(self) -> int:
        return self.facts.samples_in_a_frame

    def _chart(self) -> Chart:
        """The mapping from the data's coordinates to the kernel's."""
        kernel, axes, components = self.kernel, self.facts.axes, self.facts.components
        if kernel.time_axis is not None:
            axes = spacetime.in_space(kernel, axes)
            if kernel.dispersion:
                # The first components of such a law need not be a vector, so they must not reverse any axis.
                components = ()
        if not axes:
            return spacetime.with_time(Chart(np.zeros(0), np.zeros(0)), kernel, self.facts.axes)
        chart = chart_for(axes, components, self._uses_fit and suits_mercator(kernel, axes), self.facts.scattered)
        vectors = components if self._from_displacements or not kernel.shear else ()
        chart = on_projection(chart, axes, vectors, self.facts.projection, is_conformally_invariant(kernel))
        if chart.turned and self._from_displacements:
            raise DataError(
                "the displacements point east and north, which the map's axes do not",
                "give them on longitude and latitude",
            )
        return spacetime.with_time(chart, kernel, self.facts.axes)

    def _method(self, fitted: Kernel) -> Fitting | Interpolating:
        settings, facts, chart = self.settings, self.facts, self.chart
        axes = chart.axes([axis.values for axis in facts.axes])
        if not self._uses_fit:
            return Interpolating(self.kernel, axes, settings)
        fitting: type[Fitting] = RingFitting if facts.ranks else Fitting
        if facts.ranks and can_revolve(self.kernel, settings) and not self._from_displacements:
            fitting = Revolving
        if settings.fit.mirror and (chart.geographic or chart.projection or facts.ranks):
            raise KernelgenError("a mirror plane needs Cartesian samples", Option("mirror", phrase="leave out {}"))
        if settings.fit.wrap is not None and chart.conformal:
            raise KernelgenError("wrapped values cannot be unwrapped on a map", Option("wrap", phrase="leave out {}"))
        if chart.geographic:
            settings = replace(settings, fit=settings.fit.placed_by(chart.points, self.kernel.dimension))
        box = spacetime.box_on_chart(settings.fit.box, chart, self.kernel, facts.axes)
        settings = replace(settings, fit=replace(settings.fit, box=box))
        if chart.period and covers_the_globe(fitted, chart, facts):
            return WholeSphere(fitted, axes, settings, chart.period, facts)
        return fitting(fitted, axes, settings, chart.period, facts)

    def __call__(self, frame: Frame, keep_samples: bool = False) -> Result:
        return self._results([frame], keep_samples)[0]

    def both_parts(self, real: Frame, imaginary: Frame, keep_samples: bool = False) -> list[Result]:
        """The results for a complex field's real and imaginary parts, from one fit.

        The first result also holds the complex fields, the warnings and what a plot needs.
        """
        first, second = self._results([real, imaginary], keep_samples)
        first = replace(first, fields=[part.whole for part in first.fields])
        if first.on_samples is not None and second.on_samples is not None:
            first = replace(first, on_samples=first.on_samples + 1j * second.on_samples)
        return [first, replace(second, fields=(), warnings=())]

    def _results(self, frames: Sequence[Frame], keep_samples: bool) -> list[Result]:
        """The results for one real frame, or for the two parts of a complex one.

        A frame of a series that cannot be fitted gets a blank result, so that the other frames are not lost with it.
        """
        prepared = list(map(self.prepared, frames))
        try:
            fits = [self.method(*prepared)] if len(prepared) == 1 else cast(Fitting, self.method).both_parts(*prepared)
        except (DataError, np.linalg.LinAlgError) as error:
            failure = (
                error if isinstance(error, DataError) else DataError(f"the solve failed ({error})", "check the data")
            )
            if self.facts.frame_count == 1:
                raise failure from None
            return [Result(self.output.blank(), None, failure=failure.with_traceback(None))] * len(frames)
        outliers = getattr(fits[0].report, "outliers", False)
        return [
            self.finished(frame, parts, outliers, keep_samples) for frame, parts in zip(prepared, fits, strict=True)
        ]

    def prepared(self, frame: Frame) -> Prepared:
        """The frame in the kernel's coordinates and components."""
        chart, samples = self.chart, self.output.samples(frame.values)
        factors = np.ones(self.kernel.dimension) if self._from_displacements else self.output.shear
        count = len(factors)
        if chart.conformal:
            factors = factors * chart.inverse_scale(samples.points)
        values = samples.values[..., :count]
        if chart.turned:
            values = chart.to_map_axes(values, samples.points)
        directed = None if frame.readings is None else DirectedReadings.on_chart(frame.readings, chart, samples)
        noise = frame.noise
        if noise is not None and not directed:
            absent = [(0, 0)] * (noise.ndim - 1) + [(0, max(count - noise.shape[-1], 0))]  # components without samples
            noise = np.pad(noise[..., :count], absent)
            noise = chart.errors_as_given(noise, samples.points)
        return Prepared(samples, values * factors, factors, frame.labels, directed, noise)

    def coverage(self, frame: Prepared, fitted_outliers: Any) -> Coverage:
        """Which samples are missing or outliers. `fitted_outliers` has an entry for each one that was fitted."""
        samples = frame.samples
        # The fit uses whichever components a sample has. The other methods need them all.
        missing: Any = np.isnan(frame.values).all(axis=-1) if self._uses_fit else np.isnan(samples.values).any(axis=-1)
        outliers = np.zeros_like(missing)
        if missing.all():  # in a series, the field and its outliers are then those of the neighbouring frames
            return Coverage(samples.given_points, missing, outliers)
        if frame.directed:
            outliers.flat[frame.directed.samples[fitted_outliers]] = True
        else:
            outliers[samples.kept] = fitted_outliers
        return Coverage(samples.given_points, missing, outliers)

    def finished(self, frame: Prepared, parts: Parts, fitted_outliers: Any, keep_samples: bool) -> Result:
        """The result for a frame whose field has been found."""
        coverage = self.coverage(frame, fitted_outliers)
        arrays, found = self.output.frame(parts, frame.samples, coverage)
        if self._from_displacements and not self.output.strain_unit:  # a strain rate is linear in the velocity
            probes = frame.samples.points[~coverage.missing][:: coverage.missing.size // _STRAIN_PROBES + 1]
            found += finite_strain_warnings(self.output.strain_factor * parts.fields[0].jacobian(probes))
        result = Result(arrays, parts.report, parts.warnings + found, parts.hints)
        is_drawn = keep_samples and self.kernel.time_axis is not None
        if is_drawn or (self.settings.saved and not self.settings.in_time):
            result = replace(result, fields=parts.fields, coverage=coverage)
        if not keep_samples:
            return result
        return self._with_samples(replace(result, outliers=coverage.outliers), frame, parts, coverage)

    def _with_samples(self, result: Result, frame: Prepared, parts: Parts, coverage: Coverage) -> Result:
        """The result, with what a plot needs."""
        chart, points, factors = self.chart, frame.samples.points, frame.factors
        constrained = copy.copy(parts.fields[0])
        constrained.fill_value = np.nan
        on_samples = constrained(points) if self._uses_fit else constrained.on_grid()[1]
        result = replace(result, on_samples=chart.to_map_axes(on_samples / factors, points, -1))
        if self.settings.error_bars:
            result = replace(result, std_on_samples=chart.errors_as_given(parts.std(points) / factors, points))
        if self._from_displacements:
            strains = strain(self.kernel, functools.partial(constrained, points), None)
            result = replace(result, strains=self.output.strain_factor * strains / self.output.shear)
        has_a_map = self.kernel.time_axis is None and isinstance(constrained, ConstrainedField)
        if has_a_map and (self.facts.scattered or self.settings.derive):
            result = replace(result, map=self._map(result.arrays, frame, parts, coverage))
        return result

    def _map(self, arrays: Sequence[Array], frame: Prepared, parts: Parts, coverage: Coverage) -> Map:
        """The field on a grid, for a plot. It reuses the output, unless the samples or the targets are scattered."""
        output = self.output
        count = self.kernel.dimension - 1 if self.settings.fit.is_survey else self.kernel.dimension
        if self.facts.scattered or output.settings.points is not None:
            height = float(self.facts.axes[-1].values.max()) if count < self.kernel.dimension else None
            plain: dict[str, Any] = {"points": None, "refine": 1, "error_bars": False, "fill_value": None}
            settings = replace(self.settings, grid=(NODES[count],) * count, height=height, **plain)
            output = Output(self.kernel, self.facts, self.chart, output.shear, settings, with_potential=False)
            parts = replace(parts, fields=list(map(copy.copy, parts.fields)))
            for field in parts.fields:
                field.fill_value = np.nan
            arrays = output.frame(parts, output.samples(frame.samples.as_given), coverage)[0]
        axes = output.targets.coordinates()[:count]
        shape = (*map(len, axes), -1)
        filled = arrays[-1]
        shown = [np.where(filled, np.nan, array).reshape(shape)[..., 0] for array in arrays]
        derived = zip(output.variables[output.derived], shown[output.derived], strict=True)
        kept = _worth_drawing({one: array for one, array in derived if not one.name.endswith("_std")})
        return Map(axes, np.stack(shown[: len(self.kernel.components)], axis=-1), kept)


def _worth_drawing(arrays: Mapping[Variable, Array]) -> dict[str, Array]:
    """The arrays by their labels, without repeats or mere round-off, such as a divergence-free part's divergence."""
    sizes = {one: np.nanmax(abs(array), initial=0) for one, array in arrays.items()}
    kept: dict[str, Array] = {}
    for one, array in arrays.items():
        largest = max(size for other, size in sizes.items() if other.unit == one.unit)
        is_repeat = any(np.array_equal(array, other, equal_nan=True) for other in kept.values())
        if sizes[one] >= _ROUND_OFF * largest and not is_repeat:
            kept[str(one)] = array
    return kept
