"""Copies the rows that can still be read from a damaged database, and makes them consistent."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from soh_gateway.api.charge import UNSEEN
from soh_gateway.api.samples import Samples
from soh_gateway.sessions.thinning import EVERY_S
from soh_gateway.store import blobs
from soh_gateway.store.database import connect_to_read
from soh_gateway.store.integrity import is_sound, tables
from soh_gateway.store.sqlite_errors import disk_fault

DERIVED = ("trend", "estimates", "kept_checkpoints")  # these are recomputed
_FIRST_ROWID, _LAST_ROWID = -1000, 2**62
_PATIENCE = 5000  # unreadable rowids in a row, before the search takes ever longer strides
_UNREADABLE = (sqlite3.Error, UnicodeDecodeError, MemoryError)


def copy_rows(source: Path, target: sqlite3.Connection, *, is_backup: bool) -> set[str]:
    """Adds the rows that the target lacks. Returns the tables that could not be read whole."""
    wanted = [table for table in tables(target) if table not in DERIVED]
    try:
        connection = connect_to_read(source)
    except _UNREADABLE:
        return set(wanted)
    with closing(connection):
        try:
            connection.execute("pragma writable_schema = on")  # or a file that is cut short is refused whole
            connection.execute("pragma cell_size_check = on")
            present = tables(connection)
        except _UNREADABLE:
            return set(wanted)
        harmed = set(wanted) - set(present)
        for table in (table for table in wanted if table in present):
            for row in _rows(connection, table):
                if is_backup and row and table == "samples" and row["charge"] is None:
                    continue  # a charge that was under way then has ended since
                if row is None or not _insert(target, table, row):
                    harmed.add(table)
    return harmed


def _rows(connection: sqlite3.Connection, table: str) -> Iterator[dict[str, Any] | None]:
    """A table's rows, with None for an unreadable one. Each is looked up alone, so a bad page costs only its own."""
    sql = f"select rowid, * from [{table}] not indexed where rowid >= ? order by rowid limit 1"
    rowid, misses = _FIRST_ROWID, 0
    while rowid < _LAST_ROWID:
        try:
            cursor = connection.execute(sql, [rowid])
            if (row := cursor.fetchone()) is None:
                return
        except _UNREADABLE:
            row = None
        if row is None or row[0] < rowid:
            rowid, misses = rowid + 2 ** max(0, misses - _PATIENCE), misses + 1
            yield None
        else:
            rowid, misses = row[0] + 1, 0
            yield {
                "rowid": row[0],
                **{column[0]: value for column, value in zip(cursor.description[1:], row[1:], strict=True)},
            }


def _insert(target: sqlite3.Connection, table: str, row: dict[str, Any]) -> bool:
    try:
        if is_sound(table, row):
            sql = f"insert or ignore into [{table}] ([{'], ['.join(row)}]) values ({', '.join('?' * len(row))})"
            target.execute(sql, list(row.values()))
            return True
    except (sqlite3.Error, KeyError) as error:
        if disk_fault(error):
            raise
    return False


def repair(db: sqlite3.Connection) -> tuple[int, int]:
    """Fills in or removes what refers to lost rows. Returns how many charges are lost, and how many lack samples."""
    known = (
        "select id as number from charges union all select charge from samples union all select charge from assignments"
    )
    lost = db.execute(f"select coalesce(max(number), 0) - (select count(*) from charges) from ({known})").fetchone()[0]
    for table in ("charges", "notices", "replacements"):  # the boot before is the best guess at a lost one's offset
        db.execute(
            f"""insert or ignore into clocks (id, boot_id, base_s, utc_offset_s)
                select clock, 'lost', 0, 0 from {table} where clock is not null"""
        )
    before = "from clocks as known where boot_id != 'lost' and known.id between 1 and clocks.id"
    db.execute(
        f"""update clocks set (base_s, utc_offset_s) = (select base_s, utc_offset_s {before} order by id desc limit 1)
            where boot_id = 'lost' and exists (select 1 {before})"""
    )
    db.execute("update calibrations set replaces = null where replaces not in (select id from calibrations)")
    for table, rowid, *_ in db.execute("pragma foreign_key_check").fetchall():
        db.execute(f"delete from [{table}] where rowid = ?", [rowid])
    # A bay's charge is assigned again by its visit. Without one it stays nobody's.
    db.execute(
        """insert or ignore into assignments select id, (select battery from ratings where battery = source
           union all select battery from checkpoints where battery = source) from charges"""
    )
    bare = db.execute(
        """select id, source, start_s, end_s, charge_ah from charges
           where id not in (select charge from samples where charge)"""
    ).fetchall()
    for number, source, start_s, end_s, charge_ah in bare:
        current_a = np.full(2, 3600 * charge_ah / max(end_s - start_s, 1))
        columns = {"current_a": current_a, "charge_ah": np.array([0, charge_ah]), "gap": np.array([0, UNSEEN])}
        values = [source, number, end_s, blobs.pack(Samples(np.array([start_s, end_s]), columns)), len(EVERY_S)]
        db.execute("insert into samples (source, charge, last_s, data, thinned) values (?, ?, ?, ?, ?)", values)
        db.execute("update charges set first_row = 0, last_row = 1 where id = ?", [number])
    # A charge whose message is lost gets a new one.
    published = (
        "select json_extract(payload, '$.session') from outbox where topic like '%/session' and payload is not null"
    )
    db.execute(f"update charges set redated = true where analysed and session not in ({published})")
    return lost, len(bare)
