"""The pipeline: spec -> derivation -> module text -> kernel."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from kernelgen.codegen.module import render
from kernelgen.errors import SpecError, quoted
from kernelgen.runtime.fields.particular import particular_solution
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.loader import execute
from kernelgen.spec.model import Spec
from kernelgen.spec.reader import read_spec
from kernelgen.symbolic.derivation import derive


def compile(
    spec: Spec | str | os.PathLike[str],
    ell: int | None = None,
    k: int | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
) -> Kernel:
    """Compile a built-in name, a YAML path or a Spec. Nothing is written to disk.

    `ell` sets the kernel's smoothness, and `k` its order of accuracy, which is 2k. These and `parameters` override the
    values in the spec.

    Examples:
        >>> import kernelgen
        >>> kernelgen.compile(kernelgen.Spec(["x", "y"], ["u", "v"], constraints=["div(u, v) = 0"])).methods
        'fit, spline and sum'
    """
    if not isinstance(spec, Spec | str | os.PathLike):
        raise SpecError(f"{quoted(spec)} is not a spec", "give a built-in name, a YAML path or a kernelgen.Spec")
    if not isinstance(spec, Spec):
        spec = read_spec(spec)
    if parameters is not None:
        spec = spec.with_parameters(parameters)
    kernel = execute(module_text(spec, ell, k), spec.origin)
    kernel.definition = spec.definition
    return kernel


def module_text(spec: Spec, ell: int | None = None, k: int | None = None) -> str:
    """The source text of the spec's generated module."""
    with spec.named_in_errors():
        text = render(derive(spec, ell, k))
        if any(spec.forcing):  # raises if the constant terms contradict each other
            particular_solution(execute(text, spec.origin), np.zeros(len(spec.coordinates)), 1.0)
        return text
