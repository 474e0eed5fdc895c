"""The checks on arguments that every entry point shares."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, Shape
from kernelgen.errors import DataError, quoted


def real_array(value: ArrayLike, what: str) -> Array:
    """`value` as float64, with NaN for masked entries."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = np.asanyarray(value)
        if array.dtype.kind in "fiubO":
            return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
        found = f"have type {array.dtype}"
    except (TypeError, ValueError):
        found = "are ragged or not numbers"
    raise DataError(f"{what} {found}", "give an array of real numbers")


def as_points(points: Any, dimension: int, what: str = "points") -> tuple[Array, Shape]:
    """(n, d) points and the shape that they came in. A tuple of d arrays is broadcast, as in scipy."""
    if isinstance(points, tuple) and len(points) == dimension and any(isinstance(p, np.ndarray) for p in points):
        try:
            points = np.stack(np.broadcast_arrays(*points), axis=-1)
        except ValueError:
            raise DataError(f"the coordinates of the {what} differ in shape", "give one (..., d) array") from None
    array = real_array(points, f"the {what}")
    if dimension == 1 and array.ndim < 2 and array.shape != (1,):
        array = array[..., None]
    if array.shape[-1:] != (dimension,):
        raise DataError(f"the {what} have shape {array.shape}", f"give shape (..., {dimension})")
    return array.reshape(-1, dimension), array.shape[:-1]


def require_finite(points: Array, what: str = "points") -> None:
    if not np.isfinite(points).all():
        first = points[~np.isfinite(points).all(axis=-1)][0]
        raise DataError(f"{first.tolist()} among the {what} is not finite", "remove it")


def in_range(result: Array) -> Array:
    """`result`, unless float64 overflowed on the way to it."""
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
