"""Keeps the daemon's resident memory near what it uses. Without the GNU C library, these do nothing."""

import ctypes
from contextlib import suppress
from functools import cache

_MOST_ARENAS = -8  # M_ARENA_MAX


def share_one_heap() -> None:
    """Otherwise each thread keeps what it has freed to itself. Call this before any is started."""
    with suppress(AttributeError, OSError):
        _libc().mallopt(_MOST_ARENAS, 1)


def release_freed() -> None:
    """Hands freed memory back to the system: a model needs some megabytes, for a moment a day."""
    with suppress(AttributeError, OSError):
        _libc().malloc_trim(0)


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
