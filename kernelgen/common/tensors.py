"""Array types, and operations along the axes of tensor grids."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]


def along(vector: Array, axis: int, dimension: int) -> Array:
    """`vector` shaped to broadcast along one of the last `dimension` axes."""
    return vector.reshape((-1,) + (1,) * (dimension - 1 - axis))


def map_axis(matrix: Any, array: Array, axis: int) -> Array:
    """Apply a dense or sparse matrix along one axis."""
    moved = np.moveaxis(array, axis, 0)
    product: Array = matrix @ moved.reshape(len(moved), -1)
    return np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)


def as_lines(array: Array, axis: int) -> Array:
    """`array` reshaped to three axes: all those before `axis`, `axis` itself, and all those after it."""
    return array.reshape(math.prod(array.shape[:axis]), array.shape[axis], math.prod(array.shape[axis + 1 :]))


def from_lines(lines: Array, like: Array, axis: int) -> Array:
    """The inverse of `as_lines(like, axis)`, for lines of any length."""
    return lines.reshape(*like.shape[:axis], lines.shape[1], *like.shape[axis + 1 :])


def multiply_lines(matrix: Array, lines: Array, out: Array) -> Array:
    """Apply a matrix along the middle axis. Contiguous lines make one large product, which is far faster than many."""
    if lines.shape[2] == 1:
        np.matmul(lines[..., 0], matrix.T, out=out[..., 0])
    else:
        np.matmul(matrix, lines, out=out)
    return out


def multiply_axis(matrix: Array, array: Array, axis: int) -> Array:
    """`map_axis` for a dense matrix, without transposing the array."""
    lines = as_lines(array, axis)
    out = np.empty((len(lines), len(matrix), lines.shape[2]), np.result_type(matrix, lines))
    return from_lines(multiply_lines(matrix, lines, out), array, axis)


def block_index(indices: Iterable[Array]) -> tuple[Any, ...]:
    """An index that picks the given indices along each axis after the first, which holds the components."""
    return (slice(None), *np.ix_(*indices))


def mesh(axes: Any) -> Array:
    """The nodes of a tensor grid, with shape (..., d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def row_products(factors: Iterable[Array]) -> Array:
    """(n, a), (n, b), ... -> (n, a·b·…): a tensor basis at n points, from its factors along each axis."""
    return functools.reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1), factors)


def subdivided(axis: Array, refine: int, count: int) -> Array:
    """The first `count` nodes of an axis of any spacing, with each cell cut into `refine`."""
    return np.asarray(np.interp(np.arange(count) / refine, np.arange(len(axis)), axis))
