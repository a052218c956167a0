"""Keeps the start of a command short."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def lean_start() -> Iterator[None]:
    """Goes around the imports and the set-up of a command that runs the gateway.

    What they make lives to the end, so the garbage collector need never look at it. Its matrices are too small for
    numpy's pool of threads, which spin when they start.
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    try:
        _import_without_pandas("sqlite_utils")
        yield
    finally:
        gc.freeze()
        gc.enable()


def keep_freed_memory() -> None:
    """For a command that works through blocks of a few megabytes, whose pages would be mapped anew for each.

    The C library returns free memory to the system beyond twice the largest piece that it has seen freed. This one
    is never touched, so it takes up none.
    """
    bytes(24 << 20)


def _import_without_pandas(name: str) -> None:
    """sqlite-utils imports pandas wherever that is installed, which takes half a second and 30 MiB."""
    if "pandas" not in sys.modules:
        sys.modules["pandas"] = None  # type: ignore[assignment]
        try:
            import_module(name)
        finally:
            del sys.modules["pandas"]
