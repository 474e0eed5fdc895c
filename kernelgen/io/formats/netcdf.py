"""NetCDF and HDF5: read through xarray, and written a frame at a time with netCDF4."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io import cf_output, conventions
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.formats import classic, metadata
from kernelgen.io.model import Header, ReadOptions, Variable, shape_of

# What a NetCDF variable holds where nothing was written. Bytes have no such value.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
}
# CF attributes that are not applied -> what the user must do first.
_UNREAD = {"compress": "expand the gathered nodes", "coordinate_interpolation": "compute the coordinates in full"}
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def unpacked(dataset: Any) -> Any:
    """The Dataset with its packing and fill values applied, in case it was opened without decoding."""
    import xarray

    packed = [name for name, one in dataset.variables.items() if not one.attrs.keys().isdisjoint(_PACKING)]
    plain = dataset.copy()
    for name in packed:
        variable = dataset.variables[name].to_base_variable().copy(deep=False)
        variable.encoding = {key: value for key, value in variable.encoding.items() if key not in variable.attrs}
        plain[name] = xarray.conventions.decode_cf_variable(name, variable, decode_times=False, decode_timedelta=False)
    return plain


def stored_arrays(dataset: Any, prefix: str = "") -> list[Stored]:
    """The variables of an xarray Dataset, left as lazy as they are."""
    arrays = []
    for name, variable in dataset.variables.items():
        dimensions = tuple(map(str, variable.dims))
        encoding = variable.encoding
        # HDF5 has no dimension names. The library invents them, and shares them among equal lengths.
        named = None if any(one.startswith("phony_dim") for one in dimensions) else dimensions
        # xarray moves these two out of the attributes.
        attributes = {key: encoding[key] for key in ("coordinates", "grid_mapping") if key in encoding} | variable.attrs
        for key, remedy in _UNREAD.items():
            if key in attributes:
                raise DataError(
                    f"{name} has the CF attribute {key}, which is not read", f"{remedy} first, as with cf-python"
                )
        unit = str(attributes.get("units", attributes.get("unit", "")))
        default_fill = math.nan
        if named and variable.dtype.kind in "fiu" and "dtype" in encoding:
            default_fill = _DEFAULT_FILLS.get(np.dtype(encoding["dtype"]).str[1:], math.nan)
        invalid = conventions.valid_range(attributes, encoding, default_fill)
        described = Variable(f"{prefix}{name}", unit, attributes=attributes)
        arrays.append(Stored(described, variable, named, invalid=invalid if variable.dtype.kind in "fiu" else None))
    return arrays


def read(path: Path, options: ReadOptions) -> Arrays:
    xarray = extras.require("xarray", "netcdf", "reading NetCDF and HDF5")
    extras.require("netCDF4", "netcdf", "reading NetCDF and HDF5")
    classic.require_whole(path)
    try:
        groups = xarray.open_groups(path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"not a readable NetCDF or HDF5 file ({error})", "is it complete?") from error
    plain = [name for group in groups.values() for name in group.variables]
    names_repeat = len(set(plain)) < len(plain)
    arrays = []
    for name, group in groups.items():
        prefix = f"{name[1:]}/".lstrip("/") if names_repeat else ""
        arrays += stored_arrays(group, prefix)
    written = metadata.decode(str(groups["/"].attrs.get("kernelgen", "")))
    return Arrays(arrays, written.guide(options, plain))


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    netcdf = extras.require("netCDF4", "netcdf", "writing NetCDF")
    try:
        with netcdf.Dataset(path, "w") as dataset:
            _set_attributes(dataset, cf_output.file_attributes(header) | {"kernelgen": metadata.encode(header)})
            header = cf_output.with_cf_attributes(header)
            dimensions, coordinates = _define_coordinates(dataset, header)
            shared = {"coordinates": " ".join(coordinates)} if coordinates else {}
            for index, arrays in zip(np.ndindex(shape_of(header.frames)), frames, strict=True):
                for variable, array in zip(header.variables, arrays, strict=True):
                    if not any(index):
                        _define(dataset, variable, array.dtype, dimensions, may_be_missing=True).setncatts(shared)
                    dataset[variable.name][*index, ...] = array.T
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(str(error)) from error


def _define_coordinates(dataset: Any, header: Header) -> tuple[list[str], list[str]]:
    """Defines and writes the coordinates. Returns (the dimensions, the coordinates that are not dimensions).

    The dimensions are in CF's order: the frames, then z, y and x.
    """
    space = header.axes[::-1]
    gridded = [*header.frames, *([] if header.scattered else space)]
    lengths = {axis.variable.name: len(axis.values) for axis in gridded}
    if header.scattered:
        lengths["point"] = header.shape[0]
    for name, length in lengths.items():
        dataset.createDimension(name, length)
    dimensions = list(lengths)
    others = [(axis.variable, axis.values, ["point"]) for axis in space if header.scattered]
    others += [
        (one.variable, one.values, [dimensions[position] for position in one.over]) for one in header.auxiliaries
    ]
    for variable, values, over in (*((axis.variable, axis.values, [axis.variable.name]) for axis in gridded), *others):
        has_gaps = values.dtype.kind == "f" and bool(np.isnan(values).any())
        _define(dataset, variable, values.dtype, over, may_be_missing=has_gaps)[...] = values
    return dimensions, [variable.name for variable, _, _ in others if not variable.is_projection]


def _define(dataset: Any, variable: Variable, kind: Any, dimensions: Sequence[str], may_be_missing: bool) -> Any:
    fill_value = np.nan if may_be_missing and kind.kind == "f" else False
    created = dataset.createVariable(variable.name, kind, tuple(dimensions), fill_value=fill_value)
    _set_attributes(created, ({"units": variable.unit} if variable.unit else {}) | dict(variable.attributes))
    return created


def _set_attributes(holder: Any, attributes: Mapping[str, Any]) -> None:
    """Sets attributes. NetCDF's text is UTF-8, so other bytes, as in a file's name, are written as escapes."""
    for key, value in attributes.items():
        holder.setncattr(key, value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value)
