"""Keeps the resident memory near what is in use. Without the GNU C library, these do nothing."""

import ctypes
from contextlib import suppress

_MOST_ARENAS, _MAP_FROM = -8, -3  # M_ARENA_MAX and M_MMAP_THRESHOLD
_LARGE_BYTES = 256 << 10
_libc = ctypes.CDLL(None)


def share_one_heap() -> None:
    """Has all threads use one heap, so that what one frees serves the next. Call this before any thread starts."""
    with suppress(AttributeError):
        _libc.mallopt(_MOST_ARENAS, 1)


def keep_heap_small() -> None:
    """Puts large arrays outside the heap, where they leave no holes. That costs time, so only the daemon does it."""
    with suppress(AttributeError):
        _libc.mallopt(_MAP_FROM, _LARGE_BYTES)


def release_freed() -> None:
    """Hands freed memory back to the system: a model needs some megabytes, for a moment a day."""
    with suppress(AttributeError):
        _libc.malloc_trim(0)
