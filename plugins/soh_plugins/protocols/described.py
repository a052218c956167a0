"""The protocols that the TOML files beside this one describe, and the base classes of those that add to a table."""

from abc import abstractmethod
from pathlib import Path

import numpy as np

from soh_gateway import EXTENDED, Broadcast, Decoder, Frames, Poll, Protocol, Reading, Samples, read_protocol
from soh_plugins.protocols.multiframe import Found, IsoTp

# Seconds between requests, by data id. Only these read; others write settings.
_DALY_READS = {0x90: 0, 0x91: 0, 0x92: 20, 0x93: 0, 0x50: 120}


def table(name: str) -> Broadcast:
    """The description with this name."""
    return read_protocol(Path(__file__).with_name(f"{name}.toml"))


class BeyondTable(Protocol):
    """A table, to which a subclass adds a decoder for what no table can say."""

    def __init__(self, name: str) -> None:
        self.table = own = table(name)
        self.name, self.can_ids, self.columns, self.marks = own.name, own.can_ids, own.columns, own.marks
        self.soc_scale, self.stationary = own.soc_scale, own.stationary

    def encode(self, samples: Samples) -> Frames:
        return self.table.encode(samples)


class Polled(BeyondTable):
    """A table and ISO-TP replies, to our polling or another device's. A broadcast is preferred to a reply."""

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
        self._protocol, self._reassembler = protocol, IsoTp()

    def decode(self, frames: Frames) -> list[Reading]:
        found = Found()
        for row in np.flatnonzero(frames.can_id == self._protocol.reply_id).tolist():
            if reply := self._reassembler.add(float(frames.time_s[row]), frames.payload(row)):
                self._protocol.read_reply(found, row, reply)
        return [*self._protocol.broadcasts(frames), *found.readings(fallback=True)]


_DALY = table("daly")
_DALY.polls = tuple(
    Poll(EXTENDED | 0x18000140 | data_id << 16, bytes(8), period_s) for data_id, period_s in _DALY_READS.items()
)
PLUGINS = (*map(table, ("bmw-i3", "imiev", "pylontech", "tesla-model3")), _DALY)
