"""Messages from the broker, which wait their turn."""

import logging
import sqlite3
from collections import deque
from collections.abc import Callable

from soh_gateway.mqtt.events import Received

DISK_RETRY_S = 10.0
UNLIMITED = 1e9

log = logging.getLogger(__name__)


class Inbox:
    """A minute's allowance may be used at once. The broker holds on to a message until it is dealt with."""

    def __init__(self, per_minute: float, apply: Callable[[Received], None]) -> None:
        self.waiting: deque[Received] = deque()
        self._per_minute = per_minute
        self._apply = apply
        self._allowance = per_minute
        self._counted_s: float | None = None
        self._resume_s: float | None = None

    def step(self, now_s: float) -> bool:
        """Deals with one at most, since the buses must be read in between. Returns whether it did."""
        elapsed_s, self._counted_s = 0 if self._counted_s is None else now_s - self._counted_s, now_s
        self._allowance = min(self._allowance + elapsed_s * self._per_minute / 60, self._per_minute)
        if not self.waiting or (self._resume_s is not None and now_s < self._resume_s):
            return False
        if self.waiting[0].payload:  # an empty one is a retained command being cleared
            if self._allowance < 1:
                return False
            try:
                self._apply(self.waiting[0])
            except sqlite3.OperationalError as error:
                if self._resume_s is None:
                    log.warning("messages from the broker wait until the database can be written: %s", error)
                self._resume_s = now_s + DISK_RETRY_S
                return False
            self._allowance, self._resume_s = self._allowance - 1, None
        self.waiting.popleft().acknowledge()
        return True
