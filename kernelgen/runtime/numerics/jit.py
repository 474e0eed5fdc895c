"""numba compilation with a disk cache that may be missing, read-only, full or damaged."""

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba

from kernelgen.common.atomic import replacing
from kernelgen.errors import KernelgenError

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_lock = threading.Lock()


def inline(function: Function) -> Function:
    compiled: Function = numba.njit(forceinline=True, **_OPTIONS)(function)
    return compiled


def compile_cached(function: Callable[..., Any], signature: Any, key: object) -> Any:
    """Compile a closure. `key` must identify every value that it closes over."""
    # One name, and so one set of cache files, for each variant: concurrent writers then write the same thing.
    name = function.__qualname__ = f"{function.__name__}_{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
    with _lock, suppress(Exception):  # numba raises many kinds of error for an unusable cache
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
        folder = Path(dispatcher.stats.cache_path)
        checksum_file = folder / f"{name}.sha256"
        # numba would run damaged machine code, so the files must match their checksum.
        intact = checksum_file.is_file() and checksum_file.read_bytes() == _checksum(folder, name)
        if not intact:
            for path in folder.glob(f"*{name}*.nb?"):
                path.unlink(missing_ok=True)
        dispatcher.compile(signature)
        dispatcher.disable_compile()
        if not intact or dispatcher.stats.cache_misses:
            with suppress(KernelgenError), replacing(checksum_file) as scratch:
                scratch.write_bytes(_checksum(folder, name))
        return dispatcher
    return numba.njit(signature, **_OPTIONS)(function)


def _checksum(folder: Path, name: str) -> bytes:
    contents = b"".join(path.read_bytes() for path in sorted(folder.glob(f"*{name}*.nb?")))
    return hashlib.sha256(contents).hexdigest().encode()


def available() -> bool:
    """False under NUMBA_DISABLE_JIT, where the vector code cannot run."""
    return not numba.config.DISABLE_JIT
