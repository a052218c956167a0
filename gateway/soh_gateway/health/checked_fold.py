"""The fold, with each capacity test checked against the evidence before it.

A flagged test sets the SOH like any other, and the estimators learn from it, so they can no longer judge it. The
history is therefore also carried on without that test, until later charges or another test show which is right.
"""

import copy
from collections.abc import Collection
from dataclasses import replace

from soh_gateway.api.charge import Charge
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.api.values import Calibration, Declined, Evidence, Health, Replacement
from soh_gateway.health.alerts import threshold_alert
from soh_gateway.health.checkpoint import Checkpoint, Dispute, UncheckedTest
from soh_gateway.health.flagged_tests import (
    BEFORE_DATA,
    SET_ASIDE,
    UNCONFIRMED,
    Contradiction,
    Flag,
    TestResult,
    against_health,
    against_later,
    against_test,
    named,
    widened,
)
from soh_gateway.health.fold import Answers, Fold, is_surprise

# Assumed values.
SAME_TEST_S = DAY_S  # the same result within this time is one test, entered twice
RIVAL_TEST_S = 7 * DAY_S  # a test so soon after another may as well be the wrong one
BEFORE_DATA_S = 183 * DAY_S


class CheckedFold(Fold):
    """Keeps the checkpoint's `flags`. The tests in `confirmed`, which an operator has vouched for, get none."""

    confirmed: Collection[str] = ()

    def add_charge(self, session: str, charge: Charge) -> Answers:
        before = self.checkpoint
        if before.tests_before_data:
            self._flag_tests_before(charge)
        answers = super().add_charge(session, charge)
        if self.checkpoint is not before:
            self._leave_pack(before)
        elif before.dispute:
            self._weigh(session, charge, before.dispute)
        elif before.unchecked:
            self._check_afterwards(session, charge, before.unchecked)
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
            if self._bears_out(calibration, dispute):
                self._accept(dispute)
            else:
                self._drop(dispute)
                rivals = [] if is_confirmed or calibration.time_s - dispute.test.time_s > RIVAL_TEST_S else dispute.ids
        at = self.checkpoint
        if self._is_repeat(calibration):
            if at.dispute:
                at.flags[calibration.id] = at.flags[at.dispute.ids[0]]
                at.dispute.ids.append(calibration.id)
            self.alerts, at.unchecked = [], None if is_confirmed else at.unchecked
            self._track(Evidence(calibration.time_s))
        else:
            at.unchecked = None
            if not is_confirmed:
                self._check(calibration)
            super().add_calibration(calibration)
        if not at.dispute:
            self._set_aside(but=rivals)
        if not at.recent_charges and not at.earlier_packs:
            at.tests_before_data[calibration.id] = calibration.time_s
        at.last_test = self._result(calibration)
        self._widen()

    def _result(self, test: Calibration) -> TestResult:
        measured = test.estimate(self._battery)
        return TestResult(test.time_s, measured.soh_percent, measured.sd_points, test.id)

    def _is_repeat(self, test: Calibration) -> bool:
        last, new = self.checkpoint.last_test, self._result(test)
        if not last:
            return False
        is_same = (last.soh_percent, last.sd_points) == (new.soh_percent, new.sd_points)
        return is_same and new.time_s - last.time_s <= SAME_TEST_S

    def _contradiction(self, test: Calibration) -> Contradiction | None:
        at, measured, expected = self.checkpoint, self._result(test), self._expected(test.time_s)
        found = against_test(measured, at.last_test, expected) if at.last_test else None
        return found or against_health(measured, test.capacity_ah, self._expected(at.time_s or test.time_s), expected)

    def _check(self, test: Calibration) -> None:
        """Comes before the test is taken, so that the checkpoint is still without it."""
        at = self.checkpoint
        if found := self._contradiction(test):
            self._dispute(self._result(test), found, copy.deepcopy(at))
        elif not at.last_test and isinstance(self._expected(test.time_s), Declined):
            at.unchecked = UncheckedTest(test.capacity_ah, copy.deepcopy(at))

    def _check_afterwards(self, session: str, charge: Charge, unchecked: UncheckedTest) -> None:
        """Compares a test that came before all evidence with the first SOH that the charges give."""
        at = self.checkpoint
        if not at.last_test or charge.end_s - at.last_test.time_s > BEFORE_DATA_S:
            at.unchecked = None
        elif isinstance(later := self._add_without(session, charge, unchecked), Health):
            at.unchecked = None
            if found := against_later(at.last_test, unchecked.capacity_ah, later, charge.end_s):
                self._dispute(at.last_test, found, unchecked.without)

    def _add_without(self, session: str, charge: Charge, test: Dispute | UncheckedTest) -> Health | Declined:
        """Adds a charge to the history without the latest test."""
        fold = Fold(self._battery, self._methods, self._load, test.without, self._withdrawn)
        fold.add_charge(session, charge)
        test.without = fold.checkpoint
        return fold.health

    def _dispute(self, measured: TestResult, found: Contradiction, without: Checkpoint) -> None:
        at, intervals = self.checkpoint, [measured.interval_percent, found.interval_percent]
        at.dispute = Dispute([measured.id], measured, found.soh_percent, without)
        at.flags[measured.id] = Flag(UNCONFIRMED, measured.time_s, found.message, found.tests, intervals)

    def _bears_out(self, test: Calibration, dispute: Dispute) -> bool:
        fits = test.id in self.confirmed or not self._contradiction(test)
        return fits and dispute.is_supported_by(self._result(test).soh_percent)

    def _weigh(self, session: str, charge: Charge, dispute: Dispute) -> None:
        """Accepts the disputed test once the history without it comes to the same."""
        other, flags = self._add_without(session, charge, dispute), self.checkpoint.flags
        if not isinstance(other, Health) or not isinstance(self.health, Health):
            return
        if dispute.is_supported_by(other.soh_percent) and not is_surprise(self.health.soh_percent, other):
            self._accept(dispute)
            self._set_aside()
        else:
            for name in dispute.ids:
                flags[name] = replace(flags[name], intervals=[dispute.test.interval_percent, other.interval_percent])

    def _accept(self, dispute: Dispute) -> None:
        for name in dispute.ids:
            del self.checkpoint.flags[name]
        self.checkpoint.dispute = None

    def _drop(self, dispute: Dispute) -> None:
        """Goes on with the history without the disputed test. Its flag stays."""
        at, kept = self.checkpoint, dispute.without
        kept.flags, kept.tests_before_data = at.flags, at.tests_before_data
        kept.failures, kept.lacks_test = at.failures, at.lacks_test
        self.checkpoint = kept

    def _set_aside(self, but: Collection[str] = (), why: str = "a later test or charge speaks against it") -> None:
        flags = self.checkpoint.flags
        for name, flag in flags.items():
            if flag.state == UNCONFIRMED and name not in but:
                flags[name] = _flag(SET_ASIDE, flag.time_s, f"was never confirmed, and is set aside: {why}")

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


def _flag(state: str, time_s: float, remark: str) -> Flag:
    return Flag(state, time_s, f"{named(time_s)} {remark}.")
