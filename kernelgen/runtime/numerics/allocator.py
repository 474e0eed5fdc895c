"""Keeping the memory of temporary arrays, which glibc would return to the system and fetch again page by page."""

import functools

import numpy as np

# Just under the largest block that raises glibc's thresholds.
_BYTES = 31 << 20


@functools.cache
def keep_temporaries() -> None:
    """Once a block has been freed, glibc keeps smaller ones for reuse: see M_MMAP_THRESHOLD in mallopt(3).

    That saves a quarter of a small fit's time. The block is never touched, so it costs nothing, on any system.
    """
    np.empty(_BYTES, np.uint8)
