"""Which equations follow from the constraints, by a Gröbner basis of L's rows (Buchberger's algorithm)."""

import heapq
import itertools

import sympy
from sympy.polys.groebnertools import spoly
from sympy.polys.matrices import DomainMatrix
from sympy.polys.rings import PolyElement

from kernelgen.symbolic.syzygies import Column
from kernelgen.symbolic.work import Work


class Consequences:
    """The equations that follow from the constraints. Each is a polynomial in D that is linear in the components."""

    def __init__(self, constraints: DomainMatrix, work: Work) -> None:
        ring, self._size = constraints.domain.ring, constraints.shape[1]
        self._dimension, self._work = ring.ngens, work
        self._ring = sympy.ring([*ring.symbols, *sympy.symbols(f"u:{self._size}")], ring.domain, "grevlex")[0]
        self._basis: list[PolyElement] = []
        ties = itertools.count()
        pending = [(0, next(ties), self._joined(row)) for row in constraints.to_list()]
        while pending:
            new = self._remainder(heapq.heappop(pending)[2]).monic()
            if not new:
                continue
            for old in self._basis:
                if old.LM[self._dimension :] == new.LM[self._dimension :]:
                    order = sum(map(max, old.LM, new.LM))
                    heapq.heappush(pending, (order, next(ties), spoly(old, new, self._ring)))
            self._basis.append(new)

    def include(self, equation: Column) -> bool:
        """Whether this equation follows from the constraints."""
        return not self._remainder(self._joined(equation))

    def leave_finitely_many(self) -> bool:
        """Whether the solutions have only finitely many free constants.

        That is so if, for each component and axis, some derivative along that axis is given by lower derivatives.
        """
        leading = [(one.LM[self._dimension :].index(1), one.LM[: self._dimension]) for one in self._basis]
        return all(
            any(index == component and sum(orders) == orders[axis] for index, orders in leading)
            for component, axis in itertools.product(range(self._size), range(self._dimension))
        )

    def _joined(self, row: Column) -> PolyElement:
        components = self._ring.gens[self._dimension :]
        return sum((entry.set_ring(self._ring) * u for entry, u in zip(row, components, strict=True)), self._ring.zero)

    def _remainder(self, equation: PolyElement) -> PolyElement:
        digits = len(str(equation.LC))
        self._work.spend(len(equation) * sum(map(len, self._basis)) * (1 + digits / 10))
        return equation.rem(self._basis) if self._basis and equation else equation
