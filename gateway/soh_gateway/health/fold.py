"""A battery's health as a fold over its charges and calibrations, in time order."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from typing import Protocol

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import rounded_ah
from soh_gateway.api.interfaces import State
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Alert, Battery, Calibration, Declined, Estimate, Evidence, Health, Replacement
from soh_gateway.health import disagreement, retraction
from soh_gateway.health.alerts import charge_alerts, health_alerts, replaced_alert
from soh_gateway.health.capacity_tests import as_reference
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.sessions import rating_check

PAIRING_S = 14 * DAY_S
REFERENCES_APART_S = 60 * DAY_S  # a reference charge adds nothing sooner after another, or after a test
SURPRISE_POINTS = 3.0  # beyond the interval
NO_EVIDENCE = Declined("none", "No charge or calibration has been recorded yet.")
NEW_PACK = Declined("none", "The pack was replaced, and the new one has had no charge or calibration yet.")
UNUSABLE = SPOILED, STRADDLES = "setup_mistake", "pack_replaced"  # why every estimator declines a charge
RISEN = "every estimate has risen by more than a pack can recover"


class EstimatorSet(Protocol):
    """One battery's estimators and tracker, made safe to call: they neither raise nor spoil `state`."""

    @property
    def estimators(self) -> tuple[str, ...]: ...

    def estimate(self, estimator: str, charge: Charge, state: State) -> Estimate | Declined: ...

    def learn(self, estimator: str, charge: Charge, measured: Estimate, state: State) -> bool:
        """Whether the estimator could use this charge."""

    def track(self, evidence: Evidence, state: State) -> Health | Declined: ...


def is_surprise(soh_percent: float, expected: Health | Declined) -> bool:
    """Whether an SOH lies clearly outside the expected interval."""
    low, high = expected.interval_percent if isinstance(expected, Health) else (0, math.inf)
    return not low - SURPRISE_POINTS <= soh_percent <= high + SURPRISE_POINTS


class Fold:
    """Steps a checkpoint forward. `load` gives the charge of a session. `alerts` are the last step's.

    `withdrawn` has the ids of replacements that an operator has cancelled.
    """

    def __init__(
        self,
        battery: Battery,
        methods: EstimatorSet,
        load: Callable[[str], Charge],
        at: Checkpoint,
        withdrawn: Collection[str] = (),
    ) -> None:
        self.checkpoint = at
        self.health: Health | Declined = NO_EVIDENCE
        self.alerts: list[Alert] = []
        self._battery = battery
        self._methods = methods
        self._load = load
        self._withdrawn = withdrawn

    def add_charge(self, session: str, charge: Charge) -> Mapping[str, Estimate | Declined]:
        """What each estimator makes of the next charge."""
        self.alerts = []
        if unusable := self._unusable(charge):
            self._track(Evidence(charge.end_s))
            if isinstance(self.health, Declined) and unusable.code == SPOILED:
                self.health = Declined("none", f"There is no figure, since {unusable.reason}.")
            return dict.fromkeys(self._methods.estimators, unusable)
        answers, estimates = self._ask(charge)
        if disagreement.has_risen(estimates, self.checkpoint.suspicion):
            if (name := f"rise-{session}") in self._withdrawn:
                disagreement.accept_rise(self.checkpoint.suspicion)
            else:
                self._start_afresh(Replacement(name, charge.start_s, RISEN), doubted_s=charge.end_s)
                answers, estimates = self._ask(charge)
        at = self.checkpoint
        at.has_evidence = True
        if (history := retraction.without_retracted(answers, at.probation)) is not None:
            at.tracker, at.alerts = {}, {}
            for evidence in history:
                self._methods.track(evidence, at.tracker)
        if disagreement.disagree(estimates, at.suspicion):
            at.doubts.setdefault("estimators_disagree", charge.end_s)
        else:
            at.doubts.pop("estimators_disagree", None)
        at.recent_charges = [past for past in at.recent_charges if charge.end_s - past[1] <= PAIRING_S]
        at.recent_charges.append((session, charge.end_s))
        self.alerts += charge_alerts(charge, self._battery, at.alerts)
        rating_check.follow_voltage(charge.samples, self._battery, at.rating)
        self._track(Evidence(charge.end_s, estimates))
        is_wanted = at.doubts or at.calibrated_s is None or charge.end_s - at.calibrated_s >= REFERENCES_APART_S
        if is_wanted and (reference := as_reference(session, charge, self._battery)):
            self._calibrate(reference)
        return answers

    def _unusable(self, charge: Charge) -> Declined | None:
        at = self.checkpoint
        if (since_s := at.pack_at(math.inf)[1]) is not None and charge.start_s < since_s:
            return Declined(STRADDLES, "the pack was replaced after this charge began")
        reason, is_from_start = disagreement.spoiled_current(charge, self._battery, at.current)
        if is_from_start and at.calibrated_s is None and not at.probation.get("is_over"):
            self.checkpoint = Checkpoint(doubts=at.doubts, current=at.current, earlier_packs=at.earlier_packs)
        return Declined(SPOILED, reason) if reason else None

    def add_replacement(self, replacement: Replacement) -> None:
        """Begins the next pack's history."""
        self.alerts = []
        self._start_afresh(replacement, doubted_s=replacement.time_s)
        self.checkpoint.time_s, self.health = replacement.time_s, NEW_PACK

    def _start_afresh(self, replacement: Replacement, doubted_s: float) -> None:
        """Nothing learnt of the old pack holds. Two replacements with nothing measured between them are one."""
        at = self.checkpoint
        packs, names = list(at.earlier_packs), [replacement.id]
        if packs and not at.has_evidence:
            packs[-1] = {**packs[-1], "until_s": replacement.time_s, "replacements": packs[-1]["replacements"] + names}
        else:
            last = self._expected(at.time_s or replacement.time_s)
            last_ah = (
                rounded_ah(last.soh_percent / 100 * self._battery.nominal_ah) if isinstance(last, Health) else None
            )
            packs.append(
                {
                    "until_s": replacement.time_s,
                    "capacity_ah": last_ah,
                    "cause": replacement.cause,
                    "replacements": names,
                }
            )
            self.alerts.append(replaced_alert(replacement, len(packs) + 1))
        self.checkpoint = Checkpoint(doubts={"battery_changed": doubted_s}, earlier_packs=packs)

    def _ask(self, charge: Charge) -> tuple[dict[str, Estimate | Declined], dict[str, Estimate]]:
        answers = {}
        for name in self._methods.estimators:
            self._pair_again_if_nearer(name, charge)
            answers[name] = self._methods.estimate(name, charge, self.checkpoint.estimators.setdefault(name, {}))
        return answers, {name: answer for name, answer in answers.items() if isinstance(answer, Estimate)}

    def add_calibration(self, calibration: Calibration) -> None:
        """Takes the next capacity test."""
        self.alerts, self.checkpoint.has_evidence = [], True
        self._calibrate(calibration)

    def _calibrate(self, calibration: Calibration) -> None:
        """Lets each estimator learn from the last usable charge, until a nearer one follows.

        A surprising result may be of a pack that has changed since that charge, so any later one is nearer.
        """
        at, measured = self.checkpoint, calibration.estimate(self._battery)
        surprises = is_surprise(measured.soh_percent, self._expected(calibration.time_s))
        at.calibrated_s, at.doubts = calibration.time_s, {}
        disagreement.settle(at.suspicion)
        near = [(session, calibration.time_s - end_s) for session, end_s in reversed(at.recent_charges)]
        for name in self._methods.estimators:
            state = at.estimators.setdefault(name, {})
            before = copy.deepcopy(state)
            usable = (
                distance_s
                for session, distance_s in near
                if distance_s <= PAIRING_S and self._methods.learn(name, self._load(session), measured, state)
            )
            at.pairings[name] = {
                "measured": [measured.soh_percent, measured.sd_points],
                "until_s": calibration.time_s + max(next(usable, PAIRING_S), PAIRING_S * surprises),
                "before": before,
            }
        self._track(Evidence(calibration.time_s, calibration=calibration))

    def _pair_again_if_nearer(self, name: str, charge: Charge) -> None:
        pairings = self.checkpoint.pairings
        if name not in pairings:
            return
        pairing = pairings[name]
        soh, sd = pairing["measured"]
        if charge.end_s >= pairing["until_s"]:
            del pairings[name]
        elif self._methods.learn(name, charge, Estimate(soh, sd, 0.0, ("calibration",)), pairing["before"]):
            self.checkpoint.estimators[name] = pairings.pop(name)["before"]

    def _expected(self, time_s: float) -> Health | Declined:
        """The health at a time, if no more evidence came."""
        return self._methods.track(Evidence(time_s), copy.deepcopy(self.checkpoint.tracker))

    def _track(self, evidence: Evidence) -> None:
        self.checkpoint.time_s = evidence.time_s
        retraction.note(evidence, self.checkpoint.probation)
        self.health = self._methods.track(evidence, self.checkpoint.tracker)
        if isinstance(self.health, Health):
            rating_check.follow_health(self.health, self._battery, self.checkpoint.rating)
            tested = evidence.calibration is not None
            self.alerts += health_alerts(
                self.health, evidence.time_s, self._battery, self.checkpoint.alerts, tested=tested
            )
