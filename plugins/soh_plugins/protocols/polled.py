"""Protocols that are a table of broadcasts, and ISO-TP replies to our polling or another device's."""

from abc import abstractmethod

from soh_gateway import Decoder, Frames, Reading
from soh_plugins.protocols.isotp import Reassembler
from soh_plugins.protocols.messages import Found
from soh_plugins.protocols.tables import BeyondTable


class Polled(BeyondTable):
    """A broadcast value is preferred to a polled one."""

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
        for row, reply in self._reassembler.messages(frames, self._protocol.reply_id):
            self._protocol.read_reply(found, row, reply)
        return [*self._protocol.broadcasts(frames), *found.readings(fallback=True)]
