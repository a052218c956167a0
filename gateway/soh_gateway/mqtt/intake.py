"""A limit on what has come from the broker and is not yet dealt with, and whether it has waited there."""

import logging
import math
import threading
import time

LARGEST_PACKET_BYTES = 256 * 1024
WINDOW = 20  # unacknowledged messages that the broker is asked not to exceed
ROOM_BYTES = (WINDOW + 4) * LARGEST_PACKET_BYTES
UNSURE_ROOM_BYTES = 2 * LARGEST_PACKET_BYTES
OVERHEAD_BYTES = 2048  # of the objects around a payload
FRESH_S = 60.0
FULL_WINDOW = 10  # the fewest unacknowledged messages at which brokers commonly hold the rest back
BACKLOG_S = 5.0

log = logging.getLogger(__name__)


class Intake:
    """A broker does not hold back messages of QoS 0, so they get little room, and cannot crowd out the others."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used_bytes = 0
        self._has_warned = False
        self._is_owed = False
        self._early = self._late = 0
        self._backlog_s = -math.inf

    def fresh_until_s(self, *, is_early: bool) -> float:
        """For a message that was just admitted. `is_early` if it came before the subscription was confirmed.

        Such a one has waited in the broker. If they filled its window, so have those that follow without a pause.
        """
        with self._lock:
            now_s = time.monotonic()
            is_backlog = self._early >= FULL_WINDOW and (self._late > 0 or now_s < self._backlog_s + BACKLOG_S)
            if not is_early and not is_backlog:
                self._early = 0
                return now_s + FRESH_S
            self._early, self._late = self._early + is_early, self._late + 1
            return -math.inf

    def admit(self, size: int, qos: int) -> bool:
        """Takes room for a message, if there is any."""
        with self._lock:
            if self._used_bytes < (ROOM_BYTES if qos else UNSURE_ROOM_BYTES):
                self._used_bytes += size + OVERHEAD_BYTES
                return True
            self._is_owed |= qos > 0
            has_warned, self._has_warned = self._has_warned, True
        if not has_warned:
            log.warning("messages come faster than they are taken, and those of QoS 0 are lost. Send at QoS 1")
        return False

    def release(self, size: int, fresh_until_s: float) -> bool:
        """Gives the room back. Returns whether to connect again now, to be sent what found no room."""
        with self._lock:
            self._used_bytes -= size + OVERHEAD_BYTES
            if fresh_until_s == -math.inf:
                self._late, self._backlog_s = self._late - 1, time.monotonic()
            if self._used_bytes > 0:
                return False
            is_owed, self._is_owed, self._has_warned = self._is_owed, False, False
            return is_owed
