"""A model whose error on this battery is learnt from its capacity tests."""

import math

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, Floats, Runtime, State
from soh_plugins.runtimes.onnx_regressor import OnnxEstimator

# Assumed values.
MOST_ANCHORS = 30
LEAST_SCATTER = 0.3  # the share of a model's error that no capacity test removes, at least
INFLATIONS = 2.0 ** np.arange(12)  # of the repeating error's variance, if the capacity tests contradict the card


class AnchoredRuntime(Runtime):
    """An ONNX model, less the error that this battery's capacity tests have shown at a similar SOH."""

    name = "onnx-anchored"

    def load(self, bundle: Bundle) -> Estimator:
        return _Anchored(bundle)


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


PLUGINS = (AnchoredRuntime(),)
