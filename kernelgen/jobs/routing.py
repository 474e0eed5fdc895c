"""The choice of a method if the user has named none, and the refusal of one that cannot handle the data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import CONVENTIONS, FLOW_QUANTITIES, is_default
from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import is_even
from kernelgen.errors import DataError
from kernelgen.io.model import Axis, Role
from kernelgen.jobs.derived import takes_displacement
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def routed(kernel: Kernel, facts: Facts, from_displacements: bool, settings: Settings) -> tuple[Settings, list[Note]]:
    """The settings with the method decided, and a note with the reason if the fit has replaced the default."""
    data = _only_for_the_fit(facts, from_displacements, settings)
    if not is_default(settings.method):
        if data and settings.method != "fit":
            raise DataError(f"the method {settings.method} cannot handle {data}", Option("method", "fit"))
        return settings, []
    spherical = suits_mercator(kernel, facts.axes) and settings.boundary == "open"
    if data:
        reason = data
    elif (
        not kernel.boundaries
        or (kernel.sources and settings.boundary == "open")
        or (kernel.dispersion and settings.boundary != "periodic")
    ):
        reason = kernel.name
    elif spherical:
        reason = "the sphere"
    else:
        return settings, []
    settings = replace(settings, method="fit")
    asks_for_noise = settings.in_time or settings.error_bars or settings.labelled or settings.noise_columns
    if spherical and settings.fit.is_unused and not (facts.scattered or facts.directed or asks_for_noise):
        # Winds on a grid usually come from a model. They have no noise, and the eye of a storm is not an outlier.
        settings = replace(settings, fit=replace(settings.fit, noise=0, outliers=False))
        reason += "; the samples are taken as clean"
    return settings, [Note(f"the fit is used for {reason}", Option("method"))]


def fits_both_parts(kernel: Kernel, facts: Facts, settings: Settings) -> bool:
    """Whether a complex field is fitted as one. Otherwise its real and imaginary parts are two real fields."""
    from_displacements = takes_displacement(kernel, len(facts.components))
    is_plain = not (from_displacements or facts.ranks or settings.in_time) and set(FLOW_QUANTITIES).isdisjoint(
        settings.derive
    )
    return is_plain and routed(kernel, facts, from_displacements, settings)[0].method == "fit"


def _only_for_the_fit(facts: Facts, from_displacements: bool, settings: Settings) -> str:
    """A phrase for what in the data or the options needs the fit, or "" if nothing does."""
    if settings.in_time:
        return "a series in time"
    if settings.fit.estimate:
        return "an estimate of a parameter"
    if settings.fit.convention != CONVENTIONS[0]:
        return "a convention for complex values"
    if settings.fit.mirror:
        return "a mirror"
    if settings.fit.wrap is not None:
        return "wrapped values"
    if not settings.slip:
        return "a wall shear"
    if from_displacements:
        return "displacements"
    if facts.directed:
        return "readings along directions"
    if facts.scattered:
        return "scattered samples"
    return "" if all(map(_is_even, facts.axes)) else "a stretched grid"


def suits_mercator(kernel: Kernel, axes: Sequence[Axis]) -> bool:
    """Whether the axes are longitude and latitude, and the constraints keep their form on Mercator's map."""
    roles = [axis.variable.meaning.role for axis in axes]
    return roles == [Role.LONGITUDE, Role.LATITUDE] and is_conformally_invariant(kernel)


def is_conformally_invariant(kernel: Kernel) -> bool:
    """Whether each constraint combines the planar divergence and curl, and so keeps its form on a conformal map."""
    constraints = kernel.parts.constrained.constraints
    if kernel.forcing or kernel.time_axis is not None or constraints.orders != ((0, 1), (1, 0)):
        return False
    along_y, along_x = constraints.coefficients
    return along_x.shape[1] == 2 and np.allclose(along_y, along_x[:, ::-1] * [-1, 1])


def _is_even(axis: Axis) -> bool:
    longitudes = axis.variable.meaning.role is Role.LONGITUDE
    return is_even(np.unwrap(axis.values, period=360) if longitudes else axis.values)
