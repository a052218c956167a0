"""Trackers that learn from the battery's own series of monthly changes."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from soh_gateway import Floats, State
from soh_plugins.trackers import priors
from soh_plugins.trackers.forecaster import Forecaster
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.verhulst import drift_variance

MONTH = 1 / 12
SHORTEST_MONTH = 27.5 / 365.25
# Assumed values.
MONTHS_KEPT = 60
MONTHS_AHEAD = 24  # after these, the last year's mean change goes on
TREND_MONTHS = 12  # the weight of a change in the trend falls to 1/e over these
PRIOR_MONTHS = 3  # the weight of the prior scatter
SOH_DRIFT = 2 * priors.SOH_DRIFT
SLOPE_DRIFT = 1.5 * priors.SLOPE_DRIFT

Predictor: TypeAlias = Callable[[Floats], Floats]
"""From the monthly changes so far to the next `MONTHS_AHEAD`."""


class SeriesForecaster(Forecaster):
    """Once a month, fits a model to the changes of SOH. Until the next, the SOH follows what it predicted.

    The interval grows by the model's errors on months that it had not yet seen.
    """

    @abstractmethod
    def fit(self, changes: Floats, trend: float, soh: float) -> Predictor:
        """A model of the monthly `changes` that led up to `soh`; there may be none. `trend` is their recent mean."""

    def start(self) -> Mixture:
        return Mixture.alike([priors.SOH], [priors.SOH_SD], np.empty((1, 0)))

    def look_ahead(self, fusion: Fusion, years: Floats) -> tuple[Floats, Floats]:
        mixture, plan = fusion.mixture, fusion.fade_model["plan"]
        since = (fusion.time_s - plan["time_s"]) / priors.YEAR_S
        change = _total(plan["changes"], since + years) - _total(plan["changes"], since)
        variance = _total(plan["variances"], years) + plan["slope_variance"] * years * (years + 2 * since)
        variance += drift_variance(0, SLOPE_DRIFT, years)
        return mixture.means[0, 0] + change, mixture.covariances[0, 0, 0] + variance

    def advance(self, fusion: Fusion, years: float) -> None:
        soh, variance = self.look_ahead(fusion, np.array([years]))
        fusion.mixture.means[:, 0], fusion.mixture.covariances[:, 0, 0] = soh, variance

    def review(self, fusion: Fusion) -> None:
        state = fusion.fade_model
        soh, plan = fusion.soh, state.get("plan")
        if plan is None:
            state.update(changes=[], errors=[])
        else:
            plan["soh"] += fusion.step
            years = (fusion.time_s - plan["time_s"]) / priors.YEAR_S
            if years < SHORTEST_MONTH:
                return
            change, months = soh - plan["soh"], years / MONTH
            error = float(change - _total(plan["changes"], years)) / months**0.5
            state["changes"] = (state["changes"] + [change / months] * round(months))[-MONTHS_KEPT:]
            state["errors"] = [*state["errors"], error][-MONTHS_AHEAD:]
        state["plan"] = {"time_s": fusion.time_s, "soh": soh, **self._plan(state, soh)}

    def _plan(self, state: State, soh: float) -> State:
        changes, errors = np.array(state["changes"]), np.array(state["errors"])
        scatter = (PRIOR_MONTHS * SOH_DRIFT**2 * MONTH + errors @ errors) / (PRIOR_MONTHS + len(errors))
        weights = np.exp(-np.arange(len(changes))[::-1] / TREND_MONTHS) / scatter
        prior_weight = (priors.SLOPE_SD * MONTH) ** -2
        precision = prior_weight + weights.sum()
        predict = self.fit(changes, float(prior_weight * priors.SLOPE * MONTH + weights @ changes) / precision, soh)
        ahead = predict(changes)
        # How much of one month's error lasts into each later month, found by giving the model such an error.
        echo = (predict(np.r_[changes, ahead[0] + scatter**0.5])[:-1] - ahead[1:]) / scatter**0.5
        lasting = np.r_[1, 1 + np.cumsum(echo)]
        return {
            "changes": ahead.tolist(),
            "variances": (scatter * lasting**2).tolist(),
            "slope_variance": float(1 / precision / MONTH**2),
        }


def _total(monthly: list[float], years: Floats | float) -> Floats:
    """The sum of monthly amounts up to each time."""
    months = np.asarray(years) / MONTH
    within = np.interp(months, np.arange(MONTHS_AHEAD + 1), np.cumsum([0, *monthly]))
    return np.asarray(within + np.maximum(months - MONTHS_AHEAD, 0) * sum(monthly[-12:]) / 12)
