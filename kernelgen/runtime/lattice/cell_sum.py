"""The finite lattice sum at many points, by the precorrected FFT, in a time that grows like points + nodes.

Near a cell, the sum is Σ_n D^αΘ(x − x_n) (q c)_n over the nearby nodes x_n, plus an analytic function. D^αΘ is a
derivative of the Green function, and q c is the stencil applied to the coefficients. So the sum is found by FFT on a
finer grid and interpolated, and the interpolation error of the nearby nodes' terms is then corrected exactly.
"""

import functools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.interpolate import BarycentricInterpolator

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array, mesh, row_products
from kernelgen.runtime.fields.grid import Grid
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.numerics import threads

# With REFINE, _OVERHANG and _REACH as below, the result agrees with the direct sum to about 1e-10 on white noise.
#: The fine grid has this many steps to a cell.
REFINE = 3
# The interpolation uses the fine nodes of a cell, and this many more on each side.
_OVERHANG = 5
# A node is nearby if it lies within this many times the largest spacing of the cell.
_REACH = 5
#: Points may lie up to this many cells beyond the box.
MARGIN = 1
#: The fine grid must reach this many cells beyond the box.
PADDING = MARGIN + math.ceil(_OVERHANG / REFINE)
# In cells, from the cell's first corner.
_INTERPOLATION_NODES = np.arange(-_OVERHANG, REFINE + _OVERHANG + 1) / REFINE
_PAIRS_IN_A_BLOCK = 1 << 15


class CellSum:
    def __init__(self, kernel: Kernel, grid: Grid, operator: Operator, nu: Orders) -> None:
        self._grid, self._operator = grid, operator
        self._differences = kernel.differences(operator, grid.spacing, nu)
        self._reach = np.ceil(_REACH * grid.spacing.max() / grid.spacing - 1e-6).astype(int)

    @functools.cached_property
    def _nearby(self) -> Array:
        """The nodes near a cell, as (nodes, d) steps from the cell's first corner."""
        steps = mesh([np.arange(-reach, reach + 2) for reach in self._reach]).reshape(-1, len(self._reach))
        distances = np.linalg.norm((abs(steps - 0.5) - 0.5) * self._grid.spacing, axis=1)
        return np.asarray(steps[distances < (_REACH + 0.5) * self._grid.spacing.max()])

    def cost(self, points: int) -> float:
        """The estimated cost for this many points, in units of one (point, node) pair of the direct sum."""
        table = math.prod((n + PADDING) * REFINE for n in self._grid.shape)
        places = points + len(_INTERPOLATION_NODES) ** len(self._reach)
        return float(3 * table + 0.3 * places * math.prod(2.0 * self._reach + 2))

    def __call__(self, weights: Array, on_fine_grid: Array, offsets: Array) -> Array:
        """The sum with these `weights` at (n, d) offsets from the origin, given its values on the padded fine grid."""
        dimension = len(self._grid.shape)
        cells, fractions = np.divmod(offsets / self._grid.spacing, 1)
        cells = cells.astype(int)
        bases = [_lagrange_basis(fraction) for fraction in fractions.T]
        nearby = self._nearby
        at_interpolation_nodes = self._terms(mesh([_INTERPOLATION_NODES] * dimension).reshape(-1, dimension), nearby)
        fine_windows = sliding_window_view(
            on_fine_grid, (len(_INTERPOLATION_NODES),) * dimension, tuple(range(dimension))
        )
        differenced = self._differenced(weights)
        strides = np.array(differenced.strides[1:]) // differenced.itemsize
        corners, steps = (cells + self._reach + MARGIN) @ strides, nearby @ strides

        def corrected(block: slice) -> Array:
            basis = row_products(along_axis[block] for along_axis in bases)
            fine = fine_windows[*((cells[block] + PADDING) * REFINE - _OVERHANG).T]
            interpolated = np.einsum("niw,nw->ni", fine.reshape(*fine.shape[:2], -1), basis)
            errors = self._terms(fractions[block], nearby) - basis @ at_interpolation_nodes
            nearby_weights = differenced.reshape(len(weights), -1).take(corners[block, None] + steps, axis=1)
            by_derivative = np.vecdot(errors[:, None], nearby_weights)
            return np.asarray(interpolated + np.einsum("aij,ajn->ni", self._operator.coefficients, by_derivative))

        return np.vstack(threads.each(corrected, threads.blocks(len(cells), _PAIRS_IN_A_BLOCK // len(nearby))))

    def _terms(self, places: Array, nodes: Array) -> Array:
        """D^αΘ(place − node), with shape (derivatives, places, nodes). Places and nodes are given in cells."""
        pairs = (places.T[:, :, None] - nodes.T[:, None]) * self._grid.spacing[:, None, None]
        return self._differences.unstencilled(pairs.reshape(len(pairs), -1)).reshape(-1, *pairs.shape[1:])

    def _differenced(self, weights: Array) -> Array:
        """q c, the stencil applied to the weights, on the grid padded by the reach and the margin on each side."""
        stencil = self._differences.stencil()
        size = abs(stencil).max()  # ndimage drops weights below the round-off of 1
        padding = self._reach + MARGIN
        padded = np.pad(weights, [(0, 0), *zip(padding, padding, strict=True)])
        return np.ascontiguousarray(ndimage.convolve(padded, stencil[None] / size, mode="constant") * size)


def _lagrange_basis(places: Array) -> Array:
    """The Lagrange polynomials of the interpolation nodes at `places`, with shape (places, nodes)."""
    nodes = _INTERPOLATION_NODES
    # scipy would compute these in a random order, so that results would differ by round-off from run to run.
    weights = 1 / np.prod(nodes[:, None] - nodes + np.eye(len(nodes)), axis=1)
    return np.asarray(BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=weights)(places))
