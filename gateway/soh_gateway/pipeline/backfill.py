"""Finds the charges that a database lacks, in recorded rows that are older than its latest."""

from dataclasses import replace

from sqlite_utils import Database

from soh_gateway.api.interfaces import Protocol
from soh_gateway.api.values import Battery, SessionRules
from soh_gateway.pipeline.recorder import Recorder
from soh_gateway.sessions.monitor import SourceEvents
from soh_gateway.store.charges import ChargeStore
from soh_gateway.store.clocks import ClockRow
from soh_gateway.store.database import transaction


class Backfill(Recorder):
    """A recorder that starts from nothing, and saves missing charges only. `added` counts them."""

    def __init__(
        self, db: Database, battery: Battery, rules: SessionRules, protocol: Protocol | None, clock: ClockRow
    ) -> None:
        super().__init__(db, replace(battery, id=""), rules, protocol, clock)  # no source has state under this id
        self.added = 0
        self._store = ChargeStore(db, battery.id)

    def save(self) -> None:
        with transaction(self._db):
            self.added += sum(self._store.add_missing_charge(charge, self._clock.id) for charge in self._waiting)
        self.monitor.news, self._waiting, self._unsaved_since_s = SourceEvents(), [], None
