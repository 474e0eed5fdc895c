"""The versions of generated modules that this runtime reads."""

from kernelgen.errors import KernelgenError

READABLE_FORMATS = (1, 2, 3, 4)


def check_format(version: object) -> None:
    if version not in READABLE_FORMATS:
        raise KernelgenError(
            f"the module has format version {version!r}, but this kernelgen reads "
            f"{', '.join(map(str, READABLE_FORMATS))}",
            "upgrade kernelgen, or run `kernelgen compile` again",
        )
