"""What is believed of the field before the readings: u = fixed fields + Σ over the parts of A(D) W.

Each column of each potential W is a sum over levels, and each level a Gaussian process with a bell as its covariance.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.fields.spline import Spline
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.inputs.places import Domain
from kernelgen.runtime.regression.model.local import LocalFactors


class FixedFields(Protocol):
    """Fields beside A(D) W, such as the mean flow. They belong to the first part."""

    #: For each field, the number of the variance that it has. Number 0 is that of the uniform fields.
    groups: Array

    def __call__(self, points: Array, nu: tuple[int, ...] | None = None) -> Array:
        """(fields, m, n), or their derivative."""

    def solution(self, spline: Spline, amplitudes: Array, mean: Array) -> Solution:
        """The spline's field, these fields and a uniform one, added up."""


@dataclass(frozen=True, eq=False)
class Prior:
    #: A of each part.
    operators: tuple[Operator, ...]
    domain: Domain
    #: Level l has the bell's standard deviation scales[l] · lengths[a] along axis a.
    lengths: Array
    scales: Array
    #: Column p of a part's potential has the variance variances[part, l] · columns[part][p] at level l.
    variances: Array
    columns: tuple[Array, ...]
    fields: FixedFields
    #: One for each group of the fields.
    field_variances: Array
    local: LocalFactors | None = None

    @property
    def orders(self) -> list[Orders]:
        """The derivatives that the parts take of their potentials."""
        return [derivative for operator in self.operators for derivative in operator.orders]

    @property
    def level_lengths(self) -> Array:
        """(levels, d)."""
        return np.outer(self.scales, self.lengths)

    @property
    def wave_scales(self) -> Array:
        """(levels, d): about one over each level's wave number. A period has no wave longer than itself."""
        return np.minimum(self.level_lengths, np.where(self.domain.periodic, self.domain.lengths / (2 * np.pi), np.inf))

    def component_variances(self, part: int) -> Array:
        """(levels, m): about what each level adds to the field, where its local factor is 1."""
        terms = term_variances(self.operators[part], self.level_lengths, self.columns[part])
        return np.asarray(self.variances[part][:, None] * terms.sum(axis=(1, 3)))


def term_variances(operator: Operator, level_lengths: Array, columns: Array) -> Array:
    """(levels, orders, m, P): of each term of A(D) W, for levels of variance 1."""
    moments = [math.prod(math.prod(range(1, 2 * order, 2)) for order in orders) for orders in operator.orders]
    derivatives = moments * np.prod(level_lengths[:, None] ** (-2.0 * np.array(operator.orders)), axis=-1)
    return np.asarray(derivatives[..., None, None] * operator.coefficients**2 * columns)
