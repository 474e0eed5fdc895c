"""Associated Legendre functions P_l^m(μ) of degree l and order m, normalized so that ∫ P² dμ = 1.

μ is the sine of the latitude. A series in these functions is an array indexed [m, l − m, ...].
"""

import functools
from collections.abc import Iterator

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import cache, threads

#: Beyond this degree, sinᵐ θ underflows where the functions are not yet negligible, even with `_SCALE`.
HIGHEST_DEGREE = 2700
# The recurrence runs on the functions times this factor, which delays underflow near the poles.
_SCALE = 1e280
_NUMBERS_IN_A_BLOCK = 1 << 22


@functools.lru_cache(8)
def couplings(orders: int, count: int) -> Array:
    """ε_l = √((l² − m²) / (4l² − 1)), indexed [m, l − m], for the recurrence μ P_l = ε_(l+1) P_(l+1) + ε_l P_(l−1)."""
    m, above = np.ogrid[:orders, :count]
    return np.asarray(np.sqrt(above * (2 * m + above) / (4 * (m + above) ** 2 - 1.0) + 0.0))


def along_y(series: Array) -> Array:
    """The series of ∂/∂y on Mercator's map, from ∂P_l/∂y = (1 − μ²) P_l′ = (l + 1) ε_l P_(l−1) − l ε_(l+1) P_(l+1)."""
    down, up = _steps(*series.shape[:2])
    result = np.zeros((len(series), series.shape[1] + 1, series.shape[2]), series.dtype)
    result[:, :-2] = (down * series)[:, 1:]
    result[:, 1:] += up * series
    return result


def along_y_transposed(series: Array) -> Array:
    down, up = _steps(len(series), series.shape[1] - 1)
    result = up * series[:, 1:]
    result[:, 1:] += down[:, 1:] * series[:, :-2]
    return np.asarray(result)


@functools.lru_cache(8)
def _steps(orders: int, count: int) -> tuple[Array, Array]:
    degrees, coupling = np.add.outer(np.arange(orders), np.arange(count)), couplings(orders, count + 1)
    return ((degrees + 1) * coupling[:, :-1])[..., None], (-degrees * coupling[:, 1:])[..., None]


class Table:
    """The functions up to a given order and degree, at the latitudes whose Mercator ordinates are y = atanh μ."""

    def __init__(self, y: Array, orders: int, degree: int, is_cached: bool = True) -> None:
        """Each function is even or odd in y, so it is computed only once for each |y|."""
        self._y, self._place = np.unique(abs(y), return_inverse=True)
        self._signs = np.where(y < 0, -1.0, 1.0)[:, None]
        self._orders, self._degree, self._is_cached = orders, degree, is_cached

    def synthesis(self, series: Array) -> Array:
        """Sums a complex series (orders, count, columns) over the degrees, giving (orders, latitudes, columns)."""
        real = np.ascontiguousarray(series).view(float)
        result = np.empty((self._orders, len(self._place), real.shape[2]))
        for block, table in self._blocks():
            count = min(table.shape[1], real.shape[1])
            even, odd = (table[:, first:count:2].swapaxes(1, 2) @ real[block, first:count:2] for first in (0, 1))
            result[block] = even[:, self._place] + self._signs * odd[:, self._place]
        return result.view(complex)

    def analysis(self, values: Array) -> Array:
        """The transpose of `synthesis`. It returns a series of the shape (orders, degree + 1, columns)."""
        real = np.ascontiguousarray(values).view(float)
        folding = np.equal.outer(np.arange(len(self._y)), self._place) * 1.0
        result = np.zeros((self._orders, self._degree + 1, real.shape[2]))
        for block, table in self._blocks():
            for first, matrix in enumerate((folding, folding * self._signs.T)):
                result[block, first : table.shape[1] : 2] = table[:, first::2] @ (matrix @ real[block])
        return result.view(complex)

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for block in threads.blocks(self._orders, _NUMBERS_IN_A_BLOCK // ((self._degree + 1) * len(self._y))):
            key = "legendre", self._y.tobytes(), self._degree, block.start, block.stop
            build = functools.partial(self._by_recurrence, block)
            yield block, cache.cached(key, build) if self._is_cached else build()

    def _by_recurrence(self, block: slice) -> Array:
        """The functions for a block of orders, indexed [m − block.start, l − m, latitude]."""
        m, count = np.arange(block.stop), self._degree + 1 - block.start
        coupling, mu = couplings(self._orders, self._degree + 1)[block, :, None], np.tanh(self._y)
        log_norms = np.cumsum(np.log((2 * m + 1) / np.maximum(2 * m, 2)) / 2)[block, None]
        log_cosh = np.logaddexp(self._y, -self._y) - np.log(2)
        table = np.empty((len(log_norms), count, len(mu)))
        with np.errstate(under="ignore"):
            table[:, 0] = np.exp(np.log(_SCALE) + log_norms - m[block, None] * log_cosh)
            for above in range(1, count):
                before = coupling[:, above - 1] * table[:, above - 2] if above > 1 else 0
                table[:, above] = (mu * table[:, above - 1] - before) / coupling[:, above]
            table[abs(table) < _SCALE * 1e-100] = 0  # numbers near underflow make products slow
            return np.asarray(np.divide(table, _SCALE, out=table))
