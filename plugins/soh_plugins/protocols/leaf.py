"""Nissan Leaf and e-NV200, on EV-CAN: the broadcasts of leaf.toml, and the battery's replies to polling."""

import numpy as np

from soh_gateway import Poll
from soh_plugins.protocols.described import Polled
from soh_plugins.protocols.multiframe import Field, Found

_REQUEST_ID, _REPLY_ID = 0x79B, 0x7BB
_CELLS = 96
_OLDER = (Field("bms_capacity_ah", 35, 3, 0.0001, valid=(1, 400), stale_s=3600),)
# The reply to group 1, by its length.
_STATUS = {53: (Field("soc_pct", 33, 3, 0.0001, valid=(0, 100)), _OLDER[0]._replace(byte=37)), 41: _OLDER, 43: _OLDER}


class Leaf(Polled):
    """Nissan Leaf and e-NV200. The current is broadcast; polling adds cell voltages and the BMS's own capacity."""

    polls = tuple(
        Poll(_REQUEST_ID, bytes([2, 0x21, group]).ljust(8, b"\0"), period_s, _REPLY_ID)
        for group, period_s in ((1, 60), (2, 4))
    )

    def __init__(self) -> None:
        super().__init__("leaf", _REPLY_ID)
        self.columns += ("cell_max_v", "cell_min_v", "bms_capacity_ah")

    def read_reply(self, found: Found, row: int, reply: bytes) -> None:
        if reply.startswith(b"\x61\x01"):
            found.read(row, reply, *_STATUS.get(len(reply), ()))
        elif reply.startswith(b"\x61\x02") and len(reply) >= 2 + 2 * _CELLS:
            millivolts = np.frombuffer(reply, ">u2", _CELLS, 2)
            if millivolts.max() < 0xFFFF:
                found.add(row, "cell_max_v", float(millivolts.max()) / 1000)
                found.add(row, "cell_min_v", float(millivolts.min()) / 1000)


PLUGINS = (Leaf(),)
