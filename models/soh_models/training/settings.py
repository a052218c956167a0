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

    def read(self, name: str, text: str) -> float:
        is_whole = isinstance(self.low, int)
        with contextlib.suppress(ValueError):
            if self.low <= (value := int(text) if is_whole else float(text)) <= self.high:
                return value
        kind = "whole number" if is_whole else "number"
        raise InputError(f"--set: {name} must be a {kind} from {self.low} to {self.high}, not {text!r}")


class Choice(NamedTuple):
    """One of some words."""

    default: str | None
    words: Sequence[str]

    def read(self, name: str, text: str) -> str:
        if text not in self.words:
            raise InputError(f"--set: {name} must be one of {', '.join(self.words)}, not {text!r}")
        return text


def read_settings(given: Mapping[str, str], known: Mapping[str, Setting | Choice]) -> dict[str, Any]:
    """The defaults, with the given values in their place."""
    values: dict[str, Any] = {name: setting.default for name, setting in known.items() if setting.default is not None}
    for name, text in given.items():
        if name not in known:
            raise InputError(f"--set: this method has no setting {name!r}. It has: {', '.join(known) or 'none'}")
        values[name] = known[name].read(name, text)
    return values
