"""Writing a file whole or not at all."""

import itertools
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kernelgen.errors import KernelgenError


def set_aside(path: Path) -> Path:
    """Rename a file to the first free one of NAME.1.bak, NAME.2.bak and so on, and return the new path."""
    names = (path.with_name(f"{path.name}.{number}.bak") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and rename it to `path` if the block succeeds."""
    scratch = path.with_name(f".kernelgen-{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise KernelgenError(
            f"cannot write {path}: {error.strerror or error}", "free some space or choose another place"
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
