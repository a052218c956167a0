"""J1939 high-voltage energy storage: the groups of j1939.toml at any priority, and their long forms."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from soh_gateway import EXTENDED, Broadcast, Decoder, Frames, Poll, Reading
from soh_plugins.protocols.addressed import Addressed
from soh_plugins.protocols.multiframe import CONTROL, DATA, Transport

_PRIORITY_BITS = 0x1C00_0000
_EVERYONE, _SERVICE_TOOL = 0xFF, 0xF9
_POWER, _HISTORY, _REQUEST = 0xF090, 0xFC5E, 0xEA00


def _can_id(pgn: int, source: int = 0) -> int:
    return EXTENDED | 6 << 26 | pgn << 8 | source


_TRANSPORT_IDS = [_can_id(kind << 8 | to) for kind in (CONTROL, DATA) for to in (_EVERYONE, _SERVICE_TOOL)]
# Asked of everyone, so that a long reply is broadcast and needs no answer from us.
_ASK_HISTORY = Poll(_can_id(_REQUEST | _EVERYONE, _SERVICE_TOOL), _HISTORY.to_bytes(3, "little"), 600)


class J1939(Addressed):
    """J1939 high-voltage storage. The current is broadcast; polling adds the BMS's own SOH."""

    def first_ids(self) -> dict[int, int]:
        read_ids = (*self.table.can_ids, *_TRANSPORT_IDS)
        return {can_id & ~_PRIORITY_BITS | priority << 26: can_id for can_id in read_ids for priority in range(8)}

    def pack_decoder(self) -> Decoder:
        return _Listener(self.table)


class _Listener(Decoder):
    """Reads the first 8 bytes of a long message as if its last frame had brought them."""

    def __init__(self, table: Broadcast) -> None:
        self._table = table
        self._transports: dict[int, Transport] = defaultdict(Transport)  # by destination

    def decode(self, frames: Frames) -> list[Reading]:
        rows, messages = [], []
        for row in np.flatnonzero(np.isin(frames.can_id, _TRANSPORT_IDS)).tolist():
            time_s, can_id = float(frames.time_s[row]), int(frames.can_id[row])
            whole = self._transports[can_id >> 8 & 0xFF].add(time_s, can_id, frames.payload(row))
            if whole and whole[0] <= 0xFFFF:
                rows.append(row)
                messages.append((time_s, _can_id(whole[0]), whole[1][:8]))
        long = [replace(one, rows=np.array(rows)[one.rows]) for one in self._table.decode(Frames.of(messages))]
        return [*self._table.decode(frames), *long]


PLUGINS = (J1939("j1939", _can_id(_POWER), range(254), (_ASK_HISTORY,)),)
