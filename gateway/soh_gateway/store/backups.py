"""Whole copies of the database: the rotating backups in the state directory, and exports."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.times import DAY_S
from soh_gateway.store.database import connect_to_read, explained
from soh_gateway.store.integrity import check
from soh_gateway.store.snapshot import open_snapshot
from soh_gateway.store.state_dir import BACKUPS, DATABASE, replace_durably

EVERY_S = 7 * DAY_S
SPARE_BYTES = 16 << 20  # a backup must not be what fills the disk


def extent(connection: sqlite3.Connection) -> tuple[float | None, int]:
    """The end of the last charge, and a number that rises with each test, replacement, install and undoing."""
    last = "select end_s + utc_offset_s from charges join clocks on clocks.id = clock order by charges.id desc limit 1"
    entries = " + ".join(f"(select total(1 + withdrawn) from {table})" for table in ("calibrations", "replacements"))
    entries += " + (select total(1 + rolled_back) from installs)"
    end_s, count = connection.execute(f"select ({last}), {entries}").fetchone()
    return end_s, int(count)


def backed_up(state_dir: Path) -> tuple[float | None, int]:
    """The extent of the newest backup."""
    with suppress(sqlite3.Error, UnicodeDecodeError), closing(connect_to_read(state_dir / BACKUPS[0])) as connection:
        return extent(connection)
    return None, 0


def is_due(now: tuple[float | None, int], saved: tuple[float | None, int]) -> bool:
    """Whether a backup is due: after a week of charges, and after each entry that only a person could make again."""
    return now[1] != saved[1] or (now[0] is not None and (saved[0] is None or abs(now[0] - saved[0]) >= EVERY_S))


def back_up(connection: sqlite3.Connection, state_dir: Path) -> None:
    """Makes the newest backup, and drops the oldest. Check the database first."""
    newest, older = (state_dir / name for name in BACKUPS)
    draft = state_dir / f"{newest.name}.part"
    draft.unlink(missing_ok=True)
    if shutil.disk_usage(state_dir).free < (state_dir / DATABASE).stat().st_size + SPARE_BYTES:
        raise GatewayError("the disk has no room for it")
    try:
        connection.execute("vacuum into ?", [str(draft)])
        if newest.exists():
            newest.replace(older)
        replace_durably(draft, newest)
    finally:
        draft.unlink(missing_ok=True)


def export_backup(state_dir: Path, file: Path) -> None:
    """Writes the database as it is now, beside the daemon or without it, as one SQLite file."""
    if os.path.lexists(file) or not file.parent.is_dir():
        raise InputError(f"{file} exists, or its folder does not. Name a new file")
    draft = file.with_name(f"{file.name}.{os.getpid()}.part")
    try:
        with open_snapshot(state_dir) as db:
            with explained(state_dir / DATABASE):
                check(db.conn)
            with explained(file), closing(sqlite3.connect(draft)) as copy:
                db.conn.backup(copy)
                copy.execute("pragma journal_mode = delete")
        replace_durably(draft, file)
    finally:
        draft.unlink(missing_ok=True)
