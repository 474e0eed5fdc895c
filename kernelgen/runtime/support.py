"""All that a generated module imports. Its names and arguments are the module format."""

from kernelgen.runtime.kernels.green import Green
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.module_format import check_format
from kernelgen.runtime.kernels.operator import Operator

__all__ = ["Green", "Kernel", "Operator", "Part", "check_format"]
