"""Finds the charges that a database lacks, in recorded rows that are older than its latest."""

from dataclasses import replace

from sqlite_utils import Database

from soh_gateway.core.interfaces import Protocol
from soh_gateway.core.lookout import News
from soh_gateway.core.values import Battery, SessionRules
from soh_gateway.service.recorder import Recorder
from soh_gateway.store.clocks import ClockRow
from soh_gateway.store.database import transaction
from soh_gateway.store.measurements import Measurements


class Backfill(Recorder):
    """A recorder that starts from nothing, and saves missing charges only. `added` counts them."""

    def __init__(
        self, db: Database, battery: Battery, rules: SessionRules, protocol: Protocol | None, clock: ClockRow
    ) -> None:
        super().__init__(db, replace(battery, id=""), rules, protocol, clock)  # no source has state under this id
        self.added = 0
        self._store = Measurements(db, battery.id)

    def save(self) -> None:
        with transaction(self._db):
            self.added += sum(self._store.add_missing_charge(charge, self._clock.id) for charge in self._waiting)
        self.lookout.news, self._waiting, self._unsaved_since_s = News(), [], None
