"""Pylontech low voltage, with the Victron and Deye dialects: a whole bank as its inverter sees it."""

from soh_gateway import Bits, Broadcast, Signal

_STALE_S = 15.0
_KELVIN_C = -273.15


def _word(name: str, can_id: int, byte: int, scale: float = 1, offset: float = 0, *, fallback: bool = False) -> Signal:
    return Signal(
        name, can_id, Bits(byte, 2, "little"), scale, offset,
        signed=True, missing=(0x7FFF, 0x8000), stale_s=_STALE_S, fallback=fallback,
    )  # fmt: skip


_TABLE = Broadcast(
    "pylontech",
    [
        _word("voltage_v", 0x356, 0, 0.01),
        _word("current_a", 0x356, 2, 0.1),
        _word("temp_max_c", 0x356, 4, 0.1, fallback=True),
        _word("temp_min_c", 0x356, 4, 0.1, fallback=True),
        _word("soc_pct", 0x355, 0),
        _word("bms_soh_percent", 0x355, 2),
        # Victron
        _word("cell_min_v", 0x373, 0, 0.001),
        _word("cell_max_v", 0x373, 2, 0.001),
        _word("temp_min_c", 0x373, 4, 1, _KELVIN_C),
        _word("temp_max_c", 0x373, 6, 1, _KELVIN_C),
        # Deye
        _word("cell_max_v", 0x361, 0, 0.001, fallback=True),
        _word("cell_min_v", 0x361, 2, 0.001, fallback=True),
    ],
    soc_scale="displayed",
    stationary=True,
)
PLUGINS = (_TABLE,)
