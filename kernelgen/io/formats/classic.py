"""The length that a classic NetCDF file's header promises. netCDF4 reads a lost end as zeros, without a word."""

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
            if _Header(file, magic[3]).promised_length() <= path.stat().st_size:
                return
    raise DataError("the NetCDF file is cut short or damaged", "copy it again")


class _Header:
    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file = file
        self._count_bytes, self._offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def promised_length(self) -> int:
        records = self._count()
        records *= records != 256**self._count_bytes - 1  # a stream does not say how many it has
        lengths = [self._count() for _ in self._entries()]
        self._skip_attributes()
        fixed, recorded = list[tuple[int, int]](), list[tuple[int, int]]()
        for _ in self._entries():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._number(4)] * math.prod(n for n in shape if n)
            self._count()
            (recorded if shape[:1] == [0] else fixed).append((self._number(self._offset_bytes), size))
        # Within a record, each variable is padded to four bytes, unless it is the only one.
        stride = sum(size + (-size % 4) * (len(recorded) > 1) for _, size in recorded)
        ends = [start + (records - 1) * stride + size for start, size in recorded if records]
        return max([*ends, *(start + size for start, size in fixed)], default=0)

    def _entries(self) -> Iterator[None]:
        """Each of a list's entries, after its name."""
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
