"""Solutions that no potential gives: the fields B(D) Θ of point sources outside the samples."""

import copy
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kernelgen.common import multiindex
from kernelgen.common.multiindex import AXES, Orders, operand, plus
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.formulas import Formula, evaluate
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.values.green import Green, RadialTerms
from kernelgen.runtime.numerics import cache

# From this many pairs of points and sources on, a compiled loop is worth loading.
_MANY_PAIRS = 10_000_000


class Sources:
    """One family of sources. `operator` is B, and `green` is Θ, with p(D) Θ = δ and L B ≡ 0 modulo p."""

    def __init__(
        self, metric: Sequence[Sequence[float]], green: Green, operator: Operator, boundary_conditions: int
    ) -> None:
        """Θ is radial in the coordinates in which Dᵀ metric D is Δ."""
        self.green, self.operator, self.boundary_conditions = green, operator, boundary_conditions
        self.metric = np.array(metric, float).tolist()
        #: The matrix that takes x to those coordinates.
        self.transform: Array = np.linalg.inv(np.linalg.cholesky(np.array(metric)))

    def fields(self, formulas: Mapping[str, Formula], offsets: Array, nu: Orders, unit: float) -> Array:
        """The derivative `nu` at (n, d) offsets from a source: (rows, columns, n). `unit` is a typical distance."""
        x = (self.transform / unit) @ offsets.T
        matrices = self.matrices(nu, unit)
        low = (min(map(sum, matrices)) + 1) // 2
        high = max(map(sum, matrices))
        terms = cache.cached(
            ("source", repr(vars(self.green)), unit), lambda: RadialTerms(self.green, 0, unit, math.inf, 0)
        )
        with np.errstate(under="ignore", invalid="ignore"):
            radial = terms(np.sqrt(np.einsum("dn,dn->n", x, x)), low, high)
        operands = dict(zip(AXES, x, strict=False)) | {f"g{n}": g for n, g in enumerate(radial, low)}
        derivatives = [
            evaluate(formulas[operand(orders)], operands) if any(orders) else radial[0] for orders in matrices
        ]
        weights = np.array(list(matrices.values()))
        if len(matrices) == 1:  # BLAS is slow for a sum of one term
            return np.asarray(weights[0, ..., None] * derivatives[0])
        return np.tensordot(weights, np.array(derivatives), (0, 0))

    def real_terms(self, strengths: Array) -> list[tuple["Sources", Array]]:
        """The field of these strengths (columns, ...) as a sum of families with a real Θ, each with its strengths."""
        return [(self, strengths)]

    @property
    def wave_number(self) -> float:
        """The largest wave number, in any direction, at which the fields oscillate without decay, or 0."""
        largest = max(map(abs, self.green.oscillating), default=0.0)
        return float(math.sqrt(largest) * np.linalg.norm(self.transform, 2))

    def with_operator(self, operator: Operator) -> "Sources":
        other = copy.copy(self)
        other.operator = operator
        return other

    def quick_sum(self, points: Array, positions: Array, strengths: Array, nu: Orders, unit: float) -> Array | None:
        """The summed field (rows, n) by a compiled loop, or None where that does not apply.

        It applies to many pairs, if Θ is 1/r and at most one derivative is taken, as for the map of a survey.
        """
        matrices = self.matrices(nu, unit)
        plain = len(nu) == 3 and list(self.green.thin_plate) == [1] and not self.green.poles
        if not plain or max(map(sum, matrices)) > 1 or len(points) * len(positions) < _MANY_PAIRS:
            return None
        from kernelgen.runtime.numerics import coulomb

        places, sources = (
            np.ascontiguousarray((located - positions[0]) @ self.transform.T / unit) for located in (points, positions)
        )
        columns = [coulomb.sums(places, sources, charges) for charges in strengths]
        if columns[0] is None:
            return None
        height = self.green.thin_plate[1] * unit ** (2 - 2 * self.green.degree) / (-4 * np.pi)
        # The loop gives the value in row 0, and the derivative along each axis in the rows after it.
        index = {orders: 1 + orders.index(1) if any(orders) else 0 for orders in matrices}
        total = sum(matrix @ np.array(columns)[:, index[orders]] for orders, matrix in matrices.items())
        return np.asarray(height * total)

    def exponents(self) -> Iterator[Array]:
        """Some vectors ζ with p(ζ) = 0. For each, e^(ζ·x) times a null vector of L(ζ) is a solution."""
        dimension = len(self.transform)
        squares = [0.0, *self.green.poles] if self.green.thin_plate else list(self.green.poles)
        for square in squares:
            if dimension == 1:
                yield np.sqrt([complex(square)]) * self.transform[0]
            for a, b in itertools.combinations(range(dimension), 2):
                zeta = np.zeros(dimension, complex)
                across = abs(square) ** 0.5 or 1.0
                zeta[a], zeta[b] = np.sqrt(square + across**2 + 0j), 1j * across
                yield zeta @ self.transform

    def matrices(self, nu: Orders, unit: float) -> dict[Orders, Array]:
        """The operator D^ν B, as the matrix that multiplies each derivative in Θ's own coordinates."""
        found: dict[Orders, Array] = defaultdict(lambda: np.zeros(self.operator.shape))
        for orders, matrix in zip(self.operator.differentiated(nu), self.operator.coefficients, strict=True):
            expansion = {(0,) * len(nu): 1.0}
            for axis in np.repeat(np.arange(len(nu)), orders):
                previous, expansion = expansion, defaultdict(float)
                for (derivative, weight), other in itertools.product(
                    previous.items(), np.flatnonzero(self.transform[:, axis])
                ):
                    expansion[plus(derivative, multiindex.unit(len(nu), int(other)))] += (
                        weight * self.transform[other, axis] / unit
                    )
            for derivative, weight in expansion.items():
                found[derivative] = found[derivative] + weight * matrix
        return found
