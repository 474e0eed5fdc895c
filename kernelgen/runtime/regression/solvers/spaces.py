"""Potentials as tensor products of functions along each axis, which are splines on common knots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array, Shape, multiply_axis
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.numerics import bspline


class Space:
    """The products of one mode along each axis. Their amplitudes have the shape (..., *shape)."""

    def __init__(self, knots: Knots, vectors: Sequence[Array]) -> None:
        """`vectors` has a matrix (coefficients, modes) for each axis: the B-spline coefficients of its modes."""
        self.knots, self.vectors = knots, vectors
        self.shape = tuple(basis.shape[1] for basis in vectors)

    def leading(self, shape: Shape) -> "Space":
        return Space(self.knots, [basis[:, :count].copy() for basis, count in zip(self.vectors, shape, strict=True)])

    def without_last_axis(self) -> "Space":
        return Space(self.knots.along(slice(-1)), self.vectors[:-1])

    def on_axis(self, axis: int, derivative: int, coordinates: Array) -> Any:
        """(coordinates, modes): a derivative of each of this axis's modes."""
        knots, vectors = self.knots, self.vectors[axis]
        located = knots.locate(coordinates - knots.origin[axis], axis)
        matrix = bspline.sampling_matrix(knots.degree, derivative, *located, vectors.shape[0])
        return matrix @ vectors / knots.spacing[axis] ** derivative

    def coefficients(self, amplitudes: Array) -> Array:
        """The B-spline coefficients (*knots.sizes, batch) for the amplitudes (batch, *shape)."""
        for index in range(len(self.vectors) - 1, 0, -1):
            amplitudes = multiply_axis(self.vectors[index], amplitudes, index + 1)
        return multiply_axis(self.vectors[0], np.moveaxis(amplitudes, 0, -1), 0)

    def amplitudes(self, coefficients: Array) -> Array:
        """The transpose of `coefficients`."""
        values = np.moveaxis(multiply_axis(self.vectors[0].T, coefficients, 0), -1, 0)
        for index, vectors in enumerate(self.vectors[1:], 2):
            values = multiply_axis(vectors.T, values, index)
        return values


class SplineSpace(Space):
    """The space whose modes are the B-splines themselves."""

    def __init__(self, knots: Knots) -> None:
        identities: list[Any] = [sparse.eye_array(size, format="csr") for size in knots.sizes]
        super().__init__(knots, identities)

    def coefficients(self, amplitudes: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(amplitudes, 0, -1))

    def amplitudes(self, coefficients: Array) -> Array:
        return np.moveaxis(coefficients, -1, 0)

    def without_last_axis(self) -> "SplineSpace":
        return SplineSpace(self.knots.along(slice(-1)))

    def on_axis(self, axis: int, derivative: int, coordinates: Array) -> Any:
        return super().on_axis(axis, derivative, coordinates).toarray()
