"""Optional libraries."""

from importlib import import_module
from typing import Any

from kernelgen.errors import KernelgenError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise KernelgenError(
            f"{purpose} needs {module.partition('.')[0]}",
            f'install the extra with pip install "kernelgen[{extra}]" (in a clone: pip install ".[{extra}]")',
        ) from error
