"""Hyundai and Kia: the powertrain bus's broadcasts, and the BMS's replies to another device's polling."""

from typing import NamedTuple

import numpy as np

from soh_gateway import Bits, Broadcast, Decoder, Frames, Protocol, Reading, Samples, Signal
from soh_plugins.protocols.isotp import Reassembler

_REPLY_ID = 0x7EC
_POWER_ID = 0x595
_POLLED_S = 90.0
_MOMENTARY_S = 5.0  # for what changes too fast to be held from one poll to the next

_TABLE = Broadcast(
    "hyundai-kia",
    [
        Signal("current_a", _POWER_ID, Bits(4, 2, "little"), -0.1, signed=True, missing=(0x7FFF, 0x8000)),
        Signal("voltage_v", _POWER_ID, Bits(6, 2, "little"), 0.1, missing=(0xFFFF,)),
        Signal("soc_pct", 0x594, Bits(5), 0.5, missing=(0xFF,)),
        Signal("soc_display_pct", 0x542, Bits(0), 0.5, missing=(0xFF,)),
        Signal("temp_min_c", 0x596, Bits(6), signed=True),
        Signal("temp_max_c", 0x596, Bits(7), signed=True),
    ],
)


class _Field(NamedTuple):
    """A big-endian number in a reply."""

    name: str
    byte: int
    size: int
    scale: float
    signed: bool = False
    stale_s: float = _POLLED_S

    def read(self, reply: bytes) -> float:
        raw = int.from_bytes(reply[self.byte : self.byte + self.size], signed=self.signed)
        return round(raw * self.scale, 9) + 0.0


_REPLIES = {
    b"\x62\x01\x01": (
        _Field("soc_pct", 7, 1, 0.5),
        _Field("current_a", 13, 2, -0.1, signed=True, stale_s=_MOMENTARY_S),
        _Field("voltage_v", 15, 2, 0.1, stale_s=_MOMENTARY_S),
        _Field("temp_max_c", 17, 1, 1, signed=True),
        _Field("temp_min_c", 18, 1, 1, signed=True),
        _Field("cell_max_v", 26, 1, 0.02, stale_s=_MOMENTARY_S),
        _Field("cell_min_v", 28, 1, 0.02, stale_s=_MOMENTARY_S),
        _Field("bms_in_ah", 33, 4, 0.1, stale_s=_MOMENTARY_S),
        _Field("bms_out_ah", 37, 4, 0.1, stale_s=_MOMENTARY_S),
    ),
    b"\x62\x01\x05": (_Field("bms_soh_percent", 28, 2, 0.1, stale_s=3600), _Field("soc_display_pct", 34, 1, 0.5)),
}
_LARGEST_CURRENT_A = 3000  # beyond it lie the sentinels 7FFF and 8000


class HyundaiKia(Protocol):
    """Hyundai Kona and Ioniq 5, Kia e-Niro. A broadcast value is preferred to a polled one."""

    name = "hyundai-kia"
    can_ids = _TABLE.can_ids | {_REPLY_ID}
    columns = tuple(dict.fromkeys([*_TABLE.columns, *(f.name for fields in _REPLIES.values() for f in fields)]))
    soc_scale = "true"

    def decoder(self) -> Decoder:
        return _Listener()

    def encode(self, samples: Samples) -> Frames:
        return _TABLE.encode(samples)


class _Listener(Decoder):
    def __init__(self) -> None:
        self._reassembler = Reassembler()

    def decode(self, frames: Frames) -> list[Reading]:
        return [*self._broadcasts(frames), *self._replies(frames)]

    @staticmethod
    def _broadcasts(frames: Frames) -> list[Reading]:
        """The chassis bus has another message under the power frame's id, with zeros where the voltage is."""
        ours = np.flatnonzero((frames.can_id != _POWER_ID) | frames.data[:, 6:].any(axis=1))
        return [Reading(r.name, ours[r.rows], r.values, r.stale_s) for r in _TABLE.decode(frames.take(ours))]

    def _replies(self, frames: Frames) -> list[Reading]:
        found: dict[_Field, dict[int, float]] = {}
        for row in np.flatnonzero(frames.can_id == _REPLY_ID).tolist():
            reply = self._reassembler.add(float(frames.time_s[row]), frames.payload(row)) or b""
            for field in _REPLIES.get(reply[:3], ()):
                if len(reply) >= field.byte + field.size:
                    value = field.read(reply)
                    is_sentinel = field.name == "current_a" and abs(value) > _LARGEST_CURRENT_A
                    found.setdefault(field, {})[row] = np.nan if is_sentinel else value
        return [
            Reading(field.name, np.array(list(values)), np.array(list(values.values())), field.stale_s, fallback=True)
            for field, values in found.items()
        ]


PLUGINS = (HyundaiKia(),)
