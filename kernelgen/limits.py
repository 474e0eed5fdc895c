"""Limits on input. docs/limits.md lists them."""

import os

from kernelgen.common import machine
from kernelgen.common.messages import Remedy
from kernelgen.errors import KernelgenError, quoted

SPEC_BYTES = 65_536
YAML_DEPTH = 8
YAML_NODES = 10_000
YAML_ALIASES = 100
EXPRESSION_CHARACTERS = 4_000
EXPANSION_STEPS = 40_000
NAME_CHARACTERS = 64
SPACE_AXES = 3  # time may be one more
COMPONENTS = 32
CONSTRAINTS = 64
OPERATOR_ORDER = 8
NUMBER_DIGITS = 100
FIELD_DEGREE = 16
ELL = 5  # at 6, float64 leaves the kernel only six digits
DERIVATION_STEPS = 10_000_000
TABLE_COLUMNS = 4_096

DERIVATION_VARIABLE = "KERNELGEN_MAX_DERIVATION_STEPS"
MEMORY_VARIABLE = "KERNELGEN_MAX_MEMORY_GB"
# A step that needs fewer bytes than this is never refused.
_NEGLIGIBLE_BYTES = 1e6


def memory_limit() -> float:
    """The most bytes that one step may use: the environment's setting, or else the machine's or container's memory."""
    return 1e9 * _setting(MEMORY_VARIABLE, machine.memory() / 1e9)


def derivation_limit() -> float:
    """The most steps of exact arithmetic that one derivation may take."""
    return _setting(DERIVATION_VARIABLE, DERIVATION_STEPS)


def _setting(variable: str, default: float) -> float:
    text = os.environ.get(variable)
    try:
        return float(text or default)
    except ValueError:
        raise KernelgenError(f"{variable} is {quoted(text)}", "set it to a number") from None


def require_memory(needed: float, what: str, *remedies: Remedy) -> None:
    """Refuse the step `what` if the bytes that it needs are over the limit."""
    if needed > _NEGLIGIBLE_BYTES and needed > (limit := memory_limit()):
        raise KernelgenError(
            f"{what} would need about {min(needed, 1e300) / 1e9:.3g} GB of memory, over the limit of "
            f"{limit / 1e9:.3g} GB",
            *remedies,
            f"set {MEMORY_VARIABLE}",
        )
