"""Running a job on every frame, here or on a dask.distributed cluster, with few frames in memory."""

import functools
import multiprocessing
import os
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any, TypeVar

from kernelgen.common import extras
from kernelgen.common.messages import Option
from kernelgen.errors import KernelgenError
from kernelgen.jobs.job import Job
from kernelgen.runtime.numerics import threads

Value = TypeVar("Value")

_CONNECT_SECONDS = 10
# A worker checks at this interval that its parent is alive.
_WATCH_SECONDS = 0.5
# A frame with more samples than this keeps all cores busy by itself, so such frames are fitted one at a time.
_MOST_SIDE_BY_SIDE = 300_000
# Starting processes is worth while only if more than this many seconds of work remain.
_START_SECONDS = 4.0


def on_all_cores(tasks: Iterable[Callable[[], Value]], job: Job, count: int) -> Iterator[Value]:
    """The tasks' results, in order. A small frame cannot keep several cores busy, so a long series uses processes."""
    with threads.limit(job.settings.workers):
        # A daemon may not start processes.
        is_serial = job.samples_in_a_frame > _MOST_SIDE_BY_SIDE or multiprocessing.current_process().daemon
        cores = 1 if is_serial else threads.count()
    tasks = iter(tasks)
    for done, task in enumerate(tasks, 1):
        start = time.perf_counter()
        result = task()
        seconds, remaining = time.perf_counter() - start, count - done
        # The first task also fills caches, so its time is no guide.
        worthwhile = done > 1 and remaining >= 2 * cores and remaining * seconds > _START_SECONDS
        yield result
        if cores > 1 and worthwhile:
            # Unlike the standard library's, these processes do not run the user's script again.
            from loky import ProcessPoolExecutor

            pool = ProcessPoolExecutor(cores, initializer=_start_worker, initargs=(os.getpid(),))
            try:
                yield from _in_order(pool.submit, tasks, 2 * cores)
            except BrokenExecutor:
                raise KernelgenError(
                    "a worker process was killed, most likely for lack of memory", Option("workers", 1, "try {}")
                ) from None
            finally:
                pool.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    """Make a worker single-threaded, and make it end with its parent, even if that is killed outright."""
    import psutil

    def watch() -> None:
        # On Windows a process keeps its dead parent's number, so os.getppid() would not tell.
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threads.stay_serial()
    threads.keep_blas_serial()
    threading.Thread(target=watch, daemon=True).start()


def _in_order(submit: Callable[[Any], Any], tasks: Iterable[Callable[[], Value]], ahead: int) -> Iterator[Value]:
    pending: deque[Any] = deque()
    for task in tasks:
        pending.append(submit(task))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def results(tasks: Iterable[Callable[[], Value]], job: Job, count: int, scheduler: str | None) -> Iterator[Value]:
    """The tasks' results, in order. Frames are read here and sent, so workers need no access to the files."""
    if scheduler is None:
        yield from on_all_cores(tasks, job, count)
        return
    distributed = extras.require("distributed", "dask", "a scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise KernelgenError(f"cannot reach a scheduler at {scheduler} ({error})", "check the address") from error
    warnings.filterwarnings("ignore", "Sending large graph")
    with client:
        # A frame that travels with its task can be run again if its worker is lost.
        submit = functools.partial(client.submit, pure=False)
        yield from _in_order(submit, tasks, 2 * max(sum(client.nthreads().values()), 1))
