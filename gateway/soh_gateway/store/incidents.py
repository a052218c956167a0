"""Incidents of the gateway as a whole, such as damage to its database. Each becomes an alert."""

from sqlite_utils import Database

from soh_gateway.api.times import DAY_S

REMIND_S = 30 * DAY_S
DATA_LOSS_KINDS = ("database_damaged", "history_restored")  # the kinds after which something may be missing


def add_incident(db: Database, kind: str, message: str, time_s: float) -> None:
    """Stores an incident whose alert is still to be queued."""
    db.execute("insert into incidents (time_s, kind, message) values (?, ?, ?)", [time_s, kind, message])


def add_unless_known(db: Database, kind: str, message: str, now_s: float) -> None:
    """Stores an incident, unless the same was stored lately. The same damage is never stored again."""
    sql = "select 1 from incidents where message = ? and (abs(time_s - ?) < ? or kind = 'database_damaged')"
    if not db.execute(sql, [message, now_s, REMIND_S]).fetchone():
        add_incident(db, kind, message, now_s)


def take_unpublished(db: Database) -> list[tuple[str, str, float]]:
    """The kind, message and time of each incident that has no alert yet. Queue those in the same transaction."""
    rows = db.execute("select kind, message, time_s from incidents where not told order by id").fetchall()
    db.execute("update incidents set told = true where not told")
    return rows


def last_message(db: Database, kind: str) -> str | None:
    """The message of the latest incident of a kind."""
    row = db.execute("select message from incidents where kind = ? order by id desc limit 1", [kind]).fetchone()
    return str(row[0]) if row else None
