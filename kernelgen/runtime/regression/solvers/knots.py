"""The spline that represents a potential: how close its knots must be, and how it interpolates values."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from kernelgen.common.tensors import Array, Shape
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.numerics import bspline
from kernelgen.runtime.regression.priors.levels.levels import LevelPrior
from kernelgen.runtime.regression.readings.places import Domain, round_up
from kernelgen.runtime.regression.tuning import TUNING

# The most coefficients of a spline, unless the field needs more. This bounds a field's memory.
_MOST_COEFFICIENTS = 1 << 19


def needed_cells(prior: LevelPrior, degrees: Sequence[int], noise: Array, peaks: Array | float = 1.0) -> Array:
    """(d,): the cells that keep each level's error below a small fraction of the components' `noise` (m,).

    Interpolating a wave of k radians a cell gives a relative error of (k / 2π)ⁿ, where n − 1 is the degree of the
    field's polynomial pieces. `peaks` (levels,) are the largest local factors.
    """
    cells = np.zeros(len(prior.lengths))
    for part, (operator, degree) in enumerate(zip(prior.operators, degrees, strict=True)):
        order = degree + 1 - operator.degree
        ratios = peaks * np.sqrt(np.max(prior.component_variances(part) / noise**2, axis=1)) / TUNING.numerical_error
        # The root of k's moment over a Gaussian spectrum, doubled for the larger error near the knots' Nyquist limit.
        moment = 2 * math.sqrt(math.prod(range(1, 2 * (degree + 1), 2)))
        fineness = (ratios * moment) ** (1 / order) / (2 * np.pi) * (ratios > 1)
        cells = np.maximum(cells, np.max(fineness[:, None] / prior.wave_scales, axis=0) * prior.domain.lengths)
    return cells


def affordable(cells: Array, least: Array | float) -> Shape:
    """Reduces the numbers of `cells` to the limit on coefficients, but not below `least`."""
    cells = np.maximum(np.minimum(cells, _MOST_COEFFICIENTS / 32), least)
    cells *= min(_MOST_COEFFICIENTS / np.prod(cells), 1) ** (1 / len(cells))
    return tuple(round_up(count) for count in np.maximum(cells, least))


def knots_over(domain: Domain, cells: Shape, degree: int) -> Knots:
    return Knots(degree, domain.low, domain.lengths / cells, cells, domain.periodic, np.zeros(len(cells)))


class Interpolation:
    """Spline interpolation along one axis, from values at `coordinates`.

    Those are the knots, and extra points in the outer cell that crowd toward each open end. The extra points act like
    given derivatives. If spread over several cells, they leave an error there of up to 10,000 times that inside.
    """

    def __init__(self, knots: Knots, axis: int) -> None:
        cells, degree = knots.cells[axis], knots.degree
        if knots.periodic[axis]:
            positions = np.arange(cells)
            wrapped = np.arange(cells + degree) % cells
        else:
            extra = np.linspace(0, 1, degree // 2 + 2)[1:-1] ** 2
            positions = np.sort([*range(cells + 1), *extra, *(cells - extra)])
            wrapped = np.arange(cells + degree)
        self._unfolding = sparse.eye_array(len(positions), format="csr")[wrapped]
        first = np.minimum(positions.astype(int), cells - 1)
        matrix = bspline.sampling_matrix(degree, 0, first, positions - first, cells + degree) @ self._unfolding
        self._factors = splu(sparse.csc_array(matrix))
        self.coordinates: Array = knots.origin[axis] + knots.spacing[axis] * positions

    def __matmul__(self, values: Array) -> Array:
        """The B-spline coefficients (coefficients, k) for the values (coordinates, k)."""
        return np.asarray(self._unfolding @ self._factors.solve(values))
