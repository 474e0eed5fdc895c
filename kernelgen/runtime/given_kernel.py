"""The kernel for whatever a user passes as one, and the same kernel with other parameters.

Specs need the compiler. It imports sympy, which is slow, so it is imported only once a spec is at hand.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

from kernelgen.errors import KernelgenError, quoted
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.loader import load
from kernelgen.runtime.kernels.phasors import PhasorKernel


class SpecLike(Protocol):
    """A `Spec`, whose own module imports sympy."""

    def with_parameters(self, values: Any) -> Any: ...


KernelLike = Kernel | ModuleType | SpecLike | str | os.PathLike[str]

# Exact arithmetic slows with the length of its numbers, and no estimate of a parameter has more digits than these.
_PARAMETER_DIGITS = 7


def as_kernel(given: KernelLike) -> Kernel:
    """The kernel for a `Kernel`, an imported generated module, anything that `load` takes, or a spec."""
    is_path = isinstance(given, str | os.PathLike)
    if hasattr(given, "with_parameters") or (is_path and Path(str(given)).suffix.lower() in (".yaml", ".yml")):
        from kernelgen import compiler

        spec: Any = given
        return compiler.compile(spec)
    if isinstance(given, str | os.PathLike):
        return load(given)
    kernel = getattr(given, "COMPILED", given)
    if not isinstance(kernel, Kernel):
        raise KernelgenError(
            f"{quoted(given)} is not a kernel",
            "pass a built-in name, a spec, or what kernelgen.compile or load returns",
        )
    return kernel


def parameters_of(kernel: Kernel) -> dict[str, float]:
    """The values of the parameters in a kernel's spec. This needs sympy."""
    if isinstance(kernel, PhasorKernel):
        return parameters_of(kernel.original)
    return {name: float(value) for name, value in kernel._spec().parameters.items()}


def recompiled(kernel: Kernel, values: Mapping[str, float]) -> Kernel:
    """The kernel of the same spec with other values, rounded, for some parameters.

    Parameters that are defined in terms of them change too.
    """
    if isinstance(kernel, PhasorKernel):
        return PhasorKernel(recompiled(kernel.original, values), kernel.convention)
    from kernelgen import compiler

    rounded = {name: f"{value:.{_PARAMETER_DIGITS}g}" for name, value in values.items()}
    return compiler.compile(kernel._spec(), kernel.ell, kernel.k, parameters=rounded)
