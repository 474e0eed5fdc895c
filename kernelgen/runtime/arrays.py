"""Array types, and the checks on arguments that every entry point shares."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kernelgen.errors import DataError, quoted
from kernelgen.multiindex import Orders

Array = NDArray[Any]
Shape = tuple[int, ...]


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
    raise DataError(f"{what} {found}; give an array of real numbers")


def as_points(points: Any, dimension: int, what: str = "points") -> tuple[Array, Shape]:
    """(n, d) points and the shape that they came in. A tuple of d arrays is broadcast, as in scipy."""
    if isinstance(points, tuple) and len(points) == dimension and any(isinstance(p, np.ndarray) for p in points):
        try:
            points = np.stack(np.broadcast_arrays(*points), axis=-1)
        except ValueError:
            raise DataError(f"the coordinates of the {what} differ in shape; give one (..., d) array") from None
    array = real_array(points, f"the {what}")
    if dimension == 1 and array.ndim < 2 and array.shape != (1,):
        array = array[..., None]
    if array.shape[-1:] != (dimension,):
        raise DataError(f"the {what} have shape {array.shape}; give shape (..., {dimension})")
    return array.reshape(-1, dimension), array.shape[:-1]


def require_finite(points: Array, what: str = "points") -> None:
    if not np.isfinite(points).all():
        first = points[~np.isfinite(points).all(axis=-1)][0]
        raise DataError(f"{first.tolist()} among the {what} is not finite; remove it")


def in_range(result: Array) -> Array:
    """`result`, unless float64 overflowed on the way to it."""
    if not np.isfinite(result).all():
        raise DataError("the result is beyond the range of float64; rescale the coordinates or the values")
    return result


def as_orders(nu: Any, dimension: int) -> Orders:
    if nu is None:
        return (0,) * dimension
    orders = tuple(nu) if np.iterable(nu) else (nu,)
    if len(orders) != dimension or not all(isinstance(n, numbers.Integral) and int(n) >= 0 for n in orders):
        raise DataError(f"nu is {quoted(nu)}; give {dimension} whole derivative orders, none negative")
    return tuple(map(int, orders))


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise DataError(f"{name} is {quoted(value)}; give a whole number, 1 or more")
    return int(value)


def along(vector: Array, axis: int, dimension: int) -> Array:
    """`vector` shaped to broadcast along one of the last `dimension` axes."""
    return vector.reshape((-1,) + (1,) * (dimension - 1 - axis))


def map_axis(matrix: Any, array: Array, axis: int) -> Array:
    """Apply a dense or sparse matrix along one axis."""
    moved = np.moveaxis(array, axis, 0)
    product: Array = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def block_index(indices: Iterable[Array]) -> tuple[Any, ...]:
    """Picks the given indices along each axis after the first, which holds the components."""
    return (slice(None), *np.ix_(*indices))


def mesh(axes: Any) -> Array:
    """The nodes of a tensor grid, with shape (..., d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
