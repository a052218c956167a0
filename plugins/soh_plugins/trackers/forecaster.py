"""What the forecasting trackers share: all but their model of fade."""

from abc import abstractmethod

import numpy as np

from soh_gateway import Battery, Declined, Evidence, Floats, Health, State, Tracker
from soh_plugins.trackers.basis import NOTHING_YET, TOO_OLD, basis
from soh_plugins.trackers.forecast import YEARS_AHEAD, forecast, interval
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.priors import YEAR_S

USELESS_SD = 15.0
FORECAST_AFTER_YEARS, FORECAST_AFTER_UPDATES = 0.5, 3


class Forecaster(Tracker):
    """A tracker made of a model of fade.

    The state stands at the last estimate or test; a charge without one is answered by looking ahead from there.
    """

    @abstractmethod
    def start(self) -> Mixture:
        """The belief before any evidence."""

    @abstractmethod
    def look_ahead(self, mixture: Mixture, state: State, years: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of SOH after each of these times."""

    @abstractmethod
    def advance(self, mixture: Mixture, state: State, years: float) -> None:
        """Moves the belief on to the time of new evidence."""

    def review(self, mixture: Mixture, state: State, step: float) -> None:
        """Called after new evidence, which moved SOH by `step` for another cause than fade."""

    def update(self, evidence: Evidence, battery: Battery, state: State) -> Health | Declined:
        has_news = bool(evidence.estimates or evidence.calibration)
        if not state and not has_news:
            return NOTHING_YET
        last_s: float = state["time_s"] if state else evidence.time_s
        time_s = max(evidence.time_s, last_s)
        years = (time_s - last_s) / YEAR_S
        mixture = Mixture.load(state["mixture"]) if state else self.start()
        if state and self.look_ahead(mixture, state, np.array([years]))[1][0] > self._useless(state) ** 2:
            if not has_news:
                return TOO_OLD
            state.clear()
            mixture = self.start()
        if has_news:
            self._take(evidence, battery, mixture, state, time_s)
        return self._health(mixture, state, time_s, battery.end_of_life_percent)

    def _useless(self, state: State) -> float:
        """Age makes evidence useless; a wide interval that it had from the start does not."""
        return float(np.hypot(USELESS_SD, state["sd"]))

    def _take(self, evidence: Evidence, battery: Battery, mixture: Mixture, state: State, time_s: float) -> None:
        if not state:
            state.update(first_s=time_s, time_s=time_s, updates=0)
        fusion = Fusion(mixture, state)
        if years := (time_s - state["time_s"]) / YEAR_S:
            before = mixture.mean[0]
            self.advance(mixture, state, years)
            fusion.advance(years, abs(float(before - mixture.mean[0])))
        state.update(time_s=time_s, updates=state["updates"] + 1)
        fusion.add_estimates(evidence.estimates)
        if evidence.calibration:
            fusion.add_test(evidence.calibration.estimate(battery))
        self.review(mixture, state, fusion.step)
        state.update(mixture=mixture.saved(), sd=mixture.miss(mixture.view(0), 0, 0)[1])

    def _health(self, mixture: Mixture, state: State, time_s: float, limit: float) -> Health:
        soh, variance = self.look_ahead(mixture, state, (time_s - state["time_s"]) / YEAR_S + YEARS_AHEAD)
        soh = np.maximum(soh, 0)
        sd = np.maximum(np.sqrt(variance), Fusion(mixture, state).least_sd(time_s + YEAR_S * YEARS_AHEAD))
        years_known = (state["time_s"] - state["first_s"]) / YEAR_S
        enough = years_known >= FORECAST_AFTER_YEARS and state["updates"] >= FORECAST_AFTER_UPDATES
        kind, text = basis(state["sources"], state["tested_s"], state["test_kind"])
        return Health(
            float(soh[0]), interval(soh[0], sd[0]), kind, text, forecast(time_s, soh, sd, limit) if enough else None
        )
