"""What the runtimes of ONNX bundles share: loading, and the limits of chemistry and SOH."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from soh_gateway import Z_90, Battery, Bundle, Declined, Estimate, Estimator, Runtime, State
from soh_plugins.estimators.coulomb import PLAUSIBLE_SOH
from soh_plugins.runtimes.onnx_session import load_graph

# Assumed values.
SENSOR_GAIN_SD = 0.005  # on a pack, the gain of the current sensor adds an error that no laboratory cell shows
LEAST_SD, MOST_SD = 3.0, 6.0  # points, between which an estimate at the low end is widened towards a worn pack
WORN_PERCENT, NEW_PERCENT = 70.0, 98.0  # an interval that reaches these already allows for a worn pack, or a new one
MOST_WIDENING = 2.0  # as a factor; beyond it the model declines, since many wide estimates average to a narrow one
RECENT = 8  # estimates that show whether the pack is at the low end, or only one shallow charge


class BundleRuntime(Runtime):
    """Loads a bundle as one kind of estimator. `summary` is the line that `soh-gateway plugins` shows."""

    def __init__(self, name: str, kind: Callable[[Bundle], Estimator], summary: str) -> None:
        self.name, self._kind, self.__doc__ = name, kind, summary

    def load(self, bundle: Bundle) -> Estimator:
        return self._kind(bundle)


class BundleEstimator(Estimator):
    """A bundle's graph, with the chemistry and the range of SOH that its training data covered.

    A pack beyond that range reads as if it were at its end. A result there therefore means "this or worse" at the low
    end, and "this or better" at the high end. The state holds the pack's `recent_soh`.
    """

    def __init__(self, bundle: Bundle) -> None:
        card = bundle.card
        self.name, self.feature = card["method"], card["feature"]["name"]
        self.parameters = card["feature"]["parameters"]
        self._chemistry = str(card["domain"]["chemistry"])
        self._low, self._high = map(float, card["data"]["soh_percent"])
        self._graph = load_graph(bundle.files["model.onnx"])

    def _wrong_chemistry(self, battery: Battery) -> Declined | None:
        if battery.chemistry is None:
            return Declined("chemistry_unknown", f"set chemistry; the model is for {self._chemistry} cells")
        if battery.chemistry != self._chemistry:
            return Declined("wrong_chemistry", f"the model is for {self._chemistry} cells, not {battery.chemistry}")
        return None

    def _limited(self, estimate: Estimate, state: State) -> Estimate | Declined:
        """Widens an estimate at either end. Declines while the pack's recent estimates stay at the low end."""
        if not PLAUSIBLE_SOH[0] <= (soh := estimate.soh_percent) <= PLAUSIBLE_SOH[1]:
            return Declined("implausible", f"the model gives {soh:.0f} %, which no working battery has")
        recent = [*state.get("recent_soh", ()), [soh, estimate.sd_points]]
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
            own_sd = min((soh - WORN_PERCENT) / Z_90, MOST_SD)
            estimate = _widened(estimate, max(LEAST_SD, own_sd, worn_sd))
        if highest > self._high:
            estimate = _widened(estimate, (NEW_PERCENT - soh) / Z_90)
        return estimate


def _widened(estimate: Estimate, least_sd: float) -> Estimate:
    """What is added is bias, since the next charge will be misread in the same way."""
    sd = max(estimate.sd_points, least_sd)
    added = math.sqrt(sd**2 - estimate.sd_points**2)
    return replace(estimate, sd_points=sd, bias_sd_points=min(math.hypot(estimate.bias_sd_points, added), sd))
