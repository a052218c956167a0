"""Protocols that are a table of broadcasts and ISO-TP replies, to our polling or to another device's."""

from abc import abstractmethod

import numpy as np

from soh_gateway import Decoder, Frames, Reading
from soh_plugins.protocols.messages import Found
from soh_plugins.protocols.tables import BeyondTable

_SINGLE, _FIRST, _CONSECUTIVE = 0, 1, 2
_PATIENCE_S = 1.0  # the standard's limit between two frames of one message


class Reassembler:
    """Puts together the ISO-TP messages overheard on one id, and drops one whose sequence breaks. It sends nothing."""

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


class Polled(BeyondTable):
    """A table, to which a subclass adds how to read the replies. A broadcast value is preferred to a polled one."""

    def __init__(self, name: str, reply_id: int) -> None:
        super().__init__(name)
        self.reply_id = reply_id
        self.can_ids |= {reply_id}

    @abstractmethod
    def read_reply(self, found: Found, row: int, reply: bytes) -> None:
        """Adds the values of one whole reply."""

    def broadcasts(self, frames: Frames) -> list[Reading]:
        """The table's readings."""
        return self.table.decode(frames)

    def decoder(self) -> Decoder:
        return _Listener(self)


class _Listener(Decoder):
    def __init__(self, protocol: Polled) -> None:
        self._protocol, self._reassembler = protocol, Reassembler()

    def decode(self, frames: Frames) -> list[Reading]:
        found = Found()
        for row in np.flatnonzero(frames.can_id == self._protocol.reply_id).tolist():
            if reply := self._reassembler.add(float(frames.time_s[row]), frames.payload(row)):
                self._protocol.read_reply(found, row, reply)
        return [*self._protocol.broadcasts(frames), *found.readings(fallback=True)]
