"""The validity domain of a model: what its training data covered."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Declined, Features
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH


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

    def doubt_points(self, features: Features) -> float:
        """The error to add for a charge that lies farther from training than those that measured the error."""
        return self._points_per_distance * max(self._distance(features) - self._usual, 0.0)

    def _distance(self, features: Features) -> float:
        return float(np.sqrt(np.mean(((self._curves - features["vector"]) / self._units) ** 2, axis=1)).min())
