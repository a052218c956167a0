"""Gateway time: seconds that never go back, whatever the wall clock does."""

import logging
import math
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from sqlite_utils import Database

from soh_gateway.api.times import DAY_S, parse_time
from soh_gateway.store import clocks
from soh_gateway.store.database import transaction

# These limits are assumed.
STEP_S = 2.0  # a larger disagreement with the wall clock means that it was set
EARLIEST_S = parse_time("2024-01-01T00:00:00Z")  # a wall clock before this has not been set
FRESH_S = 3600  # how long a time server's answer counts
PATIENCE_S = 600  # after a boot, for a time server to answer

log = logging.getLogger(__name__)


def _uptime_s() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))  # counts through a suspend


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return str(uuid.uuid4())


@dataclass(frozen=True)
class SystemClock:
    """The computer's clocks. `boot_id` changes at each boot, and each answer of a time server touches `sync_file`."""

    wall_s: Callable[[], float] = time.time
    uptime_s: Callable[[], float] = _uptime_s
    boot_id: Callable[[], str] = _boot_id
    sync_file: Path = Path("/run/systemd/timesync/synchronized")

    def is_synchronised(self) -> bool:
        """Whether a time server has answered lately."""
        try:
            return abs(self.wall_s() - self.sync_file.stat().st_mtime) < FRESH_S
        except OSError:
            return False


class DataClock:
    """The clock of recorded or simulated data. Its owner moves `time_s`, which is UTC.

    `problem` says why the wall clock is not believed, if it is not.
    """

    def __init__(self, row: clocks.ClockRow, time_s: float = 0.0) -> None:
        self.row = row
        self.time_s = time_s
        self.problem: str | None = None

    def now(self) -> float:
        """Gateway time."""
        return self.time_s

    def utc(self) -> float:
        """Unix seconds."""
        return self.now() + self.row.utc_offset_s

    def follow_wall_clock(self) -> bool:
        """Takes over a step of the wall clock. Returns whether dates have changed."""
        return False

    def has_leapt(self) -> bool:
        """Whether the date has lately jumped ahead, and no time server vouches for it."""
        return False


class LiveClock(DataClock):
    """This boot's monotonic clock, placed after all that the database holds. Making one writes nothing."""

    def __init__(self, db: Database, system: SystemClock) -> None:
        self._db = db
        self._system = system
        boot, uptime_s = system.boot_id(), system.uptime_s()
        row, latest_s = clocks.last_clock(db), clocks.latest_sample_s(db) or 0.0
        if row is None or row.boot_id != boot or row.base_s + uptime_s < latest_s:
            # Only the wall clock knows how long the power was off, but it cannot have been less than the uptime.
            offset_s, was_live = row.utc_offset_s if row else 0, row is not None and row.boot_id != clocks.RECORDED
            earliest_s = latest_s + uptime_s * was_live
            was_unset = was_live and latest_s + offset_s < EARLIEST_S
            now_s = earliest_s if was_unset else max(system.wall_s() - offset_s, earliest_s)
            row = clocks.next_clock(db, boot, now_s - uptime_s, offset_s)
        super().__init__(row)
        self._recorded_s = clocks.latest_date_s(db, row)
        self._leapt_s = -math.inf

    def now(self) -> float:
        return self._system.uptime_s() + self.row.base_s

    def follow_wall_clock(self) -> bool:
        wall_s = self._system.wall_s()
        offset_s = wall_s - self.now()
        problem = self._find_problem(wall_s)
        self.problem = problem if self._system.uptime_s() > PATIENCE_S else None
        if problem or abs(step_s := offset_s - self.row.utc_offset_s) <= STEP_S:
            return False
        with transaction(self._db):
            clocks.save_clock(self._db, self.row)
            earlier = clocks.impossible_clocks(self._db, EARLIEST_S, wall_s)
            for row in (*(row for row in earlier if row.id != self.row.id), self.row):
                clocks.set_utc_offset(self._db, row, offset_s, wall_s)
        log.warning("the clock was set by %+.0f s; the dates of this boot's charges follow it", step_s)
        self.row.utc_offset_s, self._recorded_s = offset_s, clocks.latest_date_s(self._db, self.row)
        if step_s > DAY_S:
            self._leapt_s = self.now()
        return True

    def _find_problem(self, wall_s: float) -> str | None:
        remedy = "Dates continue from those in the database until it is set"
        if wall_s < EARLIEST_S:
            return f"the clock has not been set. {remedy}"
        if wall_s < self._recorded_s and not self._system.is_synchronised():
            return f"the clock is behind the last charge. {remedy}"
        return None

    def has_leapt(self) -> bool:
        return self.now() - self._leapt_s < DAY_S and not self._system.is_synchronised()
