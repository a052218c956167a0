"""Hyundai and Kia: the broadcasts of hyundai-kia.toml, and the BMS's replies to our polling or another device's."""

from dataclasses import replace

import numpy as np

from soh_gateway import Frames, Poll, Reading
from soh_plugins.protocols.described import Polled
from soh_plugins.protocols.multiframe import Field, Found

_REQUEST_ID, _REPLY_ID = 0x7E4, 0x7EC
_POWER_ID = 0x595
_SLOW_S = 90.0  # for what changes slowly enough to be held from one poll to the next

_REPLIES = {
    b"\x62\x01\x01": (
        Field("soc_pct", 7, 1, 0.5, stale_s=_SLOW_S),
        Field("current_a", 13, 2, -0.1, signed=True, valid=(-3000, 3000)),  # beyond lie the sentinels 7FFF and 8000
        Field("voltage_v", 15, 2, 0.1),
        Field("temp_max_c", 17, 1, signed=True, stale_s=_SLOW_S),
        Field("temp_min_c", 18, 1, signed=True, stale_s=_SLOW_S),
        Field("cell_max_v", 26, 1, 0.02, valid=(0, 5.09)),
        Field("cell_min_v", 28, 1, 0.02, valid=(0, 5.09)),
        Field("bms_in_ah", 33, 4, 0.1),
        Field("bms_out_ah", 37, 4, 0.1),
    ),
    b"\x62\x01\x05": (
        Field("bms_soh_percent", 28, 2, 0.1, stale_s=3600),
        Field("soc_display_pct", 34, 1, 0.5, stale_s=_SLOW_S),
    ),
}


class HyundaiKia(Polled):
    """Hyundai Kona and Ioniq 5, Kia e-Niro. A broadcast value is preferred to a polled one."""

    polls = tuple(
        Poll(_REQUEST_ID, bytes([3, 0x22, 1, page]).ljust(8, b"\0"), period_s, _REPLY_ID)
        for page, period_s in ((1, 0), (5, 60))
    )

    def __init__(self) -> None:
        super().__init__("hyundai-kia", _REPLY_ID)
        self.marks += ({_REPLY_ID: 0},)
        self.columns = tuple(dict.fromkeys([*self.columns, *(f.name for fields in _REPLIES.values() for f in fields)]))

    def read_reply(self, found: Found, row: int, reply: bytes) -> None:
        found.read(row, reply, *_REPLIES.get(reply[:3], ()))

    def broadcasts(self, frames: Frames) -> list[Reading]:
        # The chassis bus has another message under the power frame's id, with zeros where the voltage is.
        ours = np.flatnonzero((frames.can_id != _POWER_ID) | frames.data[:, 6:].any(axis=1))
        return [replace(one, rows=ours[one.rows]) for one in self.table.decode(frames.take(ours))]


PLUGINS = (HyundaiKia(),)
