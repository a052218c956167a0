"""The database as it is at one moment, read beside the daemon or without it. Nothing is written."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.api.errors import GatewayError, InputError
from soh_gateway.api.values import Battery
from soh_gateway.store.state_dir import DATABASE, check_format, reading_uri


@contextmanager
def open_snapshot(state_dir: Path) -> Iterator[Database]:
    """The database, read-only and within one transaction."""
    path = state_dir / DATABASE
    empty = InputError(f"{state_dir} holds no database. Name the state directory of a gateway that has run")
    try:
        if not path.exists():
            raise empty
        connection = sqlite3.connect(reading_uri(state_dir), uri=True)
    except (sqlite3.Error, OSError) as error:
        raise GatewayError(f"{path} cannot be read ({error}). Run this with sudo") from None
    try:
        with closing(connection):
            db = Database(connection, execute_plugins=False)
            connection.execute("begin")
            if not (found := connection.execute("pragma user_version").fetchone()[0]):
                raise empty
            check_format(path, found)
            yield db
    except sqlite3.Error as error:
        raise GatewayError(f"{path} cannot be read ({error}). Check its permissions, or copy it again") from None


def rated_batteries(db: Database) -> dict[str, Battery]:
    """Each battery as it was last described. Before format 3, only a forecast has the end-of-life limit."""
    rows = db.query(
        """select ratings.*, json_extract(health, '$.forecast.end_of_life_percent') as forecast_limit
           from ratings left join checkpoints using (battery) order by id"""
    )
    return {
        row["battery"]: Battery(
            row["battery"],
            row["nominal_ah"],
            row["cells_in_series"],
            row["chemistry"],
            end_of_life_percent=row.get("end_of_life_percent") or row["forecast_limit"] or Battery.end_of_life_percent,
        )
        for row in rows
    }


def gateway_id(db: Database) -> str | None:
    """The id under which the last message went out."""
    row = db.execute("select topic from outbox where topic glob 'soh/*' order by seq desc limit 1").fetchone()
    return str(row[0].split("/")[1]) if row else None
