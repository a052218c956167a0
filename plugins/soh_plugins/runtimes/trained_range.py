"""What a model may claim near the ends of the range of SOH that it was trained on.

A pack beyond that range reads as if it were at its end. A result there therefore means "this or worse" at the low end,
and "this or better" at the high end.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from soh_gateway import Z_90, Declined, Estimate, State

LEAST_SD, MOST_SD = 3.0, 6.0  # points, between which an estimate at the low end is widened towards a worn pack
WORN_PERCENT, NEW_PERCENT = 70.0, 98.0  # an interval that reaches these already allows for a worn pack, or a new one
MOST_WIDENING = 2.0  # as a factor; beyond it the model declines, since many wide estimates average to a narrow one
RECENT = 8  # estimates that show whether the pack is at the low end, or only one shallow charge


class TrainedRange:
    """The `data.soh_percent` of a model card. It keeps the pack's `recent_soh` in the estimator's state."""

    def __init__(self, card: Mapping[str, Any]) -> None:
        self._low, self._high = map(float, card["data"]["soh_percent"])

    def limit(self, estimate: Estimate, state: State) -> Estimate | Declined:
        """Widens an estimate at either end. Declines while the pack's recent estimates stay at the low end."""
        recent = [*state.get("recent_soh", ()), [estimate.soh_percent, estimate.sd_points]]
        state["recent_soh"] = recent[-RECENT:]
        values, sds = np.array(state["recent_soh"]).T
        usual_soh, usual_sd = np.average(values, weights=sds**-2), np.mean(sds**-2) ** -0.5
        # The uncertainty with which the interval would also hold a worn pack.
        worn_sd = float(usual_soh - WORN_PERCENT) / Z_90 if usual_soh - Z_90 * usual_sd < self._low else 0.0
        if worn_sd > max(MOST_SD, MOST_WIDENING * usual_sd):
            return Declined(
                "outside_domain",
                f"the model was trained on SOH from {self._low:.0f} to {self._high:.0f} %, and this pack may be weaker",
            )
        lowest, highest = estimate.interval_percent
        if lowest < self._low:
            own_sd = min((estimate.soh_percent - WORN_PERCENT) / Z_90, MOST_SD)
            estimate = _widened(estimate, max(LEAST_SD, own_sd, worn_sd))
        if highest > self._high:
            estimate = _widened(estimate, (NEW_PERCENT - estimate.soh_percent) / Z_90)
        return estimate


def _widened(estimate: Estimate, least_sd: float) -> Estimate:
    """What is added is bias, since the next charge will be misread in the same way."""
    sd = max(estimate.sd_points, least_sd)
    added = math.sqrt(sd**2 - estimate.sd_points**2)
    return replace(estimate, sd_points=sd, bias_sd_points=min(math.hypot(estimate.bias_sd_points, added), sd))
