"""Looks for damage: in SQLite's pages, and in the values that SQLite cannot judge."""

import hashlib
import json
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from soh_gateway.sessions.meter import MeterState, Totals
from soh_gateway.store import blobs
from soh_gateway.store.database import connect_to_read
from soh_gateway.store.sqlite_errors import DamageError, damage

_READERS: dict[str, dict[str, Callable[[Any], object]]] = {
    "samples": {"data": blobs.unpack},
    "sources": {
        "meter": lambda text: MeterState(**json.loads(text)),
        "totals": lambda text: Totals(**json.loads(text)),
        "under_way": json.loads,
        "lookout": json.loads,
    },
    "checkpoints": {"fold": json.loads, "health": json.loads},
    "kept_checkpoints": {"fold": json.loads},
    "notices": {"alert": json.loads, "level": json.loads},
    "commands": {"body": json.loads},
    "installs": {"card": json.loads},
    "outbox": {"payload": json.loads},
}


def is_sound(table: str, row: Mapping[str, Any]) -> bool:
    """Whether the row's JSON and samples can be read."""
    try:
        for column, read in _READERS.get(table, {}).items():
            if row[column] is not None:
                read(row[column])
        if table == "bundles" and hashlib.sha256(row["content"]).hexdigest() != row["sha256"]:
            return False
    except (ValueError, TypeError, DamageError):
        return False
    return True


def tables(connection: sqlite3.Connection) -> list[str]:
    """The names of the database's tables."""
    sql = "select name from sqlite_master where type = 'table' and name not glob '*sqlite_*'"
    return [name for (name,) in connection.execute(sql)]


def check(connection: sqlite3.Connection) -> None:
    """Reads the whole database. Damage raises an error for which `sqlite_errors.damage` gives the cause."""
    if (verdict := connection.execute("pragma integrity_check(1)").fetchone()[0]) != "ok":
        raise DamageError(verdict.splitlines()[-1])
    for table in tables(connection):
        try:
            cursor = connection.execute(f"select * from [{table}]")
            names = [column[0] for column in cursor.description]
            is_whole = all(is_sound(table, dict(zip(names, row, strict=True))) for row in cursor)
        except sqlite3.OperationalError as error:
            if hasattr(error, "sqlite_errorcode"):
                raise
            is_whole = False  # Python's own error, for text that is not UTF-8
        if not is_whole:
            raise DamageError(f"a row of {table} cannot be read")


def find_damage(path: Path) -> str | None:
    """What is damaged in a database that nobody is writing."""
    try:
        with closing(connect_to_read(path)) as connection:
            check(connection)
    except sqlite3.Error as error:
        return damage(error)
    except UnicodeDecodeError:  # in SQLite's own message about the schema
        return "the list of tables cannot be read"
    return None
