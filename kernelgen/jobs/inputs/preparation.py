"""Prepares data for a kernel, in the same way whether they come from files or from a Dataset."""

from collections.abc import Callable
from dataclasses import replace

from kernelgen.common.choices import SHEAR_FACTORS, UNITS, require_choice
from kernelgen.common.messages import Option
from kernelgen.errors import DataError
from kernelgen.io.model import FieldData, ReadOptions, Role
from kernelgen.io.record import described
from kernelgen.io.transforms import bearings, cylinders, surveys
from kernelgen.io.transforms.unmeasured import with_unmeasured, with_unmeasured_by_name
from kernelgen.jobs.inputs.noise_columns import with_noise
from kernelgen.jobs.inputs.si import in_si
from kernelgen.jobs.settings import Settings
from kernelgen.runtime.kernels.kernel import Kernel


def options_for(kernel: Kernel, options: ReadOptions, settings: Settings) -> ReadOptions:
    """The reading options, with the coordinates and components that the readers should look for."""
    sources = settings.fit.sources
    if kernel.time_axis is not None and (settings.in_time or options.in_time or options.time_step is not None):
        option = "in_time" if options.time_step is None else "time_step"
        raise DataError(
            f"time is a coordinate of {kernel.name}, so the samples are not a series of frames",
            Option(option, phrase="leave out {}, and give their times"),
        )
    return replace(
        options,
        expected_coordinates=kernel.coordinates,
        expected_components=("reading",) if settings.along else kernel.components,
        survey=not (isinstance(sources, str) and sources == "around"),
    )


def prepared(
    source: FieldData,
    read: Callable[[ReadOptions], FieldData],
    kernel: Kernel,
    options: ReadOptions,
    settings: Settings,
) -> FieldData:
    """The data in Cartesian coordinates, with the components that the kernel needs.

    `source` is the result of `read(options)`. `read` is called again if more is needed from the data.
    """
    require_choice("shear", settings.shear, SHEAR_FACTORS)
    is_on_a_mirror = bool(settings.fit.mirror) and len(source.axes) == kernel.dimension - 1 and not options.survey
    if is_on_a_mirror:  # reading the map as a survey keeps its constant coordinate
        options = replace(options, survey=True)
        source = read(options)
    if settings.noise_columns:
        source = with_noise(source, read, options, settings.noise_columns)
    if is_on_a_mirror:
        source = surveys.on_a_mirror(source, kernel.coordinates, settings.fit.mirror or ())
    elif options.survey:
        source = surveys.as_survey(source, kernel.dimension)
    source = bearings.as_vectors(source)
    if settings.along:  # the direction refers to true lengths, so the axes' units are converted first
        source = surveys.read_along(_converted(source, kernel, options), settings.along)
    source = described(_cartesian(source, kernel, options, settings))
    if not settings.along:
        source = _converted(source, kernel, options)
    if kernel.dispersion or is_on_a_mirror:
        source = described(with_unmeasured_by_name(source, kernel.components))
    if kernel.time_axis is not None:
        return _with_time_role(source, kernel)
    return source if kernel.has_potential else described(with_unmeasured(source, options))


def _with_time_role(source: FieldData, kernel: Kernel) -> FieldData:
    """Give the role of time to the axis that the law takes as its time, even if that axis has no unit."""
    if len(source.axes) != kernel.dimension:  # the job refuses it
        return source
    axes = list(source.axes)
    clock = axes[kernel.time_axis or 0]
    if not clock.variable.meaning.is_geographic:
        meaning = replace(clock.variable.meaning, role=Role.TIME, sign=0)
        axes[kernel.time_axis or 0] = replace(clock, variable=replace(clock.variable, meaning=meaning))
    return replace(source, axes=axes)


def _converted(source: FieldData, kernel: Kernel, options: ReadOptions) -> FieldData:
    if options.units is None:
        return source
    require_choice("units", options.units, UNITS)
    is_tensor = bool(kernel.shear) and len(source.components) == len(kernel.components)
    is_scalar_law = bool(kernel.dispersion) and len(kernel.components) == 1  # such a law holds in any unit
    return in_si(source, may_be_pure_numbers=is_tensor or is_scalar_law)


def _cartesian(source: FieldData, kernel: Kernel, options: ReadOptions, settings: Settings) -> FieldData:
    """The data, with a cylindrical map turned into Cartesian coordinates and components."""
    turned = cylinders.cartesian(source, options, SHEAR_FACTORS["tensor"] / SHEAR_FACTORS[settings.shear])
    if turned is source:
        return source
    if len(turned.axes) != kernel.dimension:
        raise DataError(
            f"the cylindrical map is a field in {len(turned.axes)}D, but {kernel.name} is {kernel.dimension}D",
            "use another spec",
        )
    if source.noise:
        raise DataError(
            "the standard errors of a cylindrical map are not turned with it",
            Option("noise", phrase="give {} one number"),
        )
    return turned
