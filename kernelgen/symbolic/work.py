"""The expensive operations of a derivation. They are counted, to show progress and to stop at the limit."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Self

from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen import limits
from kernelgen.common.progress import progress_bar
from kernelgen.errors import SlowWarning, SpecError
from kernelgen.symbolic.operators import degree, on_generic_line, scalar_matrix

# This many steps take about five seconds, and bring a warning.
_NOTICEABLE_STEPS = 2_000_000


class Work:
    """Counts steps, each one product of two small coefficients. An operation is charged before it is done."""

    def __init__(self) -> None:
        self._steps, self._limit = 0.0, limits.derivation_limit()
        self._bar = progress_bar("deriving", None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def spend(self, steps: float) -> None:
        before, self._steps = self._steps, self._steps + steps
        if self._steps > self._limit:
            raise SpecError(
                f"deriving the kernel takes more than {self._limit:,.0f} steps, the limit",
                "use fewer coupled components or lower orders",
                f"set {limits.DERIVATION_VARIABLE}",
            )
        if before <= _NOTICEABLE_STEPS < self._steps:
            warnings.warn(SlowWarning("this system is densely coupled, and takes a while to derive"), stacklevel=2)
        if self._bar is not None:
            self._bar.update(steps)

    def product(self, left: DomainMatrix, right: DomainMatrix) -> DomainMatrix:
        """The product of two matrices of polynomials."""
        pairs = zip(left.transpose().to_list(), right.to_list(), strict=True)
        self.spend(sum(sum(map(len, column)) * sum(map(len, row)) for column, row in pairs))
        return left * right

    def rref(self, matrix: DomainMatrix) -> tuple[DomainMatrix, tuple[int, ...]]:
        """The reduced row echelon form of a matrix of numbers, and its pivots.

        A denser matrix costs more, since elimination fills it in and lengthens its numbers.
        """
        entries = list(matrix.iter_values())
        digits = sum(len(str(value)) for value in entries[:: len(entries) // 50 + 1]) / min(len(entries) or 1, 50)
        density = min(len(entries) / max(*matrix.shape, 1) / 16, 1)
        self.spend(len(entries) * (1 + min(matrix.shape) ** 2 * digits * density**3 / 1000))  # fitted to timings
        reduced, pivots = matrix.rref()
        return reduced, pivots

    def adjugate(self, matrix: DomainMatrix) -> tuple[DomainMatrix, PolyElement]:
        """(adjugate, determinant), by the Faddeev–LeVerrier recurrence, which divides by whole numbers only."""
        size, ring = matrix.shape[0], matrix.domain.ring
        adjugate = scalar_matrix(ring.one, size)
        for step in range(1, size + 1):
            product = self.product(matrix, adjugate)
            coefficient = sum(product.diagonal(), ring.zero).quo_ground(ring.domain.convert(step))
            if step < size:
                adjugate = scalar_matrix(coefficient, size) - product
        return adjugate, coefficient

    def gcd(self, entries: Sequence[PolyElement]) -> PolyElement:
        """The monic greatest common divisor. A cheap test along one line first shows whether there is any."""
        entries = sorted(filter(None, entries), key=len)
        ring = entries[0].ring
        self.spend(sum(len(entry) * degree([entry]) for entry in entries))
        along = map(on_generic_line, entries)
        if any(common.degree() == 0 for common in itertools.accumulate(along, PolyElement.gcd)):
            return ring.one
        common = entries[0]
        for entry in entries[1:]:
            self.spend(len(common) * len(entry))
            if entry % common:
                self.spend(len(common) * len(entry) * (10 if ring.domain.is_QQ else 1000))
                common = common.gcd(entry)
        return common.monic()
