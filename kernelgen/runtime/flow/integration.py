"""The scalar on a grid whose gradient is nearest to a vector field, by weighted least squares along its edges."""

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

# The multigrid's steps, the relative residual that it aims at, and one that is still far below the pressure's error.
_STEPS, _AIM, _ENOUGH = 300, 1e-9, 1e-6


def along_edges(axes: Sequence[Array], vectors: Array) -> Array:
    """(*nodes, d) -> (edges,): the mean along each edge of the component along it, to fourth order."""
    means = []
    for axis, x in enumerate(axes):
        integrals = make_interp_spline(x, np.eye(len(x)), 3).antiderivative()(x)
        means.append(map_axis(np.diff(integrals, axis=0) / np.diff(x)[:, None], vectors[..., axis], axis).ravel())
    return np.concatenate(means)


def at_ends(values: Array) -> Array:
    """(*nodes) -> (2, edges)."""
    sides = (slice(None, -1), slice(1, None))
    return np.array(
        [np.concatenate([values[(slice(None),) * a + (side,)].ravel() for a in range(values.ndim)]) for side in sides]
    )


class Integration:
    def __init__(self, axes: Sequence[Array], node_weights: Array) -> None:
        self.shape, self.node_weights = node_weights.shape, node_weights
        self._weights = weights = 1 / at_ends(1 / node_weights).mean(axis=0)
        ends = at_ends(np.arange(np.prod(self.shape)).reshape(self.shape))
        self._counts = [node_weights.size // len(x) * (len(x) - 1) for x in axes]
        lengths = np.repeat([x[1] - x[0] for x in axes], self._counts)
        entries = np.outer(1 / lengths, [-1, 1]).ravel()
        self.gradient = sparse.csr_matrix((entries, ends.T.ravel(), 2 * np.arange(len(lengths) + 1)))
        matrix = (self.gradient.T @ sparse.diags(weights) @ self.gradient).tolil()
        anchor = int(matrix.diagonal().argmax())
        matrix[anchor, anchor] *= 2  # fixes the constant
        if len(axes) < 3:
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            self._solve = factors.solve
        else:  # a factor would fill
            self._solve = functools.partial(_by_multigrid, pyamg.ruge_stuben_solver(matrix.tocsr()))

    def __call__(self, slope_sets: Sequence[Array]) -> Array:
        """Slopes along the edges -> (batch, *nodes), each up to a constant."""
        return np.reshape(
            [self._solve(self.gradient.T @ (self._weights * slopes)) for slopes in slope_sets], (-1, *self.shape)
        )

    def rest(self, slopes: Array, values: Array) -> Array:
        """(*nodes, d): the slopes less the gradient of the values."""
        components = []
        slopes = slopes - self.gradient @ values.ravel()
        for axis, along_axis in enumerate(np.split(slopes, np.cumsum(self._counts)[:-1])):
            lines = np.moveaxis(along_axis.reshape([n - (a == axis) for a, n in enumerate(self.shape)]), axis, 0)
            padded = np.concatenate([lines[:1], lines, lines[-1:]])
            components.append(np.moveaxis((padded[1:] + padded[:-1]) / 2, 0, axis))
        return np.stack(components, axis=-1)


def _by_multigrid(solver: Any, right: Array) -> Array:
    residuals: list[float] = []
    values = solver.solve(right, tol=_AIM, accel="cg", maxiter=_STEPS, residuals=residuals)
    if not residuals[-1] <= _ENOUGH * residuals[0]:
        raise DataError("the pressure's equations have not converged", "crop the data to where they are dense")
    return np.asarray(values)
