"""Orion BMS: the broadcasts of orion.toml, and its optional broadcast of one cell in each frame."""

import numpy as np

from soh_gateway import Broadcast, Decoder, Frames, Reading
from soh_plugins.protocols.messages import Found
from soh_plugins.protocols.tables import BeyondTable

_CELL_ID = 0x036


class Orion(BeyondTable):
    """Orion BMS. Its installer chooses ids, scales and signs, so this fits only some."""

    def __init__(self) -> None:
        super().__init__("orion")
        self.can_ids |= {_CELL_ID}
        self.columns += ("cell_max_v", "cell_min_v")

    def decoder(self) -> Decoder:
        return _WithCells(self.table)


class _WithCells(Decoder):
    """Adds the highest and lowest cell after each round that has the same cells as the round before."""

    def __init__(self, table: Broadcast) -> None:
        self._table = table
        self._round: dict[int, float] = {}
        self._before: set[int] = set()

    def decode(self, frames: Frames) -> list[Reading]:
        found = Found()
        for row in np.flatnonzero((frames.can_id == _CELL_ID) & (frames.length == 8)).tolist():
            frame = frames.payload(row)
            if self._round and frame[0] <= next(reversed(self._round)):
                if len(self._round) > 1 and self._round.keys() == self._before:
                    found.add(row, "cell_max_v", max(self._round.values()))
                    found.add(row, "cell_min_v", min(self._round.values()))
                self._round, self._before = {}, set(self._round)
            self._round[frame[0]] = int.from_bytes(frame[1:3]) / 10_000
        return [*self._table.decode(frames), *found.readings()]


PLUGINS = (Orion(),)
