"""The net charge between nearly empty and full, however many charges and discharges lie between them."""

import math
from typing import NamedTuple

from soh_gateway import Battery, Declined, Estimate, Estimator, Features, State
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH

HOUR_S = 3600
EMPTIES = 4  # kept from each end of the time between two full charges

# Charge is in percent of the nominal capacity, and current in such percent an hour. All of these are assumed.
OFFSET_SD = 0.3  # of the current sensor, before it is measured
OFFSET_WANDER = 0.015
UNOBSERVED_SD = 20.0  # the current while nobody counted
END_SD = 0.5
WORST_SD = 3.0
GAIN = 0.01  # the share by which the current sensor may be off
KNEE = 0.3  # the share by which the charge left at a voltage may differ from the table's


class _Point(NamedTuple):
    time_s: float
    observed_s: float
    counted: float
    soc: float
    breaks: float = 0


class RunningCount(Estimator):
    """Needs no model and no SOC, but an LFP pack that is watched all the time, and now and then runs nearly empty."""

    name = "running-count"
    title = "Charge counted from empty to full"
    chemistries = ("lfp",)
    feature = "confirmed-ends"

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        empties = state.get("empties", []) + features["empty"].tolist()
        state["empties"] = empties[:EMPTIES] + empties[EMPTIES:][-EMPTIES:]
        if not len(features["full"]):
            return Declined("not_full", "the voltage does not show that the charge ended full")
        fulls = [_Point(*point) for point in state.get("full", []) + features["full"].tolist()]
        state.update(full=features["full"].tolist(), empties=[])
        if not empties:
            return Declined("not_emptied", "the voltage has not shown the pack nearly empty since it was last full")
        offset = _offset(*fulls) if len(fulls) == 2 else (0.0, OFFSET_SD)
        counts = [_between(_Point(*empty), full, *offset) for empty in empties for full in fulls]
        best = min(counts, key=lambda count: count.sd_points)
        if best.sd_points**2 - best.bias_sd_points**2 > WORST_SD**2:
            return Declined("count_in_doubt", "empty and full lie too far apart, or the count between them has gaps")
        if not PLAUSIBLE_SOH[0] <= best.soh_percent <= PLAUSIBLE_SOH[1]:
            return Declined("implausible", f"the count from empty to full gives {best.soh_percent:.0f} % of nominal_ah")
        return best


def _hours_and_variance(start: _Point, end: _Point) -> tuple[float, float]:
    """The time counted from one point to another, and the variance of the count, the sensor's offset apart."""
    observed_h = (end.observed_s - start.observed_s) / HOUR_S
    if start.breaks != end.breaks:  # a module came or went, so the two counts are of different banks
        return observed_h, math.inf
    unobserved_h = (end.time_s - start.time_s) / HOUR_S - observed_h
    return observed_h, 2 * END_SD**2 + (UNOBSERVED_SD * unobserved_h) ** 2


def _offset(earlier: _Point, later: _Point) -> tuple[float, float]:
    """The sensor's offset and its standard deviation. From full to full, a true count comes to nothing."""
    hours, variance = _hours_and_variance(earlier, later)
    precision = hours**2 / variance + OFFSET_SD**-2
    return (later.counted - earlier.counted) * hours / variance / precision, math.hypot(precision**-0.5, OFFSET_WANDER)


def _between(empty: _Point, full: _Point, offset: float, offset_sd: float) -> Estimate:
    hours, variance = _hours_and_variance(empty, full)
    soh = (full.counted - empty.counted - offset * hours) * 100 / (full.soc - empty.soc)
    bias = math.hypot(100 * GAIN, KNEE * empty.soc, END_SD)
    return Estimate(soh, math.sqrt(variance + (offset_sd * hours) ** 2 + bias**2), bias, ("voltage",))


PLUGINS = (RunningCount(),)
