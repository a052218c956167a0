"""Typed reading of a table that a user wrote: a part of the configuration, or a command."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, TypeVar

from soh_gateway.core.errors import InputError, suggest

T = TypeVar("T")
_KINDS: dict[type, str] = {
    str: "text in quotes", float: "a number", int: "a whole number", bool: "true or false",
    list: "a list", dict: "a table",
}  # fmt: skip


class Table:
    """Named values, of which only the `known` may occur. `place` begins every error message."""

    def __init__(self, values: Mapping[str, Any], place: str, known: Iterable[str]) -> None:
        self._values = values
        self.place = place
        for key in values:
            if key not in known:
                self.fail(f"unknown key {key!r}. {suggest(key, known)}")

    def fail(self, text: str) -> NoReturn:
        """Raises an InputError about this table."""
        raise InputError(f"{self.place}: {text}")

    def has(self, key: str) -> bool:
        """Whether the key is given."""
        return key in self._values

    def raw(self, key: str) -> Any:
        """The value of a key that is given, unchecked."""
        return self._values[key]

    def optional(self, key: str, kind: type[T]) -> T | None:
        """The value, if there is one. A whole number passes as a float."""
        value: Any = self._values.get(key)
        if value is None:
            return None
        if kind is float and type(value) is int and abs(value) < 1e300:
            value = float(value)
        if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
            self.fail(f"{key} must be {_KINDS[kind]}, not {repr(value)[:40]}")
        return value

    def required(self, key: str, kind: type[T]) -> T:
        """The value, which must be there."""
        value = self.optional(key, kind)
        if value is None:
            self.fail(f"{key} is missing; it must be {_KINDS[kind]}")
        return value

    def number(self, key: str, default: float, low: float, high: float) -> float:
        """A number within limits."""
        value = self.optional(key, float)
        if value is not None and not low <= value <= high:
            self.fail(f"{key} is {value:g}, but must lie between {low:g} and {high:g}")
        return default if value is None else value
