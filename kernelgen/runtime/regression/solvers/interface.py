"""What a solver is given, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.runtime.fields.spline_plan import Knots
from kernelgen.runtime.regression.inputs.readings import Readings
from kernelgen.runtime.regression.model.noise import Noise
from kernelgen.runtime.regression.model.prior import Prior


@dataclass(frozen=True, eq=False)
class Regression:
    prior: Prior
    noise: Noise
    #: The samples read the sum of the parts.
    samples: Readings
    #: Walls read the first part alone. Their weights are inverse variances.
    walls: Sequence[Readings]
    #: Of each part's spline.
    degrees: tuple[int, ...]
    #: The least spacing that the samples resolve along each axis.
    spacing: Array
    #: Whether the spectrum stands for a given filter, which must be the same everywhere.
    even_cutoff: bool

    @property
    def component_noise(self) -> Array:
        """(m,): the standard deviation of a reading."""
        return np.asarray(np.resize(np.sqrt(self.noise.variances), self.prior.operators[0].shape[0]))


class Coefficients(NamedTuple):
    """A field."""

    #: For each part, (*knots.sizes, P).
    potentials: list[Array]
    #: Of the fixed fields.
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
    def deviations(self, count: int, rng: np.random.Generator) -> Iterator[Coefficients]:
        """Draws from the posterior, less its mean."""
