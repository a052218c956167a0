"""Gives a pack without a capacity test of its own the level that its type shows."""

from dataclasses import dataclass, replace

from soh_gateway import Battery, Bundle, Declined, Evidence, Health, State, Tracker
from soh_plugins.trackers.ekf import Ekf
from soh_plugins.trackers.fusion import FREE_SD, Fusion
from soh_plugins.trackers.priors import YEAR_S

RUNTIME, TAG = "pack-type", "pack_type"  # the second is in the `evidence` of the type's estimates, and is their basis
PATIENCE = 5  # assumed: charges in a row that only other estimators answer, after which the type's level is dropped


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

    Its own health stands after a test of this pack, or if a trained model is surer than the type.
    """

    def __init__(self, alone: Tracker, bundle: Bundle) -> None:
        super().__init__()
        self.name, self._alone = alone.name, alone
        self._type, self._tests = str(bundle.card["pack_type"]), int(bundle.card["tests"])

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
        if level.missed >= PATIENCE or own.tested_s is not None or any(sd < level.sd for sd in own._model_sds()):
            return health
        fusion, time_s = self._levelled(own, level), max(evidence.time_s, level.time_s)
        if self._is_too_old(fusion, time_s):
            return health
        found = self._health(fusion, time_s, battery.end_of_life_percent)
        return replace(found, basis_kind=TAG, basis_text=self._text(level))

    def _levelled(self, own: Fusion, level: TypeLevel) -> Fusion:
        """A filter that has the pack's own fade, and stands at the type's level."""
        if level.time_s > own.time_s:
            self.advance(own, (level.time_s - own.time_s) / YEAR_S)
        mixture, weights = own.mixture, own.mixture.weights
        mixture.inflate(mixture.sum_of(0), FREE_SD**2)
        mixture.correct(mixture.sum_of(0), level.soh, level.sd**2, robust=False)
        mixture.weights = weights
        return Fusion(mixture, own.first_s, level.time_s, own.updates, level.sd)

    def _text(self, level: TypeLevel) -> str:
        signals = [
            words for tag, words in (("soc", "state of charge"), ("voltage", "voltage")) if tag in level.evidence
        ]
        tests = (
            "a capacity test of 1 other pack" if self._tests == 1 else f"capacity tests of {self._tests} other packs"
        )
        return (
            f"Based on this pack's {' and '.join(signals)}, read with what {tests} of the type {self._type} showed. "
            "This pack has had no test itself."
        )
