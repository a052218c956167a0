"""Gives a pack without a capacity test of its own the level that its type shows."""

from dataclasses import dataclass, replace

import numpy as np

from soh_gateway import Z_90, Battery, Bundle, Declined, Evidence, Health, State, Tracker
from soh_plugins.trackers.blindness import Blindness
from soh_plugins.trackers.ekf import Ekf
from soh_plugins.trackers.fusion import FREE_SD, Fusion
from soh_plugins.trackers.priors import DAY_S, YEAR_S

RUNTIME, TAG = "pack-type", "pack_type"  # the second is in the `evidence` of the type's estimates, and is their basis
PATIENCE = 5  # assumed: charges in a row that only other estimators answer, after which the type's level is dropped
CLEARLY_SURER = 0.8  # assumed: the ratio of two intervals' widths
LAG_S, LAG_POINTS = 90 * DAY_S, 3.0  # assumed: for so long, the type may read charges from before a sudden loss


@dataclass
class TypeLevel:
    """The type's latest estimate. It is made of many charges, so it replaces the one before and is not averaged."""

    time_s: float
    soh: float
    sd: float
    evidence: list[str]
    missed: int = 0


class WithType(Ekf):
    """The default tracker, which goes on as it would alone and gives the pace of fade, under the type's level.

    Its own health stands wherever that knows better.
    """

    def __init__(self, alone: Tracker, bundle: Bundle) -> None:
        super().__init__()
        self.name, self._alone = alone.name, alone
        self._type, self._guided_tests = str(bundle.card["pack_type"]), int(bundle.card["guided_tests"])
        self._tests = int(bundle.card["tests"]) - self._guided_tests  # by a workshop

    def with_bundle(self, bundle: Bundle) -> Tracker:
        """Of several type bundles, the last counts."""
        return WithType(self._alone, bundle) if bundle.card["runtime"] == RUNTIME else self

    def update(self, evidence: Evidence, battery: Battery, state: State) -> Health | Declined:
        others = {name: one for name, one in evidence.estimates.items() if TAG not in one.evidence}
        health = self._alone.update(replace(evidence, estimates=others), battery, state)
        level = TypeLevel(**state[TAG]) if TAG in state else None
        if typed := [one for name, one in evidence.estimates.items() if name not in others]:
            level = TypeLevel(evidence.time_s, typed[-1].soh_percent, typed[-1].bias_sd_points, [*typed[-1].evidence])
        elif level and others:
            level.missed += 1
        if not level:
            return health
        state[TAG] = vars(level)
        own = Fusion.load(state["with_soc"]) if state["with_soc"] else Fusion.begin(self.start(), level.time_s)
        if level.missed >= PATIENCE or (isinstance(health, Health) and self._knows_better(own, health, level, state)):
            return health
        fusion, time_s = self._levelled(own, level), max(evidence.time_s, level.time_s)
        if self._is_too_old(fusion, time_s):
            return health
        found = self._health(fusion, time_s, battery.end_of_life_percent)
        return replace(found, basis_kind=TAG, basis_text=self._text(level, is_guided=own.tested_s is not None))

    def _levelled(self, own: Fusion, level: TypeLevel) -> Fusion:
        """A filter that has the pack's own fade, and stands at the type's level."""
        if level.time_s > own.time_s:
            self.advance(own, (level.time_s - own.time_s) / YEAR_S)
        mixture, weights = own.mixture, own.mixture.weights
        mixture.inflate(mixture.sum_of(0), FREE_SD**2)
        mixture.correct(mixture.sum_of(0), level.soh, level.sd**2, robust=False)
        mixture.weights = weights
        return Fusion(mixture, own.first_s, level.time_s, own.updates, level.sd)

    def _knows_better(self, own: Fusion, health: Health, level: TypeLevel, state: State) -> bool:
        """A workshop's test of this pack does, and a surer model. So does a loss that the type would hide.

        A guided test gives way to a workshop's tests of other packs, unless it is clearly surer than what they give.
        """
        is_surer = np.ptp(health.interval_percent) < CLEARLY_SURER * 2 * Z_90 * level.sd
        if own.tested_s is not None and (own.test_kind != "reference_charge" or is_surer or not self._tests):
            return True
        if any(sd < level.sd for sd in own.model_sds()):
            return True
        has_dropped = own.change_side < 0 and own.time_s - own.change_s < LAG_S
        hides_fade = "soc" in level.evidence and Blindness(**state["blindness"]).chance > 0.5
        return (has_dropped or hides_fade) and health.soh_percent < level.soh - LAG_POINTS

    def _text(self, level: TypeLevel, *, is_guided: bool) -> str:
        """A pack with a guided test of its own cannot tell whether that is among the type's, so it counts none."""
        counts = {"capacity": self._tests, "guided": 0 if is_guided else self._guided_tests}
        tests = " and ".join(
            f"a {kind} test of 1 other pack" if count == 1 else f"{kind} tests of {count} other packs"
            for kind, count in counts.items()
            if count
        )
        signal = "state of charge" if "soc" in level.evidence else "voltage"
        own = "only a guided test" if is_guided else "no test"
        return f"Based on {tests} of the type {self._type}, and on the {signal} of this pack, which has had {own}."
