"""Gateway time: seconds that never go back, whatever the wall clock does."""

import logging
import time
import uuid
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.store import clocks

STEP_S = 2.0  # a larger disagreement with the wall clock means that it was set

log = logging.getLogger(__name__)


class DataClock:
    """The clock of recorded or simulated data. Its owner moves `time_s`, which is UTC."""

    def __init__(self, row: clocks.ClockRow, time_s: float = 0.0) -> None:
        self.row = row
        self.time_s = time_s

    def now(self) -> float:
        """Gateway time."""
        return self.time_s

    def utc(self) -> float:
        """Unix seconds."""
        return self.now() + self.row.utc_offset_s

    def follow_wall_clock(self) -> bool:
        """Takes over a step of the wall clock. Returns whether dates have changed."""
        return False


class LiveClock(DataClock):
    """This boot's monotonic clock, placed after all that the database holds."""

    def __init__(self, db: Database) -> None:
        self._db = db
        boot_id, uptime_s = _boot_id(), _uptime_s()
        row, latest_s = clocks.last_clock(db), clocks.latest_sample_s(db) or 0.0
        if row is None or row.boot_id != boot_id or row.base_s + uptime_s < latest_s:
            # Only the wall clock knows how long the power was off, but it cannot have been less than the uptime.
            utc_s = time.time()
            earliest_s = latest_s + (uptime_s if row and row.boot_id != clocks.RECORDED else 0)
            now_s = max(utc_s - (row.utc_offset_s if row else 0), earliest_s)
            row = clocks.add_clock(db, boot_id, now_s - uptime_s, utc_s - now_s)
        super().__init__(row)

    def now(self) -> float:
        return _uptime_s() + self.row.base_s

    def follow_wall_clock(self) -> bool:
        step_s = time.time() - self.utc()
        if abs(step_s) <= STEP_S:
            return False
        log.warning("the clock was set by %+.0f s; the dates of this boot's charges follow it", step_s)
        clocks.set_utc_offset(self._db, self.row, self.row.utc_offset_s + step_s)
        return True


def _uptime_s() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))  # counts through a suspend


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return str(uuid.uuid4())
