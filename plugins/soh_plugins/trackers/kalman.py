"""The default tracker: one filter that trusts the BMS's SOC, one that does not, and the odds between them."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

from soh_gateway import Z_90, Battery, Bundle, Declined, Evidence, Health, State, Tracker
from soh_plugins.pack_type.tracker import RUNTIME, WithType
from soh_plugins.trackers.blindness import Blindness
from soh_plugins.trackers.ekf import Ekf
from soh_plugins.trackers.forecaster import interval
from soh_plugins.trackers.fusion import Fusion
from soh_plugins.trackers.verhulst import follow_unbraked

BLEND_FROM, BLEND_TO = 0.2, 0.8  # assumed: over these chances of a blind BMS, the filter without SOC takes over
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

    def with_bundle(self, bundle: Bundle) -> Tracker:
        """With a pack type's bundle, a pack that has had no test takes its level from the type."""
        return WithType(self, bundle) if bundle.card["runtime"] == RUNTIME else self

    def update(self, evidence: Evidence, battery: Battery, state: State) -> Health | Declined:
        others = {name: e for name, e in evidence.estimates.items() if e.uses_voltage or not e.uses_soc}
        is_first_test = evidence.calibration and state.get("with_soc", {}).get("tested_s") is None
        with_soc = self._filter.update(evidence, battery, state.setdefault("with_soc", {}))
        without = self._filter.update(replace(evidence, estimates=others), battery, state.setdefault("without_soc", {}))
        if isinstance(with_soc, Declined):
            return with_soc
        blindness, health = Blindness(**state.get("blindness", {})), with_soc
        reading = blindness.read(evidence)
        if is_first_test:
            blindness.compared_soh = None  # its step corrects the level, and is no change that the SOC has missed
        if isinstance(without, Health):
            if reading and (others or evidence.calibration):
                blindness.compare(reading, *_unrevised(without, Fusion.load(state["without_soc"])))
            health = _blend(with_soc, without, (blindness.chance - BLEND_FROM) / (BLEND_TO - BLEND_FROM))
        state["blindness"] = vars(blindness)
        return _allow_for_hidden_fade(health, blindness.at_rating, self.settings.lowest_soh_percent)


def _allow_for_hidden_fade(health: Health, share: float, lowest: float) -> Health:
    """SOC alone cannot tell a new pack from an old one whose BMS counts against the rating."""
    low, high = health.interval_percent
    if health.basis_kind != "soc_only" or not share or low <= lowest:
        return health
    return replace(
        health, interval_percent=(low - share * (low - lowest), high), basis_text=health.basis_text + _AT_RATING
    )


def _unrevised(health: Health, fusion: Fusion) -> tuple[float, float]:
    """SOH and its standard deviation without the level of the pack's curve, whose revisions are not fade."""
    return (fusion.soh, fusion.sd) if fusion.levelled().level else (health.soh_percent, _sd(health))


def _sd(health: Health) -> float:
    return (health.interval_percent[1] - health.soh_percent) / Z_90


def _blend(with_soc: Health, without: Health, weight: float) -> Health:
    if weight <= 0:
        return with_soc
    if weight >= 1:
        return replace(without, basis_text=without.basis_text + _BLIND)
    apart = without.soh_percent - with_soc.soh_percent
    soh = with_soc.soh_percent + weight * apart
    variance = (1 - weight) * _sd(with_soc) ** 2 + weight * _sd(without) ** 2 + weight * (1 - weight) * apart**2
    likelier = without if weight > 0.5 else with_soc
    text = f"{likelier.basis_text} It is uncertain whether the BMS's state of charge follows the true capacity."
    return Health(soh, interval(soh, math.sqrt(variance)), likelier.basis_kind, text, likelier.forecast)


PLUGINS = (Kalman(),)
