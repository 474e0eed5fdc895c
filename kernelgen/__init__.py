"""Compile linear differential constraints into kernels, and reconstruct fields that obey them exactly."""

from importlib import import_module
from typing import TYPE_CHECKING

from kernelgen.errors import (
    ConvergenceWarning,
    DataError,
    KernelgenError,
    KernelgenWarning,
    MisfitWarning,
    ReadingWarning,
    SlowWarning,
    SpecError,
)

if TYPE_CHECKING:
    from kernelgen.compiler import compile
    from kernelgen.delivery.loading import load_field
    from kernelgen.jobs.datasets.functions import apply_dataset, decompose_dataset
    from kernelgen.runtime.complex_field import ComplexField, FittedComplexField
    from kernelgen.runtime.decomposition import Decomposition, decompose
    from kernelgen.runtime.fields.report import FitReport
    from kernelgen.runtime.fitted import FittedField
    from kernelgen.runtime.fitting import fit
    from kernelgen.runtime.flow.pressure import Pressure, pressure
    from kernelgen.runtime.flow.sections import flow_rate
    from kernelgen.runtime.flow.shear import wall_shear
    from kernelgen.runtime.kernels.kernel import Kernel
    from kernelgen.runtime.kernels.loader import load
    from kernelgen.runtime.lattice.interpolant import QuasiInterpolant
    from kernelgen.runtime.regression.inputs.walls.wall import Wall
    from kernelgen.runtime.series.series import FittedSeries
    from kernelgen.spec.model import Spec

__version__ = "0.3.0"
__all__ = [
    "ComplexField",
    "ConvergenceWarning",
    "DataError",
    "Decomposition",
    "FitReport",
    "FittedComplexField",
    "FittedField",
    "FittedSeries",
    "Kernel",
    "KernelgenError",
    "KernelgenWarning",
    "MisfitWarning",
    "Pressure",
    "QuasiInterpolant",
    "ReadingWarning",
    "SlowWarning",
    "Spec",
    "SpecError",
    "Wall",
    "apply_dataset",
    "compile",
    "decompose",
    "decompose_dataset",
    "fit",
    "flow_rate",
    "load",
    "load_field",
    "pressure",
    "wall_shear",
]

# The module of each public name. It is imported on first use, since the commands' help needs no numpy, and `load`
# no sympy.
_MODULES = {
    "ComplexField": "runtime.complex_field",
    "Decomposition": "runtime.decomposition",
    "FitReport": "runtime.fields.report",
    "FittedComplexField": "runtime.complex_field",
    "FittedField": "runtime.fitted",
    "FittedSeries": "runtime.series.series",
    "Pressure": "runtime.flow.pressure",
    "flow_rate": "runtime.flow.sections",
    "pressure": "runtime.flow.pressure",
    "wall_shear": "runtime.flow.shear",
    "Wall": "runtime.regression.inputs.walls.wall",
    "fit": "runtime.fitting",
    "Kernel": "runtime.kernels.kernel",
    "QuasiInterpolant": "runtime.lattice.interpolant",
    "Spec": "spec.model",
    "apply_dataset": "jobs.datasets.functions",
    "compile": "compiler",
    "decompose": "runtime.decomposition",
    "decompose_dataset": "jobs.datasets.functions",
    "load_field": "delivery.loading",
    "load": "runtime.kernels.loader",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'kernelgen' has no attribute {name!r}")
    return getattr(import_module(f"kernelgen.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
