"""Array types, and operations along the axes of tensor grids."""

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


def multiply_axis(matrix: Array, array: Array, axis: int) -> Array:
    """`map_axis` for a dense matrix, without transposing the array."""
    axis %= array.ndim
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    lines = array.reshape(math.prod(before), array.shape[axis], math.prod(after))
    product: Array = lines[..., 0] @ matrix.T if lines.shape[2] == 1 else matrix @ lines
    return product.reshape(*before, len(matrix), *after)


def block_index(indices: Iterable[Array]) -> tuple[Any, ...]:
    """Picks the given indices along each axis after the first, which holds the components."""
    return (slice(None), *np.ix_(*indices))


def mesh(axes: Any) -> Array:
    """The nodes of a tensor grid, with shape (..., d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
