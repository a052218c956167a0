"""The ampere-hours of a discharge in a cycling record."""

import numpy as np

from soh_gateway.api.samples import Samples
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import CHARGING_C, Declined

LONGEST_REST_S = 7 * DAY_S
# The share of the nominal capacity that may pass in one step between rows, and in one much longer than the others.
LONGEST_STEP_C, LONGEST_ODD_STEP_C = 0.1, 0.01
RECURRING_STEPS = 5  # a length that so many steps reach is the logging interval


def capacity_ah(after: Samples, nominal_ah: float, cut_v: float) -> float | Declined:
    """The net charge taken out in the rows after a charge, until `cell_v` first falls below `cut_v`."""
    is_out = after["current_a"] <= -CHARGING_C * nominal_ah
    out = np.flatnonzero(is_out)
    if len(out) < 2:
        return Declined("no_discharge", "no discharge follows before the next charge or the end of the record")
    if (rest_s := after.time_s[out[0]] - after.time_s[0]) > LONGEST_REST_S:
        return Declined("long_rest", f"the discharge began {rest_s / DAY_S:.0f} days after the charge")
    below = out[1:][after["cell_v"][out[1:]] < cut_v]
    span = slice(out[0] - 1, (below[0] if len(below) else out[-1]) + 1)
    rows, is_out = after.take(span), is_out[span]
    amps, step_s = -rows["current_a"], np.diff(rows.time_s)
    is_within = is_out[:-1] & is_out[1:]
    within_s = np.sort(step_s[is_within]) if is_within.any() else np.zeros(1)
    # A cycler also writes a row at each change of the voltage, so most steps may be shorter than its interval.
    usual_s, interval_s = np.median(within_s), within_s[-RECURRING_STEPS:][0]
    most_c = np.maximum(amps[:-1], amps[1:]) * step_s / 3600 / nominal_ah
    is_gap = most_c > np.where(step_s > max(3 * usual_s, 1.5 * interval_s), LONGEST_ODD_STEP_C, LONGEST_STEP_C)
    if is_gap.any():
        step = int(np.argmax(is_gap))
        return Declined(
            "gap", f"{step_s[step]:.0f} s of the discharge are missing before line {rows['line'][step + 1]:.0f}"
        )
    # A cycler writes a row as each of its steps ends, so across a change the later row's current holds. The same
    # rule is unbiased for a logger that samples evenly.
    edge_s = np.where(is_out[1:], np.minimum(step_s, usual_s or step_s), step_s)
    step_as = np.where(is_within, (amps[:-1] + amps[1:]) / 2 * step_s, amps[1:] * edge_s)
    before_v, last_v = rows["cell_v"][-2:]
    if len(below) and before_v >= cut_v:
        step_as[-1] *= (before_v - cut_v) / (before_v - last_v)
    return float(step_as.sum() / 3600)
