"""The samples' standard errors, read from columns or variables of their own."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from kernelgen.common.messages import Note, Option
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.model import FieldData, ReadOptions, Variable, shape_of
from kernelgen.io.names import parse_label
from kernelgen.io.units import conversion_factor, is_celsius


def with_noise(
    source: FieldData, read: Callable[[ReadOptions], FieldData], options: ReadOptions, names: Sequence[str]
) -> FieldData:
    """The data with the standard errors in the columns `names`.

    They are read as a second field, so they are placed, joined and cropped as the samples were.
    """
    components, listed = source.components, ", ".join(names)
    # An out-of-plane component is only carried through, so it needs no standard error.
    if len(names) not in (1, len(components), len(options.expected_components)) or len(names) > len(components):
        raise DataError(
            f"{listed} are to be the noise of {', '.join(one.name for one in components)}", "name one, or one for each"
        )
    if source.readings and len(components) > 1:
        raise DataError("staggered components have no samples in common", Option("noise", 0.05, "give, say, {}"))
    distinct = list(dict.fromkeys(names))
    errors = read(_selecting(distinct, source, options))
    found = [one.name.lower() for one in errors.components]
    if found != [parse_label(name).name.lower() for name in distinct] or not _same_places(errors, source):
        raise DataError(
            f"{listed} do not give a standard error for each sample", Option("noise", 0.05, "give, say, {}")
        )
    columns = [distinct.index(name) for name in names] if len(names) > 1 else [0] * len(components)
    factors = [_factor(errors.components[n], one.unit) for n, one in zip(columns, components, strict=False)]
    source.notes.append(Note(f"standard errors from {listed}"))

    def noise(frame: tuple[int, ...]) -> Array:
        values = errors.load(frame)[..., -len(distinct) :]
        return np.asarray(values[..., columns] * factors)

    return replace(source, noise=noise)


def _factor(error: Variable, unit: str) -> float:
    """The factor that converts a standard error to `unit`. It is a difference, so 1 K is 1 °C."""
    return 1.0 if error.unit == "K" and is_celsius(unit) else conversion_factor(error, unit)


def _selecting(names: Sequence[str], source: FieldData, options: ReadOptions) -> ReadOptions:
    """Reading options under which `names` are the components, and no validity flag makes any of them missing."""
    options = replace(options, expected_components=names, valid="none", zeros="valid", direction=None)
    if set(names) <= {parse_label(word).name for word in options.columns}:  # the user has labelled every column
        return options
    axes = [axis.variable.name for axis in source.axes] if options.columns else []
    return replace(options, columns=[*axes, *names], axis_count=len(axes) or None)


def _same_places(errors: FieldData, source: FieldData) -> bool:
    layouts = [(len(one.axes), one.scattered, shape_of(one.frames), one.readings is None) for one in (errors, source)]
    pairs = zip(errors.axes, source.axes, strict=False)
    return layouts[0] == layouts[1] and all(np.array_equal(a.values, b.values) for a, b in pairs)
