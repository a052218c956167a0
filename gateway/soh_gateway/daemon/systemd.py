"""systemd's notification socket. Outside a service it does nothing."""

import contextlib
import math
import os
import socket
import time


class Notifier:
    """Says that the daemon is ready, alive or stopping."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self.every_s = int(os.environ.get("WATCHDOG_USEC", "0")) / 4e6 or math.inf
        self._next_s = 0.0

    def send(self, state: str) -> None:
        """Sends a state, such as READY=1."""
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, contextlib.suppress(OSError):
                channel.sendto(state.encode(), socket.MSG_DONTWAIT, self._address)

    def heartbeat(self) -> None:
        """Feeds the watchdog, as often as it needs."""
        if self.every_s < math.inf and (now_s := time.monotonic()) >= self._next_s:
            self._next_s = now_s + self.every_s
            self.send("WATCHDOG=1")
