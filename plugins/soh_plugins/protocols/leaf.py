"""Nissan Leaf and e-NV200, on EV-CAN."""

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Bits, Broadcast, Signal

_POLYNOMIAL = 0x85
_WHICH_TEMPERATURE = Bits(0, shift=6)


def _crc_table() -> NDArray[np.uint8]:
    table = np.arange(256)
    for _ in range(8):
        table = (table << 1 ^ np.where(table & 0x80, _POLYNOMIAL, 0)) & 0xFF
    return table.astype(np.uint8)


_CRC_TABLE = _crc_table()


def _crc(data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    crc = np.zeros(len(data), dtype=np.uint8)
    for place in range(7):
        crc = _CRC_TABLE[crc ^ data[:, place]]
    return crc


def _temperature(name: str, selector: int) -> Signal:
    return Signal(
        name, 0x5C0, Bits(2, shift=1), 1, -40, missing=(0x7F,), when=((_WHICH_TEMPERATURE, selector),), stale_s=15
    )


_TABLE = Broadcast(
    "leaf",
    [
        Signal("current_a", 0x1DB, Bits(0, 2, shift=5), 0.5, signed=True, missing=(0x3FF,)),
        Signal("voltage_v", 0x1DB, Bits(2, 2, shift=6), 0.5, missing=(0, 0x3FF)),
        Signal("soc_pct", 0x55B, Bits(0, 2, shift=6), 0.1, missing=(0x3FF,)),
        Signal("soc_display_pct", 0x1DB, Bits(4, width=7), missing=(0, 0x7F)),
        Signal("bms_soh_percent", 0x5BC, Bits(4, shift=1), missing=(0, 0x7F)),
        _temperature("temp_max_c", 1),
        _temperature("temp_min_c", 3),
    ],
    checksums={0x1DB: _crc, 0x55B: _crc},
    soc_scale="true",
)
PLUGINS = (_TABLE,)
