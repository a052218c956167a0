"""The fold, with each capacity test checked against the evidence before it.

A flagged test sets the SOH like any other, and the estimators learn from it, so they can no longer judge it. The
history is therefore also carried on without that test, until later charges or another test show which is right.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict

from soh_gateway.api.charge import Charge
from soh_gateway.api.interfaces import State
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Calibration, Declined, Estimate, Evidence, Health, Replacement
from soh_gateway.health.alerts import threshold_alert
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.flagged_tests import (
    BEFORE_DATA,
    SET_ASIDE,
    UNCONFIRMED,
    Contradiction,
    Tested,
    against_health,
    against_later,
    against_test,
    named,
    widened,
)
from soh_gateway.health.fold import Fold, is_surprise

SAME_TEST_S = DAY_S
RIVAL_TEST_S = 7 * DAY_S  # a test so soon after another may as well be the wrong one
BEFORE_DATA_S = 183 * DAY_S


class CheckedFold(Fold):
    """Keeps the checkpoint's `flags`. The tests in `confirmed`, which an operator has vouched for, get none."""

    confirmed: Collection[str] = ()

    def add_charge(self, session: str, charge: Charge) -> Mapping[str, Estimate | Declined]:
        before = self.checkpoint
        if before.tests_before_data:
            self._flag_tests_before(charge)
        answers = super().add_charge(session, charge)
        if self.checkpoint is not before:
            self._leave_pack(before)
        elif before.dispute:
            self._weigh(session, charge)
        elif before.unchecked:
            self._check_afterwards(session, charge)
        self._widen()
        return answers

    def add_replacement(self, replacement: Replacement) -> None:
        before = self.checkpoint
        super().add_replacement(replacement)
        self._leave_pack(before)

    def add_calibration(self, calibration: Calibration) -> None:
        """Takes the next capacity test. One that was entered twice counts once, but may confirm the first."""
        is_confirmed = calibration.id in self.confirmed
        rivals: list[str] = []
        if (dispute := self.checkpoint.dispute) and (is_confirmed or not self._is_repeat(calibration)):
            if self._bears_out(calibration):
                self._accept_disputed()
            else:
                self._drop_disputed()
                rivals = [] if is_confirmed or calibration.time_s - dispute["time_s"] > RIVAL_TEST_S else dispute["ids"]
        at = self.checkpoint
        if self._is_repeat(calibration):
            if at.dispute:
                at.flags[calibration.id] = dict(at.flags[at.dispute["ids"][0]])
                at.dispute["ids"].append(calibration.id)
            self.alerts, at.unchecked = [], {} if is_confirmed else at.unchecked
            self._track(Evidence(calibration.time_s))
        else:
            at.unchecked = {}
            if not is_confirmed:
                self._check(calibration)
            super().add_calibration(calibration)
        if not at.dispute:
            self._set_aside(but=rivals)
        if not at.recent_charges and not at.earlier_packs:
            at.tests_before_data[calibration.id] = calibration.time_s
        at.last_test = list(self._result(calibration))
        self._widen()

    def _result(self, test: Calibration) -> Tested:
        measured = test.estimate(self._battery)
        return Tested(test.time_s, measured.soh_percent, measured.sd_points, test.id)

    def _is_repeat(self, test: Calibration) -> bool:
        if not self.checkpoint.last_test:
            return False
        last, new = Tested(*self.checkpoint.last_test), self._result(test)
        is_same = (last.soh_percent, last.sd_points) == (new.soh_percent, new.sd_points)
        return is_same and new.time_s - last.time_s <= SAME_TEST_S

    def _contradiction(self, test: Calibration) -> Contradiction | None:
        at, measured, expected = self.checkpoint, self._result(test), self._expected(test.time_s)
        found = against_test(measured, Tested(*at.last_test), expected) if at.last_test else None
        return found or against_health(measured, test.capacity_ah, self._expected(at.time_s or test.time_s), expected)

    def _check(self, test: Calibration) -> None:
        """Comes before the test is taken, so that the checkpoint is still without it."""
        at = self.checkpoint
        if found := self._contradiction(test):
            self._dispute(self._result(test), found, asdict(at))
        elif not at.last_test and isinstance(self._expected(test.time_s), Declined):
            at.unchecked = {"capacity_ah": test.capacity_ah, "without": asdict(at)}

    def _check_afterwards(self, session: str, charge: Charge) -> None:
        """Compares a test that came before all evidence with the first SOH that the charges give."""
        at = self.checkpoint
        if not at.last_test or charge.end_s - at.last_test[0] > BEFORE_DATA_S:
            at.unchecked = {}
        elif isinstance(later := self._add_without(session, charge, at.unchecked), Health):
            measured, unchecked, at.unchecked = Tested(*at.last_test), at.unchecked, {}
            if found := against_later(measured, unchecked["capacity_ah"], later, charge.end_s):
                self._dispute(measured, found, unchecked["without"])

    def _add_without(self, session: str, charge: Charge, holder: State) -> Health | Declined:
        """Adds a charge to the history without the latest test."""
        without = Fold(self._battery, self._methods, self._load, Checkpoint(**holder["without"]), self._withdrawn)
        without.add_charge(session, charge)
        holder["without"] = vars(without.checkpoint)
        return without.health

    def _dispute(self, measured: Tested, found: Contradiction, without: State) -> None:
        at = self.checkpoint
        sides = {"soh": measured.soh_percent, "other_soh": found.soh_percent}
        at.dispute = {"ids": [measured.id], "time_s": measured.time_s, **sides, "without": without}
        flag = {"state": UNCONFIRMED, "time_s": measured.time_s, "message": found.message, "contradicts": found.tests}
        at.flags[measured.id] = flag | {"holds": [measured.interval_percent, found.interval_percent]}

    def _is_on_its_side(self, soh_percent: float) -> bool:
        """Whether an SOH is nearer to the disputed test than to what that contradicts."""
        dispute = self.checkpoint.dispute
        return bool(abs(soh_percent - dispute["soh"]) < abs(soh_percent - dispute["other_soh"]))

    def _bears_out(self, test: Calibration) -> bool:
        fits = test.id in self.confirmed or not self._contradiction(test)
        return fits and self._is_on_its_side(test.estimate(self._battery).soh_percent)

    def _weigh(self, session: str, charge: Charge) -> None:
        """Accepts the disputed test once the history without it comes to the same."""
        at = self.checkpoint
        other = self._add_without(session, charge, at.dispute)
        if not isinstance(other, Health) or not isinstance(self.health, Health):
            return
        if self._is_on_its_side(other.soh_percent) and not is_surprise(self.health.soh_percent, other):
            self._accept_disputed()
            self._set_aside()
        else:
            for name in at.dispute["ids"]:
                at.flags[name]["holds"] = [at.flags[name]["holds"][0], other.interval_percent]

    def _accept_disputed(self) -> None:
        at = self.checkpoint
        for name in at.dispute["ids"]:
            del at.flags[name]
        at.dispute = {}

    def _drop_disputed(self) -> None:
        """Goes on with the history without the disputed test. Its flag stays."""
        at = self.checkpoint
        kept = {name: getattr(at, name) for name in ("flags", "tests_before_data", "failures", "lacks_test")}
        self.checkpoint = Checkpoint(**at.dispute["without"] | kept)

    def _set_aside(self, but: Collection[str] = (), why: str = "a later test or charge speaks against it") -> None:
        flags = self.checkpoint.flags
        for name, flag in flags.items():
            if flag["state"] == UNCONFIRMED and name not in but:
                flags[name] = _flag(SET_ASIDE, flag["time_s"], f"was never confirmed, and is set aside: {why}")

    def _leave_pack(self, before: Checkpoint) -> None:
        self.checkpoint.flags = before.flags
        self._set_aside(why="the pack was replaced")

    def _flag_tests_before(self, first: Charge) -> None:
        """A test from long before the first charge most likely has a wrong year, and is no reference in any case."""
        at = self.checkpoint
        for name, time_s in at.tests_before_data.items():
            if first.start_s - time_s > BEFORE_DATA_S and name not in self.confirmed:
                text = f"is dated long before the first charge, on {iso(first.start_s)[:10]}, so it says little or "
                at.flags.setdefault(name, _flag(BEFORE_DATA, time_s, f"{text}nothing about the SOH. Check its date"))
        if first.start_s - max(at.tests_before_data.values()) > BEFORE_DATA_S:
            at.calibrated_s = at.last_test = None
        at.tests_before_data = {}

    def _widen(self) -> None:
        self.health = health = widened(self.health, self.checkpoint.flags)
        if isinstance(health, Health):
            below = threshold_alert(health, self._battery)
            self.alerts = [below if alert.kind == below.kind else alert for alert in self.alerts]


def _flag(state: str, time_s: float, remark: str) -> dict[str, object]:
    return {"state": state, "time_s": time_s, "message": f"{named(time_s)} {remark}."}
