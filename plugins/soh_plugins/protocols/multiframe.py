"""Messages that are longer than a frame: put together from frames overheard, and read. Nothing is sent."""

from collections import defaultdict
from typing import Literal, NamedTuple

import numpy as np

from soh_gateway import Reading

_SINGLE, _FIRST, _CONSECUTIVE = 0, 1, 2
_ISOTP_PATIENCE_S = 1.0  # the standard's limit between two frames of one message
CONTROL, DATA = 0xEC, 0xEB  # the PDU formats of J1939 transport
_REQUEST_TO_SEND, _BROADCAST, _ABORT = 0x10, 0x20, 0xFF
_J1939_PATIENCE_S = 1.25  # the standard's longest limit between two frames


class IsoTp:
    """Puts together the ISO-TP messages overheard on one id, and drops one whose sequence breaks."""

    def __init__(self) -> None:
        self._message = b""
        self._length = 0  # of the message under way; 0 if there is none
        self._next = 0
        self._last_s = 0.0

    def add(self, time_s: float, frame: bytes) -> bytes | None:
        """The message that this frame completes."""
        if len(frame) < 2:
            return None
        kind, low = divmod(frame[0], 16)
        in_time, self._last_s = time_s - self._last_s <= _ISOTP_PATIENCE_S, time_s
        if kind == _SINGLE:
            self._length = 0
            return frame[1 : 1 + low] if low < len(frame) else None
        if kind == _FIRST and len(frame) == 8:
            self._message, self._length, self._next = frame[2:], low << 8 | frame[1], 1
        elif kind == _CONSECUTIVE and self._length:
            self._message += frame[1:]
            if low != self._next or not in_time or (len(frame) < 8 and len(self._message) < self._length):
                self._length = 0
            elif len(self._message) >= self._length:
                message, self._length = self._message[: self._length], 0
                return message
            self._next = (self._next + 1) % 16
        return None


class Transport:
    """Puts together J1939 transport from one sender to one address, or to all (BAM). It drops a broken message."""

    def __init__(self) -> None:
        self._message = b""
        self._size = 0  # of the message under way; 0 if there is none
        self._pgn = 0
        self._last_s = 0.0

    def add(self, time_s: float, can_id: int, frame: bytes) -> tuple[int, bytes] | None:
        """The PGN and the message that this frame completes."""
        in_time, self._last_s = abs(time_s - self._last_s) <= _J1939_PATIENCE_S, time_s
        if can_id >> 16 & 0xFF == CONTROL:
            if len(frame) == 8 and frame[0] in (_REQUEST_TO_SEND, _BROADCAST):
                size, self._pgn = int.from_bytes(frame[1:3], "little"), int.from_bytes(frame[5:], "little")
                self._message, self._size = b"", size if frame[3] == (size + 6) // 7 else 0
            elif not in_time or len(frame) < 8 or frame[0] == _ABORT:
                self._size = 0
            return None
        # The receiver may ask for packets again, so a number may go back. It may not skip one.
        if not (self._size and in_time and frame and 0 <= 7 * (frame[0] - 1) <= len(self._message)):
            self._size = 0
            return None
        self._message = self._message[: 7 * (frame[0] - 1)] + frame[1:]
        if len(self._message) < self._size:
            return None
        message, self._size = self._message[: self._size], 0
        return self._pgn, message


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
