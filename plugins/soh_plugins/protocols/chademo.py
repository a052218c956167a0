"""CHAdeMO: the link between a car and a DC charger. It is only ever listened to."""

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Decoder, Floats, Frames, Protocol, Reading

_LIMITS_ID, _CAR_ID, _CHARGER_ID, _DISCHARGE_ID = 0x100, 0x102, 0x109, 0x208
_CHARGING_ENABLED, _CONTACTOR_OPEN = 0x01, 0x08
_NO_SCALE_YET = (0, 240)  # a Leaf sends 240 until it knows the charger's version
_STALE_S = 5.0


class Chademo(Protocol):
    """The CHAdeMO charging link. The current is the charger's, in whole amperes, and includes the car's own loads."""

    name = "chademo"
    can_ids = frozenset({_LIMITS_ID, _CAR_ID, _CHARGER_ID, _DISCHARGE_ID})
    columns = ("voltage_v", "current_a", "soc_pct", "bms_limit_v")
    soc_scale = "displayed"
    stationary = True  # while it is plugged in
    charging_link = True
    marks = (dict.fromkeys((0x100, 0x101, 0x102, 0x108, 0x109), 8),)

    def decoder(self) -> Decoder:
        return _Listener()


class _Listener(Decoder):
    def __init__(self) -> None:
        self._full = 0  # the SOC value that means full
        self._discharge_a, self._discharge_s = 0, 0.0  # the latest discharge current, and its time

    def decode(self, frames: Frames) -> list[Reading]:
        limits, car, charger, discharge = (
            np.flatnonzero((frames.can_id == can_id) & (frames.length == 8))
            for can_id in (_LIMITS_ID, _CAR_ID, _CHARGER_ID, _DISCHARGE_ID)
        )
        data = frames.data.astype(np.int64)
        fulls = np.r_[self._full, data[limits, 6]]
        self._full, full, status = int(fulls[-1]), fulls[np.searchsorted(limits, car)], data[car, 5]
        # SOC is junk until the contactor closes. Version 0.9, whose scale is not percent, has no flag for that.
        is_ready = (status & _CONTACTOR_OPEN == 0) & ((full == 100) | (status & _CHARGING_ENABLED != 0))
        soc = 100 * data[car, 6] / np.where(is_ready & ~np.isin(full, _NO_SCALE_YET), full, np.nan)
        in_a, out_a = data[charger, 3], self._discharge(frames, discharge, charger)
        # Without current, the charger's terminals show 0 V or its insulation test.
        volts = np.where(in_a + out_a > 0, data[charger, 1] + 256 * data[charger, 2], np.nan)
        return [
            Reading("voltage_v", charger, volts, _STALE_S),
            Reading("current_a", charger, in_a - out_a, _STALE_S),
            Reading("soc_pct", car, soc.round(2), _STALE_S),
            Reading("bms_limit_v", limits, data[limits, 4] + 256.0 * data[limits, 5], _STALE_S),
        ]

    def _discharge(self, frames: Frames, rows: NDArray[np.intp], charger: NDArray[np.intp]) -> Floats:
        """What the car gives back in V2H, at each of the charger's frames. A byte of 0 is unfilled, not 255 A."""
        raw = frames.data[rows, 0].astype(np.int64)
        amperes = np.r_[self._discharge_a, np.where(raw > 0, 0xFF - raw, 0)]
        time_s, latest = np.r_[self._discharge_s, frames.time_s[rows]], np.searchsorted(rows, charger)
        self._discharge_a, self._discharge_s = int(amperes[-1]), float(time_s[-1])
        return np.where(np.abs(frames.time_s[charger] - time_s[latest]) <= _STALE_S, amperes[latest], 0.0)


PLUGINS = (Chademo(),)
