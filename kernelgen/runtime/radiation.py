"""Warnings for laws with radiating sources, such as Helmholtz's: missing phases, a wrong convention, aliasing."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from kernelgen.common.messages import Option
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning, MisfitWarning, ReadingWarning, SlowWarning
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import CONVENTIONS, PhasorKernel
from kernelgen.runtime.regression.checking.diagnostics import Warnings
from kernelgen.runtime.regression.inputs.request import Request
from kernelgen.runtime.regression.placement.shell import hull_of
from kernelgen.runtime.regression.placement.sites import MOST_WAVES
from kernelgen.runtime.regression.readings.patches import spread_indices

# If the imaginary parts are below this fraction of the real parts, the values are real and carry no phase.
_ROUND_OFF = 1e-12
# This many samples are used to test whether the waves converge.
_PROBES = 300
# Waves converge if their energy flux has this correlation with the direction to their centre. A point source in the
# wrong convention gives 0.7 or more.
_CONVERGING = 0.3
# The other convention is tried if the fit leaves more than this fraction of the energy unexplained.
_LARGE_MISFIT = 0.01
# One convention is clearly better if it leaves less than this fraction of what the other leaves.
_MUCH_BETTER = 0.5
# A fit of this many real waves takes minutes. The time grows as the cube of their number.
_SLOW_WAVES = 3000


def warn_if_slow(request: Request) -> None:
    """Warns at once, before the fit starts, if the region spans so many wavelengths that it will take minutes."""
    if not _wave_number(request.kernel) or request.kernel.has_potential or not request.is_surrounded:
        return
    waves = hull_of(request.region, request.walls).waves(request.kernel)
    if _SLOW_WAVES < waves <= min(MOST_WAVES, 2 * request.samples.present.sum()):
        cause = "the samples span so many wavelengths that the fit will take several minutes or more"
        warnings.warn(SlowWarning(cause, "fit smaller parts of the region"), stacklevel=5)


def wave_warnings(request: Request) -> Warnings:
    """The warnings that follow from the samples alone, without a fit."""
    if not _wave_number(request.kernel) or request.kernel.has_potential:
        return ()
    return *_standing_waves(request), *_too_many_waves(request)


def convention_warnings(request: Request, fitted: FittedField, fit_with: Callable[[Kernel], FittedField]) -> Warnings:
    """Warns if the other time convention is likelier. With sources all round the samples, both give the same field."""
    kernel = request.kernel
    if not isinstance(kernel, PhasorKernel) or not _wave_number(kernel) or request.is_surrounded:
        return ()
    (other,) = set(CONVENTIONS) - {kernel.convention}
    remedy = f'if their factor in time is not {kernel.convention}, give the convention "{other}"'
    left = _energy_left(fitted)
    if left > _LARGE_MISFIT:
        left_by_other = _energy_left(fit_with(PhasorKernel(kernel.original, other)))
        if left_by_other < _MUCH_BETTER * left:
            cause = (
                f"the values fit waves that travel toward the sources: the fit leaves {left:.1%} of their energy, and "
                f"in the other convention {left_by_other:.1%}"
            )
            return (MisfitWarning(cause, remedy, Option("sources", phrase="check the side or the places of {}")),)
        if left < _MUCH_BETTER * left_by_other:
            return ()
    if request.side and CONVENTIONS[kernel.convention] * _outward_flux_correlation(request, fitted) < -_CONVERGING:
        cause = (
            "the waves converge as they leave the sources, which they do only toward a focus or in the wrong "
            "convention; in that case the field away from the samples is wrong"
        )
        return (ReadingWarning(cause, remedy),)
    return ()


def _standing_waves(request: Request) -> Warnings:
    """Warns if values without a phase are to be continued away from the sources."""
    values = abs(request.samples.values)
    is_complex = isinstance(request.kernel, PhasorKernel)
    if is_complex and request.samples.directions is not None:
        values = np.array([values * request.samples.directions[part::2].any(axis=0) for part in (0, 1)])
    if request.is_surrounded or (is_complex and values[1::2].max() > _ROUND_OFF * values[::2].max()):
        return ()
    cause = (
        f"the sources of {request.kernel.name} oscillate, and real values do not say which way their waves travel, so "
        "the field away from the samples and its error bars may be far off"
    )
    remedy = "give complex values, with the amplitude and the phase of each component"
    return (KernelgenWarning(cause, remedy, Option("sources", "around", "for samples in a volume give {}")),)


def _too_many_waves(request: Request) -> Warnings:
    """Warns if the region holds more independent waves than the sources or the readings can determine."""
    kernel, readings = request.kernel, int(request.samples.present.sum())
    if not isinstance(request.sources, str):
        return ()
    waves = _waves_through_a_survey(request) if request.side else hull_of(request.region, request.walls).waves(kernel)
    parts = 2 if isinstance(kernel, PhasorKernel) else 1
    cause = (
        f"about {waves // parts} independent waves of length {2 * np.pi / _wave_number(kernel):.3g} pass through the "
        "sampled region, "
    )
    effect = ", so the field between the samples may be far off"
    known = Option("sources", phrase="give the positions of the {}")
    if waves > MOST_WAVES and not request.side:
        cause += f"and sources round it give at most {MOST_WAVES // parts}{effect}"
        return (KernelgenWarning(cause, "fit smaller parts of it", known),)
    if waves > readings:
        cause += f"and there are only {readings // parts} values{effect}"
        return (KernelgenWarning(cause, "sample it more densely", known),)
    return ()


def _waves_through_a_survey(request: Request) -> int:
    """Counts the wave vectors parallel to the survey: 2π / width apart, within a segment or a disc of radius k."""
    widths = np.ptp(request.region.places.points[request.region.sampled, :-1], axis=0)
    ball = 2 if len(widths) == 1 else np.pi
    counts = (
        family.boundary_conditions * ball * np.prod(family.wave_number * widths / (2 * np.pi))
        for family in request.kernel.sources
    )
    return math.ceil(sum(counts))


def _outward_flux_correlation(request: Request, fitted: FittedField) -> float:
    """The correlation, from −1 to 1, of the flux Im(ū ∇u) in a survey's plane with the offset from its centroid."""
    points: Array = request.region.places.points[request.region.sampled]
    points = points[spread_indices(len(points), _PROBES)]
    points = points[fitted._has_value(points)]
    if not len(points):
        return 0.0
    values = np.ascontiguousarray(fitted(points)).view(complex)
    gradients = np.ascontiguousarray(fitted.jacobian(points).swapaxes(1, 2)[:, :-1]).view(complex)
    # The components may differ in their units.
    sizes = np.linalg.norm(values, axis=0) + np.finfo(float).tiny
    values, gradients = values / sizes, gradients / sizes
    energies = np.sum(abs(values) ** 2, axis=1)
    offsets = points[:, :-1] - energies @ points[:, :-1] / (energies.sum() or 1)
    outward = offsets[:, :, None] * values[:, None]
    return float(np.vdot(outward, gradients).imag / (np.linalg.norm(outward) * np.linalg.norm(gradients) or math.inf))


def _energy_left(fitted: FittedField) -> float:
    """The fraction of the samples' energy that the fit does not explain, including that of the outliers."""
    report = fitted.report
    return report.outlier_share + (1 - report.outlier_share) * report.removed_energy


def _wave_number(kernel: Kernel) -> float:
    return max((family.wave_number for family in kernel.sources), default=0.0)
