"""Limits on input, checked before any long work or large allocation. docs/limits.md lists them."""

import os
from pathlib import Path

from kernelgen.common.messages import Remedy
from kernelgen.errors import KernelgenError

SPEC_BYTES = 65_536
YAML_DEPTH = 8
YAML_NODES = 10_000
YAML_ALIASES = 100
EXPRESSION_CHARACTERS = 4_000
EXPANSION_STEPS = 40_000
NAME_CHARACTERS = 64
COMPONENTS = 32
CONSTRAINTS = 64
OPERATOR_ORDER = 8
NUMBER_DIGITS = 100
FIELD_DEGREE = 16
ELL = 5  # at 6, float64 leaves the kernel only six digits

MEMORY_VARIABLE = "KERNELGEN_MAX_MEMORY_GB"


def memory_limit() -> float:
    """Bytes that one step may need: the variable's value, else what the machine or container has."""
    if setting := os.environ.get(MEMORY_VARIABLE):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise KernelgenError(f"{MEMORY_VARIABLE} is {setting!r}", "set it to a number of GB") from None
    try:
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 16e9
    try:
        return min(installed, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return installed


def require_memory(needed: float, what: str, *remedies: Remedy) -> None:
    """Refuse a step that would need more than the limit."""
    if needed > 1e6 and needed > (limit := memory_limit()):
        raise KernelgenError(
            f"{what} would need about {min(needed, 1e300) / 1e9:.3g} GB of memory, over the limit of "
            f"{limit / 1e9:.3g} GB",
            *remedies,
            f"set {MEMORY_VARIABLE}",
        )
