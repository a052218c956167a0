"""Notices a `nominal_ah` that is too small, which is most often a rating in kWh."""

import math

import numpy as np

from soh_gateway.api.interfaces import State
from soh_gateway.api.samples import Samples
from soh_gateway.api.values import Battery, Health

# Capacities, over the nominal one.
OVER, OVER_IF_TESTED = 1.05, 1.25  # a new pack can exceed its rating a little, and a test can prove that it does
CLEARED = 0.02  # how far under those a warning ends
SURELY_OVER = 0.95  # less its uncertainty. A BMS that miscounts gives a high SOH too, but with a wide interval
LIKELY = (0.6, 1.2)  # of the right rating
LFP_CELL_V, OXIDE_CELL_V = 3.2, 3.65  # nominal


def nominal_voltage(samples: Samples, battery: Battery) -> float:
    """The pack's nominal voltage, roughly: by its cells, or else as it is near half charge. NaN if unknown."""
    if battery.cells_in_series and battery.chemistry:
        return battery.cells_in_series * (LFP_CELL_V if battery.chemistry == "lfp" else OXIDE_CELL_V)
    rows = samples.take(np.isfinite(samples["voltage_v"]))
    from_half = np.nan_to_num(np.abs(rows["soc_pct"] - 50), nan=100)
    return float(np.median(rows["voltage_v"][from_half <= from_half.min() + 5])) if len(rows) else math.nan


def kwh_advice(capacity_ah: float, nominal_ah: float, nominal_v: float) -> str | None:
    """The rating in Ah, in words, if the capacity is what a pack of `nominal_ah` kWh has at this voltage."""
    likely_ah = 1000 * nominal_ah / nominal_v
    if not LIKELY[0] <= capacity_ah / likely_ah <= LIKELY[1] or capacity_ah < LIKELY[1] * nominal_ah:
        return None
    return (
        f"The rating seems to be in kWh: {nominal_ah:g} kWh at {nominal_v:.0f} V is about {likely_ah:.0f} Ah. "
        "Set nominal_ah to the pack's rating in Ah"
    )


def too_small(source: str, capacity_ah: float, nominal_ah: float, nominal_v: float) -> str:
    """The warning for a capacity above the rating. `source` is what gave the capacity."""
    advice = kwh_advice(capacity_ah, nominal_ah, nominal_v) or (
        "Even a new pack seldom exceeds its rating by 5 %. Check that nominal_ah is the whole pack's rating in Ah, "
        "not kWh, and check the scale of current_a"
    )
    share = capacity_ah / nominal_ah
    return f"{source} gives {capacity_ah:.4g} Ah, which is {share:.0%} of nominal_ah ({nominal_ah:g}). {advice}"


def follow_health(health: Health, battery: Battery, state: State) -> None:
    """Keeps a `warning` in `state` for as long as the SOH is too high. `state` may hold the pack's `nominal_v`."""
    share, limit = health.soh_percent / 100, OVER_IF_TESTED if health.basis_kind == "calibrated" else OVER
    least = 2 * share - health.interval_percent[1] / 100  # the interval's lower end also allows for hidden fade
    margin = CLEARED if "warning" in state else 0
    if share <= limit - margin or least <= SURELY_OVER - margin:
        state.pop("warning", None)
    elif "warning" not in state:
        nominal_ah, nominal_v = battery.nominal_ah, state.get("nominal_v", math.nan)
        state["warning"] = too_small("the SOH estimate", share * nominal_ah, nominal_ah, nominal_v)


def follow_voltage(samples: Samples, battery: Battery, state: State) -> None:
    """Keeps the pack's `nominal_v` in `state`."""
    if math.isfinite(nominal_v := nominal_voltage(samples, battery)):
        state["nominal_v"] = nominal_v
