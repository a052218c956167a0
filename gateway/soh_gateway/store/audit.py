"""The audit: every command that arrived, and whether it was accepted."""

from typing import Any

from sqlite_utils import Database

from soh_gateway.api.times import iso

KEPT = 5000  # of the refused, and of the accepted; `commands` has those that changed the database for ever
LONGEST_BYTES = 1024


def note_command(db: Database, time_s: float, origin: str, payload: bytes, error: str | None) -> None:
    """Adds an entry. A flood of refused commands pushes out only refused ones."""
    body = payload[:LONGEST_BYTES].decode(errors="backslashreplace") + ("…" if payload[LONGEST_BYTES:] else "")
    db.execute("insert into audit values (null, ?, ?, ?, ?)", [time_s, origin[:300], body, error])
    kind = "error is null" if error is None else "error is not null"
    oldest = f"select id from audit where {kind} order by id desc limit 1 offset ?"
    db.execute(f"delete from audit where {kind} and id <= ({oldest})", [KEPT])


def read_audit(db: Database) -> list[dict[str, Any]]:
    """The entries, oldest first. A database of format 1 has none."""
    rows = db.execute("select time_s, origin, body, error from audit order by id") if db.table("audit").exists() else ()
    return [{"time": iso(row[0]), "origin": row[1], "command": row[2], "error": row[3]} for row in rows]
