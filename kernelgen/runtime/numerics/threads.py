"""One source of parallelism: a pool of `workers` threads, in which numexpr and BLAS stay serial."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from kernelgen.common import machine
from kernelgen.common.progress import progress
from kernelgen.runtime.numerics.arguments import positive_integer

Item = TypeVar("Item")
Value = TypeVar("Value")

# A BLAS product on fewer numbers than this is not worth splitting among threads.
_LEAST_FOR_SPLITTING = 1 << 19

_workers: ContextVar[int | None] = ContextVar("workers", default=None)
_pooled = ContextVar("pooled", default=False)
#: The number of threads that BLAS had before the job limited it to one, or 1.
_blas_threads = ContextVar("blas threads", default=1)
_pools: ContextVar[dict[int, ThreadPoolExecutor] | None] = ContextVar("pools", default=None)


def count() -> int:
    """The number of threads that the current job may use."""
    cores = machine.cores()
    return 1 if _pooled.get() else min(_workers.get() or cores, cores)


@contextmanager
def limit(workers: int | None) -> Iterator[None]:
    """Run a job on at most `workers` threads. None keeps the limit in force."""
    token = _workers.set(_workers.get() if workers is None else positive_integer(workers, "workers"))
    try:
        with _serial_blas(), _job_pools():
            yield
    finally:
        _workers.reset(token)


def each(function: Callable[[Item], Value], items: Sequence[Item], label: str | None = None) -> list[Value]:
    """Map in parallel, in order. With a label, long work shows a progress bar."""
    workers = min(count(), len(items))
    if workers <= 1:
        return [function(item) for item in progress(items, label, len(items))]
    with _job_pools() as pools:
        if (size := count()) not in pools:
            pools[size] = ThreadPoolExecutor(size, initializer=stay_serial)
        return list(progress(pools[size].map(function, items), label, len(items)))


def parallel_blas() -> Any:
    """A context for one large factorisation, in which BLAS gets the job's threads back while the pool is idle."""
    allowed = min(_blas_threads.get(), count())
    return _blas().limit(limits=allowed) if allowed > 1 else nullcontext()


def stay_serial() -> None:
    """Mark this thread as a worker of a pool, so that it starts no threads of its own."""
    _pooled.set(True)


def keep_blas_serial() -> None:
    """Limit BLAS to one thread for good. This is for a worker process that runs nothing but kernelgen."""
    _blas().limit(limits=1)


def blocks(length: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` items, which together cover `length`."""
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def equal_parts(length: int, work: int) -> list[slice]:
    """Equal slices of `length`, one for each thread, for a BLAS product on `work` numbers.

    There is only one slice if the product is small, or if BLAS has threads of its own.
    """
    unsplit = work < _LEAST_FOR_SPLITTING or any(library.num_threads > 1 for library in _blas().lib_controllers)
    return blocks(length, length if unsplit else -(-length // count()))


@contextmanager
def _job_pools() -> Iterator[dict[int, ThreadPoolExecutor]]:
    """The job's thread pools, by size. They last until the outermost job ends, as a solver maps thousands of times."""
    if (pools := _pools.get()) is not None:
        yield pools
        return
    pools = {}
    token = _pools.set(pools)
    try:
        yield pools
    finally:
        _pools.reset(token)
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)


@contextmanager
def _serial_blas() -> Iterator[None]:
    """BLAS's thread count is global, so it is set only while no other thread exists that could be using it."""
    if threading.active_count() > 1:
        yield
        return
    token = _blas_threads.set(
        max(_blas_threads.get(), *(library.num_threads for library in _blas().lib_controllers), 1)
    )
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _blas_threads.reset(token)


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
