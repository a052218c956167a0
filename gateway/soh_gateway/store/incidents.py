"""What has befallen the gateway as a whole, such as damage to its database. Each becomes an alert."""

from sqlite_utils import Database

from soh_gateway.api.times import DAY_S

REMIND_S = 30 * DAY_S
MENDINGS = ("database_damaged", "history_restored")  # the kinds after which something may be missing


def add_incident(db: Database, kind: str, message: str, time_s: float) -> None:
    """Notes something that is still to be told."""
    db.execute("insert into incidents (time_s, kind, message) values (?, ?, ?)", [time_s, kind, message])


def is_known(db: Database, message: str, now_s: float) -> bool:
    """Whether the same was noted lately. Damage is told once."""
    sql = "select 1 from incidents where message = ? and (abs(time_s - ?) < ? or kind = 'database_damaged')"
    return db.execute(sql, [message, now_s, REMIND_S]).fetchone() is not None


def untold(db: Database) -> list[tuple[str, str, float]]:
    """The kind, message and time of each that is not in the outbox yet."""
    return db.execute("select kind, message, time_s from incidents where not told order by id").fetchall()


def mark_told(db: Database) -> None:
    """Notes that all are in the outbox."""
    db.execute("update incidents set told = true where not told")


def last_message(db: Database, kind: str) -> str | None:
    """Of the latest incident of a kind."""
    row = db.execute("select message from incidents where kind = ? order by id desc limit 1", [kind]).fetchone()
    return str(row[0]) if row else None
