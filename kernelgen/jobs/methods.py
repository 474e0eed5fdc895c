"""The two ways to get a field from a frame, behind one interface: the spline or the sum on a grid, and the fit."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from kernelgen.common.choices import LABELS
from kernelgen.common.messages import Message, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError, KernelgenError, KernelgenWarning
from kernelgen.jobs.complex_parts import ComplexPart
from kernelgen.jobs.geometry.sampling import DirectedReadings, Sampling
from kernelgen.jobs.geometry.solids import wall_of
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.fields.error_bars import DRAWS
from kernelgen.runtime.fields.field import ConstrainedField
from kernelgen.runtime.fields.report import FitReport, RegressionReport
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.fitting import fit_quietly, fit_real_or_complex
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.lattice.interpolant import InterpolatedPart
from kernelgen.runtime.lattice.problem import LatticeProblem
from kernelgen.runtime.numerics.arguments import real_array
from kernelgen.runtime.regression.inputs.options import FitOptions

#: The `solver` in the report of winds that were projected onto spherical harmonics.
HARMONICS_SOLVER = "harmonics"
#: In a report, a component that hardly varies is compared with this share of the largest component instead.
LEAST_SPREAD = 0.01


class Prepared(NamedTuple):
    """A frame in the kernel's coordinates."""

    samples: Sampling
    #: The components as the kernel takes them: the data's, times `factors`. The noise needs the same factors.
    values: Array
    factors: Array
    labels: Array | None
    directed: DirectedReadings | None
    #: The samples' own standard errors, if the data have them.
    noise: Array | None


@dataclass(frozen=True)
class Parts:
    """The fields that a method has found for one frame, with its report."""

    #: The constrained part, then the complement if it was asked for.
    fields: list[ConstrainedField]
    warnings: tuple[KernelgenWarning, ...]
    hints: tuple[Message, ...]
    report: FitReport

    @property
    def is_projected_on_harmonics(self) -> bool:
        """Whether the field is a projection onto spherical harmonics, and so holds up to the poles.

        The report tells, because it is saved with the field.
        """
        return isinstance(self.report, RegressionReport) and self.report.solver == HARMONICS_SOLVER

    def std(self, points: Array) -> Array:
        """The constrained part's standard errors. Only a fit gets here, as `Interpolating` refuses error bars."""
        return cast(FittedField, self.fields[0]).std(points)

    def draws(self) -> Iterable[Sequence[ConstrainedField]]:
        """Draws from the posterior. Each has the same parts as `fields`."""
        return zip(*(cast(FittedField, field).draws(DRAWS) for field in self.fields), strict=True)


class Interpolating:
    """The spline or the sum, for samples on a regular grid."""

    def __init__(self, kernel: Kernel, axes: Sequence[Array], settings: Settings) -> None:
        settings.fit.require_unused(settings.method)
        if settings.noise_columns:
            FitOptions(noise=1.0).require_unused(settings.method)
        if settings.solid_gaps or settings.error_bars or settings.labelled:
            raise KernelgenError(
                f"the method {settings.method} cannot use walls, tracks or groups, and gives no error bars",
                Option("method", "fit"),
            )
        self._settings = settings
        self._fill_value = None if settings.fill_value is None else math.nan
        self._problem = LatticeProblem(kernel, axes, settings.boundary, settings.method, settings.workers)

    def __call__(self, frame: Prepared) -> Parts:
        fitted = self._problem.solve(frame.values, self._settings.split)
        fields: list[ConstrainedField] = [InterpolatedPart.of(self._problem, one, self._fill_value) for one in fitted]
        return Parts(fields, fitted[0].warnings, fitted[0].hints, fields[0].report)


class Fitting:
    """The fit, for samples anywhere."""

    def __init__(
        self, kernel: Kernel, axes: Sequence[Array], settings: Settings, period: float | None, facts: Facts
    ) -> None:
        self.kernel, self._settings, self._ranks = kernel, settings, facts.ranks
        options = settings.fit.with_boundary(settings.boundary, None if facts.scattered else axes)
        if facts.scattered and settings.solid_gaps:
            raise KernelgenError("scattered samples have no masked regions", "leave the walls out")
        if period and options.period is None:
            options = replace(options, period=(period, None))
        self._options = options
        # Outside the field's region a grid gets NaN. Given points raise an error there, unless there is a fill value.
        self.fill_value = None if settings.points is not None and settings.fill_value is None else math.nan

    def __call__(self, frame: Prepared) -> Parts:
        settings = self._settings
        return self.parts(
            *fit_quietly(self.kernel, *self.arguments(frame), self.fill_value, settings.workers, settings.split)
        )

    def both_parts(self, real: Prepared, imaginary: Prepared) -> list[Parts]:
        """The real and the imaginary part of one complex fit."""
        settings = self._settings
        places, values, options = self.arguments(real)
        other_places, other_values, _ = self.arguments(imaginary)
        if not (isinstance(places, tuple) or np.array_equal(places, other_places)):
            raise DataError("the real and the imaginary part lie at different points", "give both at each")
        fitted, found = fit_real_or_complex(
            self.kernel, places, values + 1j * other_values, options, self.fill_value, settings.workers, settings.split
        )
        fields: list[Any] = [fitted, fitted.complement] if settings.split else [fitted]
        parts: list[list[Any]] = [[ComplexPart(field, part) for field in fields] for part in (0, 1)]
        return [Parts(parts[0], found, (), fitted.report), Parts(parts[1], (), (), fitted.report)]

    def parts(self, fitted: FittedField, found: tuple[KernelgenWarning, ...]) -> Parts:
        fields: list[ConstrainedField] = [fitted, fitted.complement] if self._settings.split else [fitted]
        return Parts(fields, found, (), fitted.report)

    def arguments(self, frame: Prepared) -> tuple[Any, Array, FitOptions]:
        """The positions, the values and the options that `fit` takes for this frame."""
        samples, values, factors, labels, directed, noise = frame
        settings, options = self._settings, self._options
        values = values[samples.kept]
        if labels is not None:
            numbers: dict[str, Any] = {
                kind: labels[..., LABELS.index(kind)][samples.kept] for kind in settings.labelled
            }
            options = replace(options, **numbers)
        if noise is not None:
            options = replace(options, noise=noise[samples.kept][:, 0] if directed else noise[samples.kept])
        if settings.solid_gaps:
            missing = np.asarray(np.isnan(values).all(axis=-1))
            options = replace(options, walls=[wall_of(missing, samples.places, settings.slip)])
        places, box = samples.places, samples.box
        factors = factors if factors.ndim == 1 else factors[samples.kept]
        if directed:
            box = box or [(axis.min(), axis.max()) for axis in places]
            places, values, factors = directed.points, directed.values, directed.factors
            others = len(self.kernel.components) - directed.directions.shape[1]
            options = replace(options, directions=np.pad(directed.directions, ((0, 0), (0, others))))
        if (
            options.noise is not None
            and np.any(options.noise)
            and np.shape(options.noise)[-1:] in ((), (1,), values.shape[-1:])
        ):
            options = replace(options, noise=real_array(options.noise, "the noise levels") * factors)
        if box is not None and options.box is None and self.kernel.has_potential and not self.kernel.dispersion:
            options = replace(options, box=box)
        return places, values, options
