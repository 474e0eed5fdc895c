"""Everything that a generated module imports. These names and their arguments are part of the module format."""

from kernelgen.runtime.kernels.dispersion import Dispersion
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.module_format import check_format
from kernelgen.runtime.kernels.operator import Operator
from kernelgen.runtime.kernels.sources import Sources
from kernelgen.runtime.kernels.values.green import Green

__all__ = ["Dispersion", "Green", "Kernel", "Operator", "Part", "Sources", "check_format"]
