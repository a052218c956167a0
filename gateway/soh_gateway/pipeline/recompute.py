"""Runs the fold over one battery's record."""

import bisect
import heapq
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import starmap
from typing import TypeAlias

from soh_gateway.api.charge import Charge
from soh_gateway.api.formatting import digest
from soh_gateway.api.values import Battery, Calibration, Declined, Estimate, Replacement
from soh_gateway.health.checked_fold import CheckedFold
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.fold import Fold
from soh_gateway.pipeline.steps import Steps, plugin_work
from soh_gateway.plugins.estimator_set import GuardedEstimatorSet
from soh_gateway.sessions.modules import Bank
from soh_gateway.store.events import PackEvents
from soh_gateway.store.history import ChargeRef, History
from soh_gateway.store.trend import Trend

Event: TypeAlias = ChargeRef | Calibration | Replacement
Answers: TypeAlias = dict[ChargeRef, Mapping[str, Estimate | Declined]]

LACKS_TEST = Declined("plugin_error", "There is no SOH until the tracker has taken every capacity test.")


class Recompute:
    """Reads the record, and writes nothing."""

    def __init__(self, history: History, changes: PackEvents, battery: Battery, methods: GuardedEstimatorSet) -> None:
        self._history = history
        self._changes = changes
        self._battery = battery
        self._methods = methods

    def bank(self, new: Event | None = None) -> Bank:
        """The battery's modules over time."""
        return self._changes.bank(self._battery.nominal_ah, new if isinstance(new, Replacement) else None)

    def fingerprint(self) -> str:
        """Changes whenever earlier results may no longer hold, as when a bank turns out to be larger."""
        return digest([self._methods.fingerprint, self.bank().wholes])

    def events(self, *, analysed: bool, extra: Event | None = None) -> Iterator[Event]:
        """Charges in their own order, with the other events where their times put them."""
        charges = self._history.charges(analysed=analysed)
        replacements = self._changes.replacements(analysed=analysed)
        calibrations = self._history.calibrations(analysed=analysed)
        if isinstance(extra, ChargeRef):
            bisect.insort(charges, extra, key=lambda charge: charge.place)
        elif isinstance(extra, Replacement):
            replacements = sorted([*replacements, extra], key=_time_s)
        elif extra:
            calibrations = sorted([*calibrations, extra], key=_time_s)
        return heapq.merge(replacements, charges, calibrations, key=_time_s)

    def fold(self, new: Event | None) -> Steps[tuple[Fold, Answers, Trend]]:
        """Steps the checkpoint forward if that is enough, and otherwise starts from the beginning."""
        saved = self._history.saved()
        if new and saved and saved.fingerprint == self.fingerprint() and self._comes_last(new, saved.fold):
            result = yield from self._run(new, saved.fold)
        else:
            result = yield from self._run(new)
        return (yield from self._run(new)) if (yield from self.is_worth_retrying(result[0].checkpoint)) else result

    def is_worth_retrying(self, at: Checkpoint) -> Steps[bool]:
        """Whether a plugin that failed on some evidence may take it now."""
        return (yield from plugin_work(lambda: any(starmap(self._methods.may_have_recovered, at.failures.items()))))

    def _run(self, new: Event | None, start: Checkpoint | None = None) -> Steps[tuple[Fold, Answers, Trend]]:
        """Adds the new event to a checkpoint. Without a checkpoint it goes over the whole history."""
        events = [new] if start and new else self.events(analysed=True, extra=new)
        bank, trend = self.bank(new), Trend(is_whole=start is None)

        packed: dict[str, Callable[[], Charge]] = {}

        def load(session: str) -> Charge:
            return bank.whole_charge(packed[session]())

        fold = CheckedFold(self._battery, self._methods, load, start or Checkpoint(), self._changes.withdrawn())
        fold.confirmed = self._history.confirmed()
        answers: Answers = {}

        def add(event: Event) -> None:
            self._methods.failures.clear()
            if isinstance(event, ChargeRef):
                answers[event] = fold.add_charge(event.session, load(event.session))
            elif isinstance(event, Replacement):
                fold.add_replacement(event)
            else:
                fold.add_calibration(bank.whole_test(event))
            self._note_failures(event, fold)
            trend.note(event.time_s, event.session if isinstance(event, ChargeRef) else None, fold)

        for event in events:
            sessions = [session for session, _ in fold.checkpoint.recent_charges]
            sessions += [event.session] if isinstance(event, ChargeRef) else []
            packed = {session: packed.get(session) or self._history.packed(session) for session in sessions}
            yield from plugin_work(partial(add, event))
        return fold, answers, trend

    def _note_failures(self, event: Event, fold: Fold) -> None:
        """An SOH that leaves out a capacity test may be far off, so none is given."""
        at, failures = fold.checkpoint, self._methods.failures
        at.failures |= {name: failure.code for name, failure in failures.items()}
        at.lacks_test |= isinstance(event, Calibration) and self._methods.tracker in failures
        if at.lacks_test:
            fold.health = LACKS_TEST

    def _comes_last(self, event: Event, at: Checkpoint) -> bool:
        if isinstance(event, ChargeRef) and event.is_dated:
            return at.time_s is None or event.time_s > at.time_s
        if isinstance(event, ChargeRef):  # its own charges keep their order whatever the clock did
            dated: list[Event] = [
                *self._history.calibrations(analysed=True),
                *self._changes.replacements(analysed=True),
            ]
            return all(past.time_s < event.time_s for past in dated)
        if isinstance(event, Replacement):  # it may change what an earlier bank's whole was
            return False
        return at.time_s is None or event.time_s >= at.time_s


def _time_s(event: Event) -> float:
    return event.time_s
