"""numexpr formulas, evaluated on the calling thread alone.

numexpr's own pool is shared with every other user of it, such as pandas, and resizing it can hang them.
"""

import functools
import re
import threading
from collections.abc import Mapping
from typing import Any

import numexpr
import numpy as np

from kernelgen.common.tensors import Array

# One numexpr expression, or several to be added.
Formula = str | tuple[str, ...]

# numexpr hands arrays of 2,048 entries or more to its pool.
_SERIAL_LENGTH = 2047


class _Programs(threading.local):
    """A compiled expression holds its own scratch space, so each thread needs its own."""

    def __init__(self) -> None:
        self.compiled = functools.lru_cache(maxsize=4096)(_compile)


def evaluate(formula: Formula, operands: Mapping[str, Array]) -> Array:
    """The operands have one shape."""
    first, *others = (_line(line, operands) for line in ((formula,) if isinstance(formula, str) else formula))
    return sum(others, first)


def _line(line: str, operands: Mapping[str, Array]) -> Array:
    names = _names(line)
    inputs = [np.ravel(operands[name]) for name in names]
    kinds = tuple(complex if one.dtype.kind == "c" else np.float64 for one in inputs)
    program = _programs.compiled(line, tuple(zip(names, kinds, strict=True)))
    result = np.empty(len(inputs[0]), complex if complex in kinds else float)
    for start in range(0, len(result), _SERIAL_LENGTH):
        here = slice(start, start + _SERIAL_LENGTH)
        program(*[one[here] for one in inputs], out=result[here], ex_uses_vml=False)
    return result.reshape(operands[names[0]].shape)


@functools.lru_cache(maxsize=4096)
def _names(line: str) -> tuple[str, ...]:
    return tuple(sorted(set(re.findall(r"(?<![\w.])[A-Za-z]\w*", line))))


def _compile(line: str, signature: tuple[tuple[str, type], ...]) -> Any:
    return numexpr.NumExpr(line, signature, truediv=True)


_programs = _Programs()
