"""Running a job on every frame, here or on a dask.distributed cluster, with few frames in memory."""

import functools
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from kernelgen.common import extras
from kernelgen.common.tensors import Array
from kernelgen.errors import KernelgenError
from kernelgen.jobs.job import Job, Result
from kernelgen.runtime.numerics import threads

Value = TypeVar("Value")

_CONNECT_SECONDS = 10
_MOST_SIDE_BY_SIDE = 300_000


def on_all_cores(tasks: Iterable[Callable[[], Value]], job: Job, count: int) -> Iterator[Value]:
    """In order. A small frame cannot keep several cores busy, so each gets a frame of its own."""
    with threads.limit(job.settings.workers):
        cores = threads.count()
    if count < 2 * cores or cores == 1 or job.samples_in_a_frame > _MOST_SIDE_BY_SIDE:
        yield from (task() for task in tasks)
        return
    with threads.limit(cores), threads.pool(cores) as pool:
        pending: deque[Any] = deque()
        for task in tasks:
            pending.append(pool.submit(task))
            if len(pending) > cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def results(
    job: Job, frames: Iterable[Array], count: int, scheduler: str | None, keep_first_samples: bool
) -> Iterator[Result]:
    """In order. Frames are read here and sent, so workers need no access to the files."""
    tasks = (functools.partial(job, values, keep_first_samples and number == 0) for number, values in enumerate(frames))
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
        pending: deque[Any] = deque()
        ahead = 2 * max(sum(client.nthreads().values()), 1)
        for task in tasks:
            # A frame that travels with its task can be run again if its worker is lost.
            pending.append(client.submit(task, pure=False))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
