"""Runs a bundle whose ONNX graph maps one feature vector to SOH."""

import math

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, Floats, Runtime, State
from soh_plugins.runtimes.domain import Domain, TrainedRange, implausible
from soh_plugins.runtimes.onnx_session import load_graph

# Assumed. On a pack, the gain of the current sensor adds an error that no laboratory cell shows.
SENSOR_GAIN_SD = 0.005


class OnnxRuntime(Runtime):
    """ONNX models from one feature vector to SOH, with a validity domain."""

    name = "onnx-regressor"

    def load(self, bundle: Bundle) -> Estimator:
        return OnnxEstimator(bundle)


class OnnxEstimator(Estimator):
    """A bundle's graph, domain and error. A runtime that learns on the gateway builds on this."""

    def __init__(self, bundle: Bundle) -> None:
        card = bundle.card
        self.name = card["method"]
        self.feature = card["feature"]["name"]
        self.parameters = card["feature"]["parameters"]
        self._evidence = tuple(card.get("evidence", ["voltage"]))
        self._domain = Domain(card["domain"])
        self._range = TrainedRange(card)
        self._offset, self._scale = (np.array(card["scaling"][key], dtype=float) for key in ("offset", "scale"))
        self._sd, self._bias_sd = float(card["error"]["sd_points"]), float(card["error"]["bias_sd_points"])
        self._graph = load_graph(bundle.files["model.onnx"])

    def outputs(self, features: Features, battery: Battery) -> Floats | Declined:
        """What the graph gives for a charge within the domain."""
        if objection := self._domain.objection(features, battery):
            return objection
        return self._graph((features["vector"] - self._offset) / self._scale)

    def combine(self, outputs: Floats, state: State) -> float:
        """SOH from the graph's outputs."""
        return float(outputs.item())

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if isinstance(outputs := self.outputs(features, battery), Declined):
            return outputs
        soh = self.combine(outputs, state)
        if objection := implausible(soh):
            return objection
        added = math.hypot(SENSOR_GAIN_SD * soh, self._domain.added_sd_points(features))
        estimate = Estimate(soh, math.hypot(self._sd, added), math.hypot(self._bias_sd, added), self._evidence)
        return self._range.limit(estimate, state)


PLUGINS = (OnnxRuntime(),)
