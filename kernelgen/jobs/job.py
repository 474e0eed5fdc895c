"""What `apply` and `decompose` do to one frame."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kernelgen.common import multiindex
from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.messages import Message, Note, Option
from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.io.model import Axis, Variable
from kernelgen.io.units import is_time
from kernelgen.jobs.derived import derived_quantities, finite_strain_warnings, strain, takes_displacement, unconstrained
from kernelgen.jobs.flow import FlowQuantities
from kernelgen.jobs.geometry.charts import chart_for, on_projection
from kernelgen.jobs.geometry.sampling import Beams, GridSamples, Sampling, ScatteredSamples
from kernelgen.jobs.geometry.solids import solid_nodes
from kernelgen.jobs.geometry.targets import targets_for, with_fill_value
from kernelgen.jobs.matching import matching_notes, require_match
from kernelgen.jobs.methods import Fitting, Interpolating, Parts, Prepared
from kernelgen.jobs.revolving import Revolving, RingFitting, can_revolve
from kernelgen.jobs.routing import is_conformal, keeps_conformal_maps, routed
from kernelgen.jobs.settings import Settings
from kernelgen.jobs.stored import labels_for
from kernelgen.jobs.variables import output_variables
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.regression.inputs.region import TooFewSamplesError


class Frame(NamedTuple):
    """As `FieldData` gives them."""

    values: Array
    #: Each sample's track and group, along a last axis.
    labels: Array | None = None
    readings: Array | None = None


@dataclass(frozen=True, eq=False)
class Result:
    #: One for each of the job's variables.
    arrays: list[Array]
    #: None for a frame that was skipped.
    report: FitReport | None
    #: Returned, not raised, so that they also arrive from a remote worker.
    warnings: tuple[KernelgenWarning, ...]
    hints: tuple[Message, ...]
    #: If asked for: the constrained part at the samples, its standard error if there is one, and the outliers.
    on_samples: Array | None = None
    std_on_samples: Array | None = None
    outliers: Array | None = None
    #: Likewise, if the samples are displacements.
    strains: Array | None = None
    #: If they are to be saved: the constrained part, and any complement.
    fields: Sequence[ConstrainedField] = ()


class Job:
    """A kernel matched to the samples' places and components. What can be refused is refused here, before any fit."""

    def __init__(
        self,
        kernel: Kernel,
        axes: Sequence[Axis],
        components: Sequence[Variable],
        settings: Settings,
        scattered: int | None = None,
        projection: Variable | None = None,
    ) -> None:
        """`scattered` is the number of samples in a frame, if `axes` list samples and not a grid's lines."""
        self.scattered = scattered is not None
        self._displaced = takes_displacement(kernel, len(components))
        require_match(kernel, axes, components, settings, self._displaced)
        settings, routing = routed(kernel, axes, self.scattered, self._displaced, settings)
        self.kernel, self.settings = kernel, settings
        self._fits = settings.method == "fit"
        chart = chart_for(axes, components, self._fits and is_conformal(kernel, axes), self.scattered)
        vectors = components if self._displaced or not kernel.shear else ()
        self.chart = chart = on_projection(chart, axes, vectors, projection, keeps_conformal_maps(kernel))
        if chart.turned and self._displaced:
            raise DataError(
                "the displacements point east and north, which the map's axes do not",
                "give them on longitude and latitude",
            )
        self.shear = np.array(
            [SHEAR_FACTORS[settings.shear] if name in kernel.shear else 1 for name in kernel.components]
        )
        self._axes = chart.axes([axis.values for axis in axes])
        fitted = (
            unconstrained(kernel, [one.name for one in components], kernel.coordinates) if self._displaced else kernel
        )
        #: Particles come and go, and a series of them goes on past a frame with too few.
        self.may_skip_frames = scattered is not None and len(axes[0].values) >= 2 * scattered
        self.samples_in_a_frame = scattered or math.prod(len(axis.values) for axis in axes)
        self.fitted_components = fitted.components
        fitting: type[Fitting] = RingFitting if settings.ranks else Fitting
        if can_revolve(kernel, settings) and not self._displaced:
            fitting = Revolving
        settings = (
            replace(settings, fit=settings.fit.placed_by(chart.points, kernel.dimension))
            if chart.geographic
            else settings
        )
        self.method = (
            fitting(fitted, self._axes, settings, chart.period, self.scattered)
            if self._fits
            else Interpolating(kernel, self._axes, settings)
        )
        length_unit = (
            "m" if chart.geographic else axes[0].variable.unit * (not any(is_time(axis.variable.unit) for axis in axes))
        )
        self._derived = derived_quantities(kernel, settings.derive, chart.mercator or chart.turned)
        self._flow = FlowQuantities(kernel, length_unit, components[0].unit, chart, settings)
        self.variables = output_variables(
            kernel, components, length_unit, settings, list(self._derived), self._displaced, self._flow.variables
        )
        self.notes = [
            *matching_notes(kernel, components, settings, self.scattered, self._displaced),
            *routing,
            *chart.notes,
        ]
        wants_a_map = settings.points is None and len(settings.grid or ()) < kernel.dimension
        if settings.fit.is_survey and settings.height is None and wants_a_map:
            settings = replace(settings, height=float(axes[-1].values.max()))
            self.notes.append(Note(f"mapped at the highest sample's height, {settings.height:g}", Option("height")))
        if settings.saved and self._displaced:
            raise KernelgenError(
                "a strain from displacements cannot be saved", "write a grid, and save the fit of that"
            )
        self.labels = labels_for(chart, axes, self.variables[: len(self.shear)], self.shear) if settings.saved else None
        self.targets = targets_for(axes, chart, settings, scattered, len(self.variables))

    def __call__(self, frame: Frame, keep_samples: bool = False) -> Result:
        prepared = self.prepared(frame)
        try:
            parts = self.method(prepared)
        except TooFewSamplesError as error:
            if not self.may_skip_frames:
                raise
            return self._blank(error)
        return self.finished(prepared, parts, getattr(parts.report, "outliers", False), keep_samples)

    def prepared(self, frame: Frame) -> Prepared:
        chart = self.chart
        samples: Sampling = (
            ScatteredSamples(self._axes, frame.values, chart, self.targets)
            if self.scattered
            else GridSamples(self._axes, frame.values, chart, self.targets, self.settings.boundary == "periodic")
        )
        factors = np.ones(self.kernel.dimension) if self._displaced else self.shear
        factors = factors * chart.shrinking(samples.points) if chart.conformal else factors
        values = samples.values[..., : factors.shape[-1]]
        values = chart.to_its_axes(values, samples.points) if chart.turned else values
        beams = None if frame.readings is None else Beams.on_chart(frame.readings, chart, samples)
        return Prepared(samples, values * factors, factors, frame.labels, beams)

    def finished(self, frame: Prepared, parts: Parts, wild: Any, keep_samples: bool) -> Result:
        """`wild` marks the outliers among what was fitted of the frame."""
        settings, chart, (samples, values, factors, _, beams) = self.settings, self.chart, frame
        constrained = parts.fields[0]
        # The fit uses what a sample has, so for it only an empty one is missing.
        missing: Any = np.isnan(values).all(axis=-1) if self._fits else np.isnan(samples.values).any(axis=-1)
        outliers = np.zeros_like(missing)
        if beams:
            outliers.flat[beams.samples[wild]] = True
        else:
            outliers[samples.kept] = wild
        flow, found = self._flow(constrained, self.targets.points()) if self._flow.variables else ([], ())
        arrays = self._fields(parts, samples, missing, flow)
        found = parts.warnings + found
        if self._displaced:
            found += finite_strain_warnings(constrained.jacobian(samples.points[~missing][:: missing.size // 5000 + 1]))
        beyond = np.isnan(arrays[0]) if self._fits and settings.points is None else np.zeros(1, bool)
        if beyond.any() and self.kernel.sources:
            cause = f"{beyond.mean():.0%} of the grid lies beyond the samples, where sources may be, and is NaN"
            found += (KernelgenWarning(cause, "use the nodes that are not marked as filled", Option("at")),)
        if settings.gaps == "blank" and (self.scattered or missing.any()):
            far = samples.far(missing)
            arrays = [np.where(far, np.nan, array) for array in arrays]
        marks = [samples.marked(outliers)] if self._fits and settings.points is None else []
        marks.append(samples.filled(missing) | beyond)
        result = Result([*arrays, *(mark.astype(np.uint8) for mark in marks)], parts.report, found, parts.hints)
        if settings.saved and not settings.in_time:
            result = replace(result, fields=parts.fields)
        if not keep_samples:
            return result
        constrained = copy.copy(constrained)
        constrained.fill_value = np.nan
        on_samples = constrained(samples.points) if self._fits else constrained.on_grid()[1]
        on_samples = chart.to_its_axes(on_samples / factors, samples.points, -1)
        std = (
            chart.errors_as_given(parts.std(samples.points) / factors, samples.points) if settings.error_bars else None
        )
        strains = None
        if self._displaced:
            strains = strain(self.kernel, functools.partial(constrained, samples.points), None) / self.shear
        return replace(result, on_samples=on_samples, std_on_samples=std, outliers=outliers, strains=strains)

    def _blank(self, error: DataError) -> Result:
        marks = {"outlier": 0, "filled": 1}
        arrays = [
            np.full(self.targets.shape, marks[one.name], np.uint8)
            if one.name in marks
            else np.full(self.targets.shape, np.nan)
            for one in self.variables
        ]
        return Result(
            arrays, None, (KernelgenWarning(f"{error.message.cause}, so the frame is NaN", "leave it out"),), ()
        )

    def _fields(self, parts: Parts, samples: Sampling, missing: Array, flow: list[Array]) -> list[Array]:
        targets, (constrained, *complements) = self.targets, parts.fields
        shrinking = self.chart.shrinking(targets.points()) if self.chart.conformal else 1.0
        factors = self.shear * shrinking
        places = targets.points() if self.chart.turned else np.zeros(0)
        values = self._values(constrained)
        in_file_axes = self.chart.to_its_axes(values / factors, places, -1)
        rest = [self.chart.to_its_axes(targets.values(part) / factors, places, -1) for part in complements]
        errors = [parts.std(targets.points()) / factors] if self.settings.error_bars else []
        if self.settings.solid_gaps:
            in_file_axes[samples.marked(solid_nodes(missing))] = 0
        derived = []
        if self._derived:
            units = (multiindex.unit(self.kernel.dimension, axis) for axis in range(self.kernel.dimension))
            jacobian = np.stack([self._values(constrained, nu) / (factors * shrinking) for nu in units], axis=-1)
            derived = [np.tensordot(jacobian, weights, 2) for weights in self._derived.values()]
        potential = targets.values if self._displaced else targets.potential
        arrays = [
            *_columns(in_file_axes),
            *(samples.carried(across) for across in _columns(samples.values[..., len(self.shear) :])),
            *(column for part in rest for column in _columns(part)),
            *(column for part in errors for column in _columns(self.chart.errors_as_given(part, places))),
            *derived,
            *flow,
            *(() if self.kernel.sources else _columns(potential(constrained))),
        ]
        if self.settings.points is None:
            return arrays
        return with_fill_value(arrays, values, self.settings.points, self.settings.fill_value)

    def _values(self, fitted: ConstrainedField, nu: Orders | None = None) -> Array:
        if self._displaced:
            return strain(self.kernel, functools.partial(self.targets.values, fitted), nu)
        return self.targets.values(fitted, nu)


def _columns(values: Array) -> list[Array]:
    return list(np.moveaxis(values, -1, 0))
