"""Progress bars for long work. They are shown only on a terminal, and only after a second."""

import sys
import threading
from collections.abc import Iterable
from typing import Any, TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str | None, total: int | None) -> Iterable[Item]:
    bar = progress_bar(label, total, items)
    return items if bar is None else bar


def progress_bar(label: str | None, total: float | None, items: Iterable[Any] | None = None) -> Any:
    """A tqdm bar, or None where none is to be shown."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if label is None or not on_terminal or threading.current_thread() is not threading.main_thread():
        return None
    from tqdm import tqdm

    unmonitored = type("Bar", (tqdm,), {"monitor_interval": 0})  # or tqdm leaves a thread running
    return unmonitored(items, desc=label, total=total, delay=1, leave=False, unit_scale=items is None)
