"""The state that the records of one file share during saving and loading, and checks of the arrays that are read.

Every array that is read is checked, because the compiled evaluator trusts its shapes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kernelgen.common.tensors import Array
from kernelgen.runtime.kernels.kernel import Kernel
from kernelgen.runtime.kernels.phasors import PhasorKernel
from kernelgen.runtime.storage import kernel_records
from kernelgen.runtime.storage.archive import Record


class Writer:
    def __init__(self, error_bars: bool) -> None:
        #: Whether fits store their draws too.
        self.error_bars = error_bars
        #: Each kernel is stored once, and records name it by its index here.
        self.kernels: list[Record] = []
        self._indices: dict[Kernel, int] = {}
        #: The oldest format that can hold everything written so far, so that older releases can open the file.
        self.version = 1

    def needs(self, version: int) -> None:
        """Raises the file's format to at least this version."""
        self.version = max(self.version, version)

    def kernel(self, kernel: Kernel) -> int:
        """The kernel's index in the file."""
        if kernel not in self._indices:
            if isinstance(kernel, PhasorKernel):
                self.needs(3)
            record = kernel_records.kernel_record(kernel)
            if record not in self.kernels:
                self.kernels.append(record)
            self._indices[kernel] = self.kernels.index(record)
        return self._indices[kernel]


#: For each `kind` that a record may have, the function that rebuilds its object.
Kinds = Mapping[str, Callable[[Record, "Reader"], Any]]


@dataclass(frozen=True)
class Reader:
    kernels: list[Kernel]
    evaluators: Kinds
    fields: Kinds
    #: What the caller of `load_field` gave. A fill value of None keeps the saved one.
    given_fill_value: float | None
    workers: int | None

    def evaluator(self, record: Record | None) -> Any:
        """The evaluator that a record describes, or None if there is no record."""
        return None if record is None else self._rebuilt(record, self.evaluators, "evaluator")

    def field(self, record: Record) -> Any:
        return self._rebuilt(record, self.fields, "field")

    def fill_value(self, record: Record) -> float | None:
        fill_value = record["fill_value"] if self.given_fill_value is None else self.given_fill_value
        return None if fill_value is None else float(fill_value)

    def _rebuilt(self, record: Record, kinds: Kinds, what: str) -> Any:
        if record["kind"] not in kinds:
            raise ValueError(f"no {what} is of the kind {record['kind']}")
        return kinds[record["kind"]](record, self)


def json_number(value: float | None) -> object:
    """JSON has no NaN or infinity, so those are stored as arrays without axes."""
    return value if value is None or math.isfinite(value) else np.array(value)


def real_and_imaginary(values: Array) -> Array:
    return np.stack([values.real, values.imag])


def finite_numbers(array: Any, *shape: int | None) -> Array:
    """The array as floats. It raises a ValueError unless it is finite and of this shape, where None is any length."""
    if array.ndim != len(shape) or any(n not in (None, actual) for n, actual in zip(shape, array.shape, strict=True)):
        raise ValueError(f"an array has the shape {array.shape} in place of {shape}")
    if not np.isfinite(array).all():
        raise ValueError("an array holds NaN or infinity")
    return np.asarray(array, float)


def complex_numbers(parts: Any, *shape: int | None) -> Array:
    """The inverse of `real_and_imaginary`, with the checks of `finite_numbers`."""
    real, imaginary = finite_numbers(parts, 2, *shape)
    return np.asarray(real + 1j * imaginary)
