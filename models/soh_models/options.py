"""What the commands share. `--help` imports this, so it needs no numpy."""

import contextlib
import math
import sys
from argparse import ArgumentTypeError
from collections.abc import Callable

_LARGEST = 2**32 - 1  # of a seed


def whole(lowest: int) -> Callable[[str], int]:
    """The type of an option that takes a whole number."""

    def parse(text: str) -> int:
        if not text.isdecimal() or not lowest <= int(text[:20]) <= _LARGEST:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {lowest} to {_LARGEST}")
        return int(text)

    return parse


def positive(text: str) -> float:
    """The type of an option that takes a quantity."""
    with contextlib.suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a number above 0, like 2.5")


def progress(text: str) -> None:
    """Tells the user how far a command has come."""
    print(text, file=sys.stderr)
