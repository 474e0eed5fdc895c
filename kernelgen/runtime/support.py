"""All that a generated module imports. Its names and arguments are the module format."""

from kernelgen.errors import KernelgenError
from kernelgen.runtime.kernels.green import Green
from kernelgen.runtime.kernels.kernel import Kernel, Part
from kernelgen.runtime.kernels.operator import Operator

__all__ = ["Green", "Kernel", "Operator", "Part", "check_format"]

READABLE_FORMATS = (1,)


def check_format(version: object) -> None:
    if version not in READABLE_FORMATS:
        raise KernelgenError(
            f"the module has format version {version!r}, but this kernelgen reads "
            f"{', '.join(map(str, READABLE_FORMATS))}; upgrade kernelgen, or run `kernelgen compile` again"
        )
