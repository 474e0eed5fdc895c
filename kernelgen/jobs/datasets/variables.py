"""What a Dataset's variables carry beside their numbers: pint units, CF validity flags and attributes."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.messages import Note
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import conventions
from kernelgen.io.meaning.axes import positions_in
from kernelgen.io.meaning.flags import Rule, Sides, marks_vectors, rule_for
from kernelgen.io.meaning.layout import Layout
from kernelgen.io.meaning.validity import whole_grid_neighbours
from kernelgen.io.model import Variable
from kernelgen.limits import memory_limit

# The memory that is needed to decide which values of a mask mean "valid". It holds each node's values and neighbours.
_BYTES_A_NODE = 200
# The CF attributes that name other variables.
_REFERENCES = {"ancillary_variables", "bounds", "cell_measures", "coordinates", "grid_mapping"}


def without_quantities(dataset: Any) -> Any:
    """pint quantities as plain arrays with a units attribute."""
    plain = dataset.copy()
    for name, variable in dataset.variables.items():
        if (data := _quantity(variable)) is not None:
            plain[name] = variable.copy(data=data.magnitude)
            plain.variables[name].attrs["units"] = str(data.units)
    return plain


def masked_components(dataset: Any, layout: Layout, notes: list[Note]) -> list[Any]:
    """The components, with NaN where the CF attributes or a mask say so.

    Lazy data stay lazy, but the first frame with data is loaded if a mask has to be interpreted.
    """
    xarray = extras.require("xarray", "netcdf", "working on Datasets")

    def masked(variable: Any, bad: Callable[[Array], Array], by: Any) -> Any:
        return variable.where(~xarray.apply_ufunc(bad, by, dask="parallelized", output_dtypes=[bool]))

    components = [dataset.variables[array.variable.name] for array in layout.components]
    components = [
        masked(variable, array.invalid, variable) if array.invalid else variable
        for variable, array in zip(components, layout.components, strict=True)
    ]
    flags = [array.variable for array in layout.flags if positions_in(array, layout.components[0])]
    spatial = [components[0].dims[position] for position, _ in layout.space]
    rules = [_rule(flag, dataset.variables[flag.name], components, spatial) for flag in flags]
    for flag, rule in zip(flags, rules, strict=True):
        if rule:
            components = [masked(variable, rule.bad, dataset.variables[flag.name]) for variable in components]
            notes.append(Note(f"valid where {rule.text}"))
        else:
            text = f"{flag.name} is not applied; if it marks missing vectors, set them to NaN with Dataset.where"
            notes.append(Note(text, doubtful=marks_vectors(flag.name)))
    return components


def _rule(flag: Variable, marks: Any, components: Sequence[Any], spatial: Sequence[str]) -> Rule | None:
    """The rule by which a flag marks missing vectors, or None if it is in doubt.

    As in the commands, it comes from the first frame that shows one.
    """
    if meanings := conventions.flag_meanings(flag):
        return Rule(f"{flag.name} does not mean {' or '.join(meanings.names) or 'bad'}", meanings)
    sizes = components[0].sizes
    shape = tuple(sizes[dim] for dim in spatial)
    if _BYTES_A_NODE * math.prod(shape) > memory_limit():  # a volume that is only ever held in slabs
        return None
    others = [dim for dim in sizes if dim not in spatial]
    for index in np.ndindex(*(sizes[dim] for dim in others)):
        frame = dict(zip(others, index, strict=True))
        column, *values = (
            np.ravel(one.set_dims(dict(sizes)).isel(frame).transpose(*spatial)).real.astype(float)
            for one in (marks, *components)
        )
        sides = Sides(np.transpose(values), functools.partial(whole_grid_neighbours, shape))
        try:
            found = rule_for(flag, column, sides)
        except DataError:
            return None
        if isinstance(found, Rule):
            return None if found.doubtful else found
        if components[0].chunks and sides.has_data:  # lazy data are not searched further
            break
    return None


def result_variable(dimensions: Sequence[Hashable], data: Any, variable: Variable, given: Any) -> Any:
    """An xarray Variable for a result. `given` is the input's DataArray that it replaces, or None."""
    xarray = extras.require("xarray", "netcdf", "working on Datasets")
    if given is None:
        units = {"units": variable.unit} if variable.unit else {}
        return xarray.Variable(dimensions, data, {**variable.attributes, **units})
    if (quantity := _quantity(given.variable)) is not None:
        data = type(quantity)(data, quantity.units)
    attributes = {key: value for key, value in given.attrs.items() if key not in conventions.STALE_ATTRIBUTES}
    encoding = {key: value for key, value in given.encoding.items() if key == "grid_mapping"}
    return xarray.Variable(dimensions, data, attributes, encoding)


def name_in_dataset(name: str, index: int, spec_names: Sequence[str], given: Sequence[str]) -> str:
    """The name of the output variable at `index`, with the Dataset's own component names in place of the spec's."""
    if index < len(given) and len(given) >= len(spec_names):
        return given[index]
    for suffix in "_complement", "_std", "_complement_std", "_sum_std":
        if name.endswith(suffix) and (stem := name.removesuffix(suffix)) in spec_names:
            return given[spec_names.index(stem)] + suffix
    return name


def drop_stale_references(dataset: Any) -> None:
    """Remove from CF attributes the names of variables that a new grid or new times have dropped."""
    for variable in dataset.variables.values():
        for holder in (variable.attrs, variable.encoding):
            for key in _REFERENCES & holder.keys():
                words = str(holder[key]).split()
                kept = [word for word in words if word.endswith(":") or word in dataset.variables]
                if kept == words:
                    continue
                if kept and not any(word.endswith(":") for word in kept):
                    holder[key] = " ".join(kept)
                else:
                    del holder[key]


def _quantity(variable: Any) -> Any:
    data = getattr(variable, "_data", None)  # `data` would load a variable that is still in its file
    return data if hasattr(data, "magnitude") else None


def as_complex(real: Any, imaginary: Any, given: Any, components: Sequence[str]) -> Any:
    """Join the results for the real and the imaginary part. Each mark and statistic is the larger of the two."""
    result = real.copy()
    for name in (name for name in real.data_vars if name in components or name not in given):
        is_field = set(real[name].dims) == set(real[components[0]].dims) and real[name].dtype.kind == "f"
        first, second = real[name].data, imaginary[name].data
        result[name] = real[name].copy(data=first + 1j * second if is_field else np.maximum(first, second))
    return result
