"""Notices a `nominal_ah` that is too small, which is most often a rating in kWh."""

import math

import numpy as np

from soh_gateway.api.samples import Samples
from soh_gateway.api.values import Battery

# Capacities, over the nominal one.
OVER = 1.05  # a new pack can exceed its rating a little
CLEARED = 0.02  # how far under the limit a warning ends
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
