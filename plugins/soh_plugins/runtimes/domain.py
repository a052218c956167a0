"""The validity domain of a model: the chemistry, the charges and the range of SOH that its training data covered."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from soh_gateway import Z_90, Battery, Declined, Estimate, Features, State
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH

# Assumed values.
LEAST_SD, MOST_SD = 3.0, 6.0  # points, between which an estimate at the low end is widened towards a worn pack
WORN_PERCENT, NEW_PERCENT = 70.0, 98.0  # an interval that reaches these already allows for a worn pack, or a new one
MOST_WIDENING = 2.0  # as a factor; beyond it the model declines, since many wide estimates average to a narrow one
RECENT = 8  # estimates that show whether the pack is at the low end, or only one shallow charge


def wrong_chemistry(chemistry: str, battery: Battery) -> Declined | None:
    """Why a model of this chemistry must not answer for the battery, if it must not."""
    if battery.chemistry is None:
        return Declined("chemistry_unknown", f"set chemistry; the model is for {chemistry} cells")
    if battery.chemistry != chemistry:
        return Declined("wrong_chemistry", f"the model is for {chemistry} cells, not {battery.chemistry}")
    return None


def implausible(soh: float) -> Declined | None:
    """Why a model's result cannot be given, if it cannot."""
    if PLAUSIBLE_SOH[0] <= soh <= PLAUSIBLE_SOH[1]:
        return None
    return Declined("implausible", f"the model gives {soh:.0f} %, which no working battery has")


class Domain:
    """The `domain` of a model card. The limits there already include their margins."""

    def __init__(self, card: Mapping[str, Any]) -> None:
        self._chemistry = str(card["chemistry"])
        self._ranges = {name: card[name] for name in ("c_rate", "temperature_c") if card[name] is not None}
        self._low, self._high, self._units, self._curves = (
            np.array(card[key], dtype=float) for key in ("vector_low", "vector_high", "units", "curves")
        )
        self._usual, self._reach, self._points_per_distance = (
            float(card[key]) for key in ("usual_distance", "curve_distance", "points_per_distance")
        )

    def objection(self, features: Features, battery: Battery) -> Declined | None:
        """Why the model must not answer, if it must not."""
        if objection := wrong_chemistry(self._chemistry, battery):
            return objection
        for name, (low, high) in self._ranges.items():
            value = features[name][0] if name in features else np.nan
            if value < low or value > high:  # false for a temperature that the BMS does not give
                return Declined("outside_domain", f"{name} was {value:.3g}; the model knows {low:.3g} to {high:.3g}")
        vector = features["vector"]
        if not np.all((vector >= self._low) & (vector <= self._high)):  # also true for NaN, which trees would answer
            return Declined("outside_domain", "the charge curve lies outside the range of the training curves")
        if (distance := self._distance(features)) > self._reach:
            return Declined(
                "outside_domain",
                f"the charge curve is unlike any in training (distance {distance:.2g}, limit {self._reach:.2g})",
            )
        return None

    def added_sd_points(self, features: Features) -> float:
        """The error to add for a charge that lies farther from training than those that measured the error."""
        return self._points_per_distance * max(self._distance(features) - self._usual, 0.0)

    def _distance(self, features: Features) -> float:
        return float(np.sqrt(np.mean(((self._curves - features["vector"]) / self._units) ** 2, axis=1)).min())


class TrainedRange:
    """The `data.soh_percent` of a model card. It keeps the pack's `recent_soh` in the estimator's state.

    A pack beyond that range reads as if it were at its end. A result there therefore means "this or worse" at the low
    end, and "this or better" at the high end.
    """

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
