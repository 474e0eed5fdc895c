"""Loading a kernel from a generated module."""

import os
from pathlib import Path

from kernelgen.common import resources
from kernelgen.errors import KernelgenError
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.module_format import check_format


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
    """Run a generated module's text, and return its kernel. Errors start with `origin`."""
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
