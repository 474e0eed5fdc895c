"""The checks on arguments that every entry point shares."""

import itertools
import math
import numbers
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError, KernelgenWarning, ReadingWarning, quoted


def real_array(value: ArrayLike, what: str) -> Array:
    """`value` as float64, with NaN for masked entries."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = np.asanyarray(getattr(_quantity(value), "magnitude", value))
        if array.dtype.kind in "fiubO":
            return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
        found = f"have type {array.dtype}"
        if array.dtype.kind == "c":
            raise DataError(f"{what} are complex", "give real numbers: the real and imaginary parts, one at a time")
    except DataError:
        raise
    except (TypeError, ValueError):
        found = "are ragged or not numbers"
    raise DataError(f"{what} {found}", "give an array of real numbers")


def as_points(points: Any, dimension: int, what: str = "points") -> tuple[Array, Shape]:
    """(n, d) points and the shape that they came in. A tuple of d arrays is broadcast, as in scipy."""
    if isinstance(points, tuple) and len(points) == dimension and any(hasattr(one, "__array__") for one in points):
        try:
            points = np.stack(np.broadcast_arrays(*(real_array(one, f"the {what}") for one in points)), axis=-1)
        except DataError:
            raise
        except ValueError:
            raise DataError(f"the coordinates of the {what} differ in shape", "give one (..., d) array") from None
    array = real_array(points, f"the {what}")
    if dimension == 1 and array.ndim < 2 and array.shape != (1,):
        array = array[..., None]
    if array.shape[-1:] != (dimension,):
        raise DataError(f"the {what} have shape {array.shape}", f"give shape (..., {dimension})")
    return array.reshape(-1, dimension), array.shape[:-1]


def by_name(table: Any, names: Sequence[str]) -> Any:
    """A DataFrame's columns with these names, in any case and with any unit. Anything else is returned unchanged."""
    if not hasattr(table, "columns"):
        return table
    labels = list(table.columns)
    for fold in (str, _bare_name):
        found = [[label for label in labels if fold(label) == fold(name)] for name in names]
        if all(len(matches) == 1 for matches in found) and len({matches[0] for matches in found}) == len(names):
            return table[[matches[0] for matches in found]]
    if any(matches and labels.index(matches[0]) != place for place, matches in enumerate(found)):
        cause = f"the columns {quoted(labels)} are taken by position, as {', '.join(names)}"
        warnings.warn(ReadingWarning(cause, "give them those names"), stacklevel=3)
    return table


def _bare_name(label: object) -> str:
    """A column's label in lower case, without a unit in brackets."""
    return re.split(r" ?[\[(]", str(label))[0].strip().lower()


def warn_if_ambiguous(points: Any, dimension: int) -> None:
    """Warn of a tuple of d sequences of d numbers, which may hold either points or coordinate columns."""
    if not isinstance(points, tuple) or [np.size(one) for one in points] != [dimension] * dimension:
        return
    read = as_points(points, dimension)[0]
    if not np.array_equal(read, read.T, equal_nan=True):
        cause = f"the tuple is read as the points {read.tolist()}, but may mean {read.T.tolist()}"
        warnings.warn(KernelgenWarning(cause, "give one array with a row for each point"), stacklevel=5)


def require_one_argument(points: Any, nu: Any, surplus: Sequence[object], names: Sequence[str]) -> None:
    """Refuse the call f(x, y), in which y would be taken for the orders of a derivative."""
    if not surplus and np.shape(nu) == (len(names),) and all(isinstance(n, numbers.Integral) for n in nu):
        return
    if surplus or (len(names) > 1 and not isinstance(points, tuple) and np.shape(points) == np.shape(nu)):
        numbers_alone = all(isinstance(one, numbers.Real) for one in (points, nu, *surplus))
        call = f"[{', '.join(map(str, (points, nu, *surplus)))}]" if numbers_alone else f"({', '.join(names)})"
        raise DataError("the coordinates are given one by one", f"give them as one argument, as in f({call})")


def as_axes(axes: Any, names: Sequence[str]) -> list[Array]:
    """One 1-D array for each name. In one dimension, a bare array is accepted too."""
    given = list(axes) if np.iterable(axes) else []
    if len(names) == 1 and len(given) > 1 and np.ndim(given[0]) == 0:
        given = [axes]
    if len(given) != len(names):
        raise DataError(f"{len(given)} axes are given", f"give one 1-D array for each of {', '.join(names)}")
    for first, second in itertools.combinations(map(unit_of, given), 2):
        require_same_scale(first, second, "the axes")
    arrays = [real_array(axis, f"the coordinates of axis {name}") for axis, name in zip(given, names, strict=True)]
    for axis, name in zip(arrays, names, strict=True):
        if axis.ndim != 1:
            raise DataError(f"axis {name} has shape {axis.shape}", "give a 1-D array, not a meshgrid")
    return arrays


def require_finite(points: Array, what: str = "points") -> None:
    if not np.isfinite(points).all():
        first = points[~np.isfinite(points).all(axis=-1)][0]
        raise DataError(f"{first.tolist()} among the {what} is not finite", "remove it")


def require_no_infinity(values: Array) -> None:
    if np.isinf(values).any():
        raise DataError(
            f"values{np.argwhere(np.isinf(values))[0].tolist()} is infinite", "set it to NaN to mark a missing sample"
        )


def in_range(result: Array) -> Array:
    """Return `result`, or raise an error if float64 overflowed on the way to it."""
    if not np.isfinite(result).all():
        raise DataError("the result is beyond the range of float64", "rescale the coordinates or the values")
    return result


def as_orders(nu: Any, dimension: int) -> Orders:
    if nu is None:
        return (0,) * dimension
    orders = tuple(nu) if np.iterable(nu) else (nu,)
    if len(orders) != dimension or not all(isinstance(n, numbers.Integral) and int(n) >= 0 for n in orders):
        raise DataError(f"nu is {quoted(nu)}", f"give {dimension} whole derivative orders, none negative")
    return tuple(map(int, orders))


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise DataError(f"{name} is {quoted(value)}", "give a whole number, 1 or more")
    return int(value)


def unit_of(value: object) -> Any:
    """The unit of a pint, astropy or unyt quantity, or None."""
    quantity = _quantity(value)
    return getattr(quantity, "units", getattr(quantity, "unit", None))


def require_same_scale(first: Any, second: Any, what: str) -> None:
    """Refuse two units of one kind but different size, such as mm and m, since only a quantity's numbers are used."""
    if first is None or second is None:
        return
    try:
        converted = (1.0 * second).to(first)
    except Exception:  # each library has its own error for units of different kinds, such as m and s
        return
    if not math.isclose(getattr(converted, "magnitude", None) or converted.value, 1):
        raise DataError(f"{what} mix {first} and {second}", f"convert them to {first}")


def rounding_of(value: object) -> float:
    """The relative rounding error (machine epsilon) of float32 or float16 arrays, or 0 for any other type."""
    kinds = [getattr(one, "dtype", None) for one in (value if isinstance(value, tuple) else (value,))]
    return max((float(np.finfo(kind).eps) for kind in kinds if kind in (np.float32, np.float16)), default=0.0)


def _quantity(value: object) -> Any:
    """`value`, or the data of an xarray object, if that carries a unit. Otherwise None."""
    inner = getattr(value, "data", None) if hasattr(value, "dims") else value
    return inner if hasattr(inner, "to") and (hasattr(inner, "units") or hasattr(inner, "unit")) else None
