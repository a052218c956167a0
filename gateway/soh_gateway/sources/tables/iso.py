"""A column of times that are all in one form of ISO 8601, read at once."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_CLOCK = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?"
_ZONES = {1: "Z", 0: "", 6: r"[+-][01]\d:[0-5]\d"}  # by their lengths


def iso_micros(cells: Sequence[str]) -> tuple[NDArray[np.int64], bool] | None:
    """Microseconds since 1970, and whether the cells have a zone. None if they are in no one such form."""
    text = "\n".join(cells) + "\n"
    tail = next((size for size, zone in _ZONES.items() if re.fullmatch(f"(?:{_CLOCK}{zone}\n)++", text, re.A)), None)
    if tail is None or text.count("\n") != len(cells):
        return None
    try:
        micros = np.array([cell[: -tail or None] for cell in cells], "datetime64[us]").astype(np.int64)
    except ValueError:
        return None
    if tail > 1:
        zones = [cell[-tail:] for cell in cells]
        east = {zone: int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[4:])) for zone in set(zones)}
        micros -= 60_000_000 * np.array([east[zone] for zone in zones])
    return micros, tail > 0
