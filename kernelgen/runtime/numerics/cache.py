"""A bounded store for tables that further frames on the same grid can reuse."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")

CAPACITY_BYTES = 1 << 30
# Every entry counts as at least this many bytes, so that the number of small entries is bounded too.
_LEAST_BYTES = 1 << 23

_lock = threading.Lock()
_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()


def cached(key: Hashable, build: Callable[[], Value]) -> Value:
    """The value for `key`, built if it is not held. The least recently used entries make room."""
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            held: Value = _entries[key][0]
            return held
    value = build()
    _store(key, value)
    return value


def remeasure(key: Hashable) -> None:
    """Update the recorded size of a value that has grown since it was built."""
    with _lock:
        entry = _entries.pop(key, None)
    if entry:
        _store(key, entry[0])


def _store(key: Hashable, value: object) -> None:
    size = max(_size(value), _LEAST_BYTES)
    if size <= CAPACITY_BYTES:
        with _lock:
            _entries[key] = value, size
            while sum(size for _, size in _entries.values()) > CAPACITY_BYTES:
                _entries.popitem(last=False)


def clear() -> None:
    with _lock:
        _entries.clear()


def _size(value: object) -> int:
    if isinstance(value, dict):  # an array under several keys counts once
        value = list({id(item): item for item in list(value.values())}.values())
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return int(getattr(value, "nbytes", 0))
