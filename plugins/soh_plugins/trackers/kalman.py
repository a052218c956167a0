"""The default tracker: one filter that trusts the BMS's SOC, one that does not, and the odds between them."""

import math
from dataclasses import dataclass, replace
from statistics import median
from typing import Annotated

from soh_gateway import Battery, Declined, Estimate, Evidence, Health, State, Tracker
from soh_plugins.trackers import blindness
from soh_plugins.trackers.ekf import Ekf
from soh_plugins.trackers.forecast import interval
from soh_plugins.trackers.priors import Z_90
from soh_plugins.trackers.verhulst import follow_unbraked

DOUBT_FROM, DOUBT_TO = 0.2, 0.8  # as the chance of a blind BMS rises over this range, the second filter takes over
READINGS, LATELY_S = 5, 30 * 86_400  # the estimates from SOC that other evidence is compared with
_AT_RATING = " The SOC gives about the rating, as such a BMS would, so the interval reaches far down."
_BLIND = " The BMS's SOC does not follow the fade that other evidence shows, so it is left out."


@dataclass(frozen=True)
class Settings:
    """The default is assumed: it lies well under the 70 % of most warranties. A second-life pack may be lower."""

    lowest_soh_percent: Annotated[float, (10, 90), "how far the interval reaches down if the BMS may hide fade"] = 60.0


class Kalman(Tracker):
    """Follows SOH, its slope and each estimator's bias, and notices a BMS that hides fade."""

    name = "kalman"
    settings = Settings()

    def __init__(self) -> None:
        self._filter = Ekf(follow_unbraked)

    def update(self, evidence: Evidence, battery: Battery, state: State) -> Health | Declined:
        others = {name: e for name, e in evidence.estimates.items() if e.evidence != ("soc",)}
        trusting = self._filter.update(evidence, battery, state.setdefault("trusting", {}))
        doubting = self._filter.update(replace(evidence, estimates=others), battery, state.setdefault("doubting", {}))
        odds = state.setdefault("odds", {})
        reading = _reading(evidence, state)
        at_rating = blindness.at_rating(reading, state.setdefault("level", {}))
        if isinstance(trusting, Declined):
            return trusting
        if isinstance(doubting, Declined):
            return _allow_for_hidden_fade(trusting, at_rating, self.settings.lowest_soh_percent)
        if reading and (others or evidence.calibration):
            blindness.weigh(reading, doubting.soh_percent, _sd(doubting), odds)
        health = _blend(trusting, doubting, (blindness.chance(odds) - DOUBT_FROM) / (DOUBT_TO - DOUBT_FROM))
        return _allow_for_hidden_fade(health, at_rating, self.settings.lowest_soh_percent)


def _allow_for_hidden_fade(health: Health, share: float, lowest: float) -> Health:
    """SOC alone cannot tell a new pack from an old one whose BMS counts against the rating."""
    low, high = health.interval_percent
    if health.basis_kind != "soc_only" or not share or low <= lowest:
        return health
    return replace(
        health, interval_percent=(low - share * (low - lowest), high), basis_text=health.basis_text + _AT_RATING
    )


def _reading(evidence: Evidence, state: State) -> Estimate | None:
    """This charge's surest estimate from SOC or, beside a test or another level, the median of the latest."""
    readings = [estimate for estimate in evidence.estimates.values() if estimate.evidence == ("soc",)]
    lately = [past for past in state.get("readings", []) if evidence.time_s - past[0] <= LATELY_S]
    if best := min(readings, key=lambda estimate: estimate.sd_points, default=None):
        state["readings"] = [*lately, [evidence.time_s, best.soh_percent, best.sd_points, best.bias_sd_points]][
            -READINGS:
        ]
    elif lately and (evidence.calibration or not all(one.relative for one in evidence.estimates.values())):
        _, soh, sd, bias_sd = map(median, zip(*lately, strict=True))
        return Estimate(soh, math.sqrt(bias_sd**2 + max(sd**2 - bias_sd**2, 0) / len(lately)), bias_sd, ("soc",))
    return best


def _sd(health: Health) -> float:
    return (health.interval_percent[1] - health.soh_percent) / Z_90


def _blend(trusting: Health, doubting: Health, doubt: float) -> Health:
    if doubt <= 0:
        return trusting
    if doubt >= 1:
        return replace(doubting, basis_text=doubting.basis_text + _BLIND)
    apart = doubting.soh_percent - trusting.soh_percent
    soh = trusting.soh_percent + doubt * apart
    variance = (1 - doubt) * _sd(trusting) ** 2 + doubt * _sd(doubting) ** 2 + doubt * (1 - doubt) * apart**2
    likelier = doubting if doubt > 0.5 else trusting
    text = f"{likelier.basis_text} It is uncertain whether the BMS's state of charge follows the true capacity."
    return Health(soh, interval(soh, math.sqrt(variance)), likelier.basis_kind, text, likelier.forecast)


PLUGINS = (Kalman(),)
