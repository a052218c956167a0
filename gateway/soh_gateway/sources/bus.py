"""A live bus, read by a thread of its own that never waits for anything else and never transmits."""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import can

from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.frames import EXTENDED, Frame, Frames

BACKLOG_FRAMES = 100_000
REOPEN_S = 2.0
# A serial adapter should not even acknowledge, and should sleep between frames rather than poll.
_DEFAULTS: dict[str, dict[str, Any]] = {"slcan": {"listen_only": True, "timeout": 0.25}}

log = logging.getLogger(__name__)


def check_bus_settings(settings: Mapping[str, Any]) -> None:
    """Raises InputError unless the settings name an interface that python-can has, and a channel."""
    interface = settings.get("interface")
    if not isinstance(interface, str) or "channel" not in settings:
        raise InputError('the bus needs an interface and a channel, like interface = "socketcan", channel = "can0"')
    if interface not in can.VALID_INTERFACES:
        raise InputError(f"python-can has no interface {interface!r}. {suggest(interface, can.VALID_INTERFACES)}")


def open_bus(settings: Mapping[str, Any]) -> can.BusABC:
    """A python-can bus from these settings alone, whatever python-can's own files say."""
    return can.Bus(**{**_DEFAULTS.get(settings["interface"], {}), **settings, "ignore_config": True})


class BusReader(threading.Thread):
    """Collects the frames with the given ids, stamped by `clock`, and opens the bus again after any fault."""

    def __init__(self, settings: Mapping[str, Any], can_ids: frozenset[int], clock: Callable[[], float]) -> None:
        super().__init__(name=f"{settings['interface']} {settings['channel']}", daemon=True)
        self.error: str | None = None
        self.last_frame_s: float | None = None
        self.dropped = 0
        filters = [
            {"can_id": can_id & ~EXTENDED, "can_mask": 0x1FFF_FFFF, "extended": bool(can_id & EXTENDED)}
            for can_id in sorted(can_ids)
        ]
        self._settings = {"can_filters": filters, **settings}
        self._clock = clock
        self._frames: deque[Frame] = deque(maxlen=BACKLOG_FRAMES)
        self._stopping = threading.Event()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._read(open_bus(self._settings))
            except Exception as error:  # each interface has exceptions of its own
                if self.error != (text := str(error) or repr(error)):
                    log.warning("%s: %s. Trying again every %g s", self.name, text, REOPEN_S)
                self.error = text
                self._stopping.wait(REOPEN_S)

    def _read(self, bus: can.BusABC) -> None:
        try:
            while not self._stopping.is_set():
                try:
                    message = bus.recv(1.0)
                except UnicodeDecodeError:
                    raise  # python-can keeps the bad bytes, so only opening it again helps
                except (ValueError, IndexError):  # a serial adapter's line was damaged
                    self.dropped += 1
                    continue
                if self.error:
                    log.info("%s works again", self.name)
                    self.error = None
                if message is not None:
                    self._keep(message)
        finally:
            with contextlib.suppress(Exception):  # the device may be gone
                bus.shutdown()

    def _keep(self, message: can.Message) -> None:
        if message.is_error_frame or message.is_remote_frame or len(message.data) > 8:
            return
        self.dropped += len(self._frames) == BACKLOG_FRAMES
        self.last_frame_s = self._clock()
        can_id = message.arbitration_id | EXTENDED * message.is_extended_id
        self._frames.append((self.last_frame_s, can_id, bytes(message.data)))

    def drain(self) -> Frames:
        """The frames that have come since the last call."""
        return Frames.of([self._frames.popleft() for _ in range(len(self._frames))])

    def stop(self) -> None:
        """Asks the thread to end."""
        self._stopping.set()
