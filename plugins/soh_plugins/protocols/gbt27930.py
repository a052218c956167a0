"""GB/T 27930, editions 2011 and 2015: what the BMS tells a DC charger. It is only ever listened to."""

import math
from collections.abc import Mapping

from soh_gateway import EXTENDED, Decoder, Frames, Protocol, Reading
from soh_plugins.protocols.multiframe import Field, Found, Transport

_TRANSPORT_IDS = frozenset(EXTENDED | start | 0x56F4 for start in (0x1CEC0000, 0x1CEB0000, 0x18EC0000, 0x18EB0000))
_HANDSHAKE_ID, _BSM_ID = EXTENDED | 0x182756F4, EXTENDED | 0x181356F4
_BRM, _BCS = 0x0200, 0x1100
_UNPLUGGED_S = 60.0  # after this silence, the next frame may be another vehicle's

_MEASURED = (
    Field("voltage_v", 0, 2, 0.1, order="little"),
    Field("current_a", 2, 2, -0.1, 400, order="little", valid=(-400, 400)),
    Field("soc_pct", 6, 1),
)
_TEMPERATURES = tuple(
    Field(name, byte, 1, offset=-50, valid=(-49, 200)) for name, byte in (("temp_max_c", 1), ("temp_min_c", 3))
)
_CHEMISTRIES = {1: "lead-acid", 2: "nimh", 3: "lfp", 4: "lmo", 5: "lco", 6: "nmc", 8: "lto"}


class Gbt27930(Protocol):
    """The Chinese DC charging link. Values are the BMS's measurements, not its demands or the charger's."""

    name = "gbt27930"
    can_ids = _TRANSPORT_IDS | {_HANDSHAKE_ID, _BSM_ID}
    columns = (*(field.name for field in _MEASURED + _TEMPERATURES), "cell_max_v", "bms_rated_ah")
    soc_scale = "displayed"
    stationary = True  # while it is plugged in
    charging_link = True

    def decoder(self) -> Decoder:
        return _Listener()


class _Listener(Decoder):
    def __init__(self) -> None:
        self._transport = Transport()
        self._brm = b""  # the vehicle's description of itself, sent once as it is plugged in
        self._last_s = 0.0

    def decode(self, frames: Frames) -> list[Reading]:
        found = Found()
        for row, (time_s, can_id) in enumerate(zip(frames.time_s.tolist(), frames.can_id.tolist(), strict=True)):
            if can_id not in Gbt27930.can_ids:
                continue
            if can_id == _HANDSHAKE_ID or abs(time_s - self._last_s) > _UNPLUGGED_S:
                self._brm = b""
            self._last_s = time_s
            if can_id == _BSM_ID:
                found.read(row, frames.payload(row), *_TEMPERATURES)
            elif can_id in _TRANSPORT_IDS and (whole := self._transport.add(time_s, can_id, frames.payload(row))):
                self._take(found, row, *whole)
        return found.readings()

    def _take(self, found: Found, row: int, pgn: int, message: bytes) -> None:
        if pgn == _BRM:
            self._brm = message
        elif pgn == _BCS and len(message) >= 7:
            found.read(row, message, *_MEASURED)
            cell, rated = int.from_bytes(message[4:6], "little") & 0xFFF, int.from_bytes(self._brm[4:6], "little")
            found.add(row, "cell_max_v", cell / 100 if cell < 0xFFF else math.nan)
            found.add(row, "bms_rated_ah", rated / 10 if 0 < rated < 0xFFFF else math.nan)

    def identity(self) -> Mapping[str, str]:
        brm = self._brm.ljust(41, b"\xff")
        vin, maker, number = _text(brm[24:41]), _text(brm[8:12]), int.from_bytes(brm[12:16], "little")
        found = {
            "vin": vin if len(vin) == 17 and vin.isalnum() else "",
            "serial": str(number) if maker and 0 < number < 0xFFFF_FFFF else "",  # without a maker, it is a filler
            "maker": maker,
            "chemistry": _CHEMISTRIES.get(brm[3], ""),
        }
        return {key: text for key, text in found.items() if text}


def _text(raw: bytes) -> str:
    """Empty unless it is printable ASCII, and more than a filler."""
    text = raw.strip(b"\0\xff ").decode("latin-1")
    return text if text.isascii() and text.isprintable() and len(set(text)) > 1 else ""


PLUGINS = (Gbt27930(),)
