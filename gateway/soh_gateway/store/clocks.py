"""The `clocks` table: how each boot's monotonic time maps to gateway time and to UTC."""

import math
from dataclasses import astuple, dataclass

from sqlite_utils import Database

RECORDED = "recorded"  # the boot id of data that brings its own UTC
NOTICEABLE_S = 60  # assumed: a smaller correction is not worth recomputing the history
_LIVE = f"clocks.id > 0 and boot_id not in ('{RECORDED}', 'lost')"


@dataclass
class ClockRow:
    """One boot's clock. Gateway time is monotonic time plus `base_s`; UTC is gateway time plus `utc_offset_s`.

    The commands with a higher rowid than `after_command` were dated by this clock or a later one.
    """

    id: int
    boot_id: str
    base_s: float
    utc_offset_s: float
    after_command: int | None = None


def last_clock(db: Database) -> ClockRow | None:
    """The clock that was used last."""
    return next(iter(_clocks(db, "id > 0 order by id desc limit 1")), None)


def _clocks(db: Database, where: str, *parameters: float) -> list[ClockRow]:
    return [ClockRow(*row) for row in db.execute(f"select * from clocks where {where}", parameters)]


def next_clock(db: Database, boot_id: str, base_s: float, utc_offset_s: float) -> ClockRow:
    """A new clock, which is not saved yet."""
    last, command = last_clock(db), db.execute("select coalesce(max(rowid), 0) from commands").fetchone()[0]
    return ClockRow(last.id + 1 if last else 1, boot_id, base_s, utc_offset_s, command)


def save_clock(db: Database, clock: ClockRow) -> None:
    """Adds a clock, unless it is there."""
    if not _clocks(db, "id = ?", clock.id):
        db.execute("insert into clocks values (?, ?, ?, ?, ?)", astuple(clock))


def recorded_clock(db: Database) -> ClockRow:
    """A clock whose time is UTC."""
    last = last_clock(db)
    clock = last if last and last.boot_id == RECORDED else next_clock(db, RECORDED, 0, 0)
    save_clock(db, clock)
    return clock


def impossible_clocks(db: Database, earliest_s: float, now_s: float) -> list[ClockRow]:
    """The boots that are dated before `earliest_s`, or have a charge after `now_s`."""
    ahead = "select clock from charges join clocks on clocks.id = clock where end_s + utc_offset_s > ?"
    return _clocks(db, f"{_LIVE} and (base_s + utc_offset_s < ? or id in ({ahead}))", earliest_s, now_s)


def set_utc_offset(db: Database, clock: ClockRow, utc_offset_s: float, now_s: float) -> None:
    """Corrects the dates of all that this clock has dated. Call it in a transaction; `clock` is left as it is."""
    step_s = utc_offset_s - clock.utc_offset_s
    db.execute("update clocks set utc_offset_s = ? where id = ?", [utc_offset_s, clock.id])
    moved = _move_commands(db, clock, step_s, now_s)
    if abs(step_s) >= NOTICEABLE_S:
        moved += db.execute("update charges set redated = true where clock = ? and analysed", [clock.id]).rowcount
        moved += db.execute("select count(*) from replacements where clock = ?", [clock.id]).fetchone()[0]
        if moved:
            db.execute("update checkpoints set fingerprint = null")


def _move_commands(db: Database, clock: ClockRow, step_s: float, now_s: float) -> int:
    """A test, replacement or dismissal that came without a time of its own has the time of its command."""
    until = db.execute("select min(after_command) from clocks where id > ?", [clock.id]).fetchone()[0]
    own = "commands.rowid > :after and commands.rowid <= :until and applied_s + :step <= :now + 1"
    values = {"after": clock.after_command, "until": math.inf if until is None else until, "step": step_s, "now": now_s}
    moved = 0
    for table, column in (("calibrations", "time_s"), ("replacements", "time_s"), ("requests", "closed_s")):
        sql = f"update {table} set {column} = {column} + :step where {column} in"
        moved += db.execute(f"{sql} (select applied_s from commands where {own})", values).rowcount
    db.execute(f"update commands set applied_s = applied_s + :step where {own}", values)
    return moved


def latest_sample_s(db: Database) -> float | None:
    """The gateway time of the last sample of any source. After a recovery, a charge may be later than its source."""
    latest: float | None = db.execute(
        """select max(time_s) from (select json_extract(meter, '$.time_s') as time_s from sources
           union all select max(end_s) from charges where clock > 0)"""
    ).fetchone()[0]
    return latest


def latest_date_s(db: Database, before: ClockRow) -> float:
    """The end of the last charge of the earlier boots, in UTC; 0 without one."""
    sql = f"select max(end_s + utc_offset_s) from charges join clocks on clocks.id = clock where {_LIVE} and clock < ?"
    return float(db.execute(sql, [before.id]).fetchone()[0] or 0)
