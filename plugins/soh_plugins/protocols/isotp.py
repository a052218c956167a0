"""ISO-TP replies put together from frames overheard. Nothing is sent, not even flow control."""

from collections.abc import Iterator

import numpy as np

from soh_gateway import Frames

_SINGLE, _FIRST, _CONSECUTIVE = 0, 1, 2
_PATIENCE_S = 1.0  # the standard's limit between two frames of one message


class Reassembler:
    """Takes the frames of one id. A message whose sequence breaks is dropped."""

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
        in_time, self._last_s = time_s - self._last_s <= _PATIENCE_S, time_s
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

    def messages(self, frames: Frames, can_id: int) -> Iterator[tuple[int, bytes]]:
        """The messages that a block's frames of this id complete, each with its last row."""
        for row in np.flatnonzero(frames.can_id == can_id).tolist():
            if message := self.add(float(frames.time_s[row]), frames.payload(row)):
                yield row, message
