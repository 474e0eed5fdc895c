"""Optional libraries."""

from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

from kernelgen.errors import KernelgenError


class Need(NamedTuple):
    """An optional module, the pip extra that installs it, and what it is needed for."""

    module: str
    extra: str
    purpose: str


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or raise an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise _missing([Need(module, extra, purpose)]) from error


def require_all(needs: Iterable[Need]) -> None:
    """Raise one error for all the modules that are not installed, without importing any."""
    if missing := [need for need in dict.fromkeys(needs) if find_spec(need.module) is None]:
        raise _missing(missing)


def _missing(needs: list[Need]) -> KernelgenError:
    names = ",".join(dict.fromkeys(need.extra for need in needs))
    return KernelgenError(
        ", and ".join(f"{need.purpose} needs {need.module.partition('.')[0]}" for need in needs),
        f'install with pip install "kernelgen[{names}]" (in a clone: pip install ".[{names}]")',
    )
