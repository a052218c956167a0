"""The runtimes that correct an ONNX model by the battery's own capacity tests.

The pool is from She et al., "Offline and Online Blended Machine Learning for Lithium-Ion Battery Health State
Estimation".
"""

import math
from dataclasses import replace

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Features, Floats, State
from soh_plugins.runtimes.bundles import BundleRuntime
from soh_plugins.runtimes.onnx_regressor import OnnxEstimator

# Assumed values.
MOST_ANCHORS = 30
LEAST_SCATTER = 0.3  # the share of a model's error that no capacity test removes, at least
INFLATIONS = 2.0 ** np.arange(12)  # of the repeating error's variance, if the capacity tests contradict the card
LEAST_RMSE = 1e-6  # points; a model that hits a capacity test exactly must not divide by zero


class _Anchored(OnnxEstimator):
    """The repeating error is a Gaussian process over the model's SOH, with an exponential kernel.

    The state holds `anchors`. Each is the model's SOH, its error, the standard deviation of the
    error's repeating part, and the variance of the rest, which includes the capacity test's own.
    """

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self._memory = float(bundle.card["settings"]["memory_points"])

    def learn(self, features: Features, measured: Estimate, battery: Battery, state: State) -> None:
        if isinstance(own := super().estimate(features, battery, state), Estimate):
            error, noise = own.soh_percent - measured.soh_percent, _scatter(own) + measured.sd_points**2
            anchor = [own.soh_percent, error, own.bias_sd_points, noise]
            state["anchors"] = [*state.get("anchors", []), anchor][-MOST_ANCHORS:]

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        own = super().estimate(features, battery, state)
        if isinstance(own, Declined) or "anchors" not in state:
            return own
        places, errors, sds, noises = np.array(state["anchors"]).T
        places, sds = np.r_[places, own.soh_percent], np.r_[sds, own.bias_sd_points]
        prior = np.outer(sds, sds) * np.exp(-np.abs(places[:, None] - places) / self._memory)
        prior *= min(INFLATIONS, key=lambda factor: _surprise(factor * prior[:-1, :-1] + np.diag(noises), errors))
        gains = np.linalg.solve(prior[:-1, :-1] + np.diag(noises), prior[-1, :-1])
        repeating = float(prior[-1, -1] - gains @ prior[-1, :-1])
        soh = own.soh_percent - float(gains @ errors)
        return Estimate(soh, math.sqrt(repeating + _scatter(own)), math.sqrt(repeating), own.evidence)


def _scatter(own: Estimate) -> float:
    """The variance of the error that differs from charge to charge."""
    return max(own.sd_points**2 - own.bias_sd_points**2, (LEAST_SCATTER * own.sd_points) ** 2)


def _surprise(covariance: Floats, errors: Floats) -> float:
    """Twice the negative log likelihood, but for a constant."""
    return float(np.linalg.slogdet(covariance)[1] + errors @ np.linalg.solve(covariance, errors))


class _Pool(OnnxEstimator):
    """She et al.'s modified random forest regression.

    The state holds the `weights`, and the models' `errors` at the capacity tests within the horizon.
    """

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
        sd, bias_sd = math.hypot(own.sd_points, added), math.hypot(own.bias_sd_points, added)
        return replace(own, sd_points=sd, bias_sd_points=bias_sd)

    def learn(self, features: Features, measured: Estimate, battery: Battery, state: State) -> None:
        if isinstance(outputs := self.outputs(features, battery), Declined):
            return
        errors = [*state.get("errors", []), (outputs - measured.soh_percent).tolist()]
        state["errors"] = errors[: self._horizon] if self._keeps_first else errors[-self._horizon :]
        merits = 1 / np.sqrt(np.mean(np.square(state["errors"]), axis=0)).clip(LEAST_RMSE)  # equations 13 and 14
        state["weights"] = (merits / merits.sum()).tolist()  # equation 15


_ANCHORED = "An ONNX model, less the error that this battery's capacity tests have shown at a similar SOH."
_POOL = "A pool of ONNX models, weighted by how well each has matched this battery's capacity tests."
PLUGINS = (BundleRuntime("onnx-anchored", _Anchored, _ANCHORED), BundleRuntime("onnx-pool", _Pool, _POOL))
