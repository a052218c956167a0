"""Keeps the daemon's resident memory near what it uses. Without the GNU C library, these do nothing."""

import ctypes
import os
from contextlib import suppress
from functools import cache

_MOST_ARENAS, _MAP_FROM = -8, -3  # M_ARENA_MAX and M_MMAP_THRESHOLD
_LARGE_BYTES = 256 << 10


def keep_heap_small() -> None:
    """One heap for all threads, and large arrays outside it, where they leave no holes. Call this before any starts."""
    with suppress(AttributeError, OSError):
        _libc().mallopt(_MOST_ARENAS, 1)
        _libc().mallopt(_MAP_FROM, _LARGE_BYTES)
        os.environ["MALLOC_MMAP_THRESHOLD_"] = str(_LARGE_BYTES)  # the setting's usual name, by which plugins know


def release_freed() -> None:
    """Hands freed memory back to the system: a model needs some megabytes, for a moment a day."""
    with suppress(AttributeError, OSError):
        _libc().malloc_trim(0)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
