"""Opening the database as its one writer."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.api.errors import GatewayError
from soh_gateway.store.schema import migrations
from soh_gateway.store.sqlite_errors import DamageError, damage, disk_fault
from soh_gateway.store.state_dir import BACKUPS, DATABASE, FORMAT, check_format, hand_over, locked

PAGE_BYTES = 1024  # a commit writes whole pages, and most commits change a few hundred bytes
LOG_BYTES = 1 << 20
VANISHED = "the file is missing or empty"


@contextmanager
def open_database(state_dir: Path, patience_s: float = 0) -> Iterator[Database]:
    """The locked, migrated database. A failure of SQLite within the block becomes a GatewayError."""
    path = state_dir / DATABASE
    with locked(state_dir, patience_s), explained(path):
        if has_vanished(state_dir):
            raise DamageError(VANISHED)
        with closing(connect(path)) as db:
            yield db


def has_vanished(state_dir: Path) -> bool:
    """Whether the database is missing or empty, although there is a backup of it or a successor to it."""
    path, others = state_dir / DATABASE, [*(state_dir / name for name in BACKUPS), *state_dir.glob(f"{DATABASE}.for-*")]
    return not (path.exists() and path.stat().st_size) and any(other.exists() for other in others)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns a failure of SQLite into a GatewayError."""
    try:
        yield
    except sqlite3.Error as error:
        if cause := damage(error):
            raise GatewayError(f"{path} is damaged: {cause}. 'soh-gateway run' recovers it") from error
        cause = disk_fault(error) or str(error)
        raise GatewayError(f"{path}: {cause}. Check the file's permissions and the free space") from error


def connect(path: Path) -> Database:
    """The migrated database. The caller holds the directory's lock."""
    if path.exists():  # a connection that may write would move a later version's log into the file
        with closing(connect_to_read(path)) as reader:
            check_format(path, reader.execute("pragma user_version").fetchone()[0])
    db = Database(path, execute_plugins=False)
    try:
        hand_over(path)
        _use_small_pages(db)
        db.enable_wal()
        for setting in (
            "synchronous = full",
            "foreign_keys = on",
            "cache_size = -512",
            f"journal_size_limit = {LOG_BYTES}",
        ):
            db.execute(f"pragma {setting}")
        migrations.apply(db)
    except BaseException:
        db.close()
        raise
    return db


def _use_small_pages(db: Database) -> None:
    """Format 1 had larger ones. Changing them needs room for a copy; without it, the next start tries again."""
    db.execute(f"pragma page_size = {PAGE_BYTES}")
    if db.execute("pragma page_size").fetchone()[0] != PAGE_BYTES:
        with suppress(sqlite3.OperationalError):
            for statement in ("pragma journal_mode = delete", f"pragma page_size = {PAGE_BYTES}", "vacuum"):
                db.execute(statement)


def connect_to_read(path: Path) -> sqlite3.Connection:
    """A read-only connection for the holder of the lock. If the disk cannot hold the log's index, memory does."""
    has_log = Path(f"{path}-wal").exists()
    uri = f"{path.absolute().as_uri()}?mode=ro"
    if Path(f"{path}-journal").exists():  # a kill while the file was being made; only a writer can roll that back
        return sqlite3.connect(path)
    connection = sqlite3.connect(f"{uri}&immutable={not has_log:d}", uri=True)
    try:
        connection.execute("pragma user_version")
    except sqlite3.Error as error:
        connection.close()
        if not disk_fault(error):
            raise
        connection = sqlite3.connect(f"{uri}&vfs=unix-none", uri=True)
        connection.execute("pragma locking_mode = exclusive")
    return connection


def connect_at_best(path: Path) -> tuple[sqlite3.Connection, str | None]:
    """A connection that can write or, failing that, one that can read and the cause."""
    try:
        return connect(path).conn, None
    except sqlite3.Error as error:
        if not (cause := disk_fault(error)) or not path.exists():
            raise
        connection = connect_to_read(path)
        if connection.execute("pragma user_version").fetchone()[0] != FORMAT:
            connection.close()
            raise
        return connection, cause


@contextmanager
def transaction(db: Database) -> Iterator[None]:
    """A transaction that takes the write lock at its start. It may be nested."""
    if db.conn.in_transaction:
        with db.atomic():
            yield
        return
    db.execute("begin immediate")
    try:
        yield
        db.commit()
    except BaseException:
        with suppress(sqlite3.Error):
            db.rollback()
        raise
