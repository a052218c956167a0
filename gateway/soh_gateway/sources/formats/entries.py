"""What the reader of any log format gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from soh_gateway.core.frames import EXTENDED

# A classic data frame: the number of its line or record, its bus, time (NaN if it has none), id and payload.
Entry: TypeAlias = tuple[int, str, float, int, bytes]
Entries: TypeAlias = Iterator[Entry]


@dataclass
class Skipped:
    """The damaged lines or records of one pass over a log."""

    count: int = 0
    first: int = 0

    def add(self, number: int) -> None:
        self.first = self.first or number
        self.count += 1


def marked_id(number: int, is_extended: object) -> int:
    """The id of a frame, marked if it is extended. Raises ValueError if no frame can have it."""
    if not 0 <= number < 1 << 29:
        raise ValueError(number)
    return number | EXTENDED if is_extended or number > 0x7FF else number
