"""NetCDF and HDF5: read through xarray, and written a frame at a time with netCDF4."""

import gc
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import DataError
from kernelgen.io.contents import Arrays, Stored
from kernelgen.io.formats import metadata
from kernelgen.io.model import Header, ReadOptions, Variable, shape_of
from kernelgen.io.names import geographic_axis

_KEPT_ATTRIBUTES = ("axis", "calendar", "long_name", "standard_name")


def stored_arrays(dataset: Any, prefix: str = "") -> list[Stored]:
    """The numeric variables of an xarray Dataset, left as lazy as they are."""
    arrays = []
    for name, variable in dataset.variables.items():
        if variable.dtype.kind in "fiub":
            dimensions = tuple(map(str, variable.dims))
            # HDF5 has no dimension names. The library invents them, and shares them among equal lengths.
            named = None if any(one.startswith("phony_dim") for one in dimensions) else dimensions
            attributes = {key: str(variable.attrs[key]) for key in _KEPT_ATTRIBUTES if key in variable.attrs}
            unit = str(variable.attrs.get("units", variable.attrs.get("unit", "")))
            arrays.append(Stored(Variable(f"{prefix}{name}", unit), variable, named, attributes))
    return arrays


def read(path: Path, options: ReadOptions) -> Arrays:
    xarray = extras.require("xarray", "netcdf", "reading NetCDF and HDF5")
    extras.require("netCDF4", "netcdf", "reading NetCDF and HDF5")
    _require_whole(path)
    try:
        groups = xarray.open_groups(path, engine="netcdf4", decode_times=False, decode_timedelta=False, cache=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"not a readable NetCDF or HDF5 file ({error})", "is it complete?") from error
    plain = [name for group in groups.values() for name in group.variables]
    clash = len(set(plain)) < len(plain)
    arrays = [
        array for name, group in groups.items() for array in stored_arrays(group, f"{name[1:]}/".lstrip("/") * clash)
    ]
    written = metadata.decode(str(groups["/"].attrs.get("kernelgen", "")))
    return Arrays(arrays, written.guide(options, plain))


def write(path: Path, header: Header, frames: Iterable[Sequence[Array]]) -> None:
    netcdf = extras.require("netCDF4", "netcdf", "writing NetCDF")
    try:
        with netcdf.Dataset(path, "w") as dataset:
            dataset.setncatts({"comment": "\n".join(header.notes), "kernelgen": metadata.encode(header)})
            dimensions = _define_axes(dataset, header)
            for index, arrays in zip(np.ndindex(shape_of(header.frames)), frames, strict=True):
                for variable, array in zip(header.variables, arrays, strict=True):
                    if not any(index):
                        _define(dataset, variable.name, variable, array.dtype, dimensions)
                    dataset[variable.name][*index, ...] = array.T
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(str(error)) from error


def _define_axes(dataset: Any, header: Header) -> list[str]:
    """The variables' dimensions: frames, then z, y, x as the CF conventions have it."""
    dimensions = []
    for axis in (*header.frames, *reversed(header.axes)):
        variable, spatial = axis.variable, any(axis is own_axis for own_axis in header.axes)
        geographic = geographic_axis(variable) if spatial else None
        name = variable.name if geographic is None else ("longitude", "latitude")[geographic]
        dimension = "point" if spatial and header.scattered else name
        if dimension not in dimensions:
            dataset.createDimension(dimension, len(axis.values))
            dimensions.append(dimension)
        _define(dataset, name, variable, axis.values.dtype, [dimension]).setncatts(dict(axis.attributes))
        dataset[name][:] = axis.values
    return dimensions


def _define(dataset: Any, name: str, variable: Variable, kind: Any, dimensions: Sequence[str]) -> Any:
    created = dataset.createVariable(name, kind, tuple(dimensions), fill_value=False)
    created.setncatts({key: text for key, text in (("units", variable.unit), ("long_name", variable.label)) if text})
    return created


def _require_whole(path: Path) -> None:
    """netCDF4 reads the lost end of a classic file as zeros. scipy's reader notices."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    with warnings.catch_warnings(action="ignore"):
        with suppress(ValueError, TypeError, IndexError, KeyError):
            netcdf_file(path, mmap=True).close()
            return
        gc.collect()  # the half-opened reader warns when it is freed
    raise DataError("the NetCDF file is cut short or damaged", "copy it again")
