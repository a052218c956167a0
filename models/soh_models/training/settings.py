"""A method's `--set name=value` settings."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from soh_gateway import InputError


class Setting(NamedTuple):
    """A number within limits. It is whole if the limits are. A default of None is chosen from the data."""

    default: float | None
    low: float
    high: float


class Choice(NamedTuple):
    """One of some words."""

    default: str | None
    words: Sequence[str]


def read_settings(given: Mapping[str, str], known: Mapping[str, Setting | Choice]) -> dict[str, Any]:
    """The defaults, with the given values in their place."""
    values: dict[str, Any] = {name: setting.default for name, setting in known.items() if setting.default is not None}
    for name, text in given.items():
        if name not in known:
            raise InputError(f"--set: this method has no setting {name!r}. It has: {', '.join(known) or 'none'}")
        setting = known[name]
        values[name] = _word(name, text, setting) if isinstance(setting, Choice) else _number(name, text, setting)
    return values


def _word(name: str, text: str, choice: Choice) -> str:
    if text not in choice.words:
        raise InputError(f"--set: {name} must be one of {', '.join(choice.words)}, not {text!r}")
    return text


def _number(name: str, text: str, setting: Setting) -> float:
    _, low, high = setting
    is_whole = isinstance(low, int)
    with contextlib.suppress(ValueError):
        value = int(text) if is_whole else float(text)
        if low <= value <= high:
            return value
    raise InputError(f"--set: {name} must be a {'whole ' * is_whole}number from {low} to {high}, not {text!r}")
