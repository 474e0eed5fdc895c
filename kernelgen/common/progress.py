"""Progress bars for long work."""

import sys
import threading
from collections.abc import Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Iterable[Item], label: str | None, total: int) -> Iterable[Item]:
    """`items`, with a bar on a terminal once they take more than a second."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if label is None or not on_terminal or threading.current_thread() is not threading.main_thread():
        return items
    from tqdm import tqdm

    bar: Iterable[Item] = tqdm(items, desc=label, total=total, delay=1, leave=False)
    return bar
