"""What every kind of fit to measurements has in common."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
from kernelgen.runtime.fields.report import RegressionReport, removal
from kernelgen.runtime.fields.solution import Solution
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

    def __init__(self, request: Request) -> None:
        self.request = request
        self.kernel, self.samples, self.region = request.kernel, request.samples, request.region

    @abstractmethod
    def residuals(self) -> Array:
        """(rows, n): the samples minus the constrained part."""

    @abstractmethod
    def violations(self) -> tuple[KernelgenWarning, ...]:
        """Warnings that the samples break the constraints."""

    @abstractmethod
    def complement(self) -> Solution: ...

    @abstractmethod
    def uncertainty(self) -> Callable[[Array], Array]:
        """From points (n, d) to the standard errors (n, m)."""

    def report(self) -> RegressionReport:
        samples = self.samples
        used = samples.present & ~self.outliers
        removed = self.residuals() * used
        lost, whole = (np.array([linalg.norm(row) for row in one]) for one in (removed, samples.values * used))
        shares = (lost / self.sizes) ** 2 / np.maximum(used.sum(axis=1), 1)
        given, root = samples.index >= 0, math.sqrt(used.any(axis=0).sum())
        return RegressionReport(
            *removal(lost / root, whole / root),
            int(np.sum(~given | ~self.region.sampled[samples.index])),
            samples.index.size,
            None,
            tuple(shares.tolist()),
            noise=np.resize(self.noise, len(self.kernel.components)),
            smoothing=self.wavelength,
            outliers=given & self.outliers[samples.index],
        )
