"""Protocols in which several packs share a bus, each under its own address. Only one of them is ever read."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from soh_gateway import EXTENDED, Decoder, Frames, Poll, Reading
from soh_plugins.protocols.described import BeyondTable

_SETTLED_S = 1.0

log = logging.getLogger(__name__)


class Addressed(BeyondTable):
    """A table that describes the pack with address 0. Another's address is added to each id."""

    def __init__(self, name: str, current_id: int, addresses: Iterable[int], polls: Sequence[Poll] = ()) -> None:
        super().__init__(name)
        self.current_id, self.polls = current_id, tuple(polls)
        self._addresses = addresses = tuple(addresses)
        self.can_ids = frozenset(sent + at for sent in self.first_ids() for at in addresses)
        self.marks = tuple({can_id + at: n for can_id, n in mark.items()} for mark in self.marks for at in addresses)

    @cached_property
    def origins(self) -> dict[int, tuple[int, int]]:
        """For each id, the one under which it is decoded, and its address. It can take megabytes, so it waits."""
        return {sent + at: (read, at) for sent, read in self.first_ids().items() for at in self._addresses}

    def first_ids(self) -> dict[int, int]:
        """The ids that address 0 may send, each with the id under which it is decoded."""
        return {can_id: can_id for can_id in self.table.can_ids}

    def pack_decoder(self) -> Decoder:
        """A decoder for one pack's frames, under those ids."""
        return self.table

    def decoder(self) -> Decoder:
        return _OnePack(self)


class _OnePack(Decoder):
    """Waits one round of frames, takes the lowest address in it, and stays with that even if it falls silent."""

    def __init__(self, protocol: Addressed) -> None:
        self._protocol, self._decoder = protocol, protocol.pack_decoder()
        self._heard: set[int] = set()
        self._address: int | None = None
        self._warn_from_s = np.inf

    def decode(self, frames: Frames) -> list[Reading]:
        sent, places = np.unique(frames.can_id, return_inverse=True)
        origins = [self._protocol.origins.get(can_id, (0, -1)) for can_id in sent.tolist()]
        can_ids, addresses = np.array(origins, dtype=np.int64).reshape(-1, 2)[places].T
        has_current = can_ids == self._protocol.current_id
        start = 0
        if self._address is None:
            is_lowest = (addresses == 0) & np.isin(can_ids, list(self._protocol.table.can_ids))
            for start in np.flatnonzero(has_current | is_lowest).tolist():
                if self._has_chosen(int(addresses[start])):
                    self._warn_from_s = frames.time_s[start] + _SETTLED_S
                    break
            else:
                return []
        others = addresses[has_current & (addresses != self._address) & (frames.time_s >= self._warn_from_s)]
        if len(others):
            self._warn_from_s = np.inf
            log.warning(
                "%s: the bus has several packs. Reading the one with address %#x, and not %#x; "
                "give each its own [[battery]], with can_filters for its address",
                self._protocol.name, self._address, others[0],
            )  # fmt: skip
        rows = start + np.flatnonzero(addresses[start:] == self._address)
        own = replace(frames.take(rows), can_id=can_ids[rows].astype(np.uint32))
        return [replace(one, rows=rows[one.rows]) for one in self._decoder.decode(own)]

    def _has_chosen(self, address: int) -> bool:
        if address == 0 or address in self._heard:
            self._address = min({address, *self._heard})
        self._heard.add(address)
        return self._address is not None


_LIVE, _RATINGS = Poll(EXTENDED | 0x4200, bytes(8)), Poll(EXTENDED | 0x4200, b"\x02" + bytes(7), 30)
PLUGINS = (
    Addressed("jk", 0x2F4, range(16)),
    Addressed("pylontech-hv", EXTENDED | 0x4210, range(16), (_LIVE, _RATINGS)),
)
