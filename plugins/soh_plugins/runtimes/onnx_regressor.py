"""Runs a bundle whose ONNX graph maps one feature vector to SOH."""

import math

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Features, Floats, State
from soh_plugins.runtimes.bundles import SENSOR_GAIN_SD, BundleEstimator, BundleRuntime


class OnnxEstimator(BundleEstimator):
    """A bundle's graph, domain and error. A runtime that learns on the gateway builds on this.

    The limits in the card's `domain` already include their margins.
    """

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        card, domain = bundle.card, bundle.card["domain"]
        self._evidence = tuple(card.get("evidence", ["voltage"]))
        self._offset, self._scale = (np.array(card["scaling"][key], dtype=float) for key in ("offset", "scale"))
        self._sd, self._bias_sd = float(card["error"]["sd_points"]), float(card["error"]["bias_sd_points"])
        self._ranges = {name: domain[name] for name in ("c_rate", "temperature_c") if domain[name] is not None}
        self._vector_low, self._vector_high, self._units, self._curves = (
            np.array(domain[key], dtype=float) for key in ("vector_low", "vector_high", "units", "curves")
        )
        self._usual, self._reach, self._points_per_distance = (
            float(domain[key]) for key in ("usual_distance", "curve_distance", "points_per_distance")
        )

    def outputs(self, features: Features, battery: Battery) -> Floats | Declined:
        """What the graph gives for a charge within the domain."""
        if objection := self._wrong_chemistry(battery):
            return objection
        for name, (low, high) in self._ranges.items():
            value = features[name][0] if name in features else np.nan
            if value < low or value > high:  # false for a temperature that the BMS does not give
                return Declined("outside_domain", f"{name} was {value:.3g}; the model knows {low:.3g} to {high:.3g}")
        vector = features["vector"]
        if not np.all((vector >= self._vector_low) & (vector <= self._vector_high)):  # trees would answer even NaN
            return Declined("outside_domain", "the charge curve lies outside the range of the training curves")
        if (distance := self._distance(vector)) > self._reach:
            return Declined(
                "outside_domain",
                f"the charge curve is unlike any in training (distance {distance:.2g}, limit {self._reach:.2g})",
            )
        return self._graph((vector - self._offset) / self._scale)

    def _distance(self, vector: Floats) -> float:
        return float(np.sqrt(np.mean(((self._curves - vector) / self._units) ** 2, axis=1)).min())

    def combine(self, outputs: Floats, state: State) -> float:
        """SOH from the graph's outputs."""
        return float(outputs.item())

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if isinstance(outputs := self.outputs(features, battery), Declined):
            return outputs
        soh = self.combine(outputs, state)
        # A charge may lie farther from training than those that measured the error.
        farther = max(self._distance(features["vector"]) - self._usual, 0.0)
        added = math.hypot(SENSOR_GAIN_SD * soh, self._points_per_distance * farther)
        estimate = Estimate(soh, math.hypot(self._sd, added), math.hypot(self._bias_sd, added), self._evidence)
        return self._limited(estimate, state)


_SUMMARY = "ONNX models from one feature vector to SOH, with a validity domain."
PLUGINS = (BundleRuntime("onnx-regressor", OnnxEstimator, _SUMMARY),)
