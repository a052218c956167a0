"""A limit on what has come from the broker and is not yet dealt with."""

import logging
import threading

LARGEST_PACKET_BYTES = 256 * 1024
WINDOW = 20  # unacknowledged messages that the broker is asked not to exceed
ROOM_BYTES = (WINDOW + 4) * LARGEST_PACKET_BYTES
UNSURE_ROOM_BYTES = 2 * LARGEST_PACKET_BYTES
OVERHEAD_BYTES = 2048  # of the objects around a payload

log = logging.getLogger(__name__)


class Intake:
    """A broker does not hold back messages of QoS 0, so they get little room, and cannot crowd out the others."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used_bytes = 0
        self._has_warned = False
        self._is_owed = False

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

    def release(self, size: int) -> bool:
        """Gives the room back. Returns whether to connect again now, to be sent what found no room."""
        with self._lock:
            self._used_bytes -= size + OVERHEAD_BYTES
            if self._used_bytes > 0:
                return False
            is_owed, self._is_owed, self._has_warned = self._is_owed, False, False
            return is_owed
