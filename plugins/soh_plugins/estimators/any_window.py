"""Runs a bundle of the recommended method, `any-window`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, Runtime, State
from soh_plugins.estimators.curve_match import CurveMatcher, Match
from soh_plugins.estimators.domain import implausible, wrong_chemistry
from soh_plugins.estimators.onnx_regressor import SENSOR_GAIN_SD
from soh_plugins.estimators.onnx_session import load_graph

# A pack's traits: its voltage offset in volts; then, in volts per C, its lag at the start and after a step
# for each time constant, and how far its resistance is from the model's.
TRAITS_SD = np.array([0.008, 0.03, 0.03, 0.015, 0.03, 0.03, 0.02, 0.05])  # between packs
PASSING_SD = np.array([0.004, 0.002, 0.002, 0.001, 0.005, 0.005, 0.005, 0.01])  # between one pack's charges
START = slice(1, 4)
PASSING_LAG = 0.1  # the same, as a share of the pack's own lag at the start
FORGETTING = 0.002  # of what is known of the traits, with each charge
RESISTANCE_PER_KELVIN = 0.03  # as a share
POINTS_PER_LOG_RATE = 8.0  # laboratory cells charged at half their model's current were misjudged by 5 points
GUESS_SD = 0.1  # of the charge that went in during a gap
USUAL = 0.7  # the share of a pack's charges that must fit
DEEP = 0.4  # of the nominal capacity: shallower charges must fit as well as the model expects
# A model with such a floor hardly tells cell types apart by shape, so another current counts as misfit too.
VAGUE_POINTS, SAME_RATE, RATE_SD = 2.0, 0.15, 0.1  # the last two are logarithms of a ratio
RECENT = 30  # charges whose misfits are kept


class AnyWindowRuntime(Runtime):
    """Models that match any part of a charge with the typical curves of a cell type."""

    name = "any-window"

    def load(self, bundle: Bundle) -> Estimator:
        return AnyWindow(bundle)


class AnyWindow(Estimator):
    """Its state holds the pack's `traits` with their `covariance`, and the recent charges' `misfits` and `depths`."""

    def __init__(self, bundle: Bundle) -> None:
        card = bundle.card
        self.name = card["method"]
        self.feature = card["feature"]["name"]
        self.parameters = card["feature"]["parameters"]
        self._domain: Mapping[str, Any] = card["domain"]
        self._error = {key: float(card["error"][key]) for key in ("scale", "floor_points", "repeating")}
        self._matcher = CurveMatcher(card["curves"], load_graph(bundle.files["model.onnx"]))

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if objection := self._objection(features, battery):
            return objection
        match = self._match(features, state)
        if isinstance(match, Declined):
            return match
        if objection := implausible(match.soh):
            return objection
        own = self._error["scale"] * match.sd * math.sqrt(max(match.misfit, 1))
        other_rate = POINTS_PER_LOG_RATE * math.log(match.rate_ratio)
        unlike = max(state["usual_misfit"], 1)
        floor = math.hypot(unlike * self._error["floor_points"], SENSOR_GAIN_SD * match.soh, other_rate)
        guess = GUESS_SD * features["guessed"][0] * match.soh
        bias = math.hypot(floor, own * math.sqrt(self._error["repeating"]))
        return Estimate(match.soh, math.hypot(floor, own, guess), bias, ("voltage",))

    def _objection(self, features: Features, battery: Battery) -> Declined | None:
        if objection := wrong_chemistry(self._domain["chemistry"], battery):
            return objection
        if (kelvin := self._kelvin_outside(features)) > self._domain["temperature_reach_c"]:
            return Declined("outside_domain", f"the pack's temperature was {kelvin:.0f} K from any in training")
        return None

    def _kelvin_outside(self, features: Features) -> float:
        low, high = self._domain["temperature_c"]
        celsius = features["temperature_c"][0]
        return 0.0 if np.isnan(celsius) else float(max(low - celsius, celsius - high, 0))

    def _match(self, features: Features, state: State) -> Match | Declined:
        """Fits the charge and, if it is one of this cell type, learns the pack's traits from it."""
        prior, rate = np.diag(TRAITS_SD**2), features["c_rate"]
        traits = np.array(state.get("traits", 0 * TRAITS_SD))
        root = np.linalg.cholesky(state.get("covariance", prior))
        effects = np.r_[np.ones(len(rate)), features["start_lag"], features["step_lag"]].reshape(-1, len(rate)).T
        warmth = RESISTANCE_PER_KELVIN * self._kelvin_outside(features) * self._matcher.resistance * rate
        passing = np.c_[effects * PASSING_SD, PASSING_LAG * effects[:, START] @ traits[START], warmth]
        match = self._matcher.match(features, effects @ traits, effects @ root, passing)
        misfit = match.misfit
        if self._error["floor_points"] >= VAGUE_POINTS:
            misfit += (max(abs(math.log(match.rate_ratio)) - SAME_RATE, 0) / RATE_SD) ** 2
        state["misfits"] = [*state.get("misfits", ()), misfit][-RECENT:]
        state["depths"] = [*state.get("depths", ()), float(np.ptp(features["charge"]))][-RECENT:]
        # A shallow charge fits almost any model, so the deep ones decide.
        weights = np.square(state["depths"])
        state["usual_misfit"] = float(np.quantile(state["misfits"], USUAL, weights=weights, method="inverted_cdf"))
        if objection := self._mismatch(match, state["usual_misfit"], state["depths"]):
            return objection
        covariance = root @ match.traits_covariance @ root.T
        state["traits"] = (traits + root @ match.traits).tolist()
        state["covariance"] = (covariance + FORGETTING * (prior - covariance)).tolist()
        return match

    def _mismatch(self, match: Match, usual: float, depths: Sequence[float]) -> Declined | None:
        if usual > (limit := self._domain["pack_misfit"]):
            return Declined(
                "other_cell_type",
                f"this pack does not charge as the model's cells do (misfit {usual:.3g}, limit {limit:.3g})",
            )
        if (depth := sum(depths)) < (limit := self._domain["least_depth"]):
            return Declined(
                "cell_type_unconfirmed",
                f"{depth:.0%} of the nominal capacity has been charged so far; {limit:.0%} must match the model first",
            )
        if usual > 1 and max(depths) < DEEP:
            return Declined(
                "cell_type_unconfirmed",
                f"the curves match loosely (misfit {usual:.3g}); a charge of {DEEP:.0%} of nominal will decide",
            )
        if match.misfit > (limit := self._domain["charge_misfit"]):
            return Declined(
                "outside_domain", f"the curve is unlike any in training (misfit {match.misfit:.3g}, limit {limit:.3g})"
            )
        low, high = self._domain["rate_ratio"]
        if not low <= match.rate_ratio <= high:
            return Declined(
                "outside_domain",
                f"the current was {match.rate_ratio:.2f} times that in training; the model allows {low:g} to {high:g}",
            )
        return None


PLUGINS = (AnyWindowRuntime(),)
