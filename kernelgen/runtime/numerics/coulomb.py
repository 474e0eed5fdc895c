"""Σ charge / r and its gradient, as a compiled loop."""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import jit, threads

_POINTS_IN_A_BLOCK = 1000


def sums(points: Array, sources: Array, charges: Array) -> Array | None:
    """The sum and its gradient, as (4, n), at (n, 3) points. None if numba's compiler is switched off."""
    if not jit.available():
        return None
    result = np.empty((len(points), 4))
    columns = np.vstack([sources.T, charges]).ravel()
    loop = _compiled()
    blocks = threads.blocks(len(points), _POINTS_IN_A_BLOCK)
    threads.each(lambda block: loop(points[block].ravel(), columns, result[block].ravel()), blocks, "sources")
    return result.T


@functools.cache
def _compiled() -> Any:
    def loop(points: Any, columns: Any, result: Any) -> None:
        count = len(columns) // 4
        xs, ys, zs = columns[:count], columns[count : 2 * count], columns[2 * count : 3 * count]
        charges = columns[3 * count :]
        for n in range(len(points) // 3):
            value = along_x = along_y = along_z = 0.0
            for j in range(count):
                x = xs[j] - points[3 * n]
                y = ys[j] - points[3 * n + 1]
                z = zs[j] - points[3 * n + 2]
                inverse = 1 / math.sqrt(x * x + y * y + z * z)
                term = charges[j] * inverse
                value += term
                term *= inverse * inverse
                along_x, along_y, along_z = along_x + term * x, along_y + term * y, along_z + term * z
            result[4 * n], result[4 * n + 1], result[4 * n + 2], result[4 * n + 3] = value, along_x, along_y, along_z

    return jit.compile_cached(loop, types.void(*[types.float64[::1]] * 3), key=("coulomb",))
