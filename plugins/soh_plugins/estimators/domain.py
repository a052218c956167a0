"""The validity domain of a model: what its training data covered."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from soh_gateway import Battery, Declined, Features


class Domain:
    """The `domain` of a model card. The limits there already include their margins."""

    def __init__(self, card: Mapping[str, Any]) -> None:
        self._chemistry = str(card["chemistry"])
        self._ranges = {name: card[name] for name in ("c_rate", "temperature_c") if card[name] is not None}
        self._low = np.array(card["vector_low"], dtype=float)
        self._high = np.array(card["vector_high"], dtype=float)
        self._curves = np.array(card["curves"], dtype=float)
        self._reach = float(card["curve_distance"])

    def objection(self, features: Features, battery: Battery) -> Declined | None:
        """Why the model must not answer, if it must not."""
        if battery.chemistry is None:
            return Declined("chemistry_unknown", f"set chemistry; the model is for {self._chemistry} cells")
        if battery.chemistry != self._chemistry:
            return Declined("wrong_chemistry", f"the model is for {self._chemistry} cells, not {battery.chemistry}")
        for name, (low, high) in self._ranges.items():
            value = features[name][0]
            if value < low or value > high:  # false for a temperature that the BMS does not give
                return Declined("outside_domain", f"{name} was {value:.3g}; the model knows {low:.3g} to {high:.3g}")
        vector = features["vector"]
        if not np.all((vector >= self._low) & (vector <= self._high)):  # also true for NaN, which trees would answer
            return Declined("outside_domain", "the charge curve lies outside the range of the training curves")
        distance = float(np.sqrt(np.mean((self._curves - vector) ** 2, axis=1)).min())
        if distance > self._reach:
            return Declined(
                "outside_domain",
                f"the charge curve is unlike any in training (distance {distance:.2g}, limit {self._reach:.2g})",
            )
        return None
