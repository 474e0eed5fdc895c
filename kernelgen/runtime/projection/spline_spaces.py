"""The splines along one axis, with a knot at each node. Lengths are in cells.

On an open axis they are B-splines with repeated end knots, whose mass matrix is well conditioned at any degree.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array


@dataclass(frozen=True)
class SplineSpace:
    cells: int
    degree: int
    periodic: bool

    @property
    def size(self) -> int:
        return self.cells if self.periodic else self.cells + self.degree

    def values(self, places: Array) -> Any:
        """The B-splines' values, as a sparse matrix of shape (places, size)."""
        return BSpline.design_matrix(places, self._knots, self.degree) @ self._unfolding

    def derivative(self) -> Any:
        """The sparse matrix from a spline's coefficients to those of its derivative, whose degree is one less."""
        knots, degree = self._knots, self.degree
        slopes = degree / (knots[degree + 1 : -1] - knots[1 : -degree - 1])
        differences = sparse.diags_array([-slopes, slopes], offsets=[0, 1], shape=(len(slopes), len(slopes) + 1))
        return (differences @ self._unfolding).tocsr()[: self.size if self.periodic else None]

    def mirrored(self) -> Array:
        """For each B-spline, the index of its mirror image about the middle of the axis."""
        return (self.cells + self.degree - 1 - np.arange(self.size)) % self.size

    def to_cardinal(self) -> Any:
        """The sparse matrix from these coefficients to those of cardinal B-splines, whose knots are evenly spaced."""
        if self.periodic:
            return self._unfolding
        matrix = sparse.eye_array(self.size, format="lil")
        for index in np.flatnonzero(np.minimum(np.arange(self.size), self.mirrored()) < self.degree - 1).tolist():
            cell = min(max(index - self.degree // 2, 0), self.cells - 1)
            inner_knots = np.arange(index - self.degree + 1.0, index + 1)
            matrix[index, cell : cell + self.degree + 1] = self._blossom(cell, inner_knots)
        return matrix.tocsr()

    def _blossom(self, cell: int, arguments: Array) -> Array:
        """The weights of a cell's coefficients in the spline's blossom: de Boor's algorithm with one argument per step.

        At the inner knots of any B-spline, the blossom is that B-spline's coefficient.
        """
        knots, weights = self._knots[cell:], np.eye(self.degree + 1)
        for step, argument in enumerate(arguments, 1):
            left, right = knots[step : self.degree + 1], knots[self.degree + 1 : 2 * self.degree + 2 - step]
            shares = ((argument - left) / (right - left))[:, None]
            weights = (1 - shares) * weights[:-1] + shares * weights[1:]
        return np.asarray(weights[0])

    @property
    def _knots(self) -> Array:
        even = np.arange(-self.degree, self.cells + self.degree + 1.0)
        return even if self.periodic else np.clip(even, 0, self.cells)

    @property
    def _unfolding(self) -> Any:
        """The sparse matrix that repeats a period's first coefficients at its end. On an open axis, the identity."""
        return sparse.eye_array(self.size, format="csr")[np.arange(self.cells + self.degree) % self.size]


class Quadrature:
    """Gauss's rule in each cell, exact for products of two splines of up to `degree`."""

    def __init__(self, cells: int, degree: int) -> None:
        offsets, weights = np.polynomial.legendre.leggauss(degree + 1)
        self.places = np.add.outer(np.arange(cells), (offsets + 1) / 2).ravel()
        self._weights = sparse.diags_array(np.tile(weights / 2, cells))
        self._values = functools.cache(operator.methodcaller("values", self.places))

    def moments(self, space: SplineSpace, values: Any) -> Any:
        """∫ B_i f_j for the B-splines B_i of `space`. `values` has one column for each f_j, at the `places`."""
        return self._values(space).T @ (self._weights @ values)

    def gram(self, left: SplineSpace, right: SplineSpace) -> Any:
        return self.moments(left, self._values(right))


def ghost_nodes(degree: int) -> int:
    """How many values beyond each end of an open axis the interpolant of this odd degree takes."""
    return (degree + 1) // 2


def interpolant_moments(space: SplineSpace, degree: int, quadrature: Quadrature) -> Array:
    """The matrix from values at the nodes, ghost nodes included, to their interpolant's moments in `space`."""
    reach = ghost_nodes(degree)  # no interior knot lies at a ghost node: the not-a-knot end condition
    knots = np.r_[[-reach] * (degree + 1), 0 : space.cells + 1, [space.cells + reach] * (degree + 1)].astype(float)
    nodes = np.arange(-reach, space.cells + reach + 1.0)
    at_nodes, between = (BSpline.design_matrix(places, knots, degree) for places in (nodes, quadrature.places))
    moments = quadrature.moments(space, between).toarray()
    return np.asarray(splu(sparse.csc_array(at_nodes.T)).solve(moments.T).T)
