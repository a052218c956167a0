"""A method's `--set name=value` settings."""

from collections.abc import Mapping
from typing import NamedTuple

from soh_gateway import InputError


class Setting(NamedTuple):
    """A number within limits. It is whole if the limits are. A default of None is chosen from the data."""

    default: float | None
    low: float
    high: float


def read_settings(given: Mapping[str, str], known: Mapping[str, Setting]) -> dict[str, float]:
    """The defaults, with the given values in their place."""
    values = {name: setting.default for name, setting in known.items() if setting.default is not None}
    for name, text in given.items():
        if name not in known:
            raise InputError(f"--set: this method has no setting {name!r}. It has: {', '.join(known)}")
        _, low, high = known[name]
        is_whole = isinstance(low, int)
        try:
            values[name] = int(text) if is_whole else float(text)
            is_sound = low <= values[name] <= high
        except ValueError:
            is_sound = False
        if not is_sound:
            raise InputError(f"--set: {name} must be a {'whole ' * is_whole}number from {low} to {high}, not {text!r}")
    return values
