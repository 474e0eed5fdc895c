"""One source of parallelism: a pool of `workers` threads, with numexpr and BLAS serial inside it."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numexpr

from kernelgen.common.progress import progress
from kernelgen.runtime.numerics.arguments import positive_integer

Item = TypeVar("Item")
Value = TypeVar("Value")

_workers: ContextVar[int | None] = ContextVar("workers", default=None)


def count() -> int:
    """The threads that the current job may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(_workers.get() or cores, cores)


@contextmanager
def limit(workers: int | None) -> Iterator[None]:
    """Run a job on at most `workers` threads. None keeps the limit in force."""
    token = _workers.set(_workers.get() if workers is None else positive_integer(workers, "workers"))
    try:
        with _serial_libraries:
            yield
    finally:
        _workers.reset(token)


def each(function: Callable[[Item], Value], items: Sequence[Item], label: str | None = None) -> list[Value]:
    """Map in parallel, in order. With a label, long work shows a progress bar."""
    workers = min(count(), len(items))
    if workers <= 1:
        return [function(item) for item in progress(items, label, len(items))]
    pool = ThreadPoolExecutor(workers, initializer=_workers.set, initargs=(1,))
    try:
        return list(progress(pool.map(function, items), label, len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def blocks(length: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def shares(length: int, work: int) -> list[slice]:
    """Equal parts for the threads, or the whole if `work` numbers are too few to pay for them."""
    return blocks(length, length if work < 1 << 19 else -(-length // count()))


class _SerialLibraries:
    """numexpr's and BLAS's thread counts are global: the first job in sets them, the last out restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._jobs == 0:
                self._restore.enter_context(_blas().limit(limits=1, user_api="blas"))
                self._restore.callback(numexpr.set_num_threads, numexpr.set_num_threads(1))
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if self._jobs == 0:
                self._restore.close()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


_serial_libraries = _SerialLibraries()
