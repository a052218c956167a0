"""Looks after the database: checks it, backs it up, and keeps it under its size."""

import logging
import sqlite3
from concurrent.futures import Future
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from threading import Thread

from sqlite_utils import Database

from soh_gateway.api.errors import GatewayError
from soh_gateway.daemon.faults import Problem
from soh_gateway.daemon.memory import release_freed
from soh_gateway.plugins.supervisor import fulfil
from soh_gateway.store import backups, recovery, retention
from soh_gateway.store.incidents import last_message
from soh_gateway.store.integrity import check
from soh_gateway.store.outbox import Outbox
from soh_gateway.store.sqlite_errors import damage
from soh_gateway.store.state_dir import reading_uri

CHECKED_AT_START_BYTES = 32e6  # a larger one is checked only before each backup

log = logging.getLogger(__name__)


class Maintenance:
    """Checks and backups read on a thread of their own. Damage that they find is raised by the next `step`."""

    def __init__(self, db: Database, state_dir: Path, cap_mb: float) -> None:
        self._db = db
        self._state_dir = state_dir
        self._cap_mb = cap_mb
        self._saved = backups.backed_up(state_dir)
        self._wants_check = retention.used_bytes(db) < CHECKED_AT_START_BYTES
        self._seq: int | None = None  # of the last message when all was in order; whatever is recorded brings one
        self._is_closing = False
        self._job: Future[None] | None = None
        self._problems: dict[str, str | None] = {}

    def step(self) -> bool:
        """Thins a few charges, or starts a check or a backup. Returns whether more is waiting."""
        if self._job and self._job.done():
            job, self._job = self._job, None
            self._conclude(job)
        if self._job or (seq := Outbox(self._db).last_seq()) == self._seq:
            return False
        if retention.thin_some(self._db, self._cap_mb * 1e6):
            return True
        self._seq = seq
        self._note_problems()
        if (is_due := backups.is_due(extent := backups.extent(self._db.conn), self._saved)) or self._wants_check:
            self._job, self._wants_check, self._saved = Future(), False, extent if is_due else self._saved
            Thread(target=fulfil, args=[self._job, partial(self._work, is_due)], name="backup", daemon=True).start()
        return False

    def _work(self, is_due: bool) -> None:
        with closing(sqlite3.connect(reading_uri(self._state_dir), uri=True)) as connection:
            connection.execute("pragma cache_size = -256")
            connection.set_progress_handler(lambda: self._is_closing, 10_000)
            check(connection)
            if is_due:
                backups.back_up(connection, self._state_dir)

    def _conclude(self, job: Future[None]) -> None:
        release_freed()
        try:
            job.result()
            self._problems["backup_failed"] = None
        except (GatewayError, OSError, sqlite3.Error) as error:
            if damage(error):
                raise
            self._saved = backups.backed_up(self._state_dir)
            self._problems["backup_failed"] = text = f"the database could not be backed up: {error}"
            log.warning("%s", text)

    def _note_problems(self) -> None:
        is_full = retention.used_bytes(self._db) > self._cap_mb * 1e6
        text = f"the database is over {self._cap_mb:g} MB with all samples thinned, and grows on. Raise max_database_mb"
        self._problems["database_full"] = text if is_full else None
        is_kept = recovery.set_aside(self._state_dir, recovery.DAMAGED)
        self._problems["database_damaged"] = last_message(self._db, "database_damaged") if is_kept else None

    def problems(self) -> list[Problem]:
        """The present problems. Damage stays one until the damaged file has been removed."""
        return [(kind, text) for kind, text in self._problems.items() if text]

    def close(self) -> None:
        """Breaks off a backup."""
        self._is_closing = True
        if self._job:
            with suppress(TimeoutError):
                self._job.exception(10)
