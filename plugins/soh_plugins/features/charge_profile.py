"""A charge of any length and any current, as a fixed number of points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats
from soh_plugins.features.voltage_gaps import is_gap, voltage_gap_ah

# These are assumed. A trained model holds only with the values that it was trained with.
LAGS_S = np.array([40.0, 100.0, 250.0])  # time constants with which the voltage may follow the current
START_S = 60.0  # a charger reaches its current within this time
STEP = 0.1  # a change of current between two rows that counts as a step, as a share of the highest
FEWEST_ROWS, LEAST_CHARGE = 8, 0.02
MOST_IN_GAPS = 0.25  # of the charge, in gaps of the current or the voltage
GAP_V = 0.02  # how far the voltage may lie from a straight line through a gap
INTERPOLATED = 1.0  # in the column `gap`


class ChargeProfile(Feature):
    """Means over equal shares of a charge, whatever its window and current.

    Parameter: `points`. Gives for each point `charge` (over nominal capacity, 0 at the end), `voltage_v`
    (per cell), its `noise_v` and `c_rate`. `start_lag` and `step_lag` hold, for each time constant in turn,
    the C-rate that the voltage has yet to follow; `step_lag` ends with the sum of the steps.
    `guessed` is the share of the charge that was interpolated, and `temperature_c` one mean.
    """

    name = "charge-profile"

    def extract(self, charge: Charge, battery: Battery, parameters: Mapping[str, Any]) -> Features | Declined:
        if battery.cells_in_series is None:
            return Declined("cells_in_series_unknown", "set cells_in_series, so that volts per cell are known")
        rows = charge.during
        guessed_ah = np.diff(rows["charge_ah"]).clip(0) * (rows["gap"][1:] == INTERPOLATED) * is_gap(rows, battery)
        gap_ah = np.maximum(guessed_ah, voltage_gap_ah(rows, battery))
        rows = rows.with_columns(gap_ah=np.r_[0, np.cumsum(gap_ah)])
        rows = rows.take(np.isfinite(rows["voltage_v"]) & (rows["current_a"] > 0))
        if len(rows) < FEWEST_ROWS:
            return Declined("no_voltage", "the charge has too few voltage readings")
        taken = np.maximum.accumulate(rows["charge_ah"]) / battery.nominal_ah
        if (total := taken[-1] - taken[0]) < LEAST_CHARGE:
            return Declined("too_shallow", f"{total:.1%} of the nominal capacity went in; {LEAST_CHARGE:.0%} is needed")
        if (in_gaps := np.ptp(rows["gap_ah"]) / battery.nominal_ah / total) > MOST_IN_GAPS:
            return Declined("gap_in_window", f"the voltage was not measured during {in_gaps:.0%} of the charge")
        edges = np.linspace(taken[0], taken[-1], parameters["points"] + 1)

        def shares(running: Floats) -> Floats:
            return np.diff(np.interp(edges, taken, running))

        def means(values: Floats) -> Floats:
            return shares(np.r_[0, np.cumsum(np.diff(taken) * (values[1:] + values[:-1]) / 2)]) / np.diff(edges)

        volts, rate = rows["voltage_v"] / battery.cells_in_series, rows["current_a"] / battery.nominal_ah
        unseen = shares(rows["gap_ah"]) / battery.nominal_ah / np.diff(edges)
        start_lag, step_lag = _lags(rows.time_s - rows.time_s[0], rate)
        temperature = rows.known("temp_max_c")
        return {
            "charge": (edges[1:] + edges[:-1]) / 2 - edges[-1],
            "voltage_v": means(volts),
            "noise_v": np.hypot(_noise_v(volts, shares(np.arange(len(rows), dtype=float))), GAP_V * unseen),
            "c_rate": means(rate),
            "start_lag": np.concatenate([means(lag) for lag in start_lag]),
            "step_lag": np.concatenate([means(lag) for lag in step_lag]),
            "guessed": np.array([guessed_ah.sum() / battery.nominal_ah / total]),
            "temperature_c": np.array([temperature.mean() if len(temperature) else np.nan]),
        }


def _lags(time_s: Floats, rate: Floats) -> tuple[Floats, Floats]:
    """What is left of the start, and of all later steps, for each time constant and row."""
    start = rate[time_s <= START_S].max() * np.exp(-time_s / LAGS_S[:, None])
    steps, change = np.zeros_like(start), np.diff(rate, prepend=rate[0])
    change[(np.abs(change) <= STEP * rate.max()) | (time_s <= START_S)] = 0
    for row in np.flatnonzero(change):
        later = slice(row, np.searchsorted(time_s, time_s[row] + 8 * LAGS_S[-1]))
        steps[:, later] += change[row] * np.exp((time_s[row] - time_s[later]) / LAGS_S[:, None])
    return start, np.vstack([steps, np.cumsum(change)])


def _noise_v(volts: Floats, readings: Floats) -> Floats:
    """The error of a mean of so many readings. Their scatter averages out, and a coarse resolution hardly does."""
    scatter = np.median(np.abs(np.diff(volts, 2))) / 0.6745 / np.sqrt(6)
    levels = np.diff(np.unique(volts))
    resolution = levels.min() if len(levels) else 0.0
    noise: Floats = np.sqrt(scatter**2 / readings.clip(1) + resolution**2 / 24)
    return noise


PLUGINS = (ChargeProfile(),)
