"""Which method serves a job whose user has named none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.choices import is_unchosen
from kernelgen.common.messages import Note, Option
from kernelgen.common.regular import is_even
from kernelgen.errors import DataError
from kernelgen.io.model import Axis
from kernelgen.io.names import geographic_axis
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def routed(
    kernel: Kernel, axes: Sequence[Axis], scattered: bool, displaced: bool, settings: Settings
) -> tuple[Settings, list[Note]]:
    uneven = "scattered samples" if scattered else "a stretched grid" * (not all(map(_is_even, axes)))
    data = (
        "a series in time"
        if settings.in_time
        else "displacements"
        if displaced
        else "readings along directions"
        if settings.directed
        else uneven
    )
    if not is_unchosen(settings.method):
        if data and settings.method != "fit":
            raise DataError(f"the method {settings.method} does not serve {data}", Option("method", "fit"))
        return settings, []
    spherical = is_conformal(kernel, axes) and settings.boundary == "open"
    unserved = not kernel.boundaries or (bool(kernel.sources) and settings.boundary == "open")
    if not (reason := data or kernel.name * unserved or "the sphere" * spherical):
        return settings, []
    settings = replace(settings, method="fit")
    measured = scattered or settings.in_time or settings.directed or settings.error_bars or settings.labelled
    if spherical and settings.fit.is_unused and not measured:
        # A model's winds are no noisy measurements, and the eye of a storm is no outlier.
        settings = replace(settings, fit=replace(settings.fit, noise=0, outliers=False))
        reason += "; the samples are taken as clean"
    return settings, [Note(f"only the fit serves {reason}", Option("method"))]


def is_conformal(kernel: Kernel, axes: Sequence[Axis]) -> bool:
    """Whether the axes are longitude and latitude, and Mercator's map serves the kernel."""
    return [geographic_axis(axis.variable) for axis in axes] == [0, 1] and keeps_conformal_maps(kernel)


def keeps_conformal_maps(kernel: Kernel) -> bool:
    """Whether each constraint is a mixture of planar divergence and curl."""
    constraints = kernel.parts.constrained.constraints
    if kernel.forcing or constraints.orders != ((0, 1), (1, 0)):
        return False
    along_y, along_x = constraints.coefficients
    return along_x.shape[1] == 2 and np.allclose(along_y, along_x[:, ::-1] * [-1, 1])


def _is_even(axis: Axis) -> bool:
    longitudes = geographic_axis(axis.variable) == 0
    return is_even(np.unwrap(axis.values, period=360) if longitudes else axis.values)
