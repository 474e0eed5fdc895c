"""Checks that a classic NetCDF file is as long as its header says. netCDF4 silently reads a lost end as zeros."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from kernelgen.errors import DataError

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
# By the type's number: byte, char, short, int, float, double, and the five that CDF-5 adds.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def require_whole(path: Path) -> None:
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in SIGNATURES:
            return
        with suppress(EOFError, KeyError, IndexError, OverflowError, ValueError):
            if _Header(file, magic[3]).declared_length() <= path.stat().st_size:
                return
    raise DataError("the NetCDF file is cut short or damaged", "copy it again")


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def declared_length(self) -> int:
        records = self._count()
        if records == 256**self._count_bytes - 1:  # a streamed file does not say how many records it has
            records = 0
        lengths = [self._count() for _ in self._entries()]
        self._skip_attributes()
        fixed, recorded = list[tuple[int, int]](), list[tuple[int, int]]()
        for _ in self._entries():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(n for n in shape if n)
            self._count()  # the size as stated, which overflows for large variables
            start = self._number(self._offset_bytes)
            if shape[:1] == [0]:  # the record dimension has length 0 in the header
                recorded.append((start, size))
            else:
                fixed.append((start, size))
        # Within a record, each variable is padded to four bytes, unless it is the only one.
        stride = sum(size for _, size in recorded)
        if len(recorded) > 1:
            stride += sum(-size % 4 for _, size in recorded)
        ends = [start + (records - 1) * stride + size for start, size in recorded if records]
        return max([*ends, *(start + size for start, size in fixed)], default=0)

    def _entries(self) -> Iterator[None]:
        """Steps through a list in the header, stopping after each entry's name."""
        self._number(4)
        for _ in range(self._count()):
            self._skip(self._count())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip(_TYPE_BYTES[self._number(4)] * self._count())

    def _skip(self, length: int) -> None:
        self._file.seek(length + -length % 4, os.SEEK_CUR)

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, length: int) -> int:
        content = self._file.read(length)
        if len(content) < length:
            raise EOFError
        return int.from_bytes(content)
