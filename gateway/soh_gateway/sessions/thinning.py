"""Thins a stored charge to save space. It keeps its ends, ampere-hours, gaps and the moments at which SOC ticks."""

import numpy as np

from soh_gateway.api.charge import Charge
from soh_gateway.api.samples import Floats, Samples, fill_forward

# All of these are assumed.
EVERY_S = (20, 90)  # between the rows of each level; the last is the curve that is kept for ever
_CURRENT_STEP = 0.1  # of the highest current
_MOST_STEPS = 20
_BITS = 16  # of each column's range


def thinned(charge: Charge, level: int) -> Charge:
    """The charge at level 1 or 2."""
    rows = charge.samples
    step_a = np.nan_to_num(np.abs(np.diff(rows["current_a"])))
    least_a = max(
        _CURRENT_STEP * np.abs(rows.known("current_a")).max(initial=0), *np.sort(step_a)[::-1][_MOST_STEPS:][:1], 0
    )
    both_ends = (
        (rows["gap"][1:] > 0) | (np.abs(np.diff(np.floor(fill_forward(rows["soc_pct"])))) > 0) | (step_a > least_a)
    )
    keep = np.r_[True, both_ends | (np.diff(rows.time_s // EVERY_S[level - 1]) > 0)]
    keep[:-1] |= both_ends
    keep[[charge.first, charge.last, -1]] = True
    kept, (first, last) = rows.take(keep), np.cumsum(keep)[[charge.first, charge.last]] - 1
    columns = {name: _rounded(values) for name, values in kept.columns.items()}
    columns["charge_ah"][last] = charge.charge_ah
    time_s = np.round(kept.time_s * 256) / 256
    time_s[[first, last]] = charge.start_s, charge.end_s
    samples = Samples(time_s if (np.diff(time_s) > 0).all() else kept.time_s, columns)
    return Charge(samples, int(first), int(last), charge.soc_scale)


def _rounded(values: Floats) -> Floats:
    """The values in steps of a power of two, so that their last bytes are zero. Whole numbers are unchanged."""
    known = values[np.isfinite(values)]
    if not len(known) or not np.ptp(known) > 1e-12:
        return values
    step = min(2.0 ** (np.floor(np.log2(np.ptp(known))) - _BITS), 1)
    rounded: Floats = np.round(values / step) * step
    return rounded
