"""One battery's record into health, requests and messages."""

import copy
import heapq
import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from sqlite_utils import Database

from soh_gateway.api.values import Alert, Battery, Calibration, Declined, Evidence, Health, Message, Replacement
from soh_gateway.health import flagged_tests, planner
from soh_gateway.health.alerts import replaced_alert, threshold_alert
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Fold
from soh_gateway.health.planner import HealthStatus, Milestone, Request, Schedule
from soh_gateway.messages import payloads
from soh_gateway.messages.payloads import Fields
from soh_gateway.pipeline.recompute import Event, Recompute
from soh_gateway.pipeline.status import setup_findings
from soh_gateway.pipeline.steps import Steps, plugin_work
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.store.database import transaction
from soh_gateway.store.events import Notice, PackEvents
from soh_gateway.store.history import History, Saved
from soh_gateway.store.outbox import Outbox
from soh_gateway.store.requests import Requests


class HealthUpdater:
    """Plugins run outside transactions; their results and the messages about them are then one transaction."""

    def __init__(
        self, db: Database, gateway: str, battery: Battery, methods: GuardedEstimatorSet, schedule: Schedule
    ) -> None:
        self.battery = battery
        self.history = History(db, battery.id)
        self.requests = Requests(db, battery.id)
        self.changes = PackEvents(db, battery.id)
        self.use(methods)
        self._db = db
        self._outbox = Outbox(db)
        self._gateway = gateway
        self._schedule = schedule
        self.heeds_dates = True  # otherwise no request is raised because time has passed

    def use(self, methods: GuardedEstimatorSet) -> None:
        """If they are other methods than before, the next `catch_up` works the history out again."""
        self.methods = methods
        self._folding = Recompute(self.history, self.changes, self.battery, methods)

    def analysis(self, now_s: float) -> Steps[None]:
        """Deals with all that is new, with a change of models or of the database, and with a plugin that recovered."""
        self.history.set_rating(self.battery)
        news: list[Event | Notice] = list(self._folding.events(analysed=False))
        for new in heapq.merge(news, self.changes.new_notices(), key=lambda new: new.time_s):
            if isinstance(new, Notice):
                self._notify(new)
            else:
                yield from self._analyse(new, now_s)
        if saved := self.history.saved():
            is_stale = saved.fingerprint != self._folding.fingerprint() or (
                yield from self._folding.is_worth_retrying(saved.fold)
            )
        else:
            is_stale = any(self._folding.events(analysed=True))
        if is_stale:
            yield from self._analyse(None, now_s)

    def review(self, now_s: float) -> Steps[None]:
        """Asks for a test that has come due while nothing happened."""
        if saved := self.history.saved():
            health = yield from plugin_work(
                lambda: self.methods.track(Evidence(now_s), copy.deepcopy(saved.fold.tracker))
            )
            health = flagged_tests.widened(health, saved.fold.flags)
            with transaction(self._db):
                if changes := self._plan(now_s, saved.fold, health, just_calibrated=False, real_s=now_s):
                    self._publish(saved, changes, now_s)

    def flag_for(self, test: Calibration) -> str | None:
        """Why a test that is not yet analysed would be flagged. Nothing is written."""
        steps = self._folding.fold(test)
        try:
            while True:
                next(steps)()
        except StopIteration as end:
            flag = end.value[0].checkpoint.flags.get(test.id)
        return flag.message if flag else None

    def dismiss(self, request: Request, now_s: float) -> None:
        """Closes the open request without a test."""
        closed = self.requests.close(request, "dismissed", now_s)
        if saved := self.history.saved():
            self._publish(saved, [closed], now_s)

    def _notify(self, notice: Notice) -> None:
        """Posts a source's alert, or follows a bank's new level."""
        with transaction(self._db):
            self.changes.mark_analysed(notice)
            if notice.alert:
                self._post("alert", notice.time_s, notice.alert)
                return
            if alert := self._folding.bank().alert():
                self._post("alert", notice.time_s, alert._asdict())
            saved = self.history.saved()
            if saved and saved.fingerprint == self._folding.fingerprint():  # otherwise all is worked out again
                self._publish(saved, [], notice.time_s)

    def _analyse(self, new: Event | None, now_s: float) -> Steps[None]:
        before = self.history.saved()
        fold, answers, trend = yield from self._folding.fold(new)
        time_s = now_s if fold.checkpoint.time_s is None else fold.checkpoint.time_s
        with transaction(self._db):
            trend.save(self._db, self.battery.id)
            for charge, answer in answers.items():
                self.history.save_answers(charge, answer)
            if isinstance(new, Replacement):
                self.changes.mark_analysed(new)
            elif new:
                self.history.mark_analysed(new)
            redated = self.history.take_redated() if answers.keys() - {new} else ()  # if earlier ones were gone over
            for ref, answer in answers.items():
                if ref == new or ref.number in redated:
                    session = payloads.session_fields(ref.session, ref.source, self.history.load(ref.session), answer)
                    self._post(
                        "session", ref.time_s, session | payloads.pack_fields(*fold.checkpoint.pack_at(ref.time_s))
                    )
            just_calibrated = new is not None and fold.checkpoint.calibrated_s == new.time_s
            changes = self._plan(time_s, fold.checkpoint, fold.health, just_calibrated=just_calibrated)
            health = payloads.health_fields(fold.health, self.battery)
            health |= payloads.behind_fields(health, list(fold.checkpoint.failures))
            health |= flagged_tests.flag_fields(fold.checkpoint.flags)
            self._publish(Saved(self._folding.fingerprint(), fold.checkpoint, health), changes, time_s)
            self._tell_of_flags(new, before, fold.checkpoint)
            self._tell_of_rating(before, fold.checkpoint, time_s)
            is_last = new and new.time_s == time_s
            if isinstance(new, Replacement) and not is_last:
                self._tell_of_late(new, fold.checkpoint)
            for alert in fold.alerts if is_last else self._news_of_refold(before, fold):
                self._post("alert", time_s, alert._asdict())

    def _tell_of_flags(self, new: Event | None, before: Saved | None, at: Checkpoint) -> None:
        """A test that comes late, or is withdrawn, may get another one flagged."""

        def post(time_s: float, text: str, *tests: str) -> None:
            self._post("alert", time_s, {**Alert("calibration_flagged", text)._asdict(), "calibrations": list(tests)})

        if isinstance(new, Calibration) and new.flaws:
            text = f"the test {new.id} was made {' and '.join(new.flaws)}, so it counts for less"
            post(new.time_s, text, new.id)
        told = flagged_tests.published_flags(before.health if before else None)
        for name, flag in at.flags.items():
            if name not in told:
                post(flag.time_s, flagged_tests.advice(vars(flag)), name, *flag.contradicts)

    def _tell_of_rating(self, before: Saved | None, at: Checkpoint, time_s: float) -> None:
        """Warns once of an SOH that is far above 100 %, unless another warning names its cause."""
        told = before.fold.rating.warning if before else None
        finding = {"setting": "nominal_ah", "message": (warning := at.rating.warning)}
        if warning and warning != told and finding in setup_findings(self._db.conn, self.battery.id):
            logging.warning("%s: %s", self.battery.id, warning)
            self._post("alert", time_s, {"kind": "setup_mistake", **finding})

    def _tell_of_late(self, replacement: Replacement, at: Checkpoint) -> None:
        for number, pack in enumerate(at.earlier_packs, 2):
            if pack.replacements == [replacement.id]:
                self._post("alert", replacement.time_s, replaced_alert(replacement, number)._asdict())

    def _news_of_refold(self, before: Saved | None, fold: Fold) -> list[Alert]:
        """A history that is worked out again does not repeat its alerts, but may now end below the threshold."""
        published, limit = before.health["soh_percent"] if before else None, self.battery.end_of_life_percent
        if isinstance(fold.health, Health) and fold.health.soh_percent < limit <= (published or limit):
            return [threshold_alert(fold.health, self.battery)]
        return []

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
        calibrated, dismissed = milestone(at.calibrated_s), milestone(self.requests.last_dismissed_s())
        schedule = self._schedule if self.heeds_dates else replace(self._schedule, every_months=0, wide_points=0)
        reason = planner.reason_to_ask(schedule, now, calibrated, dismissed, HealthStatus(width, at.doubts))
        changes = []
        if request := self.requests.pending():
            state = planner.fate(request, reason, just_calibrated=just_calibrated)
            if state == "pending" and request.reason == "battery_changed" and request.reason not in at.doubts:
                state = "superseded"  # the replacement was withdrawn
            if state == "pending" and request.reason != reason and self.requests.is_premature(request, real_s):
                state = "superseded"  # the clock was ahead
            if state == "pending":
                return []
            changes.append(self.requests.close(request, state, now_s))
        if reason:
            changes.append(self.requests.open(reason, now_s, self.history.latest("session")))
        return changes

    def _publish(self, saved: Saved, changes: Sequence[Request], now_s: float) -> None:
        pending = self.requests.pending()
        number, since_s = saved.fold.pack_at(math.inf)
        session, bms_soh = (self.history.latest(column, since_s) for column in ("session", "bms_soh_percent"))
        bank = self._folding.bank()
        context = (
            payloads.context_fields(session, bms_soh, pending)
            | payloads.pack_fields(number, since_s)
            | payloads.online_fields(saved.health, self.battery, bank.share(math.inf) if bank.levels else None)
            | payloads.caveat_fields(saved.health, bank.caveats(saved.fold.time_s))
        )
        saved = replace(saved, health=saved.health | context)
        self.history.save(saved)
        self._post("health", now_s if saved.fold.time_s is None else saved.fold.time_s, saved.health)
        for request in changes:
            message = self._post(f"calibration/{request.id}", now_s, payloads.request_fields(request, self.battery))
            if request.state != "pending":
                self._outbox.add(Message(message.topic, None, retained=True))

    def _post(self, level: str, time_s: float, fields: Fields) -> Message:
        seq = self._outbox.last_seq() + 1
        message = payloads.battery_message(self._gateway, self.battery.id, level, time_s, seq, fields)
        self._outbox.add(message)
        return message
