"""What has happened around a battery's pack: replacements, a bank's levels, and alerts from its source."""

import json
from dataclasses import astuple, dataclass

from sqlite_utils import Database

from soh_gateway.api.values import Replacement
from soh_gateway.messages.payloads import Fields
from soh_gateway.sessions.modules import Bank, Level
from soh_gateway.sessions.monitor import SourceEvents

_OWN = "left join clocks on clocks.id = clock where battery = ?"
_UTC = "time_s + coalesce(utc_offset_s, 0)"


@dataclass(frozen=True)
class Notice:
    """An alert from a battery's source or, without one, a bank's new level. The fold does not take it."""

    number: int
    time_s: float
    alert: Fields | None


class PackEvents:
    """One battery's notices and replacements. Times go in by their `clock`, or else as UTC, and come out as UTC."""

    def __init__(self, db: Database, battery: str) -> None:
        self._db = db
        self._battery = battery

    def add(self, seen: SourceEvents, clock: int) -> None:
        """Stores what a source has shown."""
        sql = "insert into notices values (null, ?, ?, ?, ?, ?, false)"
        for level in seen.levels:
            self._db.execute(sql, [self._battery, clock, level.time_s, None, json.dumps(astuple(level)[1:])])
        for time_s, alert in seen.alerts:
            self._db.execute(sql, [self._battery, clock, time_s, json.dumps(alert), None])
        for replacement in seen.replacements:
            self.add_replacement(replacement, clock)

    def new_notices(self) -> list[Notice]:
        """The notices that are not analysed yet, oldest first."""
        sql = f"select notices.id, {_UTC}, alert from notices {_OWN} and not analysed order by time_s, 1"
        rows = self._db.execute(sql, [self._battery])
        return [Notice(number, time_s, alert and json.loads(alert)) for number, time_s, alert in rows]

    def mark_analysed(self, change: Notice | Replacement) -> None:
        """Notes that the messages about a notice or a replacement are in the outbox."""
        table, key = ("notices", change.number) if isinstance(change, Notice) else ("replacements", change.id)
        self._db.execute(f"update {table} set analysed = true where id = ?", [key])

    def source_levels(self) -> list[Level]:
        """All levels, in gateway time."""
        return self._levels("time_s", "true")

    def bank(self, nominal_ah: float, new: Replacement | None = None) -> Bank:
        """The bank, as far as its changes have been analysed, and after a replacement that is about to be."""
        replaced_s = [replacement.time_s for replacement in (*self.replacements(analysed=True), new) if replacement]
        return Bank(self._levels(_UTC, "analysed"), replaced_s, nominal_ah)

    def _levels(self, time: str, condition: str) -> list[Level]:
        sql = f"select {time}, level from notices {_OWN} and level is not null and {condition} order by notices.id"
        return [Level(time_s, *json.loads(level)) for time_s, level in self._db.execute(sql, [self._battery])]

    def replacements(self, *, analysed: bool) -> list[Replacement]:
        """The replacements that are not withdrawn, oldest first."""
        sql = f"select replacements.id, {_UTC}, cause from replacements {_OWN} and not withdrawn and analysed = ?"
        return [Replacement(*row) for row in self._db.execute(f"{sql} order by 2", [self._battery, analysed])]

    def add_replacement(self, replacement: Replacement, clock: int | None = None) -> bool:
        """Stores a replacement, unless one with its id is there."""
        sql = "insert or ignore into replacements values (?, ?, ?, ?, ?, false, false)"
        values = [replacement.id, self._battery, clock, replacement.time_s, replacement.cause]
        return self._db.execute(sql, values).rowcount == 1

    def withdraw(self, replacement: str) -> bool:
        """Withdraws a replacement, unless it is withdrawn already. Its row is kept."""
        sql = "update replacements set withdrawn = true where id = ? and battery = ? and not withdrawn"
        return self._db.execute(sql, [replacement, self._battery]).rowcount == 1

    def withdraw_inferred(self, replacement: Replacement) -> bool:
        """Cancels a replacement that the fold has inferred, and that therefore has no row yet."""
        sql = "insert or ignore into replacements values (?, ?, null, ?, ?, true, true)"
        values = [replacement.id, self._battery, replacement.time_s, replacement.cause]
        return self._db.execute(sql, values).rowcount == 1

    def withdrawn(self) -> set[str]:
        """The ids of the replacements that were cancelled."""
        sql = "select id from replacements where battery = ? and withdrawn"
        return {name for (name,) in self._db.execute(sql, [self._battery])}
