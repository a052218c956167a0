"""CHAdeMO: the link between a car and a DC charger. It is only ever listened to."""

import numpy as np

from soh_gateway import Decoder, Frames, Protocol, Reading

_LIMITS_ID, _CAR_ID, _CHARGER_ID = 0x100, 0x102, 0x109
_CONTACTOR_OPEN = 0x08
_STALE_S = 5.0


class Chademo(Protocol):
    """The CHAdeMO charging link. The current is the charger's, in whole amperes, and includes the car's own loads."""

    name = "chademo"
    can_ids = frozenset({_LIMITS_ID, _CAR_ID, _CHARGER_ID})
    columns = ("voltage_v", "current_a", "soc_pct", "bms_limit_v")
    soc_scale = "displayed"
    stationary = True  # while it is plugged in
    marks = (dict.fromkeys((0x100, 0x101, 0x102, 0x108, 0x109), 8),)

    def decoder(self) -> Decoder:
        return _Listener()


class _Listener(Decoder):
    def __init__(self) -> None:
        self._full = 0  # the SOC value that means full

    def decode(self, frames: Frames) -> list[Reading]:
        limits, car, charger = (
            np.flatnonzero((frames.can_id == can_id) & (frames.length == 8))
            for can_id in (_LIMITS_ID, _CAR_ID, _CHARGER_ID)
        )
        data = frames.data.astype(np.int64)
        fulls = np.r_[self._full, data[limits, 6]]
        self._full = int(fulls[-1])
        # SOC is junk until the contactor closes, and no scale but percent is confirmed.
        has_soc = (fulls[np.searchsorted(limits, car)] == 100) & (data[car, 5] & _CONTACTOR_OPEN == 0)
        # Without current, the charger's terminals show 0 V or its insulation test.
        amperes, volts = data[charger, 3], data[charger, 1] + 256 * data[charger, 2]
        return [
            Reading("voltage_v", charger, np.where(amperes > 0, volts, np.nan), _STALE_S),
            Reading("current_a", charger, amperes.astype(float), _STALE_S),
            Reading("soc_pct", car, np.where(has_soc, data[car, 6], np.nan), _STALE_S),
            Reading("bms_limit_v", limits, data[limits, 4] + 256.0 * data[limits, 5], _STALE_S),
        ]


PLUGINS = (Chademo(),)
