"""Readings from messages that are longer than a frame."""

from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from soh_gateway import Reading


class Field(NamedTuple):
    """A number of raw * `scale` + `offset` in a message. One outside `valid` is missing."""

    name: str
    byte: int
    size: int
    scale: float = 1.0
    offset: float = 0.0
    signed: bool = False
    order: Literal["big", "little"] = "big"
    valid: tuple[float, float] = (-np.inf, np.inf)
    stale_s: float = 5.0


class Found:
    """The values in one block of frames. Each belongs to the row that completes its message."""

    def __init__(self) -> None:
        self._values: dict[tuple[str, float], dict[int, float]] = defaultdict(dict)

    def add(self, row: int, name: str, value: float, stale_s: float = 5.0) -> None:
        """Takes one value."""
        self._values[name, stale_s][row] = round(value, 9) + 0.0

    def read(self, row: int, message: bytes, *fields: Field) -> None:
        """Takes those of the fields that the message is long enough for."""
        for field in fields:
            if len(raw := message[field.byte : field.byte + field.size]) == field.size:
                value = int.from_bytes(raw, field.order, signed=field.signed) * field.scale + field.offset
                self.add(row, field.name, value if field.valid[0] <= value <= field.valid[1] else np.nan, field.stale_s)

    def readings(self, *, fallback: bool = False) -> list[Reading]:
        """All that was taken."""
        return [
            Reading(name, np.array(list(values)), np.array(list(values.values())), stale_s, fallback)
            for (name, stale_s), values in self._values.items()
        ]
