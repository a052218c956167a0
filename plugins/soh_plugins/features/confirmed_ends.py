"""The moments around a charge at which voltage alone shows an LFP pack to be nearly empty, or full."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats, Samples

# All of these are assumed.
# Rough figures for a cell that has been discharging: volts at rest with LEFT_PERCENT, and at the end of a charge.
# Only LFP has ends so steep, and so alike from maker to maker, that one table serves.
LEFT_PERCENT = (0.0, 2.0, 4.0, 6.0, 8.0)
KNEE_V = (2.5, 2.87, 3.02, 3.11, 3.17)
FULL_V = 3.45
LIGHT_C, CHARGING_C = 0.05, 0.01  # a lighter current hardly moves the voltage
REST_S, TAPER_S = 600.0, 60.0
COLD_C = 10.0


class ConfirmedEnds(Feature):
    """`empty` and `full` have one row each, or none.

    A row has the time, the seconds that the source has been observed, its running count in percent of the
    nominal capacity, the SOC that the voltage shows, and how often that count has been broken.
    """

    name = "confirmed-ends"

    def extract(self, charge: Charge, battery: Battery, parameters: Mapping[str, Any]) -> Features | Declined:
        if battery.chemistry != "lfp":
            return Declined("ends_unknown", "this is only for a pack whose chemistry is set to lfp")
        if battery.cells_in_series is None:
            return Declined("ends_unknown", "set cells_in_series, so that volts per cell are known")
        rows, cells = charge.samples, battery.cells_in_series
        if not np.isfinite(rows["count_ah"] + rows["observed_s"]).all():
            return Declined("no_running_count", "the charge was recorded without the running count")
        rate = rows["current_a"] / battery.nominal_ah

        def point(at: Samples, soc: float) -> Floats:
            counted = 100 * at["count_ah"].mean() / battery.nominal_ah
            breaks = at.known("count_breaks").max(initial=0)
            return np.array([[at.time_s.mean(), at["observed_s"].mean(), counted, soc, breaks]])

        ends = {"empty": np.empty((0, 5)), "full": np.empty((0, 5))}
        loaded = np.flatnonzero(((rate < -LIGHT_C) | (rate >= CHARGING_C))[: charge.first])
        rest = rows.take(slice(loaded[-1] + 1 if len(loaded) else 0, charge.first))
        if len(rest) and np.ptp(rest.time_s) >= REST_S and not (rest["temp_min_c"] < COLD_C).any():
            settled = rest.take(rest.time_s >= rest.time_s[0] + REST_S / 2)
            volts = _cell_v(settled, "cell_min_v", cells)
            if len(volts := volts[np.isfinite(volts)]) and np.median(volts) <= KNEE_V[-1]:
                ends["empty"] = point(settled, float(np.interp(np.median(volts), KNEE_V, LEFT_PERCENT)))
        is_full = (_cell_v(rows, "cell_max_v", cells) >= FULL_V) & (np.abs(rate) <= LIGHT_C)
        full = rows.take(is_full & (rows.time_s > charge.start_s))
        if len(full) and np.ptp(full.time_s) >= TAPER_S:
            ends["full"] = point(full.take(slice(-1, None)), 100.0)
        return ends


def _cell_v(rows: Samples, extreme: str, cells: int) -> Floats:
    """The voltage of the cell that sets the limit or, if the BMS does not give it, of the mean cell."""
    return rows[extreme] if len(rows.known(extreme)) else rows["voltage_v"] / cells


PLUGINS = (ConfirmedEnds(),)
