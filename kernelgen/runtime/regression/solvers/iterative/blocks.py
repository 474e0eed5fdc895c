"""The unknowns of one term of the prior, each in units of its prior standard deviation."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.regression.priors.terms import Term
from kernelgen.runtime.regression.readings.readings import Readings
from kernelgen.runtime.regression.solvers.interface import Coefficients
from kernelgen.runtime.regression.solvers.iterative.conjugate_gradients import LinearMap


class Block(Protocol):
    """A group of unknowns (batch, size). Its fields are (batch, m, n), one array for the samples and for each wall."""

    size: int
    #: About how many of the unknowns the readings determine.
    freedom: float
    #: The working memory for one field of a batch, in numbers.
    numbers_for_each_field: int
    #: The most steps with each of its preconditioners, from the cheapest to the costliest, and the first one to try.
    stage_steps: Sequence[int]
    first_stage: int
    #: The factor on the noise's variance with which the iteration must start.
    inflation: float
    #: The factor by which the last solve tightens its tolerance. Not reaching that tolerance is no failure.
    extra_precision: float

    def sample(self, unknowns: Array) -> list[Array]: ...

    def spread(self, fields: Sequence[Array]) -> Array:
        """The transpose of `sample`."""

    def preconditioner(self, stage: int, damping: float) -> tuple[LinearMap, bool]:
        """Returns an approximate inverse of the block's normal matrix plus `damping`, and whether it is exact."""

    def at(self, points: Array, nu: Orders, batches: Sequence[Array]) -> list[Array]:
        """The first part's derivative `nu` at the points, for each batch of unknowns."""

    def coefficients(self, unknowns: Array) -> Coefficients:
        """The coefficients of the field with these unknowns (size,)."""


class TermBlock:
    """A `Block` for a term that brings its own design and preconditioner."""

    stage_steps: Sequence[int] = (400,)
    first_stage, inflation, extra_precision = 0, 1.0, 10.0

    def __init__(self, term: Term, variances: Array, sets: Sequence[Readings], weights: Array) -> None:
        """`weights` (rows, n) are the samples' inverse variances."""
        self._term, self._deviations = term, np.sqrt(variances)
        self._designs = [term.design(one.places.points) for one in sets]
        self._weights = weights if sets[0].directions is None else weights * sets[0].directions ** 2
        self.size = term.size
        self.freedom = float(min(self.size, int(np.count_nonzero(weights))))
        # FFTs on a finer, padded lattice take about this many numbers for each amplitude.
        self.numbers_for_each_field = 16 * self.size

    def sample(self, unknowns: Array) -> list[Array]:
        return [design.sample(unknowns * self._deviations) for design in self._designs]

    def spread(self, fields: Sequence[Array]) -> Array:
        pairs = zip(self._designs, fields, strict=True)
        return np.asarray(sum(design.spread(field) for design, field in pairs) * self._deviations)

    def preconditioner(self, stage: int, damping: float) -> tuple[LinearMap, bool]:
        inverse = self._designs[0].preconditioner(self._weights / damping, self._deviations)
        return (lambda gradient: inverse(gradient) / damping), False

    def at(self, points: Array, nu: Orders, batches: Sequence[Array]) -> list[Array]:
        fields = self._term.times(points, (np.vstack(batches) * self._deviations).T, nu)
        return np.split(np.moveaxis(fields, -1, 0), len(batches))

    def coefficients(self, unknowns: Array) -> Coefficients:
        return Coefficients([], unknowns * self._deviations)
