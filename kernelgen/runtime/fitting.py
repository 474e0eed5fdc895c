"""`fit`."""

from __future__ import annotations  # `help` then shows the names of types, and not what they stand for

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from kernelgen.errors import DataError, KernelgenWarning
from kernelgen.runtime.complex_field import FittedComplexField
from kernelgen.runtime.complex_samples import ComplexSamples, is_complex
from kernelgen.runtime.fields.field import GivenSamples
from kernelgen.runtime.fields.requirements import check_fill_value
from kernelgen.runtime.fitted import FittedField
from kernelgen.runtime.given_kernel import KernelLike, as_kernel
from kernelgen.runtime.kernels.dates import first_date, in_seconds, labels_from, points_in_seconds
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import PhasorKernel, require_convention
from kernelgen.runtime.numerics import threads
from kernelgen.runtime.numerics.arguments import by_name
from kernelgen.runtime.radiation import convention_warnings, warn_if_slow, wave_warnings
from kernelgen.runtime.regression.inputs.mirrors import read_mirrors
from kernelgen.runtime.regression.inputs.options import FitOptions
from kernelgen.runtime.regression.inputs.request import read_request
from kernelgen.runtime.regression.inputs.times import lacks_time, with_time_as_a_coordinate
from kernelgen.runtime.regression.inputs.walls.open_ends import with_the_masks_rim
from kernelgen.runtime.regression.inputs.walls.wall import Wall, surfaces_among
from kernelgen.runtime.regression.problem import Problem
from kernelgen.runtime.regression.steady import SteadyInference, solved
from kernelgen.runtime.series.recording import Recording
from kernelgen.runtime.series.series import FittedSeries, fit_series


def fit(
    kernel: KernelLike,
    points: Any,
    values: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    smoothing: float | None = None,
    outliers: bool = True,
    directions: ArrayLike | None = None,
    walls: Sequence[Wall] | str = (),
    box: ArrayLike | None = None,
    period: Sequence[float | None] | None = None,
    overlap: float | None = None,
    tracks: ArrayLike | bool | None = None,
    times: ArrayLike | None = None,
    sources: str | ArrayLike = "around",
    currents: Any = None,
    groups: ArrayLike | None = None,
    estimate: str | Sequence[str] = (),
    convention: str = "exp(-iwt)",
    mirror: Mapping[str, Sequence[str]] | None = None,
    wrap: ArrayLike | None = None,
    fill_value: float | None = None,
    workers: int | None = None,
) -> Any:
    """Fit a field that obeys the constraints to measurements, which may be noisy, gappy, scattered or wild.

    Returns a `FittedField`, with `times` a `FittedSeries`, and for complex values a `FittedComplexField`.

    Args:
        kernel: A built-in name, a Spec or its YAML path, a Kernel, or a generated module.
        points: (n, d), or a tuple of rising or falling axes of any spacing. Copies of a sample count once. A
            DataFrame's columns are matched by name, here and in `values`.
        values: (n, m), or (nx, ny, ..., m) on axes. NaN marks only that entry as missing. They may be complex, as
            the amplitudes of a field of one frequency are.
        noise: The standard deviation: one number, one for each component, or one for each value. 0 means clean. By
            default it is estimated for each component, and from place to place where it is uneven. Of complex values
            it is that of the real part, and of the imaginary part.
        smoothing: The wavelength whose amplitude is halved, in the coordinates' units. By default the data choose it.
            A component that is noisier than the others is smoothed somewhat more.
        outliers: Whether to find wild samples and leave them out.
        directions: (n, m). `values` is then (n,): the field's part along each, as a radar reads it. Their lengths
            do not count.
        walls: Places where the field, or its normal part, is zero. "missing" takes the rim of a grid's gaps as a wall,
            but for where a vessel is cut open.
        box: (low, high) for each axis: where the field answers. By default the extent of samples and walls.
        period: For each axis, its period or None.
        overlap: On a regular grid, the share by which PIV windows overlap, such as 0.5, so that neighbours share their
            noise. 0 means white noise. By default it is found from the data.
        tracks: A label for each sample, or True for one track. A track's samples are in the order in which they were
            taken, and their noise may drift along it. Without tracks, the samples' order does not matter.
        times: (n,) for points, or (T,) for axes, with values of shape (T, nx, ny, ..., m). The result is then a
            `FittedSeries`, in which each frame gains from those beside it as far as they are alike. For a law in
            time they are just one more coordinate, which `points` then lack. Its times may be dates or durations, here
            and in `points` and `box`. They are then taken in seconds, from the date in the result's `labels.epoch`.
        sources: For a system that is fitted by sources, where they lie: "around" the samples and in their holes,
            "below" or "above" them along the last axis, as for a survey, or (k, d) positions. All but the first also
            continue the field away from the sources, and give all of it from readings along one direction.
        currents: For div = curl = 0, what carries an unknown current: closed polylines (k, 3), or points in a plane.
        groups: A label for each sample. Each group, such as a sensor or a flight line, has an unknown offset of its own
            in each component, on top of the noise.
        estimate: Names of the spec's parameters to learn, such as a speed or a diffusivity. The spec's values are the
            start, and `report.parameters` has the results.
        convention: The factor in time that complex values lack. With "exp(-iwt)" a source radiates exp(+ikr), and with
            "exp(+iwt)", as from a forward FFT, exp(−ikr). The wrong one gives a wrong continuation from a plane of
            samples, and no misfit.
        mirror: {"y": ["Bx", "Bz"]} says that the field is symmetric about y = 0, with those components odd. It then
            answers on both sides, also from a map on that plane.
        wrap: The encoding velocity of flow MRI, or one for each component. Readings are known modulo twice that.
        fill_value: What points outside the box give. Without it they raise.
        workers: The most threads to use. By default, every core.

    Examples:
        >>> import numpy as np, kernelgen
        >>> rng = np.random.default_rng(0)
        >>> points = rng.uniform(0, 1, (200, 2))
        >>> f = kernelgen.fit("div_free_2d", points, points * [1, -1] + 0.01 * rng.normal(size=(200, 2)))
        >>> f([0.5, 0.2]).round(2), f.report.noise.round(2)
        (array([ 0.5, -0.2]), array([0.01, 0.01]))
    """
    options = FitOptions(
        noise=noise,
        smoothing=smoothing,
        outliers=outliers,
        directions=directions,
        walls=walls,
        box=box,
        period=period,
        overlap=overlap,
        tracks=tracks,
        sources=sources,
        currents=currents,
        groups=groups,
        estimate=estimate,
        convention=convention,
        mirror=mirror,
        wrap=wrap,
    )
    fitted: FittedField | FittedComplexField | FittedSeries
    kernel = as_kernel(kernel)
    epoch = None if kernel.time_axis is None else first_date(points, times)
    if kernel.time_axis is not None:
        points, times = points_in_seconds(points, kernel, epoch), in_seconds(times, epoch)
        options = replace(options, box=in_seconds(box, epoch))
    if times is None or lacks_time(kernel, points):
        if times is not None:
            points, values, options = with_time_as_a_coordinate(kernel, points, values, times, options)
        fitted, found = fit_real_or_complex(kernel, points, values, options, fill_value, workers)
    elif is_complex(values):
        raise DataError("a series in time has no complex values", "fit each time on its own")
    else:
        check_fill_value(fill_value)
        points, values = by_name(points, kernel.coordinates), by_name(values, kernel.components)
        fitted, found = fit_series(Recording(kernel, points, values, times, options), fill_value, workers)
        mirrored = [one.axis for one in read_mirrors(kernel, options)]
        fitted._walls = [] if isinstance(walls, str) else surfaces_among(walls, mirrored)
    if epoch is not None:
        for field in (fitted, getattr(fitted, "parts", fitted)):
            field.labels = labels_from(epoch, kernel)
    for warning in found:
        warnings.warn(warning, stacklevel=2)
    return fitted


def fit_real_or_complex(
    kernel: Kernel,
    points: Any,
    values: ArrayLike,
    options: FitOptions,
    fill_value: float | None,
    workers: int | None,
    split: bool = False,
) -> tuple[FittedField | FittedComplexField, tuple[KernelgenWarning, ...]]:
    """As `fit_quietly`. Complex values are fitted as the real components of the kernel's `PhasorKernel`."""
    require_convention(options.convention)
    points, values = by_name(points, kernel.coordinates), by_name(values, kernel.components)
    if not is_complex(values):
        return fit_quietly(kernel, points, values, options, fill_value, workers, split)
    samples = ComplexSamples(kernel, points, values, options)
    phasors = PhasorKernel(kernel, options.convention)
    parts, found = fit_quietly(phasors, samples.points, samples.values, samples.options, fill_value, workers, split)
    fitted = FittedComplexField(parts, samples.report(parts.report))
    if options.directions is None:
        fitted._samples = GivenSamples(points, values, samples.axes is None, options.is_survey)
    elif samples.axes and min(map(len, samples.axes)) > 1:  # the readings of the two parts went as scattered ones
        parts._nodes = parts._inference.nodes = parts._nodes._replace(axes=samples.axes)
    return fitted, found


def fit_quietly(
    kernel: Kernel,
    points: Any,
    values: ArrayLike,
    options: FitOptions,
    fill_value: float | None,
    workers: int | None,
    split: bool = False,
) -> tuple[FittedField, tuple[KernelgenWarning, ...]]:
    """The warnings are returned, not raised. A decomposition is not told that it removes much."""
    check_fill_value(fill_value)
    points, values = by_name(points, kernel.coordinates), by_name(values, kernel.components)

    def field_of(problem: Problem) -> FittedField:
        inference = SteadyInference(problem)
        return FittedField(inference, inference.mean(), problem.report, fill_value, workers)

    with threads.limit(workers):
        warn_if_slow(given := read_request(kernel, points, values, options))
        problem = solved(given)
        request, fitted = problem.request, field_of(problem)
        found = wave_warnings(request)
        found += convention_warnings(request, fitted, lambda other: field_of(solved(replace(request, kernel=other))))
        found += problem.warnings(split)
    walls = with_the_masks_rim(options.walls, request.samples)
    fitted._walls = surfaces_among(
        walls, [] if isinstance(options.walls, str) else [one.axis for one in request.mirrors]
    )
    if options.directions is None:
        fitted._samples = GivenSamples(points, values, request.samples.axes is None, options.is_survey, options.wrap)
    return fitted, found
