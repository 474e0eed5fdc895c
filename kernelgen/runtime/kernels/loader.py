"""Generated modules to kernels."""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

from kernelgen.common import resources
from kernelgen.errors import KernelgenError, quoted
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.module_format import check_format
from kernelgen.runtime.kernels.phasors import PhasorKernel


class SpecLike(Protocol):
    """A `Spec`, whose own module imports sympy."""

    def with_parameters(self, values: Any) -> Any: ...


KernelLike = Kernel | ModuleType | SpecLike | str | os.PathLike[str]

# Exact arithmetic slows with the length of its numbers, and no estimate of a parameter has more digits than these.
_PARAMETER_DIGITS = 7


def load(module: str | os.PathLike[str]) -> Kernel:
    """Load a built-in name or the path of a generated module. This runs the module, as any import does."""
    names = resources.builtin_names()
    path = resources.folder("generated") / f"{module}.py" if module in names else Path(module)
    try:
        source = path.read_text(encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise KernelgenError(
            f"{module}: not a built-in kernel or a readable module ({getattr(error, 'strerror', error)})",
            f"check the path, or use one of {', '.join(names)}",
        ) from None
    kernel = execute(source, str(path))
    if module in names:
        kernel.definition = str(module)
    return kernel


def execute(source: str, origin: str) -> Kernel:
    remedy = "run `kernelgen compile` on its spec"
    if "\nFORMAT_VERSION = " not in source:
        raise KernelgenError(f"{origin}: not a module that kernelgen generated", f"{remedy} and load the result")
    namespace: dict[str, object] = {"__name__": "generated_kernel"}
    try:
        exec(compile(source, origin, "exec"), namespace)
    except KernelgenError as error:
        raise error.about(origin) from None
    except Exception as error:
        raise KernelgenError(f"{origin}: the module is damaged ({error!r})", f"{remedy} again") from error
    check_format(namespace.get("FORMAT_VERSION"))
    kernel = namespace.get("COMPILED")
    if not isinstance(kernel, Kernel):
        raise KernelgenError(f"{origin}: the module is cut short", f"{remedy} again")
    return kernel


def as_kernel(given: KernelLike) -> Kernel:
    """A kernel from itself, an imported generated module, what `load` takes, or a spec."""
    is_path = isinstance(given, str | os.PathLike)
    if hasattr(given, "with_parameters") or (is_path and Path(str(given)).suffix.lower() in (".yaml", ".yml")):
        compiled: Kernel = import_module("kernelgen.compiler").compile(given)  # only now is sympy needed
        return compiled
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
    """The values of its spec's parameters. This needs sympy."""
    if isinstance(kernel, PhasorKernel):
        return parameters_of(kernel.original)
    spec = import_module("kernelgen.compiler").spec_of(kernel)
    return {name: float(value) for name, value in spec.parameters.items()}


def recompiled(kernel: Kernel, values: Mapping[str, float]) -> Kernel:
    """The kernel of the same spec with other values, rounded, for some parameters. Those defined by them follow."""
    if isinstance(kernel, PhasorKernel):
        return PhasorKernel(recompiled(kernel.original, values), kernel.convention)
    compiler = import_module("kernelgen.compiler")
    rounded = {name: f"{value:.{_PARAMETER_DIGITS}g}" for name, value in values.items()}
    changed: Kernel = compiler.compile(compiler.spec_of(kernel), kernel.ell, kernel.k, parameters=rounded)
    return changed
