"""What `apply` and `decompose` do to one frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.messages import Message
from kernelgen.common.tensors import Array, mesh
from kernelgen.errors import KernelgenWarning
from kernelgen.io.meaning.geography import chart_for
from kernelgen.io.model import Axis, Variable, shape_of
from kernelgen.io.units import is_time
from kernelgen.jobs.matching import matching_notes, require_match
from kernelgen.jobs.methods import Fitting, Interpolating, Parts
from kernelgen.jobs.routing import routed
from kernelgen.jobs.settings import Settings
from kernelgen.jobs.solids import solid_nodes
from kernelgen.jobs.targets import EvenGrid, Points, RefinedGrid, Targets
from kernelgen.jobs.variables import output_variables
from kernelgen.runtime.fields.grid import refined_shape
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice.boundary.gaps import fills_about_mean, gap_depth
from kernelgen.runtime.lattice.boundary.tuning import TUNING


@dataclass(frozen=True, eq=False)
class Result:
    #: One for each of the job's variables.
    arrays: list[Array]
    report: FitReport
    #: Returned, not raised, so that they also arrive from a remote worker.
    warnings: tuple[KernelgenWarning, ...]
    hints: tuple[Message, ...]
    #: If asked for: the constrained part on the sample grid, and its standard error if there is one.
    on_samples: Array | None = None
    std_on_samples: Array | None = None


class Job:
    """A kernel matched to a grid and its components. All that can be refused is refused here, before any fit."""

    def __init__(
        self, kernel: Kernel, axes: Sequence[Axis], components: Sequence[Variable], settings: Settings
    ) -> None:
        settings, routing = routed(kernel, settings)
        require_match(kernel, axes, components, settings)
        chart, given = chart_for(axes, components), [axis.values for axis in axes]
        self.kernel, self.settings = kernel, settings
        self._shear = np.array(
            [SHEAR_FACTORS[settings.shear] if name in kernel.shear else 1 for name in kernel.components]
        )
        self._axes, self._fits = chart.axes(given), settings.method == "fit"
        self._method = (
            Fitting(kernel, self._axes, settings, self._shear)
            if self._fits
            else Interpolating(kernel, self._axes, settings)
        )
        length_unit = (
            "m" if chart.geographic else axes[0].variable.unit * (not any(is_time(axis.variable.unit) for axis in axes))
        )
        self.variables = output_variables(kernel, components, length_unit, settings)
        self.notes = [*matching_notes(kernel, components, settings), *routing, *chart.notes]
        periodic = settings.boundary == "periodic"
        if settings.grid:
            self.targets: Targets = EvenGrid(given, chart, periodic, settings.grid)
        elif settings.points is None:
            shape = refined_shape(shape_of(axes), settings.refine, periodic, len(self.variables))
            self.targets = RefinedGrid(given, chart, periodic, settings.refine, shape)
        else:
            self.targets = Points(given, chart, periodic, settings.points)

    def __call__(self, values: Array, keep_samples: bool = False) -> Result:
        count, settings = len(self._shear), self.settings
        parts = self._method(values[..., :count] * self._shear)
        constrained = parts.fields[0]
        # The fit uses what a sample has, so for it only an empty one is missing.
        missing: Any = np.isnan(values[..., :count]).all(axis=-1) if self._fits else np.isnan(values).any(axis=-1)
        arrays = self._without_far_values(self._fields(parts, values, missing), missing)
        marks = [self.targets.between_nodes(missing.astype(float)) > 1e-6]
        if self._fits and settings.points is None:
            marks.insert(0, self.targets.between_nodes(_outliers(constrained).astype(float)) > 0.5)
        result = Result(
            [*arrays, *(mark.astype(np.uint8) for mark in marks)], constrained.report, parts.warnings, parts.hints
        )
        if not keep_samples:
            return result
        std = _std(constrained, mesh(self._axes)) / self._shear if settings.error_bars else None
        return replace(result, on_samples=constrained.on_grid()[1] / self._shear, std_on_samples=std)

    def _fields(self, parts: Parts, values: Array, missing: Array) -> list[Array]:
        targets, (constrained, *complements) = self.targets, parts.fields
        own = targets.values(constrained) / self._shear
        if self.settings.solid_gaps:
            own[targets.between_nodes(solid_nodes(missing).astype(float)) > 0.5] = 0
        return [
            *_columns(own),
            *(targets.between_nodes(_without_gaps(across)) for across in _columns(values[..., len(self._shear) :])),
            *(column for part in complements for column in _columns(targets.values(part) / self._shear)),
            *(_columns(_std(constrained, targets.points()) / self._shear) if self.settings.error_bars else ()),
            *(() if self.kernel.sources else _columns(targets.potential(constrained))),
        ]

    def _without_far_values(self, arrays: list[Array], missing: Array) -> list[Array]:
        if self.settings.gaps != "blank" or not missing.any():
            return arrays
        depths = self.targets.between_nodes(gap_depth(~missing, 2 * (self.settings.boundary == "periodic")))
        return [np.where(depths > TUNING.wide_gap_depth, np.nan, array) for array in arrays]


def _outliers(fitted: Any) -> Array:
    return np.asarray(fitted.report.outliers)


def _std(fitted: Any, points: Array) -> Array:
    return np.asarray(fitted.std(points))


def _columns(values: Array) -> list[Array]:
    return list(np.moveaxis(values, -1, 0))


def _without_gaps(values: Array) -> Array:
    valid = ~np.isnan(values)
    return (
        np.where(valid, values, next(fills_about_mean(np.nan_to_num(values[None]), valid))[0])
        if valid.any()
        else values
    )
