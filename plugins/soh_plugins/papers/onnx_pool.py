"""The modified random forest regression of She et al., "Offline and Online Blended Machine Learning for
Lithium-Ion Battery Health State Estimation"."""

import math
from dataclasses import replace

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, Floats, Runtime, State
from soh_plugins.runtimes.onnx_regressor import OnnxEstimator

LEAST_RMSE = 1e-6  # points; a model that hits a capacity test exactly must not divide by zero


class PoolRuntime(Runtime):
    """A pool of ONNX models, weighted by how well each has matched this battery's capacity tests."""

    name = "onnx-pool"

    def load(self, bundle: Bundle) -> Estimator:
        return _Pool(bundle)


class _Pool(OnnxEstimator):
    """The state holds the `weights`, and the models' `errors` at the capacity tests within the horizon."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        settings = bundle.card["settings"]
        self._horizon, self._keeps_first = int(settings["horizon"]), settings["rule"] == "first"

    def combine(self, outputs: Floats, state: State) -> float:
        return float(np.average(outputs, weights=state.get("weights")))  # equation 12

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        own = super().estimate(features, battery, state)
        if isinstance(own, Declined) or "errors" not in state:
            return own
        # No weights remove an error that all the models share, so the interval has to hold it.
        shown = float(np.mean((np.array(state["errors"]) @ state["weights"]) ** 2))
        added = math.sqrt(max(shown - own.sd_points**2, 0))
        return replace(
            own, sd_points=math.hypot(own.sd_points, added), bias_sd_points=math.hypot(own.bias_sd_points, added)
        )

    def learn(self, features: Features, measured: Estimate, battery: Battery, state: State) -> None:
        if isinstance(outputs := self.outputs(features, battery), Declined):
            return
        errors = [*state.get("errors", []), (outputs - measured.soh_percent).tolist()]
        state["errors"] = errors[: self._horizon] if self._keeps_first else errors[-self._horizon :]
        merits = 1 / np.sqrt(np.mean(np.square(state["errors"]), axis=0)).clip(LEAST_RMSE)  # equations 13 and 14
        state["weights"] = (merits / merits.sum()).tolist()  # equation 15


PLUGINS = (PoolRuntime(),)
