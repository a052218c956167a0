"""Errors whose message is written for the user, and is shown without a traceback."""

import difflib
from collections.abc import Iterable


class GatewayError(Exception):
    """Something outside the user's input failed, such as the broker or the disk. Exit status 1."""


class InputError(GatewayError):
    """Bad usage or bad input. The message names the place, the cause and the fix. Exit status 2."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or all of them if none is near."""
    choices = sorted(known)
    if near := difflib.get_close_matches(name.lower(), choices, n=1):
        return f"Did you mean {near[0]!r}?"
    return f"Known: {', '.join(choices) or 'none'}."
