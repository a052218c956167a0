"""A charge's voltage curve, with all that is needed to take the load out of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway import Battery, Charge, Declined, Feature, Features, Floats, Samples
from soh_plugins.features.charge_over_soc import ChargeOverSoc, cold_k, gap_variance

# These are assumed.
MIN_PERCENT = 10.0  # of the nominal capacity
POINTS = 30
MIN_POINTS = 8
LONGEST_GAP = 0.4  # as a share of the charge; the shape of the curve cannot be guessed over more
SETTLE_S = 180.0  # the first minutes depend on what the pack did before
RC_S = 300.0  # the time constant of the one RC term
CELL_V = 3.8
CHARGING_C = 0.01
ROOM_C = 25.0
FOOT_POINTS, SOC_POINTS = 4, 21
TAPER, HELD_V, TAPER_S = 0.6, 0.01, 120.0  # the current falls to this share while the voltage stays within so much
REST_C, REST_SPREAD_C, REST_S = 0.015, 0.002, 20.0  # a current this small and this steady, for so long, is a rest

CHARGE, VOLTS, RATE, LAGGED, START, TEMPERATURE = range(6)  # the columns of `curve`


class LoadedCurve(Feature):
    """Means over equal parts of the charge, whatever the current does.

    `curve` has a row for each part, and these columns: charge over nominal capacity; 3.8 V times the
    logarithm of the voltage, whose differences are near a cell's even if their number is unknown; C-rate; the
    C-rate as an RC term follows it; the share that is left of that term's unknown start; and temperature.
    `curve_gap_variance` is what gaps add to the variance of the charge. `foot` has such rows for the
    first minutes, which `curve` leaves out. `whole` has the charge, its mean C-rate, and 1 if the current tapered.
    `rest_c` has the C-rate that the sensor read at rest, if that can be told, and `cold_k` is as in `charge-over-soc`.

    With a usable SOC, the vectors of `charge-over-soc` are there too, and `curve_soc` has the SOC at even steps of
    the charge.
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
        flowing = np.isfinite(rows["voltage_v"]) & (rate >= CHARGING_C)
        usable = flowing & (elapsed_s >= SETTLE_S)
        part = (filled[usable] / filled.max() * POINTS).astype(int).clip(0, POINTS - 1)
        if len(np.unique(part)) < MIN_POINTS:
            return Declined("no_voltage", "the charge has too few voltage readings")
        if (gap := np.diff(filled[usable]).max() / filled[-1]) > LONGEST_GAP:
            return Declined("gap_in_window", f"the voltage was not measured during {gap:.0%} of the charge")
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
        early = flowing & ~usable if (flowing & ~usable).any() else np.arange(len(rows)) == usable.argmax()
        by_soc = ChargeOverSoc().extract(charge, battery, parameters)
        mean_rate = filled[-1] * 3600 / elapsed_s[-1]
        return {
            **({} if isinstance(by_soc, Declined) else {**by_soc, **_soc_along(by_soc, 100 * filled[-1])}),
            "curve": _means(part, np.column_stack(columns)[usable]),
            "foot": _means((elapsed_s[early] / SETTLE_S * FOOT_POINTS).astype(int), np.column_stack(columns)[early]),
            "curve_gap_variance": np.ptp(gap_variance(rows, battery)[usable], keepdims=True),
            "whole": np.array(
                [filled[-1], mean_rate, _has_tapered(elapsed_s[usable], columns[VOLTS][usable], rate[usable])]
            ),
            "rest_c": _rest_c(charge.samples, battery, mean_rate),
            "cold_k": cold_k(rows),
            "end_s": np.array([charge.end_s]),
        }


def _means(groups: NDArray[np.intp], rows: Floats) -> Floats:
    counts, sums = np.bincount(groups), np.column_stack([np.bincount(groups, column) for column in rows.T])
    return np.asarray(sums[counts > 0] / counts[counts > 0, None])


def _soc_along(by_soc: Features, total_percent: float) -> Features:
    """Nothing if the SOC is missing near an end, or hardly follows the charge."""
    charge, soc = np.maximum.accumulate(by_soc["charge_percent"]), by_soc["soc_percent"]
    if np.ptp(charge) < 0.95 * total_percent or soc[-1] - soc[0] < total_percent / 2:
        return {}
    along = np.interp(np.linspace(0, total_percent, SOC_POINTS), charge, soc)
    return {"curve_soc": np.r_[soc[0], along[1:-1], soc[-1]]}


def _has_tapered(elapsed_s: Floats, volts: Floats, rate: Floats) -> bool:
    """Whether the current fell away while the voltage stayed at its highest, as it does at a pack's limit."""
    held = np.flatnonzero(volts >= volts.max() - HELD_V)
    is_long = elapsed_s[held[-1]] - elapsed_s[held[0]] >= TAPER_S
    return bool(is_long and rate[held[-1]] <= TAPER * rate[held[0]])


def _rest_c(rows: Samples, battery: Battery, mean_rate: float) -> Floats:
    """The highest steady reading at rest. Loads can only lower it, so a negative one says nothing of the sensor.

    A current that holds the voltage at its highest is real, and so may be one that is not far below the charge's.
    """
    rate, volts = rows["current_a"] / battery.nominal_ah, rows["voltage_v"]
    is_rest = (np.abs(rate) < min(REST_C, mean_rate / 5)) & (volts < np.nanmax(volts) * (1 - HELD_V / CELL_V))
    goes_on = is_rest[1:] & is_rest[:-1] & (np.abs(np.diff(rate)) <= REST_SPREAD_C)
    runs = np.flatnonzero(np.diff(np.r_[0, goes_on, 0])).reshape(-1, 2)
    runs = runs[np.diff(rows.time_s[runs])[:, 0] >= REST_S]
    highest = max((float(np.median(rate[first : last + 1])) for first, last in runs), default=-1.0)
    return np.array([highest] if highest >= 0 else [])


def _lagged(elapsed_s: Floats, filled: Floats) -> Floats:
    """The C-rate through a first-order lag that starts at zero."""
    step_s = RC_S / 30
    grid_s = np.arange(0, elapsed_s[-1] + 2 * step_s, step_s)
    rate = np.diff(np.interp(grid_s, elapsed_s, filled), prepend=0) * 3600 / step_s
    memory = np.exp(-np.arange(0, 8 * RC_S, step_s) / RC_S)
    lagged: Floats = np.interp(elapsed_s, grid_s, np.convolve(rate, memory / memory.sum())[: len(grid_s)])
    return lagged


PLUGINS = (LoadedCurve(),)
