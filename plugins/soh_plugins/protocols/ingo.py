"""The inGO scooter pack: 13 cells, one round of frames every 5.2 s."""

import numpy as np

from soh_gateway import Bits, Broadcast, Decoder, Frames, Protocol, Reading, Signal
from soh_plugins.protocols.multiframe import Found

_STALE_S = 16.0  # three rounds
_ROUND_S = 5.0
_CELLS_IN = {0x109: 4, 0x10A: 4, 0x10B: 4, 0x10C: 1}
_LAST_CELLS = 0x10C


def _word(name: str, can_id: int, byte: int, scale: float = 0.001, *when: tuple[Bits, int]) -> Signal:
    return Signal(name, can_id, Bits(byte, 2, "little"), scale, missing=(0xFFFF,), when=when, stale_s=_STALE_S)


def _byte(name: str, can_id: int, byte: int) -> Signal:
    return Signal(name, can_id, Bits(byte), missing=(0xFF,), stale_s=_STALE_S)


def _current(can_id: int, byte: int) -> list[Signal]:
    """A magnitude, followed by a letter for the direction. No capture confirms D, for discharge."""
    signs = {"C": 1, "D": -1, "N": 0}
    return [
        _word("current_a", can_id, byte, 0.001 * sign, (Bits(byte + 2), ord(letter))) for letter, sign in signs.items()
    ]


_SIGNALS = [
    _word("voltage_v", 0x105, 0),
    *_current(0x106, 0),
    _byte("temp_max_c", 0x107, 0),
    _byte("temp_min_c", 0x107, 0),
    _word("bms_remaining_ah", 0x108, 0),
    _byte("bms_soh_percent", 0x108, 2),
    _byte("soc_pct", 0x108, 3),
    _word("voltage_v", 0x115, 1),
    *_current(0x115, 3),
    _word("bms_remaining_ah", 0x116, 6),
]
_TABLE = Broadcast("ingo", _SIGNALS)


class Ingo(Protocol):
    """inGO scooter pack. Its SOC is a count against a fixed capacity, and says nothing of health."""

    name = "ingo"
    can_ids = _TABLE.can_ids.union(_CELLS_IN)
    columns = (*_TABLE.columns, "cell_max_v", "cell_min_v")
    soc_scale = "counted"
    marks = ({0x105: 2, 0x106: 3, 0x108: 4},)

    def decoder(self) -> Decoder:
        return _WithCells()


class _WithCells(Decoder):
    """Adds the highest and lowest cell whenever a round has brought all of them."""

    def __init__(self) -> None:
        self._cells: dict[int, tuple[float, list[float]]] = {}

    def decode(self, frames: Frames) -> list[Reading]:
        found = Found()
        for row in np.flatnonzero(np.isin(frames.can_id, list(_CELLS_IN))).tolist():
            can_id, time_s = int(frames.can_id[row]), float(frames.time_s[row])
            if frames.length[row] < 2 * _CELLS_IN[can_id]:
                continue
            millivolts = np.frombuffer(frames.payload(row), "<u2", _CELLS_IN[can_id])
            self._cells[can_id] = (time_s, (millivolts / 1000).tolist())
            fresh = [cell for read_s, cells in self._cells.values() if time_s - read_s < _ROUND_S for cell in cells]
            if can_id == _LAST_CELLS and len(fresh) == sum(_CELLS_IN.values()):
                found.add(row, "cell_max_v", max(fresh), _STALE_S)
                found.add(row, "cell_min_v", min(fresh), _STALE_S)
        return [*_TABLE.decode(frames), *found.readings()]


PLUGINS = (Ingo(),)
