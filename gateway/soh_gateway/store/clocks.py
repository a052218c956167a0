"""The `clocks` table: how each boot's monotonic time maps to gateway time and to UTC."""

from dataclasses import dataclass

from sqlite_utils import Database

RECORDED = "recorded"  # the boot id of data that brings its own UTC


@dataclass
class ClockRow:
    """Gateway time is monotonic time plus `base_s`; UTC is gateway time plus `utc_offset_s`."""

    id: int
    boot_id: str
    base_s: float
    utc_offset_s: float


def last_clock(db: Database) -> ClockRow | None:
    """The clock that was used last."""
    return next((ClockRow(**row) for row in db.query("select * from clocks order by id desc limit 1")), None)


def add_clock(db: Database, boot_id: str, base_s: float, utc_offset_s: float) -> ClockRow:
    """A new clock."""
    cursor = db.execute("insert into clocks values (null, ?, ?, ?)", [boot_id, base_s, utc_offset_s])
    return ClockRow(cursor.lastrowid or 0, boot_id, base_s, utc_offset_s)


def recorded_clock(db: Database) -> ClockRow:
    """A clock whose time is UTC."""
    last = last_clock(db)
    return last if last and last.boot_id == RECORDED else add_clock(db, RECORDED, 0, 0)


def set_utc_offset(db: Database, clock: ClockRow, utc_offset_s: float) -> None:
    """Corrects the dates of everything that was measured by this clock."""
    clock.utc_offset_s = utc_offset_s
    db.execute("update clocks set utc_offset_s = ? where id = ?", [utc_offset_s, clock.id])


def latest_sample_s(db: Database) -> float | None:
    """The gateway time of the last sample of any source."""
    latest: float | None = db.execute("select max(json_extract(meter, '$.time_s')) from sources").fetchone()[0]
    return latest
