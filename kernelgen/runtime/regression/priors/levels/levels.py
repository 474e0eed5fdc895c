"""The prior of the potentials W. The field is the sum of A(D) W over the parts, for a differential operator A(D).

Each column of each potential is a sum over levels. Each level is a Gaussian process with a Gaussian (squared
exponential) covariance of its own length.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.regression.priors.levels.local_factors import LocalFactors
from kernelgen.runtime.regression.readings.places import Domain

#: Along an axis where the field is constant, the prior's length is this many box lengths.
CONSTANT_LENGTH = 1e5


@dataclass(frozen=True, eq=False)
class LevelPrior:
    #: The operator A of each part.
    operators: tuple[Operator, ...]
    domain: Domain
    #: The covariance of level l is a Gaussian with the standard deviation scales[l] · lengths[a] along axis a.
    lengths: Array
    scales: Array
    #: Column p of a part's potential has the variance variances[part, l] · columns[part][p] at level l.
    variances: Array
    columns: tuple[Array, ...]
    local: LocalFactors | None = None

    @property
    def orders(self) -> list[Orders]:
        """The derivatives that the parts take of their potentials."""
        return [derivative for operator in self.operators for derivative in operator.orders]

    @property
    def level_lengths(self) -> Array:
        """(levels, d): each level's correlation length along each axis."""
        return np.outer(self.scales, self.lengths)

    @property
    def wave_scales(self) -> Array:
        """(levels, d): about 1 / wave number for each level. No wave is longer than the period of its axis."""
        return np.minimum(self.level_lengths, np.where(self.domain.periodic, self.domain.lengths / (2 * np.pi), np.inf))

    def of_first_part(self) -> "LevelPrior":
        return replace(self, operators=self.operators[:1], variances=self.variances[:1], columns=self.columns[:1])

    @property
    def is_constant(self) -> Array:
        """(d,): whether the field is constant along each axis."""
        return np.asarray(self.lengths >= CONSTANT_LENGTH * self.domain.lengths)

    def component_variances(self, part: int) -> Array:
        """(levels, m): about the variance that each level adds to each component, where its local factor is 1."""
        terms = term_variances(self.operators[part], self.level_lengths, self.columns[part])
        return np.asarray(self.variances[part][:, None] * terms.sum(axis=(1, 3)))


def term_variances(operator: Operator, level_lengths: Array, columns: Array) -> Array:
    """(levels, orders, m, P): the variance of each term of A(D) W, if each level of W has the variance `columns`."""
    moments = [math.prod(math.prod(range(1, 2 * order, 2)) for order in orders) for orders in operator.orders]
    derivatives = moments * np.prod(level_lengths[:, None] ** (-2.0 * np.array(operator.orders)), axis=-1)
    return np.asarray(derivatives[..., None, None] * operator.coefficients**2 * columns)


def spectral_margin(operator: Operator) -> float:
    """The margin c in √(2 log r + c), the number of standard deviations out to which a level's spectrum matters.

    r is the level's signal-to-noise ratio. Each derivative in the operator moves the spectrum outward.
    """
    return 6.0 * operator.degree + 4
