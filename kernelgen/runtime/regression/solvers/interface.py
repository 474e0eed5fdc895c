"""The input and the results that all solvers share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.splines.plan import Knots
from kernelgen.runtime.regression.noise.covariance import NoiseCovariance
from kernelgen.runtime.regression.noise.noise import Noise
from kernelgen.runtime.regression.priors.prior import Prior
from kernelgen.runtime.regression.readings.places import Domain
from kernelgen.runtime.regression.readings.readings import Readings


@dataclass(frozen=True, eq=False)
class Regression:
    """A linear Gaussian regression problem in which all variances are known."""

    prior: Prior
    noise: Noise
    #: The samples measure the sum of the parts.
    samples: Readings
    #: Walls constrain the first part alone. Their weights are inverse variances.
    walls: Sequence[Readings]
    domain: Domain
    #: The degree of each part's spline, if the prior has levels.
    degrees: tuple[int, ...]
    #: The least spacing that the samples resolve along each axis.
    spacing: Array
    #: Whether the spectrum represents a smoothing that the user gave, whose cutoff must be the same everywhere.
    even_cutoff: bool
    #: Whether the solution is only used to learn variances, so that an iteration may stop early.
    is_rough: bool = False

    @property
    def components(self) -> int:
        return len(self.samples.values if self.samples.directions is None else self.samples.directions)

    @property
    def component_noise(self) -> Array:
        """(m,): the standard deviation of each component's noise, for a reading of weight 1."""
        return np.asarray(np.resize(np.sqrt(self.noise.variances), self.components))

    def noise_covariance(self, extra_variance: Array | float = 0.0) -> NoiseCovariance:
        return NoiseCovariance(self.samples, self.noise, self.domain.space, extra_variance)


class Coefficients(NamedTuple):
    """The numbers that define one field."""

    #: The potential's B-spline coefficients (*knots.sizes, P), for each part that has levels.
    potentials: list[Array]
    #: The amplitudes of the prior's terms.
    amplitudes: Array


class Solver(ABC):
    """Its constructor finds the posterior mean. Variances and draws are computed on demand."""

    name: str
    knots: list[Knots]
    mean: Coefficients
    #: A measure of what an iteration left undone, as a χ² summed over the readings. It is 0 for a direct solve.
    remaining: float = 0.0

    @abstractmethod
    def variances(self, points: Array, nu: Orders) -> Array:
        """(n, m): the posterior variances of the first part's derivative `nu`."""

    @abstractmethod
    def deviations(self, count: int, seed: int) -> Iterator[Coefficients]:
        """Draws from the posterior, minus its mean."""

    def freedoms(self) -> Array:
        """Each amplitude's effective degrees of freedom: 1 − posterior variance / prior variance."""
        raise NotImplementedError(f"the solver {self.name} gives no degrees of freedom")
