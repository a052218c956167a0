"""A charge's voltage curve, with all that is needed to take the load out of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats
from soh_plugins.features.charge_over_soc import ChargeOverSoc, gap_variance

# These are assumed.
MIN_PERCENT = 10.0  # of the nominal capacity
POINTS = 30
MIN_POINTS = 8
SETTLE_S = 180.0  # the first minutes depend on what the pack did before
RC_S = 300.0  # the time constant of the one RC term
CELL_V = 3.8
CHARGING_C = 0.01
ROOM_C = 25.0

CHARGE, VOLTS, RATE, LAGGED, START, TEMPERATURE = range(6)  # the columns of `curve`


class LoadedCurve(Feature):
    """Means over equal parts of the charge, whatever the current does.

    `curve` has a row for each part, and these columns: charge over nominal capacity; 3.8 V times the
    logarithm of the voltage, whose differences are near a cell's even if their number is unknown; C-rate; the
    C-rate as an RC term follows it; the share that is left of that term's unknown start; and temperature.
    `curve_gap_variance` is what gaps add to the variance of the charge. With a usable SOC, the vectors of
    `charge-over-soc` are there too.
    """

    name = "loaded-curve"

    def extract(self, charge: Charge, battery: Battery, parameters: Mapping[str, Any]) -> Features | Declined:
        rows = charge.during
        filled, rate = rows["charge_ah"] / battery.nominal_ah, rows["current_a"] / battery.nominal_ah
        if 100 * filled[-1] < MIN_PERCENT:
            return Declined(
                "charge_too_small",
                f"{100 * filled[-1]:.1f} % of the nominal capacity went in; {MIN_PERCENT:.0f} % is needed",
            )
        elapsed_s = rows.time_s - charge.start_s
        usable = np.isfinite(rows["voltage_v"]) & (rate >= CHARGING_C) & (elapsed_s >= SETTLE_S)
        part = (filled[usable] / filled.max() * POINTS).astype(int).clip(0, POINTS - 1)
        counts = np.bincount(part)
        if np.count_nonzero(counts) < MIN_POINTS:
            return Declined("no_voltage", "the charge has too few voltage readings")
        measured = np.isfinite(rows["temp_max_c"])
        columns = (
            filled,
            CELL_V * np.log(rows["voltage_v"] / (battery.cells_in_series or 1)),
            rate,
            _lagged(elapsed_s, filled),
            np.exp(-elapsed_s / RC_S),
            np.interp(elapsed_s, elapsed_s[measured], rows["temp_max_c"][measured])
            if measured.any()
            else np.full(len(rows), ROOM_C),
        )
        sums = np.column_stack([np.bincount(part, column[usable]) for column in columns])
        by_soc = ChargeOverSoc().extract(charge, battery, parameters)
        return {
            **({} if isinstance(by_soc, Declined) else by_soc),
            "curve": sums[counts > 0] / counts[counts > 0, None],
            "curve_gap_variance": np.ptp(gap_variance(rows, battery)[usable], keepdims=True),
            "end_s": np.array([charge.end_s]),
        }


def _lagged(elapsed_s: Floats, filled: Floats) -> Floats:
    """The C-rate through a first-order lag that starts at zero."""
    step_s = RC_S / 30
    grid_s = np.arange(0, elapsed_s[-1] + 2 * step_s, step_s)
    rate = np.diff(np.interp(grid_s, elapsed_s, filled), prepend=0) * 3600 / step_s
    memory = np.exp(-np.arange(0, 8 * RC_S, step_s) / RC_S)
    lagged: Floats = np.interp(elapsed_s, grid_s, np.convolve(rate, memory / memory.sum())[: len(grid_s)])
    return lagged


PLUGINS = (LoadedCurve(),)
