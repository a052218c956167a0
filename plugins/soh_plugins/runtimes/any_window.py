"""Runs a bundle of the recommended method, `any-window`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from soh_gateway import Battery, Bundle, Declined, Estimate, Estimator, Features, Runtime, State
from soh_plugins.runtimes.curve_match import CurveMatcher, Fits
from soh_plugins.runtimes.domain import TrainedRange, implausible, wrong_chemistry
from soh_plugins.runtimes.onnx_regressor import SENSOR_GAIN_SD
from soh_plugins.runtimes.onnx_session import load_graph
from soh_plugins.runtimes.pack_offsets import PackOffsets

# Assumed values, but where a measurement is named.
RESISTANCE_PER_KELVIN = 0.03  # as a share
POINTS_PER_LOG_RATE = 8.0  # laboratory cells charged at half their model's current were misjudged by 5 points
GUESS_SD = 0.1  # of the charge that went in during a gap
USUAL = 0.7  # the share of a pack's charges that must fit
DEEP = 0.4  # of the nominal capacity: shallower charges must fit as well as the model expects
# A model with such a floor hardly tells cell types apart by shape, so another current counts as misfit too.
VAGUE_POINTS, SAME_RATE, RATE_SD = 2.0, 0.15, 0.1  # the last two are logarithms of a ratio
# At another current a wrong cell type can fit for a while, so the first answer waits for a surer match.
OTHER_RATE = 0.2  # the logarithm of a ratio
OTHER_RATE_DEPTH = 2.0  # nominal capacities, where the card names none
RECENT = 30  # charges whose misfits are kept


class AnyWindowRuntime(Runtime):
    """Models that match any part of a charge with the typical curves of a cell type."""

    name = "any-window"

    def load(self, bundle: Bundle) -> Estimator:
        return AnyWindow(bundle)


class AnyWindow(Estimator):
    """Estimates SOH by matching a charge with a bundle's typical curves.

    Its state holds the pack's `offsets` with their `covariance`, and the recent charges' `misfits` and `depths`.
    """

    def __init__(self, bundle: Bundle) -> None:
        card = bundle.card
        self.name = card["method"]
        self.feature = card["feature"]["name"]
        self.parameters = card["feature"]["parameters"]
        self._domain: Mapping[str, Any] = card["domain"]
        self._range = TrainedRange(card)
        self._error = {key: float(card["error"][key]) for key in ("scale", "floor_points", "repeating")}
        self._matcher = CurveMatcher(card["curves"], load_graph(bundle.files["model.onnx"]))

    def estimate(self, features: Features, battery: Battery, state: State) -> Estimate | Declined:
        if objection := self._objection(features, battery):
            return objection
        offsets = PackOffsets(features, state)
        warmth = RESISTANCE_PER_KELVIN * self._kelvin_outside(features) * self._matcher.resistance * features["c_rate"]
        fits = self._matcher.match(features, offsets.known_v, offsets.unknown_v, np.c_[offsets.passing_v, warmth])
        self._note_misfit(fits, features, state)
        if objection := self._mismatch(fits, self.usual_misfit(state), state["depths"]):
            return objection
        offsets.learn(fits, state)
        fits = offsets.without_slight_lag(fits)
        mean, covariance = fits.pooled()
        soh, sd = float(mean[0]), math.sqrt(covariance[0, 0] * max(fits.misfit, 1))
        return implausible(soh) or self._range.limit(self._with_error(soh, sd, fits, features, state), state)

    def _with_error(self, soh: float, sd: float, fits: Fits, features: Features, state: State) -> Estimate:
        own = self._error["scale"] * sd
        other_rate = POINTS_PER_LOG_RATE * math.log(fits.rate_ratio)
        unlike = max(self.usual_misfit(state), 1)
        floor = math.hypot(unlike * self._error["floor_points"], SENSOR_GAIN_SD * soh, other_rate)
        guess = GUESS_SD * features["guessed"][0] * soh
        bias = math.hypot(floor, own * math.sqrt(self._error["repeating"]))
        return Estimate(soh, math.hypot(floor, own, guess), bias, ("voltage",))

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

    def _note_misfit(self, fits: Fits, features: Features, state: State) -> None:
        misfit = fits.misfit
        if self._error["floor_points"] >= VAGUE_POINTS:
            misfit += (max(abs(math.log(fits.rate_ratio)) - SAME_RATE, 0) / RATE_SD) ** 2
        state["misfits"] = [*state.get("misfits", ()), misfit][-RECENT:]
        state["depths"] = [*state.get("depths", ()), float(np.ptp(features["charge"]))][-RECENT:]

    def usual_misfit(self, state: State) -> float:
        """How badly the pack's recent charges fit. A shallow charge fits almost any model, so the deep ones decide."""
        return float(np.quantile(state["misfits"], USUAL, weights=np.square(state["depths"]), method="inverted_cdf"))

    def _mismatch(self, fits: Fits, usual: float, depths: Sequence[float]) -> Declined | None:
        if usual > (limit := self._domain["pack_misfit"]):
            return Declined(
                "other_cell_type",
                f"this pack does not charge as the model's cells do (misfit {usual:.3g}, limit {limit:.3g})",
                retracts=True,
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
        if fits.misfit > (limit := self._domain["charge_misfit"]):
            return Declined(
                "outside_domain", f"the curve is unlike any in training (misfit {fits.misfit:.3g}, limit {limit:.3g})"
            )
        low, high = self._domain["rate_ratio"]
        if not low <= fits.rate_ratio <= high:
            return Declined(
                "outside_domain",
                f"the current was {fits.rate_ratio:.2f} times that in training; the model allows {low:g} to {high:g}",
            )
        limit = self._domain.get("other_rate_depth", OTHER_RATE_DEPTH)
        is_confirmed = (usual <= 1 and max(depths) >= DEEP) or depth >= limit
        if abs(math.log(fits.rate_ratio)) > OTHER_RATE and not is_confirmed:
            return Declined(
                "cell_type_unconfirmed",
                f"the current was {fits.rate_ratio:.2f} times that in training; a close match over {DEEP:.0%} of "
                f"nominal will decide, or charges that add up to {limit:.0%}",
            )
        return None


PLUGINS = (AnyWindowRuntime(),)
