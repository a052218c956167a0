"""Brings the fold up to date with a battery's history, from the latest checkpoint that still holds.

Each checkpoint is stored with a digest of all that went into it. A kept checkpoint holds if today's history gives the
same digest, so nothing that changes a history has to know about kept checkpoints.
"""

import bisect
import heapq
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import astuple, replace
from functools import partial
from itertools import accumulate, takewhile
from operator import attrgetter

from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import digest
from soh_gateway.api.values import Battery, Calibration, Declined, Replacement
from soh_gateway.health.checked_fold import CheckedFold
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Answers
from soh_gateway.pipeline.steps import Steps, plugin_work
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.sessions.modules import Bank
from soh_gateway.store.events import PackEvents
from soh_gateway.store.history import ChargeRef, Event, History, Progress, Saved
from soh_gateway.store.results import Result, Results

LACKS_TEST = Declined("plugin_error", "There is no SOH until the tracker has taken every capacity test.")
TIME = attrgetter("time_s")


def fingerprint(methods: GuardedEstimatorSet, bank: Bank) -> str:
    """A digest that changes whenever no earlier result may hold, as when a bank turns out to be larger."""
    return digest([methods.fingerprint, bank.wholes])


def events(history: History, changes: PackEvents, *, analysed: bool, extra: Event | None = None) -> Iterator[Event]:
    """A battery's charges in their own order, with its tests and replacements where their times put them."""
    charges = history.charges(analysed=analysed)
    replacements = changes.replacements(analysed=analysed)
    tests = history.calibrations(analysed=analysed)
    if isinstance(extra, ChargeRef) and extra not in charges:
        bisect.insort(charges, extra, key=attrgetter("place"))
    elif isinstance(extra, Replacement):
        bisect.insort(replacements, extra, key=TIME)
    elif isinstance(extra, Calibration):
        bisect.insort(tests, extra, key=TIME)
    return heapq.merge(replacements, charges, tests, key=TIME)


class Recompute:
    """One run of the fold over the analysed events and a `new` one. It reads the database, and writes nothing.

    Call `add_next` while events are `waiting`. If the new event comes after all in `latest`, it is the only one.
    """

    def __init__(
        self, db: Database, battery: Battery, methods: GuardedEstimatorSet, new: Event | None, latest: Saved | None
    ) -> None:
        self._history, self._changes = History(db, battery.id), PackEvents(db, battery.id)
        self._methods = methods
        self._bank = self._changes.bank(battery.nominal_ah, new if isinstance(new, Replacement) else None)
        self._confirmed, withdrawn = self._history.confirmed(), self._changes.withdrawn()
        self._packed: dict[str, Callable[[], Charge]] = {}
        self._new = new
        self.fingerprint = fingerprint(methods, self._bank)
        self.results: list[Result] = []  # since the caller last emptied it
        self._reference: Event | None = None  # the last reference charge of this run, unless a test followed it
        if new and latest and latest.fingerprint == self.fingerprint and self._comes_last(new, latest.fold):
            self.unreported = {new.number} if isinstance(new, ChargeRef) else set()  # the charges that need a message
            self.progress, start, self.waiting = latest.progress, replace(latest.fold, basis_text=None), deque([new])
        else:
            self.unreported = self._history.unreported(new)
            history = list(events(self._history, self._changes, analysed=True, extra=new))
            beginning = Progress(0, digest([self.fingerprint, sorted(withdrawn)]))
            kept = Results(db, battery.id).latest_kept(self._possible_starts(history, beginning))
            self.progress, start = kept or (beginning, Checkpoint())
            self.waiting = deque(history[self.progress.position :])
        self.fold = CheckedFold(battery, methods, self._unpack, start, withdrawn)
        self.fold.confirmed = self._confirmed

    @property
    def ends_calibrated_by_new(self) -> bool:
        """Whether the new event is the present pack's latest capacity test or reference charge."""
        calibrated_s = self.fold.checkpoint.calibrated_s
        if isinstance(self._new, Calibration):  # a run that was interrupted may have taken it already
            return calibrated_s == self._new.time_s
        return calibrated_s is not None and self._reference is not None and self._reference == self._new

    def add_next(self) -> Steps[None]:
        """Reads what the next event needs, and then has the fold take it."""
        event = self.waiting.popleft()
        sessions = [session for session, _ in self.fold.checkpoint.recent_charges]  # a test is paired with these
        sessions += [event.session] if isinstance(event, ChargeRef) else []
        self._packed = {session: self._packed.get(session) or self._history.packed(session) for session in sessions}
        result = yield from plugin_work(partial(self._add, event))
        self.results.append(result)
        self.progress = self._after(self.progress, event, has_failed=bool(self._methods.failures))
        if result.is_reference or isinstance(event, Calibration):
            self._reference = event if result.is_reference else None

    def _add(self, event: Event) -> Result:
        fold, failures = self.fold, self._methods.failures
        failures.clear()
        answers: Answers = {}
        if isinstance(event, ChargeRef):
            answers = fold.add_charge(event.session, self._unpack(event.session))
        elif isinstance(event, Replacement):
            fold.add_replacement(event)
        else:
            fold.add_calibration(self._bank.whole_test(event))
        fold.checkpoint.failures |= {name: failure.code for name, failure in failures.items()}
        fold.checkpoint.lacks_test |= isinstance(event, Calibration) and self._methods.tracker in failures
        if fold.checkpoint.lacks_test:  # an SOH that leaves out a capacity test may be far off
            fold.health = LACKS_TEST
        return Result(event, fold.health, answers, isinstance(event, ChargeRef) and fold.was_reference)

    def _unpack(self, session: str) -> Charge:
        return self._bank.whole_charge(self._packed[session]())

    def _possible_starts(self, history: list[Event], beginning: Progress) -> list[Progress]:
        """The progress before each event, up to the first charge whose message needs the estimators' answers."""
        passable = takewhile(lambda one: not (isinstance(one, ChargeRef) and one.number in self.unreported), history)
        return list(accumulate(passable, self._after, initial=beginning))[: len(history)]

    def _after(self, before: Progress, event: Event, *, has_failed: bool = False) -> Progress:
        """Adds an event to the digest. After a plugin has failed, it matches no history, so a later run tries again."""
        if isinstance(event, ChargeRef):
            last_s, *stored = self._history.stored_form(event)
            levels = self._bank.levels[: bisect.bisect(self._bank.levels, last_s, key=TIME)]
            bank = [len(levels), [level.time_s for level in levels[-2:]], self._bank.share(last_s)]
            inputs = [event.session, event.time_s, stored, bank]
        elif isinstance(event, Calibration):
            inputs = [astuple(self._bank.whole_test(event)), event.id in self._confirmed]
        else:
            inputs = [astuple(event)]
        return Progress(before.position + 1, digest([before.inputs, inputs, has_failed]))

    def _comes_last(self, event: Event, at: Checkpoint) -> bool:
        if isinstance(event, ChargeRef) and event.is_dated:
            return at.time_s is None or event.time_s > at.time_s
        if isinstance(event, ChargeRef):  # its own charges keep their order whatever the clock did
            dated = (*self._history.calibrations(analysed=True), *self._changes.replacements(analysed=True))
            return all(TIME(past) < event.time_s for past in dated)
        if isinstance(event, Replacement):  # it may change what an earlier bank's whole was
            return False
        return at.time_s is None or event.time_s >= at.time_s
