"""Which method serves a job whose user has named none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import CONVENTIONS, OF_A_FLOW, is_unchosen
from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import is_even
from kernelgen.errors import DataError
from kernelgen.io.model import Axis, Role
from kernelgen.jobs.derived import takes_displacement
from kernelgen.jobs.inputs.facts import Facts
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def routed(kernel: Kernel, facts: Facts, displaced: bool, settings: Settings) -> tuple[Settings, list[Note]]:
    data = _only_for_the_fit(facts, displaced, settings)
    if not is_unchosen(settings.method):
        if data and settings.method != "fit":
            raise DataError(f"the method {settings.method} does not serve {data}", Option("method", "fit"))
        return settings, []
    spherical = is_conformal(kernel, facts.axes) and settings.boundary == "open"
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
        # A model's winds are no noisy measurements, and the eye of a storm is no outlier.
        settings = replace(settings, fit=replace(settings.fit, noise=0, outliers=False))
        reason += "; the samples are taken as clean"
    return settings, [Note(f"only the fit serves {reason}", Option("method"))]


def fits_both_parts(kernel: Kernel, facts: Facts, settings: Settings) -> bool:
    """Whether a complex field is fitted as one. Otherwise its real and imaginary parts are two real fields."""
    displaced = takes_displacement(kernel, len(facts.components))
    is_plain = not (displaced or facts.ranks or settings.in_time) and set(OF_A_FLOW).isdisjoint(settings.derive)
    return is_plain and routed(kernel, facts, displaced, settings)[0].method == "fit"


def _only_for_the_fit(facts: Facts, displaced: bool, settings: Settings) -> str:
    """What the data are, if the other methods cannot serve them."""
    if settings.in_time:
        return "a series in time"
    if settings.fit.estimate:
        return "an estimate of a parameter"
    if settings.fit.convention != CONVENTIONS[0]:
        return "a convention for complex values"
    if settings.fit.mirror or settings.fit.wrap is not None:
        return "a mirror" if settings.fit.mirror else "wrapped values"
    if not settings.slip:
        return "a wall shear"
    if displaced:
        return "displacements"
    if facts.directed:
        return "readings along directions"
    if facts.scattered:
        return "scattered samples"
    return "" if all(map(_is_even, facts.axes)) else "a stretched grid"


def is_conformal(kernel: Kernel, axes: Sequence[Axis]) -> bool:
    """Whether the axes are longitude and latitude, and Mercator's map serves the kernel."""
    return [axis.variable.meaning.role for axis in axes] == [Role.LONGITUDE, Role.LATITUDE] and keeps_conformal_maps(
        kernel
    )


def keeps_conformal_maps(kernel: Kernel) -> bool:
    """Whether each constraint is a mixture of planar divergence and curl."""
    constraints = kernel.parts.constrained.constraints
    if kernel.forcing or kernel.time_axis is not None or constraints.orders != ((0, 1), (1, 0)):
        return False
    along_y, along_x = constraints.coefficients
    return along_x.shape[1] == 2 and np.allclose(along_y, along_x[:, ::-1] * [-1, 1])


def _is_even(axis: Axis) -> bool:
    longitudes = axis.variable.meaning.role is Role.LONGITUDE
    return is_even(np.unwrap(axis.values, period=360) if longitudes else axis.values)
