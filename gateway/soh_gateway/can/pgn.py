"""Reads the messages of a J1939 DBC file by their parameter group number (PGN), at any priority and source address."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from soh_gateway.api.frames import Frames, Reading
from soh_gateway.api.interfaces import Decoder
from soh_gateway.can.signals import Broadcast, Signal

_PRIORITY, _DESTINATION, _SOURCE = 0x1C00_0000, 0xFF00, 0xFF

log = logging.getLogger(__name__)


def pgn(can_id: int) -> int:
    """The PGN in a 29-bit id. Under PDU format 240, the byte after the format is a destination and no part of it."""
    group = can_id >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= 240 else group & ~0xFF


def _variants(can_id: int) -> set[int]:
    """The ids under which a message is accepted. Every priority to every destination would be half a million."""
    heads = {can_id & ~_PRIORITY | priority << 26 for priority in range(8)}
    if pgn(can_id) == pgn(can_id ^ _DESTINATION):
        heads |= {head | _DESTINATION for head in heads} | {can_id & ~_DESTINATION | to << 8 for to in range(256)}
    return {head & ~_SOURCE | source for head, source in product(heads, range(256))}


class ByPgn(Broadcast):
    """A table of signals in which the messages with the ids `messages` match by PGN."""

    def __init__(self, name: str, signals: Sequence[Signal], messages: Iterable[int], **options: Any) -> None:
        super().__init__(name, signals, **options)
        self.messages = {pgn(can_id): can_id for can_id in messages}
        self.listed_ids = self.can_ids
        self.can_ids = self.can_ids.union(*map(_variants, self.messages.values()))

    def decoder(self) -> Decoder:
        return _OneSender(self, super().decoder())


class _OneSender(Decoder):
    """Reads each message from one source address, so that two packs on a bus are never mixed.

    That is the address in the DBC file as soon as it is heard. Until then it is the lowest in one round of frames.
    """

    def __init__(self, protocol: ByPgn, decoder: Decoder) -> None:
        self._protocol, self._decoder = protocol, decoder
        self._heard: dict[int, set[int]] = defaultdict(set)  # source addresses, by the id in the file
        self._chosen: dict[int, int] = {}
        self._has_warned = False

    def decode(self, frames: Frames) -> Sequence[Reading]:
        can_ids = [self._listed_id(can_id) for can_id in frames.can_id.tolist()]
        return self._decoder.decode(replace(frames, can_id=np.array(can_ids, np.uint32)))

    def identity(self) -> Mapping[str, str]:
        return self._decoder.identity()

    def _listed_id(self, can_id: int) -> int:
        """The id in the file, if the frame is from the chosen sender. Otherwise it is the frame's own id."""
        protocol, source = self._protocol, can_id & _SOURCE
        listed = protocol.messages.get(pgn(can_id))
        if listed is None or can_id not in protocol.can_ids or (can_id in protocol.listed_ids and can_id != listed):
            return can_id
        heard = self._heard[listed]
        if source == listed & _SOURCE:
            self._chosen[listed] = source
        elif listed not in self._chosen and (source in heard or source in self._chosen.values()):
            self._chosen[listed] = min({source, *heard})
        heard.add(source)
        if len(heard) > 1 and listed in self._chosen and not self._has_warned:
            self._has_warned = True
            log.warning(
                "%s: several source addresses send PGN %#x. Reading %#x; "
                "give each pack its own [[battery]], with can_filters for its address",
                protocol.name, pgn(listed), self._chosen[listed],
            )  # fmt: skip
        return listed if self._chosen.get(listed) == source else can_id
