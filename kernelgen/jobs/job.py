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
from kernelgen.jobs.geometry.sampling import Beams
from kernelgen.jobs.globe import WholeSphere, covers_the_globe
from kernelgen.jobs.inputs.facts import Facts, Frame
from kernelgen.jobs.matching import matching_notes, require_match
from kernelgen.jobs.methods import Fitting, Interpolating, Parts, Prepared
from kernelgen.jobs.outputs.output import Coverage, Output
from kernelgen.jobs.revolving import Revolving, RingFitting, can_revolve
from kernelgen.jobs.routing import is_conformal, keeps_conformal_maps, routed
from kernelgen.jobs.settings import Settings
from kernelgen.pictures import NODES, Map
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.kernels.kernel import Kernel

# So many of a frame's places are enough to tell whether a strain is small.
_STRAIN_PROBES = 5000


@dataclass(frozen=True, eq=False)
class Result:
    #: One for each of the output's variables.
    arrays: list[Array]
    #: None for a frame of a series that could not be fitted. `failure` then says why.
    report: FitReport | None
    #: Returned, not raised, so that they also arrive from a remote worker.
    warnings: tuple[KernelgenWarning, ...] = ()
    hints: tuple[Message, ...] = ()
    failure: DataError | None = None
    #: If asked for: the constrained part at the samples, its standard error if there is one, and the outliers.
    on_samples: Array | None = None
    std_on_samples: Array | None = None
    outliers: Array | None = None
    #: Likewise, if the samples are displacements.
    strains: Array | None = None
    #: Likewise, the field between scattered samples, and what was derived.
    map: Map | None = None
    #: If they are to be saved, or drawn in time: the constrained part and any complement, and where their samples were.
    fields: Sequence[Any] = ()
    coverage: Coverage | None = None


class Job:
    """A kernel matched to the samples' places and components. What can be refused is refused here, before any fit."""

    def __init__(self, kernel: Kernel, facts: Facts, settings: Settings) -> None:
        self._displaced = takes_displacement(kernel, len(facts.components))
        require_match(kernel, facts.axes, facts.components, settings, self._displaced)
        if settings.saved and self._displaced:
            raise KernelgenError(
                "a strain from displacements cannot be saved", "write a grid, and save the fit of that"
            )
        settings, routing = routed(kernel, facts, self._displaced, settings)
        self.kernel, self.facts, self.settings = kernel, facts, settings
        self._fits = settings.method == "fit"
        self.chart = self._chart()
        self.notes = [
            *matching_notes(kernel, facts.components, settings, facts.scattered, self._displaced),
            *routing,
            *self.chart.notes,
        ]
        wants_a_map = settings.points is None and len(settings.grid or ()) < kernel.dimension
        if settings.fit.is_survey and settings.height is None and wants_a_map:
            settings = replace(settings, height=float(facts.axes[-1].values.max()))
            self.notes.append(Note(f"mapped at the highest sample's height, {settings.height:g}", Option("height")))
        names = [one.name for one in facts.components]
        fitted = unconstrained(kernel, names, kernel.coordinates) if self._displaced else kernel
        self.fitted_components = fitted.components
        self.method = self._method(fitted)
        shear = np.array([SHEAR_FACTORS[settings.shear] if name in kernel.shear else 1 for name in kernel.components])
        self.output = Output(kernel, facts, self.chart, shear, settings)

    @property
    def samples_in_a_frame(self) -> int:
        return self.facts.samples_in_a_frame

    def _chart(self) -> Chart:
        kernel, axes, components = self.kernel, self.facts.axes, self.facts.components
        if kernel.time_axis is not None:
            # The first components of such a law need not be a vector, so its axes are taken as they are written.
            axes, components = spacetime.in_space(kernel, axes), () if kernel.dispersion else components
        if not axes:
            return spacetime.with_time(Chart(np.zeros(0), np.zeros(0)), kernel, self.facts.axes)
        chart = chart_for(axes, components, self._fits and is_conformal(kernel, axes), self.facts.scattered)
        vectors = components if self._displaced or not kernel.shear else ()
        chart = on_projection(chart, axes, vectors, self.facts.projection, keeps_conformal_maps(kernel))
        if chart.turned and self._displaced:
            raise DataError(
                "the displacements point east and north, which the map's axes do not",
                "give them on longitude and latitude",
            )
        return spacetime.with_time(chart, kernel, self.facts.axes)

    def _method(self, fitted: Kernel) -> Fitting | Interpolating:
        settings, facts, chart = self.settings, self.facts, self.chart
        axes = chart.axes([axis.values for axis in facts.axes])
        if not self._fits:
            return Interpolating(self.kernel, axes, settings)
        fitting: type[Fitting] = RingFitting if facts.ranks else Fitting
        if facts.ranks and can_revolve(self.kernel, settings) and not self._displaced:
            fitting = Revolving
        if settings.fit.mirror and (chart.geographic or chart.projection or facts.ranks):
            raise KernelgenError("a mirror serves only Cartesian samples", Option("mirror", phrase="leave out {}"))
        if settings.fit.wrap is not None and chart.conformal:
            raise KernelgenError("values on a map are not unwrapped", Option("wrap", phrase="leave out {}"))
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
        """Of a complex field, from one fit. The first result has the complex fields, and what a picture shows."""
        first, second = self._results([real, imaginary], keep_samples)
        first = replace(first, fields=[part.whole for part in first.fields])
        if first.on_samples is not None and second.on_samples is not None:
            first = replace(first, on_samples=first.on_samples + 1j * second.on_samples)
        return [first, replace(second, fields=(), warnings=())]

    def _results(self, frames: Sequence[Frame], keep_samples: bool) -> list[Result]:
        """A frame of a series that cannot be fitted is blank, so that the others are not lost with it."""
        prepared = list(map(self.prepared, frames))
        try:
            fits = cast(Fitting, self.method).both_parts(*prepared) if prepared[1:] else [self.method(*prepared)]
        except (DataError, np.linalg.LinAlgError) as error:
            failure = (
                error if isinstance(error, DataError) else DataError(f"the solve failed ({error})", "check the data")
            )
            if self.facts.frame_count == 1:
                raise failure from None
            return [Result(self.output.blank(), None, failure=failure.with_traceback(None))] * len(frames)
        wild = getattr(fits[0].report, "outliers", False)
        return [self.finished(frame, parts, wild, keep_samples) for frame, parts in zip(prepared, fits, strict=True)]

    def prepared(self, frame: Frame) -> Prepared:
        chart, samples = self.chart, self.output.samples(frame.values)
        factors = np.ones(self.kernel.dimension) if self._displaced else self.output.shear
        count = len(factors)
        factors = factors * chart.shrinking(samples.points) if chart.conformal else factors
        values = samples.values[..., :count]
        values = chart.to_its_axes(values, samples.points) if chart.turned else values
        beams = None if frame.readings is None else Beams.on_chart(frame.readings, chart, samples)
        noise = frame.noise
        if noise is not None and not beams:
            absent = [(0, 0)] * (noise.ndim - 1) + [(0, max(count - noise.shape[-1], 0))]  # components without samples
            noise = np.pad(noise[..., :count], absent)
            noise = chart.errors_as_given(noise, samples.points) if chart.turned else noise
        return Prepared(samples, values * factors, factors, frame.labels, beams, noise)

    def coverage(self, frame: Prepared, wild: Any) -> Coverage:
        """`wild` marks the outliers among what was fitted of the frame."""
        samples = frame.samples
        # The fit uses what a sample has, so for it only an empty one is missing.
        missing: Any = np.isnan(frame.values).all(axis=-1) if self._fits else np.isnan(samples.values).any(axis=-1)
        outliers = np.zeros_like(missing)
        if missing.all():  # in a series, its field and `wild` are then those of the frames beside it
            return Coverage(samples.given_points, missing, outliers)
        if frame.beams:
            outliers.flat[frame.beams.samples[wild]] = True
        else:
            outliers[samples.kept] = wild
        return Coverage(samples.given_points, missing, outliers)

    def finished(self, frame: Prepared, parts: Parts, wild: Any, keep_samples: bool) -> Result:
        coverage = self.coverage(frame, wild)
        arrays, found = self.output.frame(parts, frame.samples, coverage)
        if self._displaced and not self.output.strain_unit:  # a strain rate is linear in the velocity
            probes = frame.samples.points[~coverage.missing][:: coverage.missing.size // _STRAIN_PROBES + 1]
            found += finite_strain_warnings(self.output.strain_factor * parts.fields[0].jacobian(probes))
        result = Result(arrays, parts.report, parts.warnings + found, parts.hints)
        is_drawn = keep_samples and self.kernel.time_axis is not None
        if is_drawn or (self.settings.saved and not self.settings.in_time):
            result = replace(result, fields=parts.fields, coverage=coverage)
        return (
            self._with_samples(replace(result, outliers=coverage.outliers), frame, parts, coverage)
            if keep_samples
            else result
        )

    def _with_samples(self, result: Result, frame: Prepared, parts: Parts, coverage: Coverage) -> Result:
        """With what a picture shows."""
        chart, points, factors = self.chart, frame.samples.points, frame.factors
        constrained = copy.copy(parts.fields[0])
        constrained.fill_value = np.nan
        on_samples = constrained(points) if self._fits else constrained.on_grid()[1]
        result = replace(result, on_samples=chart.to_its_axes(on_samples / factors, points, -1))
        if self.settings.error_bars:
            result = replace(result, std_on_samples=chart.errors_as_given(parts.std(points) / factors, points))
        if self._displaced:
            strains = strain(self.kernel, functools.partial(constrained, points), None)
            result = replace(result, strains=self.output.strain_factor * strains / self.output.shear)
        has_a_map = self.kernel.time_axis is None and isinstance(constrained, ConstrainedField)
        if has_a_map and (self.facts.scattered or self.settings.derive):
            result = replace(result, map=self._map(result.arrays, frame, parts, coverage))
        return result

    def _map(self, arrays: Sequence[Array], frame: Prepared, parts: Parts, coverage: Coverage) -> Map:
        """From the output itself if that is a grid as fine as the samples', and else from a grid of its own."""
        output, count = self.output, self.kernel.dimension - self.settings.fit.is_survey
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
        shown = [np.where(arrays[-1], np.nan, array).reshape(shape)[..., 0] for array in arrays]
        derived = zip(output.variables[output.derived], shown[output.derived], strict=True)
        kept = _worth_drawing({one: array for one, array in derived if not one.name.endswith("_std")})
        return Map(axes, np.stack(shown[: len(self.kernel.components)], axis=-1), kept)


def _worth_drawing(arrays: Mapping[Variable, Array]) -> dict[str, Array]:
    """By their labels. Round-off is left out, as the divergence of a divergence-free part is, and so are repeats."""
    sizes, kept = {one: np.nanmax(abs(array), initial=0) for one, array in arrays.items()}, dict[str, Array]()
    for one, array in arrays.items():
        largest = max(size for other, size in sizes.items() if other.unit == one.unit)
        is_repeat = any(np.array_equal(array, other, equal_nan=True) for other in kept.values())
        if sizes[one] >= 1e-10 * largest and not is_repeat:
            kept[str(one)] = array
    return kept
