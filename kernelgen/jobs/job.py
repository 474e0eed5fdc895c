"""What `apply` and `decompose` do to one frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kernelgen.common.choices import SHEAR_FACTORS
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.io.meaning.geography import chart_for
from kernelgen.io.model import Axis, Variable
from kernelgen.io.units import is_time
from kernelgen.jobs.matching import matching_notes, require_match
from kernelgen.jobs.settings import Settings
from kernelgen.jobs.targets import Points, RefinedGrid, Targets
from kernelgen.jobs.variables import output_variables
from kernelgen.runtime.fields.report import FitReport
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice.boundary.gaps import fills_about_mean, gap_depth
from kernelgen.runtime.lattice.boundary.tuning import TUNING
from kernelgen.runtime.lattice.interpolant import InterpolatedPart
from kernelgen.runtime.lattice.problem import LatticeProblem


@dataclass(frozen=True, eq=False)
class Result:
    #: One for each of the job's variables.
    arrays: list[Array]
    report: FitReport
    #: Returned, not raised, so that they also arrive from a remote worker.
    warnings: tuple[KernelgenWarning, ...]
    #: The constrained part on the sample grid, if asked for.
    on_samples: Array | None = None


class Job:
    """A kernel matched to a grid and its components. All that can be refused is refused here, before any fit."""

    def __init__(
        self, kernel: Kernel, axes: Sequence[Axis], components: Sequence[Variable], settings: Settings
    ) -> None:
        require_match(kernel, axes, components, settings)
        chart, given = chart_for(axes, components), [axis.values for axis in axes]
        self.kernel, self.settings = kernel, settings
        self._problem = LatticeProblem(kernel, chart.axes(given), settings.boundary, settings.method, settings.workers)
        self._shear = np.array(
            [SHEAR_FACTORS[settings.shear] if name in kernel.shear else 1 for name in kernel.components]
        )
        length_unit = (
            "m" if chart.geographic else axes[0].variable.unit * (not any(is_time(axis.variable.unit) for axis in axes))
        )
        self.variables = output_variables(kernel, components, length_unit, settings.split)
        self.notes = matching_notes(kernel, components, settings) + list(chart.notes)
        periodic = settings.boundary == "periodic"
        if settings.points is None:
            shape = self._problem.grid.refined_shape(settings.refine, periodic, len(self.variables))
            self.targets: Targets = RefinedGrid(given, chart, periodic, settings.refine, shape)
        else:
            self.targets = Points(given, chart, periodic, settings.points)

    def __call__(self, values: Array, keep_samples: bool = False) -> Result:
        count, targets = len(self._shear), self.targets
        fitted = self._problem.solve(values[..., :count] * self._shear, self.settings.split)
        constrained, *complements = (InterpolatedPart(self._problem, one, self.settings.fill_value) for one in fitted)
        missing: Any = np.isnan(values).any(axis=-1)
        arrays = [
            *_columns(targets.values(constrained) / self._shear),
            *(targets.between_nodes(_without_gaps(across)) for across in _columns(values[..., count:])),
            *(column for part in complements for column in _columns(targets.values(part) / self._shear)),
            *_columns(targets.potential(constrained)),
        ]
        if self.settings.gaps == "blank" and missing.any():
            far = (
                targets.between_nodes(gap_depth(~missing, int(self.settings.boundary == "periodic") * 2))
                > TUNING.wide_gap_depth
            )
            arrays = [np.where(far, np.nan, array) for array in arrays]
        arrays.append((targets.between_nodes(missing.astype(float)) > 1e-6).astype(np.uint8))
        on_samples = constrained.on_grid()[1] / self._shear if keep_samples else None
        return Result(arrays, constrained.report, fitted[0].warnings, on_samples)


def _columns(values: Array) -> list[Array]:
    return list(np.moveaxis(values, -1, 0))


def _without_gaps(values: Array) -> Array:
    valid = ~np.isnan(values)
    return (
        np.where(valid, values, next(fills_about_mean(np.nan_to_num(values[None]), valid))[0])
        if valid.any()
        else values
    )
