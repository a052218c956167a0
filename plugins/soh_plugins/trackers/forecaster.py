"""What the forecasting trackers share: all but their model of fade."""

from abc import abstractmethod
from datetime import UTC, datetime
from typing import Any

import numpy as np

from soh_gateway import Z_90, Battery, Declined, Evidence, Floats, Health, State, Tracker
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.mixture import Mixture
from soh_plugins.trackers.priors import YEAR_S

# Assumed: the standard deviation that age may add before there is no answer, and the history that a forecast needs.
USELESS_SD = 15.0
FORECAST_AFTER_YEARS, FORECAST_AFTER_UPDATES = 0.5, 3
HORIZON_YEARS, _PER_YEAR = 10, 4
YEARS_AHEAD = np.arange(HORIZON_YEARS * _PER_YEAR + 1) / _PER_YEAR

NOTHING_YET = Declined("none", "No charge has given an estimate yet, and no capacity test has been entered.")
TOO_OLD = Declined("none", "The last estimate or capacity test is too old to say anything about today.")
_SIGNALS = {"voltage": "the voltage", "soc": "the state of charge"}


class Forecaster(Tracker):
    """A tracker made of a model of fade.

    The state stands at the last estimate or test; a charge without one is answered by looking ahead from there.
    """

    @abstractmethod
    def start(self) -> Mixture:
        """The filter's state before any evidence."""

    @abstractmethod
    def look_ahead(self, fusion: Fusion, years: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of SOH after each of these times."""

    @abstractmethod
    def advance(self, fusion: Fusion, years: float) -> None:
        """Moves the filter's state on to the time of new evidence."""

    def review(self, fusion: Fusion) -> None:
        """Called after new evidence."""

    def update(self, evidence: Evidence, battery: Battery, state: State) -> Health | Declined:
        is_new, fusion = bool(evidence.estimates or evidence.calibration), Fusion.load(state) if state else None
        time_s = max(evidence.time_s, fusion.time_s) if fusion else evidence.time_s
        if fusion is None or self._is_too_old(fusion, time_s):
            if not is_new:
                return TOO_OLD if fusion else NOTHING_YET
            fusion = Fusion.begin(self.start(), time_s)
        if is_new:
            self._take(evidence, battery, fusion, time_s)
            state.update(fusion.saved())
        return self._health(fusion.levelled(), time_s, battery.end_of_life_percent)

    def _is_too_old(self, fusion: Fusion, time_s: float) -> bool:
        """Age makes evidence useless; a wide interval that it had from the start does not."""
        _, variance = self.look_ahead(fusion, np.array([(time_s - fusion.time_s) / YEAR_S]))
        return bool(variance[0] > USELESS_SD**2 + fusion.sd**2)

    def _take(self, evidence: Evidence, battery: Battery, fusion: Fusion, time_s: float) -> None:
        if years := (time_s - fusion.time_s) / YEAR_S:
            before = fusion.soh
            self.advance(fusion, years)
            fusion.advance(years, abs(before - fusion.soh))
        fusion.time_s, fusion.updates, fusion.step = time_s, fusion.updates + 1, 0.0
        fusion.add_estimates(evidence.estimates)
        if evidence.calibration:
            fusion.add_test(evidence.calibration.estimate(battery))
        self.review(fusion)
        fusion.sd = fusion.mixture.residual(fusion.mixture.sum_of(0), 0, 0)[1]

    def _health(self, fusion: Fusion, time_s: float, limit: float) -> Health:
        soh, variance = self.look_ahead(fusion, (time_s - fusion.time_s) / YEAR_S + YEARS_AHEAD)
        soh = np.maximum(soh, 0)
        sd = np.maximum(np.sqrt(variance), fusion.least_sd(time_s + YEAR_S * YEARS_AHEAD))
        years_known = (fusion.time_s - fusion.first_s) / YEAR_S
        enough = years_known >= FORECAST_AFTER_YEARS and fusion.updates >= FORECAST_AFTER_UPDATES
        forecast = _forecast(time_s, soh, sd, limit) if enough else None
        return Health(float(soh[0]), interval(soh[0], sd[0]), *_basis(fusion), forecast)


def interval(soh: float, sd: float) -> tuple[float, float]:
    """The 90 % interval. No capacity is negative."""
    return max(float(soh - Z_90 * sd), 0.0), float(soh + Z_90 * sd)


def _basis(fusion: Fusion) -> tuple[str, str]:
    """The kind and the text of a health message's `basis`."""
    counts: dict[str, int] = {}
    for source in fusion.sources:
        signal = next((words for tag, words in _SIGNALS.items() if tag in source.evidence), "other readings")
        counts[signal] = max(counts.get(signal, 0), source.count)
    charges = " and ".join(f"{signal} in {n} {'charge' if n == 1 else 'charges'}" for signal, n in counts.items())
    if fusion.tested_s is not None:
        others = f", and on {charges}." if fusion.sources else " alone."
        if fusion.test_kind == "reference_charge":
            return "reference_charge", f"Based on a count between empty and full of {_day(fusion.tested_s)}{others}"
        return "calibrated", f"Based on a capacity test of {_day(fusion.tested_s)}{others}"
    text = f"Based on {charges}. No capacity test has confirmed it."
    if (level := fusion.level) and level.measured_share:
        rest = "the voltage and the state of charge" if level.uses_soc else "the voltage"
        measured = f"{100 * level.measured_share:.0f} % of the capacity was measured on the pack's own curve"
        return "estimated", f"{text} About {measured}; any more is inferred from {rest}."
    if all("soc" in source.evidence for source in fusion.sources):
        return "soc_only", f"{text} Its level comes from the BMS's own state of charge, which can hide fade."
    return "estimated", text


def _forecast(time_s: float, soh: Floats, sd: Floats, limit: float) -> dict[str, Any]:
    """A health message's `forecast`, from SOH and its standard deviation at each of `YEARS_AHEAD` after `time_s`."""
    return {
        "end_of_life_percent": limit,
        "end_of_life": _end_of_life(time_s, soh, limit),
        "end_of_life_interval": [_end_of_life(time_s, soh + side * Z_90 * sd, limit) for side in (-1, 1)],
        "soh_in_1_year_percent": round(float(soh[_PER_YEAR]), 2),
        "soh_in_1_year_interval_percent": [round(end, 2) for end in interval(soh[_PER_YEAR], sd[_PER_YEAR])],
    }


def _end_of_life(time_s: float, soh: Floats, limit: float) -> str | None:
    """The first day at or under the limit: today if that is so already, and None beyond the horizon."""
    reached = np.flatnonzero(soh <= limit)
    if not len(reached):
        return None
    around = [reached[0], max(reached[0] - 1, 0)]
    return _day(time_s + YEAR_S * float(np.interp(limit, soh[around], YEARS_AHEAD[around])))


def _day(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d}"
