"""Finds the scalar on a grid whose gradient is nearest to a vector field, by weighted least squares on its edges."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array, map_axis
from kernelgen.errors import DataError

# The multigrid solver stops after this many steps, or at this relative residual.
_STEPS, _TOLERANCE = 300, 1e-9
# A solve that stops at this relative residual is accepted, since it is still far below the pressure's error.
_ACCEPTED_RESIDUAL = 1e-6


def along_edges(axes: Sequence[Array], vectors: Array) -> Array:
    """The mean of the tangential component over each edge of the grid, to fourth order: (*nodes, d) -> (edges,)."""
    means = []
    for axis, x in enumerate(axes):
        integrals = make_interp_spline(x, np.eye(len(x)), 3).antiderivative()(x)
        means.append(map_axis(np.diff(integrals, axis=0) / np.diff(x)[:, None], vectors[..., axis], axis).ravel())
    return np.concatenate(means)


def _at_ends(values: Array) -> Array:
    """The values at the two ends of each edge: (*nodes) -> (2, edges)."""
    sides = (slice(None, -1), slice(1, None))
    return np.array(
        [np.concatenate([values[(slice(None),) * a + (side,)].ravel() for a in range(values.ndim)]) for side in sides]
    )


class Integration:
    """Minimises Σ w (∇p − slope)² over the edges. An edge's w is the harmonic mean of the weights of its two nodes."""

    def __init__(self, axes: Sequence[Array], node_weights: Array) -> None:
        self.shape, self.node_weights = node_weights.shape, node_weights
        self._weights = weights = 1 / _at_ends(1 / node_weights).mean(axis=0)
        ends = _at_ends(np.arange(np.prod(self.shape)).reshape(self.shape))
        self._counts = [node_weights.size // len(x) * (len(x) - 1) for x in axes]
        lengths = np.repeat([x[1] - x[0] for x in axes], self._counts)
        entries = np.outer(1 / lengths, [-1, 1]).ravel()
        self.gradient = sparse.csr_matrix((entries, ends.T.ravel(), 2 * np.arange(len(lengths) + 1)))
        matrix = (self.gradient.T @ sparse.diags(weights) @ self.gradient).tolil()
        anchor = int(matrix.diagonal().argmax())
        matrix[anchor, anchor] *= 2  # pins the arbitrary constant, which makes the matrix regular
        if len(axes) < 3:
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            self._solve = factors.solve
        else:  # in 3D the LU factors would take too much memory
            self._solve = functools.partial(_by_multigrid, pyamg.ruge_stuben_solver(matrix.tocsr()))

    def __call__(self, slope_sets: Sequence[Array]) -> Array:
        """For each set of slopes along the edges, the scalar at the nodes, up to a constant: (batch, *nodes)."""
        return np.reshape(
            [self._solve(self.gradient.T @ (self._weights * slopes)) for slopes in slope_sets], (-1, *self.shape)
        )

    def residual(self, slopes: Array, values: Array) -> Array:
        """The slopes minus the gradient of the values, averaged from the edges onto the nodes: (*nodes, d)."""
        components = []
        slopes = slopes - self.gradient @ values.ravel()
        for axis, along_axis in enumerate(np.split(slopes, np.cumsum(self._counts)[:-1])):
            lines = np.moveaxis(along_axis.reshape([n - (a == axis) for a, n in enumerate(self.shape)]), axis, 0)
            padded = np.concatenate([lines[:1], lines, lines[-1:]])
            components.append(np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis))
        return np.stack(components, axis=-1)


def _by_multigrid(solver: Any, right: Array) -> Array:
    residuals: list[float] = []
    values = solver.solve(right, tol=_TOLERANCE, accel="cg", maxiter=_STEPS, residuals=residuals)
    if not residuals[-1] <= _ACCEPTED_RESIDUAL * residuals[0]:
        raise DataError("the pressure's equations have not converged", "crop the data to where they are dense")
    return np.asarray(values)
