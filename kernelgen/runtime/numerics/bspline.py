"""The centred cardinal B-spline."""

import functools
import math
from fractions import Fraction

import numpy as np
from scipy import sparse

from kernelgen.common.tensors import Array, as_lines, from_lines, multiply_lines

#: The most doubles in a processor's vector. Tables end with this many zeros, so that whole vectors can be read.
WIDEST_VECTOR = 8
_BAND_ROWS = 16


@functools.cache
def basis(degree: int, derivative: int) -> Array:
    """The polynomial pieces of the B-spline, or of a derivative of it, as a matrix [power, tap].

    At the fraction t of cell i, coefficient i + tap has the weight Σ_power t^power · basis[power, tap].
    """
    size = degree + 1
    matrix = np.zeros((size, size))
    for power in range(derivative, size):
        for tap in range(size):
            # B(x) = Σ_j (−1)^j C(size, j) (x + size/2 − j)₊^degree / degree!
            total = sum(
                (-1) ** j * math.comb(size, j) * (degree - tap - j) ** (degree - power) for j in range(size - tap)
            )
            exact = Fraction(total * math.comb(degree, power) * math.perm(power, derivative), math.factorial(degree))
            matrix[power - derivative, tap] = exact
    return matrix


def node_symbol(degree: int, angles: Array, derivative: int = 0) -> Array:
    """The Fourier transform of the values of a B-spline of odd degree at its knots, or of a derivative there.

    Dividing the transform of samples by that of the values gives the coefficients of the interpolating spline.
    """
    phases = np.outer(angles, np.arange(degree + 1) - degree // 2)
    symbol: Array = (1j * np.sin(phases) if derivative % 2 else np.cos(phases)) @ basis(degree, derivative)[0]
    return symbol


def settling_nodes(degree: int, tolerance: float) -> int:
    """The number of nodes over which one value's influence on the interpolating spline falls to `tolerance`."""
    poles = abs(np.roots(basis(degree, 0)[0, :-1]))
    return math.ceil(math.log(tolerance) / math.log(poles[poles < 1].max()))


def weights(degree: int, derivative: int, fractions: Array) -> Array:
    """The weights (n, taps) of the coefficients around each of n points, from the points' fractions of their cells."""
    return np.asarray(np.vander(fractions, degree + 1, increasing=True) @ basis(degree, derivative))


def sampling_matrix(degree: int, derivative: int, cells: Array, fractions: Array, size: int) -> sparse.csr_array:
    """The matrix from `size` coefficients to the values at cells + fractions. Cell 0 starts at coefficient 0."""
    columns = cells[:, None] + np.arange(degree + 1)
    return sparse.csr_array(
        (weights(degree, derivative, fractions).ravel(), columns.ravel(), np.arange(len(cells) + 1) * (degree + 1)),
        (len(cells), size),
    )


def bands(matrix: sparse.csr_array) -> list[tuple[slice, slice, Array]]:
    """A sampling matrix as a list of (rows, columns, dense block), which BLAS multiplies several times faster."""
    columns, entries = (stored.reshape(matrix.shape[0], -1) for stored in (matrix.indices, matrix.data))
    found = []
    for start in range(0, len(columns), _BAND_ROWS):
        rows = slice(start, start + _BAND_ROWS)
        first, last = columns[rows].min(), columns[rows].max()
        block = np.zeros((len(columns[rows]), last + 1 - first))
        np.put_along_axis(block, columns[rows] - first, entries[rows], axis=1)
        found.append((rows, slice(first, last + 1), block))
    return found


def banded_product(blocks: list[tuple[slice, slice, Array]], array: Array, axis: int) -> Array:
    """`multiply_axis` for a matrix that is given by its `bands`."""
    lines = as_lines(array, axis)
    product = np.empty((len(lines), sum(len(block) for _, _, block in blocks), lines.shape[2]))
    for rows, columns, block in blocks:
        multiply_lines(block, lines[:, columns], product[:, rows])
    return from_lines(product, array, axis)
