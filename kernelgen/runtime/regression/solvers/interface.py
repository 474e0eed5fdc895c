"""What a solver is given, and what it gives."""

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
    prior: Prior
    noise: Noise
    #: The samples read the sum of the parts.
    samples: Readings
    #: Walls read the first part alone. Their weights are inverse variances.
    walls: Sequence[Readings]
    domain: Domain
    #: Of each part's spline, if the prior has levels.
    degrees: tuple[int, ...]
    #: The least spacing that the samples resolve along each axis.
    spacing: Array
    #: Whether the spectrum stands for a given filter, which must be the same everywhere.
    even_cutoff: bool
    #: Whether the solution only serves to learn variances, so that an iteration may stop early.
    is_rough: bool = False

    @property
    def components(self) -> int:
        return len(self.samples.values if self.samples.directions is None else self.samples.directions)

    @property
    def component_noise(self) -> Array:
        """(m,): the standard deviation of a reading."""
        return np.asarray(np.resize(np.sqrt(self.noise.variances), self.components))

    def noise_covariance(self, further: Array | float = 0.0) -> NoiseCovariance:
        return NoiseCovariance(self.samples, self.noise, self.domain.space, further)


class Coefficients(NamedTuple):
    """A field."""

    #: For each part that has levels, (*knots.sizes, P).
    potentials: list[Array]
    #: Of the prior's terms.
    amplitudes: Array


class Solver(ABC):
    """It has found the posterior mean once it is constructed. All else is of the first part."""

    name: str
    knots: list[Knots]
    mean: Coefficients
    #: What the last steps of an iteration still changed, as a sum of squares over the readings' variances.
    remaining: float = 0.0

    @abstractmethod
    def variances(self, points: Array, nu: Orders) -> Array:
        """(n, m): of the field's derivative `nu`."""

    @abstractmethod
    def deviations(self, count: int, seed: int) -> Iterator[Coefficients]:
        """Draws from the posterior, less its mean."""

    def freedoms(self) -> Array:
        """For each amplitude, the share of its prior variance that the readings take away."""
        raise NotImplementedError(f"the solver {self.name} knows only draws")
