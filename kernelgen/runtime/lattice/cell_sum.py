"""The finite lattice sum at many points, in time that grows with their number plus the nodes', not their product.

Within a cell, the sum is Σ_n D^αΘ(x − x_n) (q c)_n over the nearby nodes, plus an analytic rest. So it is found by FFT
at Chebyshev offsets in every cell, and the rest is interpolated between those.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage
from scipy.interpolate import BarycentricInterpolator

from kernelgen.common.multiindex import Orders
from kernelgen.common.progress import progress
from kernelgen.common.tensors import Array, mesh, multiply_axis, row_products
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels import fourier
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.lattice.sums import mirrored
from kernelgen.runtime.numerics import cache, threads

# Offsets along each axis of a cell, and how many of the longest steps the nearby nodes reach beyond it.
OFFSETS, _REACH = 8, 8
#: It answers this many cells beyond the box.
MARGIN = 1
_THREADED = 1 << 17
# Beyond three times that reach, the kernel is so smooth that five offsets give the others.
_PLACES, _FAR_PLACES = (0.5 - 0.5 * np.cos(np.pi * (np.arange(n) + 0.5) / n) for n in (OFFSETS, 5))


class CellSum:
    def __init__(self, kernel: Kernel, grid: Grid, operator: Operator, nu: Orders) -> None:
        self._grid, self._operator = grid, operator
        self._orders = operator.differentiated(nu)
        self._differences = kernel.differences(operator, grid.spacing, nu)
        self._key = "cells", kernel.key(operator, grid.spacing), nu, grid.shape
        self._period = tuple(fft.next_fast_len(2 * (n + MARGIN), real=True) for n in grid.shape)
        self._reach = np.ceil(_REACH * grid.spacing.max() / grid.spacing - 1e-6).astype(int)

    def cost(self, points: int) -> float:
        """In pairs of the direct sum."""
        table = math.prod((n + MARGIN) * OFFSETS for n in self._grid.shape)
        return 3 * table + 0.3 * points * math.prod(2.0 * self._reach + 2)

    def table_bytes(self) -> int:
        return 16 * len(self._orders) * math.prod((n + MARGIN) * OFFSETS for n in self._grid.shape)

    def __call__(self, weights: Array, offsets: Array) -> Array:
        cells, fractions = np.divmod(offsets / self._grid.spacing, 1)
        cells = cells.astype(int)
        bases = [_lagrange_basis(_PLACES, fraction) for fraction in fractions.T]
        return np.asarray(self._interpolated(weights, cells, bases) + self._nearby(weights, cells, fractions, bases))

    def _interpolated(self, weights: Array, cells: Array, bases: list[Array]) -> Array:
        table = cache.remembered(self._key, self._table)
        spectrum = fourier.forward(weights, self._period)
        dimension, rows = len(bases), self._operator.shape[0]

        steps = [fourier.signed_steps(n) for n in self._period]
        signs = [np.where(step < 0, -1, 1) for step in steps]

        def at_offset(shift: Orders) -> Array:
            # The offsets are symmetric about a node. Those past the table's end reach no wanted cell.
            places = (step * OFFSETS + k for step, k in zip(steps, shift, strict=True))
            index = [
                np.minimum(np.maximum(place, -1 - place), n - 1)
                for place, n in zip(places, table.shape[1:], strict=True)
            ]
            symbol = self._operator.combine(
                fourier.forward(np.array(list(mirrored(table, self._orders, index, signs))))
            )
            values = fourier.backward(fourier.multiply(symbol, spectrum, rows), self._period)[:, *cells.T]
            return np.asarray(values * math.prod(basis[:, k] for basis, k in zip(bases, shift, strict=True)))

        shifts = list(np.ndindex((OFFSETS,) * dimension))
        with threads.limit(None if spectrum.size > _THREADED else 1):
            return np.asarray(sum(map(at_offset, progress(shifts, "convolving", len(shifts))))).T

    def _table(self) -> Array:
        fine, coarse = (
            [
                (np.arange(n + MARGIN)[:, None] + places).ravel() * step
                for n, step in zip(self._grid.shape, self._grid.spacing, strict=True)
            ]
            for places in (_PLACES, _FAR_PLACES)
        )
        near = [axis[: 3 * reach * OFFSETS] for axis, reach in zip(fine, self._reach, strict=True)]
        table, inner = (
            self._differences(mesh(lines).reshape(-1, len(lines)), "kernel table").reshape(-1, *map(len, lines))
            for lines in (coarse, near)
        )
        finer = _lagrange_basis(_FAR_PLACES, _PLACES)
        for axis in range(1, table.ndim):
            cells = table.reshape(*table.shape[:axis], -1, len(_FAR_PLACES), *table.shape[axis + 1 :])
            table = multiply_axis(finer, cells, axis + 1).reshape(*table.shape[:axis], -1, *table.shape[axis + 1 :])
        table[:, *map(slice, inner.shape[1:])] = inner
        return table

    def _nearby(self, weights: Array, cells: Array, fractions: Array, bases: list[Array]) -> Array:
        """What interpolation misses of the nearby nodes' terms."""
        spacing, dimension = self._grid.spacing, len(bases)
        stencil = self._differences.stencil()
        pad = self._reach + 1 + MARGIN
        padded = np.pad(weights, [(0, 0), *zip(pad, pad, strict=True)])
        windows = sliding_window_view(
            ndimage.convolve(padded, stencil[None] / abs(stencil).max(), mode="constant") * abs(stencil).max(),
            tuple(2 * self._reach + 2),
            tuple(range(1, dimension + 1)),
        )
        nodes = mesh([np.arange(-reach, reach + 2) for reach in self._reach]).reshape(-1, dimension)

        def terms(places: Array) -> Array:
            pairs = (places[:, None] - nodes) * spacing
            return self._differences.unstencilled(pairs.reshape(-1, dimension)).reshape(-1, *pairs.shape[:2])

        at_offsets = terms(mesh([_PLACES] * dimension).reshape(-1, dimension))

        def missed(block: slice) -> Array:
            errors = terms(fractions[block]) - row_products(basis[block] for basis in bases) @ at_offsets
            nearby = windows[:, *(cells[block] + pad - self._reach).T].reshape(len(weights), -1, len(nodes))
            return np.asarray(
                np.einsum("aij,ajn->ni", self._operator.coefficients, np.einsum("anw,jnw->ajn", errors, nearby))
            )

        return np.vstack(threads.each(missed, threads.blocks(len(cells), (1 << 15) // len(nodes))))


def _lagrange_basis(nodes: Array, places: Array) -> Array:
    """(places, nodes). Left to itself, scipy finds the weights in a random order, and results differ by round-off."""
    weights = 1 / np.prod(nodes[:, None] - nodes + np.eye(len(nodes)), axis=1)
    return np.asarray(BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=weights)(places))
