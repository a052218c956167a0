"""Opening the database as its one writer."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.core.errors import GatewayError
from soh_gateway.store.files import DATABASE, check_format, locked
from soh_gateway.store.schema import migrations


@contextmanager
def open_database(state_dir: Path, patience_s: float = 0) -> Iterator[Database]:
    """The locked, migrated database. A failure of SQLite within the block becomes a GatewayError."""
    path = state_dir / DATABASE
    with locked(state_dir, patience_s):
        try:
            is_new = not path.exists()
            with closing(Database(path, execute_plugins=False)) as db:
                if is_new and os.geteuid() == 0:  # `sudo soh-gateway calibrate` must not lock the service out
                    os.chown(path, state_dir.stat().st_uid, state_dir.stat().st_gid)
                check_format(path, db.execute("pragma user_version").fetchone()[0])
                db.enable_wal()
                db.execute("pragma synchronous = full")
                db.execute("pragma foreign_keys = on")
                migrations.apply(db)
                yield db
        except sqlite3.Error as error:
            raise GatewayError(f"{path}: {error}. Check the file's permissions and the free space") from error


@contextmanager
def transaction(db: Database) -> Iterator[None]:
    """All or nothing, with the write lock taken at the start. It may be nested."""
    if db.conn.in_transaction:
        with db.atomic():
            yield
        return
    db.execute("begin immediate")
    try:
        yield
        db.commit()
    except BaseException:
        db.rollback()
        raise
