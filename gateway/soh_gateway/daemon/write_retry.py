"""Keeps the daemon going while its database cannot be written."""

import logging
import shutil
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.store.database import connect_at_best
from soh_gateway.store.sqlite_errors import disk_fault
from soh_gateway.store.state_dir import DATABASE

RETRY_S = 5.0
ROOM_BYTES = 1 << 20  # with less, the next write would only fail again

log = logging.getLogger(__name__)


class WriteRetry:
    """Catches failed writes, and tries again now and then. `fault` is set from a failure until `retry` succeeds."""

    def __init__(self, db: Database, state_dir: Path, retry_every_s: float) -> None:
        self.fault: str | None = None
        self._db = db
        self._path = state_dir / DATABASE
        self._retry_every_s = retry_every_s
        self._retry_s = 0.0

    def attempt(self, work: Callable[[], object]) -> bool:
        """Does work that writes, unless the disk has failed. Returns whether it is done."""
        return self.fault is None and self.tolerate(work)

    def tolerate(self, work: Callable[[], object]) -> bool:
        """Does work that may write, whatever the state of the disk. Returns whether it ran to its end."""
        try:
            work()
        except sqlite3.Error as error:
            if not (cause := disk_fault(error)):
                raise
            if self._db.conn.in_transaction:
                self._db.conn.rollback()
            if self.fault is None:
                self.fault = (
                    f"{self._path} cannot be written ({cause}). Measuring goes on in memory, which a restart "
                    "would lose. Free some space, or check the disk"
                )
                self._retry_s = time.monotonic() + self._retry_every_s
                log.warning("%s", self.fault)
            return False
        return True

    def retry(self, work: Callable[[], object], *, at_once: bool = False) -> bool:
        """Now and then, opens the database again and does `work`. Returns whether that has ended the fault."""
        if self.fault is None or (time.monotonic() < self._retry_s and not at_once):
            return False
        self._retry_s = time.monotonic() + self._retry_every_s
        if shutil.disk_usage(self._path.parent).free < ROOM_BYTES and not at_once:
            return False
        self._db.conn.close()  # it may be one that only reads
        self._db.conn, cause = connect_at_best(self._path)
        if cause or not self.tolerate(work):
            return False
        self.fault = None
        return True
