"""Keeps one battery's health up to date: it runs the fold, stores the results and plans the next capacity test."""

import heapq
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap

from sqlite_utils import Database

from soh_gateway.api.values import Battery, Calibration, Declined, Evidence, Health, Replacement
from soh_gateway.health import flagged_tests, planner
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.planner import HealthStatus, Milestone, Request, Schedule
from soh_gateway.pipeline.health_messages import HealthMessages
from soh_gateway.pipeline.recompute import TIME, Recompute, events, fingerprint
from soh_gateway.pipeline.steps import Steps, finish, plugin_work
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.store.database import transaction
from soh_gateway.store.events import Notice, PackEvents
from soh_gateway.store.history import ChargeRef, Event, History, Saved
from soh_gateway.store.requests import Requests
from soh_gateway.store.results import KEEP_EVERY, Results

LONGEST_PREVIEW_S = 20  # the main loop waits meanwhile, and a bus's buffer holds 44 s at least


class HealthUpdater:
    """Analyses one battery's events. Plugins run outside transactions, and a result is stored with its messages."""

    def __init__(
        self, db: Database, gateway: str, battery: Battery, methods: GuardedEstimatorSet, schedule: Schedule
    ) -> None:
        self.battery = battery
        self.methods = methods
        self.history = History(db, battery.id)
        self.requests = Requests(db, battery.id)
        self.changes = PackEvents(db, battery.id)
        self.trusts_dates = True  # otherwise no request is opened because time has passed
        self._db = db
        self._results = Results(db, battery.id)
        self._messages = HealthMessages(db, gateway, battery)
        self._schedule = schedule

    def use(self, methods: GuardedEstimatorSet) -> None:
        """Changes the methods. If they differ from those before, the next `analysis` recomputes the history."""
        self.methods = methods

    def analysis(self, now_s: float) -> Steps[None]:
        """Deals with each new event, then with a change of the methods or of the history, or a recovered plugin."""
        self.history.set_rating(self.battery)
        unanalysed: list[Event | Notice] = list(events(self.history, self.changes, analysed=False))
        for new in heapq.merge(unanalysed, self.changes.new_notices(), key=TIME):
            if isinstance(new, Notice):
                self._take_notice(new)
            else:
                yield from self._update(new, now_s)
        if saved := self.history.saved():
            is_stale = not self._is_current(saved) or (yield from self._has_recovered(saved.fold))
        else:
            is_stale = any(events(self.history, self.changes, analysed=True))
        if is_stale:
            yield from self._update(None, now_s)

    def review(self, now_s: float) -> Steps[None]:
        """Asks for a capacity test that has come due while nothing happened."""
        if saved := self.history.saved():
            health = yield from plugin_work(lambda: self.methods.track(Evidence(now_s), dict(saved.fold.tracker)))
            health = flagged_tests.widened(health, saved.fold.flags)
            with transaction(self._db):
                if changed := self._plan(now_s, saved.fold, health, just_calibrated=False, real_s=now_s):
                    self._publish(saved, changed, now_s)

    def flag_for(self, test: Calibration) -> str | None:
        """Why a test that is not yet stored would be flagged, if that can be found in time. Nothing is written."""
        run = Recompute(self._db, self.battery, self.methods, test, self.history.saved())
        until_s = time.monotonic() + LONGEST_PREVIEW_S
        while run.waiting and time.monotonic() < until_s:
            finish(run.add_next())
        flag = run.fold.checkpoint.flags.get(test.id)
        return flag.message if flag else None

    def dismiss(self, request: Request, now_s: float) -> None:
        """Closes the open request without a test."""
        closed = self.requests.close(request, "dismissed", now_s)
        if saved := self.history.saved():
            self._publish(saved, [closed], now_s)

    def _take_notice(self, notice: Notice) -> None:
        """Passes on a source's alert, or follows a bank's new level."""
        with transaction(self._db):
            self.changes.mark_analysed(notice)
            if notice.alert:
                self._messages.alert(notice.time_s, notice.alert)
                return
            if alert := self.changes.bank(self.battery.nominal_ah).alert():
                self._messages.alert(notice.time_s, alert._asdict())
            if (saved := self.history.saved()) and self._is_current(saved):  # otherwise it is about to be recomputed
                self._publish(saved, [], notice.time_s)

    def _is_current(self, saved: Saved) -> bool:
        return saved.fingerprint == fingerprint(self.methods, self.changes.bank(self.battery.nominal_ah))

    def _has_recovered(self, at: Checkpoint) -> Steps[bool]:
        """Whether a plugin that failed on some evidence may take it now."""
        failures = starmap(self.methods.may_have_recovered, at.failures.items())
        return bool(at.failures) and (yield from plugin_work(lambda: any(failures)))

    def _update(self, new: Event | None, now_s: float) -> Steps[None]:
        """Runs the fold to the end of the history. Then it stores, plans, publishes and alerts, in one transaction."""
        before = self.history.saved()
        published, old_warning = (before.health, before.fold.rating.warning) if before else (None, None)
        run = yield from self._run(new, before)
        if (yield from self._has_recovered(run.fold.checkpoint)):
            run = yield from self._run(new, None)
        fold, at = run.fold, run.fold.checkpoint
        time_s = now_s if at.time_s is None else at.time_s
        with transaction(self._db):
            self._store(run)
            if isinstance(new, Replacement):
                self.changes.mark_analysed(new)
            elif isinstance(new, Calibration):
                self.history.mark_analysed(new)
            has_passed = isinstance(new, ChargeRef) and at.guided_test.passed_s == new.time_s
            changed = self._plan(time_s, at, fold.health, just_calibrated=has_passed or run.ends_calibrated_by_new)
            self._publish(Saved(run.fingerprint, at, self._messages.health_fields(fold), run.progress), changed, time_s)
            self._messages.flag_alerts(new, published, at)
            if at.rating.warning and at.rating.warning != old_warning:
                self._messages.rating_alert(at.rating.warning, time_s)
            if new and run.results[-1].event == new:
                for alert in fold.alerts:
                    self._messages.alert(time_s, alert._asdict())
            else:
                self._messages.recomputed_alerts(new, published, fold, time_s)

    def _run(self, new: Event | None, latest: Saved | None) -> Steps[Recompute]:
        """Runs the fold. A long run is stored in parts, so that it goes on from there after an interruption."""
        run = Recompute(self._db, self.battery, self.methods, new, latest)
        while run.waiting:
            yield from run.add_next()
            if run.waiting and run.progress.position % KEEP_EVERY == 0:
                with transaction(self._db):
                    self._store(run)
                    self.history.distrust_checkpoint()  # it no longer goes with the stored results
                run.results.clear()
        return run

    def _store(self, run: Recompute) -> None:
        self._results.save(run.results, run.progress, run.fold.checkpoint)
        for result in run.results:
            if isinstance(charge := result.event, ChargeRef) and charge.number in run.unreported:
                self.history.mark_analysed(charge)
                self._messages.session(charge, result.answers, run.fold.checkpoint)

    def _publish(self, saved: Saved, changed: Sequence[Request], now_s: float) -> None:
        self.history.save(self._messages.health(saved, changed, now_s))

    def _plan(
        self,
        now_s: float,
        at: Checkpoint,
        health: Health | Declined,
        *,
        just_calibrated: bool,
        real_s: float = math.inf,
    ) -> list[Request]:
        """Closes and opens requests as the planner says, and returns those. `real_s` is the clock's own time."""

        def milestone(time_s: float | None) -> Milestone | None:
            return None if time_s is None else Milestone(time_s, self.history.odometer_near(time_s))

        width = health.interval_percent[1] - health.interval_percent[0] if isinstance(health, Health) else None
        now = Milestone(now_s, self.history.latest("odometer_km"))
        # A count from empty to full fulfils a request even if it follows another test too soon to add anything.
        tested_s = max(filter(None, (at.calibrated_s, at.guided_test.passed_s)), default=None)
        calibrated, dismissed = milestone(tested_s), milestone(self.requests.last_dismissed_s())
        schedule = self._schedule if self.trusts_dates else replace(self._schedule, every_months=0, wide_points=0)
        request, limit = self.requests.pending(), self.battery.end_of_life_percent
        is_explained = not at.request_reasons and planner.is_explained(
            self._schedule, health, limit, is_asked=bool(request)
        )
        reason = planner.reason_to_ask(
            schedule, now, calibrated, dismissed, HealthStatus(width, at.request_reasons, is_explained)
        )
        changes = []
        if request:
            state = planner.next_state(request, reason, just_calibrated=just_calibrated)
            if state == "pending" and request.reason == "battery_changed" and request.reason not in at.request_reasons:
                state = "superseded"  # the replacement was withdrawn
            if state == "pending" and request.reason == "first_reference" and is_explained:
                state = "superseded"  # by tests of other packs
            if state == "pending" and request.reason != reason and self.requests.is_premature(request, real_s):
                state = "superseded"  # the clock was ahead
            if state == "pending":
                return []
            changes.append(self.requests.close(request, state, now_s))
        if reason:
            changes.append(self.requests.open(reason, now_s, self.history.latest("session")))
        return changes
