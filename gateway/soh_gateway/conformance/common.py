"""What the checks of all kinds share."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from soh_gateway.api.values import Declined


def require(holds: object, fault: str) -> None:
    """Like `assert`, which `python -O` would remove."""
    if not holds:
        raise AssertionError(fault)


@contextmanager
def given(what: str) -> Iterator[None]:
    """Adds to an exception what the plugin was given."""
    try:
        yield
    except Exception as error:
        error.add_note(f"on {what}")
        raise


def same(one: Any, other: Any) -> bool:
    """Equality through dataclasses, mappings, lists and arrays, in which NaN equals NaN."""
    if is_dataclass(one):
        return type(one) is type(other) and all(same(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, Mapping):
        return isinstance(other, Mapping) and one.keys() == other.keys() and all(same(one[k], other[k]) for k in one)
    if isinstance(one, list):
        return len(one) == len(other) and all(map(same, one, other))
    return bool(np.array_equal(one, other, equal_nan=True) if isinstance(one, np.ndarray) else one == other)


def require_reason(declined: Declined, what: str) -> None:
    """A code for programs and a reason for people."""
    is_code = isinstance(declined.code, str) and re.fullmatch(r"[a-z][a-z0-9_]*", declined.code)
    require(is_code and declined.reason, f"on {what}, {declined} needs a code like 'too_short' and a reason")
