"""The cores and memory that this process may use. A container's quotas are respected."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


def cores() -> int:
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(present, quotas().cores))


def memory() -> float:
    """The memory in bytes."""
    try:  # every command calls this, and sysconf saves importing psutil
        installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        import psutil

        installed = psutil.virtual_memory().total
    return min(installed, quotas().memory)


class Quotas(NamedTuple):
    cores: float
    memory: float


@functools.cache
def quotas(root: Path = Path("/")) -> Quotas:
    """The tightest quotas among this process's control groups (cgroup version 1 or 2) and their parents."""
    shares, sizes = [math.inf], [math.inf]
    for folder in _groups(root):
        time = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(time) == 2:
            shares.append(time[0] / time[1])
        sizes += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return Quotas(min(shares), min(sizes))


def _groups(root: Path) -> Iterator[Path]:
    mount = root / "sys/fs/cgroup"
    yield from (mount, mount / "cpu", mount / "memory")
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            relative = Path(path.lstrip("/"))
            for name in {controllers, *controllers.split(",")}:
                yield from (mount / name / group for group in (relative, *relative.parents))


def _numbers(*paths: Path) -> list[int]:
    """The numbers in these files. The list is empty if there is no limit, which is written as max or -1."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if min(numbers, default=0) > 0 else []
