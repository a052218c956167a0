"""Puts another database in the place of the present one, which is kept: after damage, or to restore an export.

The caller holds the state directory's lock. The new file is whole before anything is moved, so a kill loses nothing.
"""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.api.errors import InputError
from soh_gateway.api.times import iso
from soh_gateway.messages.topics import topic
from soh_gateway.store import salvage
from soh_gateway.store.backups import backed_up
from soh_gateway.store.database import connect, connect_to_read, transaction
from soh_gateway.store.incidents import add_incident
from soh_gateway.store.integrity import find_damage
from soh_gateway.store.outbox import Outbox
from soh_gateway.store.snapshot import gateway_id
from soh_gateway.store.state_dir import BACKUPS, DATABASE, check_format, replace_durably

DAMAGED, REPLACED = "damaged", "replaced"
SKIPPED_NUMBERS = 100_000  # messages may have been published that are not in the new file


def set_aside(state_dir: Path, why: str) -> list[Path]:
    """The databases that were kept for this reason."""
    return sorted(path for path in state_dir.glob(f"{DATABASE}.{why}-*") if path.name.rpartition("-")[2].isdigit())


def _next_aside(state_dir: Path, why: str) -> Path:
    return next(path for number in count(1) if not (path := state_dir / f"{DATABASE}.{why}-{number}").exists())


def finish_swap(state_dir: Path) -> None:
    """Moves a new database that is ready into place, if there is one."""
    for why in (DAMAGED, REPLACED):
        if (ready := state_dir / f"{DATABASE}.for-{why}").exists():
            aside = _next_aside(state_dir, why)
            (state_dir / f"{DATABASE}-shm").unlink(missing_ok=True)
            for name in BACKUPS if why == REPLACED else ():  # they are of another history
                if (state_dir / name).exists():
                    (state_dir / name).replace(f"{aside}.{name}")
            for ending in ("-wal", "-journal", ""):
                if (old := state_dir / f"{DATABASE}{ending}").exists():
                    old.replace(f"{aside}{ending}")
            replace_durably(ready, state_dir / DATABASE)


@contextmanager
def _successor(state_dir: Path, why: str, start: Path | None = None) -> Iterator[Database]:
    draft = state_dir / f"{DATABASE}.part"
    for ending in ("", "-wal", "-shm", "-journal"):
        Path(f"{draft}{ending}").unlink(missing_ok=True)
    if start:
        with closing(connect_to_read(start)) as source, closing(sqlite3.connect(draft)) as copy:
            source.backup(copy)
    with closing(connect(draft)) as db:
        db.execute("pragma journal_mode = delete")
        db.execute("pragma foreign_keys = off")
        with transaction(db):
            yield db
            db.execute("update checkpoints set fingerprint = null")
    replace_durably(draft, state_dir / f"{DATABASE}.for-{why}")
    finish_swap(state_dir)


def _skip_numbers(db: Database, past_seq: int = 0) -> None:
    sql = (
        "insert into outbox (seq, topic, retained, sent) select max(coalesce(max(seq), 0), ?) + ?, '', 0, 1 from outbox"
    )
    db.execute(sql, [past_seq, SKIPPED_NUMBERS])


def recover(state_dir: Path, cause: str, now_s: float) -> None:
    """Makes a new database of what can be read, and of the backups for the rest. An incident says what is lost."""
    path, aside = state_dir / DATABASE, _next_aside(state_dir, DAMAGED)
    with _successor(state_dir, DAMAGED) as db:
        harmed = salvage.copy_rows(path, db.conn, is_backup=False)
        db.execute("delete from samples where charge is null and source not in (select id from sources)")
        for name in BACKUPS:
            salvage.copy_rows(state_dir / name, db.conn, is_backup=True)
        lost, bare = salvage.repair(db.conn)
        _skip_numbers(db)
        text = f"the database was damaged ({cause})" + f", and is kept as {aside.name}" * path.exists()
        text += f". {db['charges'].count} charges and {db['calibrations'].count} capacity tests were recovered. "
        add_incident(db, "database_damaged", text + _losses(state_dir, harmed, lost, bare), now_s)


def _losses(state_dir: Path, harmed: set[str], lost: int, bare: int) -> str:
    losses = [f"{lost} charges are lost"] * bool(lost) + [f"{bare} charges have lost their samples"] * bool(bare)
    names = {"charges": "charges", "calibrations": "capacity tests", "replacements": "replacements"}
    names |= {"outbox": "messages", "sources": "running totals", "bundles": "installed models"}
    names |= {"installs": "installs of models", "claims": "assignments", "visits": "VINs of charges"}
    if kinds := [name for table, name in names.items() if table in harmed]:
        saved_s = backed_up(state_dir)[0]
        since = "(there was no backup)" if saved_s is None else f"from after the backup of {iso(saved_s)}"
        losses.append(f"{', '.join(kinds)} {since} may be missing")
    return f"Lost: {'; '.join(losses)}" if losses else "No charge or capacity test is lost"


def restore(state_dir: Path, file: Path, gateway: str, now_s: float, *, replace: bool) -> tuple[int, int, list[str]]:
    """Makes an export or a backup this gateway's database. Returns its charges, tests and batteries."""
    _check_export(file)
    finish_swap(state_dir)
    path, last_seq = state_dir / DATABASE, 0
    if path.exists() and not (replace and find_damage(path)):
        with closing(connect(path)) as db:
            last_seq = Outbox(db).last_seq()
            if not replace and (held := db["charges"].count + db["calibrations"].count):
                raise InputError(
                    f"{state_dir} already holds {held} charges and capacity tests. With --replace they are set aside"
                )
    if shutil.disk_usage(state_dir).free < 2 * file.stat().st_size:
        raise InputError(f"{state_dir} has no room for {file}. Free some space")
    with _successor(state_dir, REPLACED, file) as db:
        if (before := gateway_id(db)) and before != gateway:
            db.execute(
                """update outbox set topic = :new || substr(topic, length(:old) + 1),
                   payload = json_replace(payload, '$.gateway', :gateway) where instr(topic, :old) = 1""",
                {"old": topic(before, ""), "new": topic(gateway, ""), "gateway": gateway},
            )
        _skip_numbers(db, last_seq)
        counts = db["charges"].count, db["calibrations"].count
        text = f"{counts[0]} charges and {counts[1]} capacity tests of {before or 'another gateway'} were restored"
        add_incident(db, "history_restored", text, now_s)
        batteries = [battery for (battery,) in db.execute("select distinct battery from ratings")]
    return *counts, batteries


def _check_export(file: Path) -> None:
    fix = "Name a file that 'soh-gateway export --backup' wrote"
    if not file.is_file():
        raise InputError(f"{file} is not a file. {fix}")
    try:
        with closing(connect_to_read(file)) as connection:
            check_format(file, connection.execute("pragma user_version").fetchone()[0])
            connection.execute("select 1 from charges, calibrations, _sqlite_migrations limit 0")
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise InputError(f"{file} is not a gateway's database, or is cut short ({error}). {fix}") from None
    if cause := find_damage(file):
        raise InputError(f"{file} is damaged ({cause}). Copy it again")
