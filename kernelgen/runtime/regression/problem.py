"""What every kind of fit to measurements has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenWarning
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
