"""One bay's rows into the record."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from sqlite_utils import Database

from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.values import BAY_AH, SessionRules
from soh_gateway.depot.bay import Bay, Heard, Visit
from soh_gateway.depot.visit_store import Visits
from soh_gateway.pipeline.recorder import MOST_WAITING, SAVE_CHARGING_S, describe_under_way
from soh_gateway.sessions.meter import Meter
from soh_gateway.store.charges import ChargeStore
from soh_gateway.store.clocks import ClockRow
from soh_gateway.store.database import transaction


class BayRecorder:
    """Goes on where it stopped. Its charges are nobody's until the depot has assigned them.

    `attempt` and `lost` are as for a battery's recorder.
    """

    def __init__(
        self,
        db: Database,
        name: str,
        rules: SessionRules,
        protocol: Protocol,
        clock: ClockRow,
        attempt: Callable[[Callable[[], None]], object] = lambda save: save(),
    ) -> None:
        self.lost = 0
        self._attempt = attempt
        self._db = db
        self._name = name
        self._clock = clock
        self._store = ChargeStore(db, name)
        state, totals, rows = self._store.resume()
        visit = self._store.monitor().get("visit")
        self.bay = Bay(protocol.soc_scale, rules, Meter(BAY_AH, rules, state, totals), rows, visit and Visit(**visit))
        self._saved = (0.0, False)  # when, and whether a charge was under way

    def feed(self, heard: Iterable[Heard], now_s: float) -> bool:
        """Takes all up to `now_s`. Returns whether there is something to assign; it is then committed."""
        bay = self.bay
        bay.feed(heard, now_s)
        has_news, is_charging = bool(bay.charges or bay.left), bay.detector.under_way is not None
        is_due = bay.visit is not None and not bay.visit.is_over and now_s - self._saved[0] >= SAVE_CHARGING_S
        if has_news or is_due or is_charging != self._saved[1]:
            self._attempt(self.save)
            self._saved = (now_s, is_charging)
        self.lost += len(bay.charges[:-MOST_WAITING])  # there are none unless the save has failed
        del bay.charges[:-MOST_WAITING]
        return has_news

    def save(self) -> None:
        """Commits finished charges together with the state after them, so that none is found twice."""
        bay, visits = self.bay, Visits(self._db)
        with transaction(self._db):
            for charge, visit in bay.charges:
                visits.add(self._name, charge, self._clock.id, visit)
            for visit in bay.left:
                visits.close(self._name, visit)
            self._store.save(bay.meter, bay.detector.rows, self.under_way(), {"visit": bay.visit and asdict(bay.visit)})
        bay.charges, bay.left = [], []

    def under_way(self) -> dict[str, Any] | None:
        """The charge that has not ended yet."""
        return describe_under_way(self.bay.detector.under_way, self.bay.meter, self._clock)
