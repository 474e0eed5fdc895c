"""The pipeline: spec -> derivation -> module text -> kernel."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from kernelgen.codegen.module import render
from kernelgen.errors import KernelgenError, SpecError, quoted
from kernelgen.runtime.fields.particular import particular_solution
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.loader import execute
from kernelgen.spec.model import Spec, restored
from kernelgen.spec.reader import read_spec
from kernelgen.symbolic.derivation import derive
from kernelgen.symbolic.results import Symbolic, symbolic_results

# So that asking a kernel for one formula after another derives them once.
_KEPT_DERIVATIONS = 8


def compile(
    spec: Spec | str | os.PathLike[str],
    ell: int | None = None,
    k: int | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
) -> Kernel:
    """Compile a built-in name, a YAML path or a Spec. Nothing is written to disk.

    `ell` sets the kernel's smoothness and `k` its order, 2k. They override the spec's own, and so do `parameters`.

    Examples:
        >>> import kernelgen
        >>> kernelgen.compile(kernelgen.Spec(["x", "y"], ["u", "v"], constraints=["div(u, v) = 0"])).methods
        'fit, spline and sum'
    """
    if not isinstance(spec, Spec | str | os.PathLike):
        raise SpecError(f"{quoted(spec)} is not a spec", "give a built-in name, a YAML path or a kernelgen.Spec")
    spec = spec if isinstance(spec, Spec) else read_spec(spec)
    spec = spec if parameters is None else spec.with_parameters(parameters)
    kernel = execute(module_text(spec, ell, k), spec.origin)
    kernel.definition = spec.definition
    return kernel


def spec_of(kernel: Kernel) -> Spec:
    """The spec that a kernel was compiled from."""
    if kernel.definition is None:
        raise KernelgenError(
            f"{kernel.name} comes from a generated module or a saved field, which holds numbers in place of its spec",
            "give the spec instead: a YAML path, a kernelgen.Spec or a built-in name",
        )
    return read_spec(kernel.definition) if isinstance(kernel.definition, str) else restored(kernel.definition)


@functools.lru_cache(maxsize=_KEPT_DERIVATIONS)
def symbolic_of(kernel: Kernel) -> Symbolic:
    return symbolic_results(derive(spec_of(kernel), kernel.ell, kernel.k))


def module_text(spec: Spec, ell: int | None = None, k: int | None = None) -> str:
    with spec.named_in_errors():
        text = render(derive(spec, ell, k))
        if any(spec.forcing):
            particular_solution(execute(text, spec.origin), np.zeros(len(spec.coordinates)), 1.0)
        return text
