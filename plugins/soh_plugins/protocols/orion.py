"""Orion BMS: the broadcasts of orion.toml, and its optional broadcast of one cell in each frame."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from soh_gateway import Broadcast, Decoder, Frames, Reading
from soh_plugins.protocols.described import BeyondTable
from soh_plugins.protocols.multiframe import Found


@dataclass(frozen=True)
class Settings:
    """What the installer has set in the BMS's utility."""

    cell_broadcast_id: Annotated[int, (1, 0x7FF), "the BMS's *Battery Cell Broadcast CAN ID*; 54 is 0x036"] = 0x036


class Orion(BeyondTable):
    """Orion BMS. Its installer chooses ids, scales and signs, so this fits only some."""

    def __init__(self, settings: Settings) -> None:
        super().__init__("orion")
        if settings.cell_broadcast_id in self.can_ids:
            raise ValueError(f"cell_broadcast_id is {settings.cell_broadcast_id:#x}, which another frame has. Check it")
        self.settings = settings
        self.can_ids |= {settings.cell_broadcast_id}
        self.columns += ("cell_max_v", "cell_min_v")

    def with_settings(self, settings: Settings) -> "Orion":
        return Orion(settings)

    def decoder(self) -> Decoder:
        return _WithCells(self.table, self.settings.cell_broadcast_id)


class _WithCells(Decoder):
    """Adds the highest and lowest cell after each round that has the same cells as the round before."""

    def __init__(self, table: Broadcast, cell_id: int) -> None:
        self._table, self._cell_id = table, cell_id
        self._round: dict[int, float] = {}
        self._before: set[int] = set()

    def decode(self, frames: Frames) -> list[Reading]:
        found = Found()
        for row in np.flatnonzero((frames.can_id == self._cell_id) & (frames.length == 8)).tolist():
            frame = frames.payload(row)
            if self._round and frame[0] <= next(reversed(self._round)):
                if len(self._round) > 1 and self._round.keys() == self._before:
                    found.add(row, "cell_max_v", max(self._round.values()))
                    found.add(row, "cell_min_v", min(self._round.values()))
                self._round, self._before = {}, set(self._round)
            self._round[frame[0]] = int.from_bytes(frame[1:3]) / 10_000
        return [*self._table.decode(frames), *found.readings()]


PLUGINS = (Orion(Settings()),)
