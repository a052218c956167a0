"""Typed reading of a table that a user wrote: a part of the configuration, a plugin's settings, or a command.

A dataclass declares a table. Each field gives a key's name, type and default, and `Annotated` adds any of these: a
pair of numbers is the range, a function returns the value to use or raises ValueError, and a string is the help.

    every_s: Annotated[float, (0.5, 60), "the time between rounds of requests"] = 2

A type is `bool`, `int`, `float`, `str`, `Path`, `Any`, a `Literal`, a dataclass, `tuple[T, ...]`, `Mapping[str, T]`
or a union of these.
"""

import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from functools import cache, partial
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, NoReturn, TypeVar, Union, cast, get_args, get_origin

from soh_gateway.api.errors import InputError, suggest

T = TypeVar("T")
_KINDS: dict[type, str] = {
    str: "text in quotes", float: "a number", int: "a whole number", bool: "true or false",
    list: "a list", dict: "a table",
}  # fmt: skip


class Key(NamedTuple):
    """What a field declares. A key without a default is required."""

    name: str
    kind: Any
    default: Any = MISSING

    def note(self, kind: type[T]) -> T | None:
        """The help (`str`) or the range (`tuple`)."""
        return next((note for note in getattr(self.kind, "__metadata__", ()) if isinstance(note, kind)), None)


@cache
def keys_of(struct: Any) -> dict[str, Key]:
    """The fields of a dataclass as keys."""
    kinds, settable = typing.get_type_hints(struct, include_extras=True), [f for f in fields(struct) if f.init]
    defaults = {f.name: f.default if f.default_factory is MISSING else f.default_factory() for f in settable}
    return {name: Key(name, kinds[name], default) for name, default in defaults.items()}


def documented(*parts: type | Key) -> dict[str, Key]:
    """The keys of a table that is made of these keys, and of those fields of these dataclasses that have help."""
    keys = (key for part in parts for key in ([part] if isinstance(part, Key) else keys_of(part).values()))
    return {key.name: key for key in keys if key.note(str)}


class Table:
    """Named values, of which only the `known` may occur; with None, others are passed over, at every depth.

    `place` begins every error message, and paths start from `folder`. JSON's null counts as not given.
    """

    def __init__(self, values: Mapping[str, Any], place: str, known: Iterable[str] | None, folder: Any = "") -> None:
        self._values, self.place, self.folder, self._is_strict = values, place, folder, known is not None
        for key in values:
            if known is not None and key not in known:
                self.fail(f"unknown key {key!r}. {suggest(key, known)}")

    def fail(self, text: str) -> NoReturn:
        """Raises an InputError about this table."""
        raise InputError(f"{self.place}: {text}")

    def has(self, key: str) -> bool:
        """Whether the key is given."""
        return key in self._values

    def read(self, struct: Callable[..., T], **given: Any) -> T:
        """A dataclass of the `given` fields and this table's. Its `__post_init__` may raise ValueError."""
        values = {name: self.value(key) for name, key in keys_of(struct).items() if name not in given}
        return self._made(partial(struct, **values, **given))

    def over(self, base: T, **given: Any) -> T:
        """A copy of a dataclass, with the `given` fields and those that this table has."""
        keys = keys_of(cast(Any, type(base)))
        changes = {name: self.value(key) for name, key in keys.items() if self.has(name) and name not in given}
        return cast(T, self._made(partial(replace, cast(Any, base), **changes, **given)))

    def value(self, key: Key) -> Any:
        """The checked value of one key, or its default."""
        if (value := self._values.get(key.name)) is not None:
            return self.checked(key.name, value, key.kind)
        if key.default is MISSING:
            self.fail(f"{key.name} is missing; it must be {_KINDS[_written_as(key.kind)]}")
        return key.default

    def optional(self, key: str, kind: type[T]) -> T | None:
        """The value of an undeclared key, if there is one."""
        return cast(T | None, self.value(Key(key, kind, None)))

    def required(self, key: str, kind: type[T]) -> T:
        """The value of an undeclared key, which must be there."""
        return cast(T, self.value(Key(key, kind)))

    def number(self, key: str, default: float, low: float, high: float) -> float:
        """The value of an undeclared key, which is a number within limits."""
        return cast(float, self.value(Key(key, Annotated[float, (low, high)], default)))

    def checked(self, name: str, value: Any, kind: Any) -> Any:
        """The value as the declared type. A whole number passes as a float."""
        if type(value) is kind and (kind is str or (kind is float and abs(value) < 1e300)):  # most values, quickly
            return value
        origin, parts = get_origin(kind) or kind, get_args(kind)
        if origin is Any:
            return value
        if origin is Annotated:
            value = self.checked(name, value, parts[0])
            for note in parts[1:]:
                if isinstance(note, tuple) and not note[0] <= value <= note[1]:
                    shown = repr(value).removesuffix(".0")[:40]
                    self.fail(f"{name} is {shown}, but must lie between {note[0]:.10g} and {note[1]:.10g}")
                value = self._made(partial(note, value), name) if callable(note) else value
            return value
        if origin in (Union, UnionType):
            choices = [part for part in parts if part is not NoneType]
            fitting = (choice for choice in choices if len(choices) == 1 or _written_as(choice) is type(value))
            return self.checked(name, value, next(fitting, choices[0]))
        written, found = _written_as(kind), type(value)
        if not (found in (int, float) and abs(value) < 1e300 if written is float else found is written):
            self.fail(f"{name} must be {_KINDS[written]}, not {repr(value)[:40]}")
        if origin is Literal and value not in parts:
            self.fail(f"{name} cannot be {repr(value)[:40]}. {suggest(str(value), map(str, parts))}")
        if is_dataclass(origin):
            known = keys_of(kind) if self._is_strict else None
            return Table(value, f"{self.place}: {name}", known, self.folder).read(kind)
        if written is list and parts:
            return origin(self.checked(f"each of {name}", item, parts[0]) for item in value)
        if written is dict and parts:
            return {key: self.checked(f"{name}.{key}", item, parts[1]) for key, item in value.items()}
        return origin(self.folder, value) if hasattr(origin, "__fspath__") else written(value)

    def _made(self, make: Callable[[], T], key: str = "") -> T:
        try:
            return make()
        except (InputError, ValueError) as error:
            self.fail(f"{key}: {error}" if key and key not in str(error).split() else str(error))


def _written_as(kind: Any) -> type:
    """The type of TOML or JSON in which a declared type is written."""
    origin, parts = get_origin(kind) or kind, get_args(kind)
    if origin in (Annotated, Union, UnionType, Literal):
        return _written_as(type(parts[0]) if origin is Literal else parts[0])
    if is_dataclass(origin) or origin is Mapping:
        return dict
    return list if origin is tuple else str if hasattr(origin, "__fspath__") else cast(type, origin)
