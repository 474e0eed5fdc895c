"""What every kind of fit to measurements has in common."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from kernelgen.common.multiindex import Orders
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.report import RegressionReport, removal
from kernelgen.runtime.fields.solution import Solution
from kernelgen.runtime.regression.inputs.neighbourhood import Neighbourhood
from kernelgen.runtime.regression.inputs.request import Request


class Problem(ABC):
    """A fit, which is finished once it is constructed."""

    solution: Solution
    warnings: tuple[KernelgenWarning, ...]
    #: For each sample.
    outliers: Array
    #: For each row of the samples: the noise, and the size of the fluctuations.
    noise: Array
    sizes: Array
    #: Of the wave whose amplitude is halved.
    wavelength: float
    #: As in `RegressionReport`.
    solver: str
    neighbourhood: Neighbourhood
    complement_share, overlap = 0.0, 0.0

    def __init__(self, request: Request) -> None:
        self.request = request
        self.kernel, self.samples, self.region = request.kernel, request.samples, request.region
        self.stretch: Array = np.ones(self.kernel.dimension)

    @abstractmethod
    def residuals(self) -> Array:
        """(rows, n): the samples minus the constrained part."""

    @abstractmethod
    def violations(self) -> tuple[KernelgenWarning, ...]:
        """Warnings that the samples break the constraints."""

    @abstractmethod
    def complement(self) -> Solution: ...

    @abstractmethod
    def std(self, points: Array, nu: Orders) -> Array:
        """(n, m): the standard errors of the derivative `nu`."""

    @abstractmethod
    def draws(self, count: int, rng: np.random.Generator) -> Iterator[Solution]: ...

    @functools.cached_property
    def report(self) -> RegressionReport:
        samples = self.samples
        used = samples.present & ~self.outliers
        removed = self.residuals() * used
        lost, total = (np.array([linalg.norm(row) for row in one]) for one in (removed, samples.values * used))
        shares = (lost / self.sizes) ** 2 / np.maximum(used.sum(axis=1), 1)
        given = samples.index >= 0
        root = math.sqrt(used.any(axis=0).sum())
        return RegressionReport(
            *removal(lost / root, total / root),
            int(np.sum(~given | ~self.region.sampled[samples.index])),
            samples.index.size,
            None,
            tuple(shares.tolist()),
            noise=np.resize(self.noise, len(self.kernel.components)),
            smoothing=self.wavelength,
            outliers=given & self.outliers[samples.index],
            outlier_share=energy_share(samples.values * self.outliers, samples.values),
            complement_share=self.complement_share,
            overlap=self.overlap,
            stretch=tuple(self.stretch.tolist()),
            solver=self.solver,
            has_walls=bool(self.request.walls),
        )


def energy_share(part: Array, total: Array) -> float:
    return float(linalg.norm(part.ravel()) / (linalg.norm(total.ravel()) or math.inf)) ** 2
