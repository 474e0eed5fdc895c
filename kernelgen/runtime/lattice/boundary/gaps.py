"""Fills missing nodes by minimising finite differences, of an order that suits the data's smoothness."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array, along
from kernelgen.runtime.lattice.boundary.sample_range import SampleRange
from kernelgen.runtime.lattice.boundary.tuning import TUNING
from kernelgen.runtime.numerics import threads

# In one and two dimensions, a sparse factorisation is quicker than iteration up to this many unknowns.
_MOST_FACTORISED = 150_000
# A block's vectors stay in cache.
_ROWS_IN_A_BLOCK = 16_000
# Added to the diagonal, so that a node which no difference involves still has a unique value.
_RIDGE = 1e-10


def smoothest_order(values: Array, valid: Array) -> int:
    """The order of difference that best predicts a sample from its neighbours: low for noisy data."""
    highest = TUNING.fills[0].order
    squares, counts = np.zeros(highest), np.zeros(highest)
    for axis in range(valid.ndim):
        differences = np.where(valid, values, np.nan)
        for order in range(highest):
            differences = np.diff(differences, axis=axis + 1)
            squares[order] += np.nansum(differences**2)
            counts[order] += np.count_nonzero(~np.isnan(differences))
    return 1 + int(np.argmin(np.where(counts > 0, squares / np.maximum(counts, 1), np.inf)))


def outside_wide_gaps(valid: Array, periodic: bool) -> Array:
    """A mask of the valid nodes, and of the missing ones in small holes away from any wide gap."""
    wrap = TUNING.wide_gap_margin + 1 if periodic else 0
    deep = gap_depth(valid, wrap) > TUNING.wide_gap_depth
    if not deep.any():
        return np.ones_like(valid)
    return np.asarray(valid | (gap_depth(deep, wrap) > TUNING.wide_gap_margin))


def fills_about_mean(values: Array, valid: Array) -> Iterator[Array]:
    """Yields `values`, which are zero in the gaps, with more and more cautious fills. Wide gaps fade to the mean.

    A fill that leaves the `SampleRange` is skipped, unless it is the last.
    """
    if valid.all():
        yield values
        return
    allowed = SampleRange(values[:, valid])
    order = smoothest_order(values, valid)
    mean = along(allowed.mean, 0, values.ndim)
    for fill in TUNING.fills:
        filler = GapFiller(valid, min(order, fill.order), periodic=False, reach=fill.reach)
        filled = filler.fill((values - mean) * valid) + mean
        if fill is TUNING.fills[-1] or allowed.holds(filled):
            yield filled


class GapFiller:
    """Finds the missing values u that minimise Σ (differences of order n)² + Σ rate²ⁿ u².

    The rate grows with the distance from the samples, so the fill decays to zero inside a wide gap.
    """

    def __init__(self, valid: Array, order: int, periodic: bool, reach: float) -> None:
        reach = max(reach * TUNING.fill_depth[valid.ndim], 3)
        depth = gap_depth(valid, math.ceil(reach) if periodic else 0).ravel()
        self._unknown = np.flatnonzero((depth > 0) & (depth <= reach))
        self._coupling = _energy_rows(valid.shape, self._unknown, order, periodic)
        # The fill decays at this rate per cell.
        rate = TUNING.fill_decay * (depth[self._unknown] - 1) / reach**2
        system = self._coupling[:, self._unknown] + sparse.diags_array(rate ** (2 * order) + _RIDGE)
        self._solve: Callable[[Array, int], Array]
        if valid.ndim < 3 and len(self._unknown) <= _MOST_FACTORISED:
            factors = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            self._solve = lambda right, _: np.asarray(factors.solve(right))
        else:
            self._solve = _Chebyshev(system).solve

    def fill(self, values: Array, steps: int = TUNING.fill_steps) -> Array:
        """A filled copy of `values`, which are zero in the gaps. Large systems take `steps` iterations."""
        filled = values.reshape(len(values), -1).copy()
        right = -np.stack([self._coupling @ component for component in filled], axis=1)
        filled[:, self._unknown] = self._solve(right, steps).T
        return filled.reshape(values.shape)


def gap_depth(valid: Array, wrap: int) -> Array:
    """Each node's distance in cells to the nearest valid one. It looks `wrap` nodes across the ends of a period."""
    depth: Array = ndimage.distance_transform_edt(~np.pad(valid, wrap, mode="wrap"))
    return depth[tuple(slice(wrap, wrap + n) for n in valid.shape)]


def _energy_rows(shape: tuple[int, ...], rows: Array, order: int, periodic: bool) -> Any:
    """The given rows of Σ_axes DᵀD, where D takes differences along the axis."""
    total = sparse.csr_array((len(rows), math.prod(shape)))
    for axis, (n, position) in enumerate(zip(shape, np.unravel_index(rows, shape), strict=True)):
        difference = sparse.eye_array(n, format="csr")
        for _ in range(min(order, n - 1)):
            count = difference.shape[0]
            difference = (difference[(np.arange(count) + 1) % count] - difference)[: count if periodic else count - 1]
        line = (difference.T @ difference).tocsr()[position].tocoo()
        columns = rows[line.row] + (line.col - position[line.row]) * math.prod(shape[axis + 1 :])
        total += sparse.csr_array((line.data, (line.row, columns)), shape=total.shape)
    return total


class _Chebyshev:
    """Chebyshev iteration. Its result is linear in the right side, as GMRES needs, however few steps it takes.

    Conjugate gradients that are stopped early are not linear, and amplify round-off.
    """

    def __init__(self, system: Any) -> None:
        self._scale = 1 / abs(system).sum(axis=1)[:, None]  # brings the eigenvalues into (0, 1]
        scaled = sparse.csr_array(system.multiply(self._scale))
        self._blocks = [(rows, scaled[rows]) for rows in threads.blocks(system.shape[0], _ROWS_IN_A_BLOCK)]

    def solve(self, right: Array, steps: int) -> Array:
        lowest = 1 / (4 * steps)  # errors with eigenvalues above this fall by exp(−√steps)
        centre, radius = (1 + lowest) / 2, (1 - lowest) / 2
        right, ratio = self._scale * right, radius / centre
        earlier, solution = np.zeros_like(right), right / centre

        def advance(block: tuple[slice, Any]) -> None:
            """Computes these rows of the next iterate, overwriting the iterate before the current one."""
            rows, matrix = block
            change, following = matrix @ solution, earlier[rows]
            change -= right[rows]
            change *= -2 * ratio / radius
            following -= solution[rows]
            following *= -ratio * previous
            following += change
            following += solution[rows]

        for _ in range(steps):
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            threads.each(advance, self._blocks)
            earlier, solution = solution, earlier
        return np.asarray(solution)
