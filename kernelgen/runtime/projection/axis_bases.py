"""The basis functions along one axis, in which a potential and its field are expanded.

Level r is the space of splines whose degree is the field's plus r, so a derivative leads one level down. The amplitudes
of a function are its coefficients in the basis, and its moments are the integrals of its products with the basis
functions. Every level stores as many amplitudes as the top one. On an open axis, lower levels leave some unused.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, sparse

from kernelgen.common.tensors import Array
from kernelgen.runtime.numerics import bspline, cache
from kernelgen.runtime.projection.axis_maps import (
    MODEL_CELLS,
    AxisMap,
    AxisMatrix,
    Block,
    BlockMatrix,
    FromModes,
    ToModes,
)
from kernelgen.runtime.projection.ends import Ends
from kernelgen.runtime.projection.spline_spaces import Quadrature, SplineSpace, interpolant_moments

# Modes count as orthogonal if the cosines of their angles are below this.
_ORTHOGONAL = 1e-10

#: A derivative of the functions of one level: (level, order).
Derivative = tuple[int, int]


def interpolation_degree(field_degree: int) -> int:
    """The degree of the samples' interpolant: odd, and at least 7, so that it adds little to the field's own error."""
    return max(7, (field_degree + 1) | 1)


def _table(method: Callable[..., Any]) -> Callable[..., Any]:
    """Caches a method's result, for further frames and for other axes of the same length."""

    @functools.wraps(method)
    def cached(self: "AxisBasis", *arguments: Any) -> Any:
        if (key := (method.__name__, *arguments)) not in self.tables:
            self.tables[key] = method(self, *arguments)
            cache.remeasure(self)
        return self.tables[key]

    return cached


@dataclass(frozen=True)
class AxisBasis(ABC):
    """The bases of the levels 0 to `top`, on an axis of this many `cells`."""

    cells: int
    periodic: bool
    field_degree: int
    top: int

    @functools.cached_property
    def tables(self) -> dict[tuple[object, ...], Any]:
        return cache.cached(self, dict)

    @property
    def size(self) -> int:
        return SplineSpace(self.cells, self.field_degree + self.top, self.periodic).size

    @abstractmethod
    def derivative(self, level: int, order: int, transposed: bool = False) -> AxisMap:
        """The map from a function's amplitudes at `level` to those of its derivative, at `level − order`."""

    @abstractmethod
    def gram(self, left: int, right: int) -> AxisMap:
        """The Gram matrix: the integrals of the products of the basis functions of two levels."""

    @abstractmethod
    def moments(self, level: int, ends: Ends) -> AxisMatrix:
        """The map from samples on an open axis to the moments of their interpolant.

        `ends` give the ghost nodes from the outermost samples.
        """

    @abstractmethod
    def spline_moments(self, level: int, degree: int, order: int) -> AxisMatrix:
        """The map from the coefficients of a spline on the same knots to the moments of its derivative."""

    @abstractmethod
    def coefficients(self, level: int) -> AxisMatrix:
        """The map from amplitudes to the coefficients of B-splines on evenly spaced knots."""

    @property
    def _model_cells(self) -> int:
        """The length of the axis on which the matrices are computed. `BSplines` uses a short one, and stretches it."""
        return self.cells

    def _space(self, level: int) -> SplineSpace:
        return SplineSpace(self._model_cells, self.field_degree + level, self.periodic)

    @functools.cached_property
    def _quadrature(self) -> Quadrature:
        degree = max(self.field_degree + self.top, interpolation_degree(self.field_degree))
        return Quadrature(self._model_cells, degree)

    @_table
    def _spline_gram(self, left: int, right: int) -> Any:
        return self._quadrature.gram(self._space(left), self._space(right))

    def _interpolant_moments(self, level: int) -> Array:
        return interpolant_moments(self._space(level), interpolation_degree(self.field_degree), self._quadrature)

    def _cardinal_moments(self, level: int, degree: int, order: int) -> Array:
        quadrature = self._quadrature
        fractions, cells = np.modf(quadrature.places)
        values = bspline.sampling_matrix(degree, order, cells.astype(int), fractions, self._model_cells + degree)
        return np.asarray(quadrature.moments(self._space(level), values).toarray())


class Modes(AxisBasis):
    """Splines that play the role of cosines and sines on the box, with no boundary condition.

    They are orthonormal at the top level, and their derivatives at level 0 are orthogonal too. The modes of each level
    are the normalised derivatives of those above, so a derivative only multiplies each amplitude by a factor. The modes
    that are even about the middle at the top level come first, and then the odd ones.
    """

    def derivative(self, level: int, order: int, transposed: bool = False) -> Array | None:
        return np.prod([self._level(level - 1 - step)[1] for step in range(order)], axis=0) if order else None

    @_table
    def gram(self, left: int, right: int) -> BlockMatrix | None:
        # A derivative turns even modes into odd ones, and modes of unlike symmetry are orthogonal.
        halves = [slice(0, self.size)] if self.periodic else self._halves()
        partners = halves[::-1] if (left - right) % 2 else halves
        weighted = self._spline_gram(left, right) @ self._level(right)[0]
        blocks = [
            Block(rows.start, columns.start, self._level(left)[0][:, rows].T @ weighted[:, columns])
            for rows, columns in zip(halves, partners, strict=True)
        ]
        if left == right and all(_is_identity(block.entries) for block in blocks):
            return None
        return BlockMatrix(blocks)

    def moments(self, level: int, ends: Ends) -> AxisMatrix:
        first, second = self._folded_moments(level)
        return ToModes(first, second, self._first_is_even(level), ends)

    def spline_moments(self, level: int, degree: int, order: int) -> AxisMatrix:
        return BlockMatrix([Block(0, 0, self._level(level)[0].T @ self._cardinal_moments(level, degree, order))])

    @_table
    def coefficients(self, level: int) -> AxisMatrix:
        modes = self._space(level).to_cardinal() @ self._level(level)[0]
        if self.periodic:
            return BlockMatrix([Block(0, 0, modes)])
        first, second = (modes[: (len(modes) + 1) // 2, half].copy() for half in self._halves())
        return FromModes(first, second, len(modes), self._first_is_even(level))

    def diagonal(self, left: Derivative, right: Derivative) -> Array:
        """For each mode, the integral of the product of its `left` and `right` derivatives."""
        diagonal = np.ones(self.size)
        if gram := self.gram(left[0] - left[1], right[0] - right[1]):
            parts = (one.entries.diagonal() if one.row == one.column else 0 * one.entries[:, 0] for one in gram.blocks)
            diagonal = np.concatenate(list(parts))
        for factor in (self.derivative(*left), self.derivative(*right)):
            diagonal = diagonal if factor is None else diagonal * factor
        return diagonal

    @_table
    def smooth_functions(self, level: int, count: int) -> Array:
        """The amplitudes of the lowest polynomials, or on a period of the longest waves, with shape (size, count)."""
        if self.periodic:
            return np.eye(self.size)[:, np.argsort(self._level(0)[1])[:count]]
        functions = self._level(self.top)[0].T @ self._polynomial_moments(count)
        if lost := self.top - level:
            functions = np.asarray(self.derivative(self.top, lost))[:, None] * functions[:, lost:]
        functions = np.linalg.qr(functions)[0]
        # The lowest polynomials are modes themselves. Round-off in the other modes would give them a false derivative.
        functions[:, :level] = functions[:, :level].round()
        return np.pad(functions, ((0, 0), (min(lost, count), 0)))

    @_table
    def _folded_moments(self, level: int) -> list[Array]:
        moments = self._interpolant_moments(level)
        half, middle = divmod(moments.shape[1], 2)
        # A middle node is its own mirror image, and would count twice.
        folded = moments[:, : half + middle] * np.r_[np.ones(half), [0.5] * middle]
        return [self._level(level)[0][:, modes].T @ folded for modes in self._halves()]

    def _first_is_even(self, level: int) -> bool:
        return (self.top - level) % 2 == 0

    @_table
    def _level(self, level: int) -> tuple[Array, Array]:
        """Returns the modes' B-spline coefficients, and the norms of the derivatives of the modes one level up."""
        if level == self.top:
            return np.hstack([self._top_modes(parity) for parity in (0, 1)]), np.ones(self.size)
        modes = self._space(level + 1).derivative() @ self._level(level + 1)[0]
        for power in range(1 if self.periodic else self.top - level):  # this derivative of a low polynomial is 0
            modes[:, self._halves()[power % 2].start + power // 2] = 0
        lengths = np.sqrt(np.sum(modes * (self._spline_gram(level, level) @ modes), axis=0))
        modes /= np.where(lengths > 0, lengths, 1)
        if self.periodic:  # a constant is no periodic function's derivative
            modes[:, 0] = self.cells**-0.5
        return modes, lengths

    def _top_modes(self, parity: int) -> Array:
        """The top level's even (parity 0) or odd (parity 1) modes, as the singular vectors of the derivative D.

        The eigenvectors of DᵀD would lose the long waves to round-off.
        """
        symmetric = self._symmetric(parity)
        derivative = symmetric
        for level in range(self.top, 0, -1):
            derivative = self._space(level).derivative() @ derivative
        mass = linalg.cholesky((symmetric.T @ self._spline_gram(self.top, self.top) @ symmetric).toarray())
        weighted = sparse.csr_array(linalg.cholesky(self._spline_gram(0, 0).toarray())) @ derivative
        orthonormal = linalg.solve_triangular(mass, weighted.toarray().T, trans="T").T
        vectors = linalg.svd(np.linalg.qr(orthonormal, mode="r"))[2][::-1].T
        # The polynomials that the derivative removes come first, in the order of their degrees.
        moments = self._polynomial_moments(1 if self.periodic else self.top)[:, parity::2]
        vectors[:, : moments.shape[1]] = linalg.solve_triangular(mass, symmetric.T @ moments, trans="T")
        return np.asarray(symmetric @ linalg.solve_triangular(mass, vectors))

    def _polynomial_moments(self, count: int) -> Array:
        """The moments of the first `count` orthonormal Legendre polynomials, against the top level's B-splines."""
        quadrature = self._quadrature
        values = legendre.legvander(2 * quadrature.places / self.cells - 1, count - 1)
        return np.asarray(
            quadrature.moments(self._space(self.top), values * np.sqrt((2 * np.arange(count) + 1) / self.cells))
        )

    def _symmetric(self, parity: int) -> Any:
        """The sums (parity 0) or differences (1) of the top level's B-splines and their mirrors, as sparse columns."""
        own, mirrored = np.arange(self.size), self._space(self.top).mirrored()
        identity = sparse.eye_array(self.size, format="csc")
        chosen = np.flatnonzero(own + parity <= mirrored)
        return identity[:, chosen] + (-1) ** parity * identity[:, mirrored[chosen]]

    def _halves(self) -> list[slice]:
        even = int(np.sum(np.arange(self.size) <= self._space(self.top).mirrored()))
        return [slice(0, even), slice(even, self.size)]


class BSplines(AxisBasis):
    """The basis for an open axis whose table of modes would be far larger than the samples. Its matrices are banded."""

    @_table
    def derivative(self, level: int, order: int, transposed: bool = False) -> AxisMap:
        matrix = self._derivative(level, order)
        return self._stretched(matrix.T if transposed else matrix) if order else None

    @_table
    def gram(self, left: int, right: int) -> AxisMap:
        return self._stretched(self._padded(self._spline_gram(left, right)))

    def moments(self, level: int, ends: Ends) -> AxisMatrix:
        moments, (ghosts, layers) = self._moments(level), ends[0].shape
        matrix = moments[:, ghosts:-ghosts].copy()
        matrix[:, :layers] += moments[:, :ghosts] @ ends[0]
        matrix[:, -layers:] += moments[:, -ghosts:] @ ends[1]
        return self._stretched(matrix)

    def spline_moments(self, level: int, degree: int, order: int) -> AxisMatrix:
        return self._stretched(np.pad(self._cardinal_moments(level, degree, order), ((0, self.top - level), (0, 0))))

    @_table
    def coefficients(self, level: int) -> AxisMatrix:
        space = self._space(level)
        return self._stretched(self._padded(space.to_cardinal())[: space.size])

    @_table
    def band(self, left: Derivative, right: Derivative) -> Array:
        """Entry [j, offset] is ∫ (the left derivative of B-spline j + offset) (the right derivative of B-spline j).

        The rows are those of the short model axis. `repeats` stretches them to the real one.
        """
        first, second = (sparse.csr_array(self._derivative(*one)) for one in (left, right))
        product = first.T @ self._padded(self._spline_gram(left[0] - left[1], right[0] - right[1])) @ second
        offsets = range(self.field_degree + self.top + 1)
        return np.stack([np.pad(product.diagonal(-offset), (0, offset)) for offset in offsets], axis=1)

    def repeats(self) -> Array:
        """How many times each row of a `band` occurs on the real axis."""
        repeats = np.ones(self._space(self.top).size, int)
        repeats[len(repeats) // 2] += self.cells - self._model_cells
        return repeats

    @property
    def _model_cells(self) -> int:
        return min(self.cells, MODEL_CELLS)

    @_table
    def _moments(self, level: int) -> Array:
        return np.pad(self._interpolant_moments(level), ((0, self.top - level), (0, 0)))

    @_table
    def _derivative(self, level: int, order: int) -> Array:
        matrix = sparse.eye_array(self._space(level).size)
        for step in range(order):
            matrix = self._space(level - step).derivative() @ matrix
        return self._padded(matrix)

    def _padded(self, matrix: Any) -> Array:
        size = self._space(self.top).size
        return np.pad(matrix.toarray(), [(0, size - count) for count in matrix.shape])

    def _stretched(self, model: Array) -> BlockMatrix:
        return BlockMatrix.stretched(model, self.cells - self._model_cells)


def _is_identity(gram: Array) -> bool:
    """Whether a Gram matrix is the identity, apart from the zero rows of unused amplitudes."""
    return bool(abs(gram - np.diag(gram.diagonal() > 0)).max(initial=0) < _ORTHOGONAL)
