"""`fit`, which checks its arguments and passes them to the fit of one real field, a complex field or a series."""

from __future__ import annotations  # `help` then shows the type aliases by name, without expanding them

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
    """Fit a field that obeys the constraints exactly to measurements, which may have noise, gaps and outliers.

    The samples may lie on a grid or be scattered. The result is the posterior mean of a Gaussian model of the field and
    the noise, whose variances are learnt from the samples, so nothing needs tuning. Below, n is the number of samples,
    d the number of coordinates and m the number of components.

    Args:
        kernel: The constraints: the name of a built-in spec, a `Spec` or the path of its YAML file, a `Kernel`, or a
            generated module.
        points: Where the samples were taken: an (n, d) array, or for a grid a tuple of d axes. An axis may rise or
            fall, and be unevenly spaced. Copies of a sample count once. The columns of a DataFrame are matched to the
            spec's names, here and in `values`.
        values: The measured components: (n, m), or (nx, ny, ..., m) on a grid. NaN marks one entry as missing, and the
            sample's other components are still used. Values may be complex, like the amplitudes of a field that
            oscillates at one frequency.
        noise: The standard deviation of the measurement error: one number, one for each component, or one for each
            value. 0 says that the samples are exact. By default it is estimated for each component, and from place to
            place if it is uneven. For complex values it applies to the real and the imaginary part separately.
        smoothing: The wavelength, in the coordinates' units, whose amplitude the fit halves. Shorter waves are damped
            more. By default it is learnt from the samples. A component that is noisier than the others is smoothed
            somewhat more.
        outliers: Whether to find outliers and leave them out. `report.outliers` marks them.
        directions: For an instrument that measures the field along one direction, as a Doppler radar does: the
            direction of each reading, (n, m). `values` is then (n,). The directions are normalized to unit length.
        walls: A list of `Wall`s, on which the field or its normal component is zero. "missing" puts a wall along the
            edge of a grid's missing nodes, except where the flow passes through that edge, as at a vessel's cut ends.
        box: The region in which the field can be evaluated, as (low, high) for each axis. By default it is the bounding
            box of the samples and the walls, extended away from any sources that `sources` places. A law in time also
            extends a tenth of the record's length beyond the last time.
        period: For each axis, its period, or None if the field is not periodic along it.
        overlap: For PIV on a regular grid, the fraction by which neighbouring interrogation windows overlap, such as
            0.5. Overlapping windows have correlated noise, and 0 means white noise. By default it is found from the
            samples.
        tracks: For a moving sensor whose error drifts: a label for each sample that names its track, or True if all
            samples lie on one track. Each track's samples must be in the order in which they were taken. Without
            tracks, the order of the samples does not matter.
        times: When the samples were taken: (n,) for scattered points, or (T,) for T frames of a grid, whose values are
            then (T, nx, ny, ..., m). The result is a `FittedSeries`, in which neighbouring frames reduce each other's
            noise as far as they are correlated. If the spec has a time coordinate, as the heat equation does, `times`
            supplies that coordinate, `points` holds the others, and the result is one field in space and time. Only
            then may times be dates or durations, here and in `points` and `box`. They are converted to seconds, which
            count from the date in the result's `labels.epoch`.
        sources: For constraints whose solutions are fitted as sums over sources, such as div = curl = 0, where those
            sources lie: "around" the samples and inside any holes among them, "below" or "above" them along the last
            axis, as for a survey, or at k given positions, (k, d). Except with "around", the field is also continued
            away from the sources, and readings along a single direction are enough to give every component.
        currents: For div = curl = 0, the conductors, whose currents are then fitted: closed polylines (k, 3) in space,
            or points in a plane.
        groups: A label for each sample that names its group, such as a sensor or a flight line. Each group gets an
            unknown constant offset in each component, in addition to the noise.
        estimate: The names of those parameters of the spec that are to be estimated, such as a wave speed or a
            diffusivity. The search starts from the spec's values, and `report.parameters` has the results.
        convention: For complex values u, the time factor of the physical field: Re[u exp(−iωt)] with "exp(-iwt)", and
            Re[u exp(+iωt)] with "exp(+iwt)", which a forward FFT gives. An outgoing wave is then exp(+ikr) or
            exp(−ikr). Samples on a plane fit equally well in the wrong convention, but the field away from the plane
            is then wrong.
        mirror: The field's mirror symmetries. {"y": ["Bx", "Bz"]} says that Bx and Bz are odd about the plane y = 0,
            and that the other components are even. The field can then be evaluated on both sides, even if all samples
            lie in that plane.
        wrap: The encoding velocity of flow MRI (VENC): one number, or one for each component. The readings are known
            only modulo twice this velocity, and are unwrapped before the fit.
        fill_value: The value that the field returns at points outside its region. By default such points raise a
            `DataError`.
        workers: The largest number of threads to use. By default, every core.

    Returns:
        A `FittedField`. Complex values give a `FittedComplexField`, and `times` give a `FittedSeries` unless the spec
        has a time coordinate.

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
    epoch = None
    if kernel.time_axis is not None:
        epoch = first_date(points, times)
        points, times = points_in_seconds(points, kernel, epoch), in_seconds(times, epoch)
        options = replace(options, box=in_seconds(box, epoch))
    if times is None or lacks_time(kernel, points):
        if times is not None:
            points, values, options = with_time_as_a_coordinate(kernel, points, values, times, options)
        fitted, found = fit_real_or_complex(kernel, points, values, options, fill_value, workers)
    elif is_complex(values):
        raise DataError("a series in time cannot have complex values", "fit each time on its own")
    else:
        check_fill_value(fill_value)
        points, values = by_name(points, kernel.coordinates), by_name(values, kernel.components)
        fitted, found = fit_series(Recording(kernel, points, values, times, options), fill_value, workers)
        mirrored = [one.axis for one in read_mirrors(kernel, options)]
        fitted._walls = [] if isinstance(walls, str) else surfaces_among(walls, mirrored)
    if epoch is not None:
        fitted._set_labels(labels_from(epoch, kernel))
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
    """`fit_quietly` for real or complex values. Complex ones are fitted as the real components of a `PhasorKernel`."""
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
    elif samples.axes and min(map(len, samples.axes)) > 1:  # fitted as scattered, but `on_grid` needs the given axes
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
    """Fits one real field, and returns its warnings instead of issuing them.

    With `split` the caller wants both parts, so there is no warning that the samples break the constraints.
    """
    check_fill_value(fill_value)
    points, values = by_name(points, kernel.coordinates), by_name(values, kernel.components)

    def field_of(problem: Problem) -> FittedField:
        inference = SteadyInference(problem)
        return FittedField(inference, inference.mean(), problem.report, fill_value, workers)

    with threads.limit(workers):
        given = read_request(kernel, points, values, options)
        warn_if_slow(given)
        problem = solved(given)
        request, fitted = problem.request, field_of(problem)
        found = wave_warnings(request)
        found += convention_warnings(request, fitted, lambda other: field_of(solved(replace(request, kernel=other))))
        found += problem.warnings(split)
    walls = with_the_masks_rim(options.walls, request.samples)
    # The rim of the mask is found from samples that already include their mirror images.
    mirrored = [] if isinstance(options.walls, str) else [one.axis for one in request.mirrors]
    fitted._walls = surfaces_among(walls, mirrored)
    if options.directions is None:
        fitted._samples = GivenSamples(points, values, request.samples.axes is None, options.is_survey, options.wrap)
    return fitted, found
