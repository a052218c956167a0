"""One battery's charges and capacity tests, and the latest checkpoint of its health. Times are UTC."""

import json
from collections.abc import Callable, Collection
from dataclasses import asdict, astuple, dataclass
from typing import Any, NamedTuple, TypeAlias

import dacite
from sqlite_utils import Database

from soh_gateway.api.charge import Charge
from soh_gateway.api.samples import Samples
from soh_gateway.api.values import Battery, Calibration, Declined, Replacement
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.health.guided_test import GuidedTest
from soh_gateway.store import blobs

_CHARGES = """from charges join clocks on clocks.id = clock join assignments on assignments.charge = charges.id
              where battery = ?"""
_CHARGES_BY_END = _CHARGES.replace("join", "cross join")  # SQLite then starts from `charges`, and need not sort
_FEW_SOURCES = 4  # with more, sorting a battery's own charges is quicker than passing over all the others'
# Gateway time orders the charges of a battery's own bus, whatever the wall clock does. UTC orders those of a depot.
_DATED = "iif(source = battery, 0, end_s + utc_offset_s)"


@dataclass(frozen=True)
class ChargeRef:
    """A charge without its samples. `time_s` is its end. It `is_dated` if only that time gives its place."""

    number: int
    session: str
    source: str
    time_s: float
    is_dated: bool = False

    @property
    def place(self) -> tuple[float, int]:
        """What a history is sorted by."""
        return self.time_s if self.is_dated else 0, self.number


Event: TypeAlias = ChargeRef | Calibration | Replacement


class Progress(NamedTuple):
    """How many events of a history the fold has taken, and a digest of all its inputs until then."""

    position: int
    inputs: str


@dataclass(frozen=True)
class Saved:
    """The latest checkpoint of the fold, the fingerprint of its methods, and the last health message's body."""

    fingerprint: str | None
    fold: Checkpoint
    health: dict[str, Any]
    progress: Progress


class History:
    """Reads and writes a battery's history. An event is `analysed` once its messages are in the outbox."""

    def __init__(self, db: Database, battery: str) -> None:
        self._db = db
        self._battery = battery

    def set_rating(self, battery: Battery) -> None:
        """Notes a changed description. It is taken as a correction, valid for the whole history."""
        columns, values = "battery, nominal_ah, cells_in_series, chemistry", astuple(battery)[:4]
        last = self._db.execute(f"select {columns} from ratings where battery = ? order by id desc", [battery.id])
        if last.fetchall()[:1] != [values]:
            self._db.execute(f"insert into ratings ({columns}) values (?, ?, ?, ?)", values)
        limit = [battery.id, battery.end_of_life_percent]
        outdated = "select 1 from ratings where battery = ? and end_of_life_percent is not ?"
        if self._db.execute(outdated, limit).fetchall():
            self._db.execute("update ratings set end_of_life_percent = ?2 where battery = ?1", limit)

    def charges(self, *, analysed: bool) -> list[ChargeRef]:
        """Charges in the order in which they ended."""
        columns = "charges.id, session, source, end_s + utc_offset_s, source != battery"
        chosen = "analysed" if analysed else "charge in (select id from charges where not analysed)"  # by its index
        sql = f"select {columns} {_CHARGES} and {chosen} order by {_DATED}, end_s, 1"
        return [ChargeRef(*row) for row in self._db.execute(sql, [self._battery])]

    def guided_test(self) -> GuidedTest:
        """That part of the latest checkpoint, which is much quicker to read than the whole."""
        sql = "select json_extract(fold, '$.guided_test') from checkpoints where battery = ?"
        row = self._db.execute(sql, [self._battery]).fetchone()
        return dacite.from_dict(GuidedTest, json.loads(row[0]) if row and row[0] else {}, dacite.Config(cast=[tuple]))

    def load(self, session: str) -> Charge:
        """A charge with its samples."""
        return self.packed(session)()

    def packed(self, session: str) -> Callable[[], Charge]:
        """Reads a charge, and returns a function that unpacks it without the database."""
        data, first, last, soc_scale, offset_s = self._db.execute(
            """select data, first_row, last_row, soc_scale, utc_offset_s from charges
               join samples on charge = charges.id join clocks on clocks.id = clock where session = ?""",
            [session],
        ).fetchone()

        def unpack() -> Charge:
            rows = blobs.unpack(data)
            return Charge(Samples(rows.time_s + offset_s, rows.columns), first, last, soc_scale)

        return unpack

    def stored_form(self, charge: ChargeRef) -> tuple[float, int, int, int]:
        """The time of a charge's last sample, then numbers that change when its samples are thinned."""
        sql = """select last_s + utc_offset_s, first_row, last_row, length(data) from charges
                 join samples on charge = charges.id join clocks on clocks.id = clock where charges.id = ?"""
        form: tuple[float, int, int, int] = self._db.execute(sql, [charge.number]).fetchone()
        return form

    def latest(self, column: str, since_s: float | None = None) -> Any:
        """The last known value of a column among the analysed charges, or those of them that ended since a time."""
        if self._pick("source", None, "charge desc") == self._battery:  # then an index has the order
            is_fleet = self._db.execute("select 1 from sources limit 1 offset ?", [_FEW_SOURCES]).fetchone()
            return self._pick(column, since_s, "end_s desc", charges=_CHARGES if is_fleet else _CHARGES_BY_END)
        return self._pick(column, since_s, f"{_DATED} desc, end_s desc")

    def odometer_near(self, time_s: float) -> float | None:
        """The odometer at the analysed charge that is nearest in time."""
        odometer: float | None = self._pick("odometer_km", None, "abs(end_s + utc_offset_s - ?)", time_s)
        return odometer

    def _pick(self, column: str, since_s: float | None, order: str, *parameters: float, charges: str = _CHARGES) -> Any:
        known = f"analysed and {column} is not null and coalesce(end_s + utc_offset_s >= ?, true)"
        sql = f"select {column} {charges} and {known} order by {order} limit 1"
        row = self._db.execute(sql, [self._battery, since_s, *parameters]).fetchone()
        return row and row[0]

    def calibrations(self, *, analysed: bool) -> list[Calibration]:
        """The capacity tests that are not withdrawn, oldest first."""
        rows = self._db.execute(
            """select id, time_s, capacity_ah, uncertainty_percent, temperature_c, c_rate, note from calibrations
               where battery = ? and not withdrawn and analysed = ? order by time_s, rowid""",
            [self._battery, analysed],
        )
        return [Calibration(*row) for row in rows]

    def confirmed(self) -> set[str]:
        """The ids of the tests whose command had `confirm`, and of corrections that kept their capacity and time."""
        sql = """with recursive confirmed as (
            select id, time_s, capacity_ah from calibrations join commands using (id)
            where battery = ? and json_extract(body, '$.confirm')
            union select calibrations.id, time_s, capacity_ah from calibrations
            join confirmed using (time_s, capacity_ah) where replaces = confirmed.id) select id from confirmed"""
        return {name for (name,) in self._db.execute(sql, [self._battery])}

    def add_calibration(self, calibration: Calibration, replaces: str | None = None) -> bool:
        """Stores a capacity test, unless one with its id is there."""
        row = {**asdict(calibration), "battery": self._battery, "replaces": replaces}
        sql = f"insert or ignore into calibrations ({', '.join(row)}) values ({', '.join('?' * len(row))})"
        return self._db.execute(sql, list(row.values())).rowcount == 1

    def set_conditions(self, test: Calibration) -> None:
        """Gives a stored test the conditions and the note that it has now."""
        columns, values = "(uncertainty_percent, temperature_c, c_rate, note)", "(?2, ?3, ?4, ?5)"
        sql = f"update calibrations set {columns} = {values} where id = ?1 and {columns} is not {values}"
        if self._db.execute(
            sql, [test.id, test.uncertainty_percent, test.temperature_c, test.c_rate, test.note]
        ).rowcount:
            self.distrust_checkpoint()

    def withdraw(self, calibration: str) -> bool:
        """Withdraws a capacity test, unless it is withdrawn already. Its row is kept."""
        sql = "update calibrations set withdrawn = true where id = ? and battery = ? and not withdrawn"
        if not self._db.execute(sql, [calibration, self._battery]).rowcount:
            return False
        self.distrust_checkpoint()
        return True

    def mark_analysed(self, event: ChargeRef | Calibration) -> None:
        """Notes that the messages about a charge or a capacity test are in the outbox."""
        if isinstance(event, ChargeRef):
            self._db.execute("update charges set analysed = true, redated = false where id = ?", [event.number])
        else:
            self._db.execute("update calibrations set analysed = true where id = ?", [event.id])

    def unreported(self, new: Event | None) -> set[int]:
        """The numbers of the charges whose message is to be corrected, and of a new one that has none yet."""
        sql = f"select charges.id {_CHARGES} and iif(analysed, redated, charges.id = ?)"
        rows = self._db.execute(sql, [self._battery, new.number if isinstance(new, ChargeRef) else None])
        return {number for (number,) in rows}

    def estimates(self, charge: ChargeRef) -> dict[str, float]:
        """The SOH that each estimator gave for a charge."""
        sql = "select estimator, soh_percent from estimates where charge = ? and soh_percent is not null"
        return dict(self._db.execute(sql, [charge.number]).fetchall())

    def declined(self, charge: ChargeRef, codes: Collection[str]) -> Declined | None:
        """An answer to a charge that has one of these codes."""
        rows = self._db.execute("select code, reason from estimates where charge = ?", [charge.number])
        return next((Declined(*row) for row in rows if row[0] in codes), None)

    def replaced_s(self) -> list[float]:
        """When each pack after the first came, as last computed."""
        sql = "select json_extract(fold, '$.earlier_packs') from checkpoints where battery = ?"
        return [pack["until_s"] for (packs,) in self._db.execute(sql, [self._battery]) for pack in json.loads(packs)]

    def saved(self) -> Saved | None:
        """The last checkpoint."""
        for row in self._db.query("select * from checkpoints where battery = ?", [self._battery]):
            fold = Checkpoint.from_json(row["fold"]) if row["fingerprint"] else None
            progress = Progress(row.get("position", 0), row.get("inputs", ""))  # since format 3
            return Saved(
                row["fingerprint"] if fold else None, fold or Checkpoint(), json.loads(row["health"]), progress
            )
        return None

    def save(self, saved: Saved) -> None:
        """Replaces the checkpoint."""
        values = [self._battery, saved.fingerprint, saved.fold.to_json(), json.dumps(saved.health), *saved.progress]
        self._db.execute("replace into checkpoints values (?, ?, ?, ?, ?, ?)", values)

    def distrust_checkpoint(self) -> None:
        """Has the health recomputed, from the latest kept checkpoint that still holds."""
        self._db.execute("update checkpoints set fingerprint = null where battery = ?", [self._battery])
