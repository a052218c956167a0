"""A live bus, read by a thread of its own that never waits for anything else. Only a poller makes it transmit."""

import contextlib
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import can

from soh_gateway.core.errors import InputError, suggest
from soh_gateway.core.frames import EXTENDED, Frame, Frames
from soh_gateway.core.polling import SPACING_S, Outgoing, Poller

BACKLOG_FRAMES = 100_000
REOPEN_S = 2.0
SEND_S = 0.05
MOST_FILTERS = 256  # the kernel takes 512, and checks each for every frame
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


def _filters(can_ids: frozenset[int] | None) -> list[dict[str, Any]] | None:
    """One for each id. If they are too many, as with J1939's source addresses, the lowest byte is left open."""
    for mask in (0x1FFF_FFFF, 0x1FFF_FF00):
        wanted = sorted({can_id & (mask | EXTENDED) for can_id in can_ids or ()})
        if 0 < len(wanted) <= MOST_FILTERS:
            return [{"can_id": one & ~EXTENDED, "can_mask": mask, "extended": bool(one & EXTENDED)} for one in wanted]
    return None


class BusReader(threading.Thread):
    """Collects the frames with the given ids, or all, stamped by `clock`. Opens the bus again after any fault."""

    def __init__(
        self,
        settings: Mapping[str, Any],
        can_ids: frozenset[int] | None,
        clock: Callable[[], float],
        poller: Poller | None = None,
    ) -> None:
        super().__init__(name=f"{settings['interface']} {settings['channel']}", daemon=True)
        self.error: str | None = None
        self.last_frame_s: float | None = None
        self.dropped = 0
        self.error_frames = 0
        # A poller must hear all traffic, to know whether the vehicle is awake.
        self._settings = {"can_filters": None if poller else _filters(can_ids), **settings}
        if poller and settings["interface"] == "slcan":
            self._settings.setdefault("listen_only", False)
        self._can_ids = can_ids
        self._poller = poller
        self._cannot_send = False
        self._clock = clock
        self._frames: deque[Frame] = deque(maxlen=BACKLOG_FRAMES)
        self._stopping = threading.Event()

    def run(self) -> None:
        while not self._stopping.is_set():
            try:
                bus = open_bus(self._settings)
                try:
                    self.read(bus)
                finally:
                    with contextlib.suppress(Exception):  # the device may be gone
                        bus.shutdown()
            except Exception as error:  # each interface has exceptions of its own
                if self.error != (text := str(error) or repr(error)):
                    log.warning("%s: %s. Trying again every %g s", self.name, text, REOPEN_S)
                self.error = text
                self._stopping.wait(REOPEN_S)

    def read(self, bus: can.BusABC, until_s: float = math.inf) -> None:
        """The thread's work, on a bus that is open."""
        while not self._stopping.is_set() and self._clock() < until_s:
            if self._poller:
                self._send(bus, self._poller.request(self._clock()))
            try:
                message = bus.recv(SPACING_S if self._poller and self._poller.is_asking(self._clock()) else 1.0)
            except UnicodeDecodeError:
                raise  # python-can keeps the bad bytes, so only opening it again helps
            except (ValueError, IndexError):  # a serial adapter's line was damaged
                self.dropped += 1
                continue
            if self.error:
                log.info("%s works again", self.name)
                self.error = None
            if message is not None:
                self._keep(bus, message)

    def _send(self, bus: can.BusABC, frame: Outgoing | None) -> None:
        """A request that cannot be sent is left out; listening goes on."""
        if frame is None:
            return
        can_id, is_extended = frame.can_id & ~EXTENDED, bool(frame.can_id & EXTENDED)
        try:
            bus.send(can.Message(arbitration_id=can_id, is_extended_id=is_extended, data=frame.data), SEND_S)
        except can.CanError as error:
            if not self._cannot_send:
                log.warning("%s: a request could not be sent (%s). Is the link listen-only?", self.name, error)
            self._cannot_send = True
        else:
            self._cannot_send = False

    def _keep(self, bus: can.BusABC, message: can.Message) -> None:
        self.error_frames += message.is_error_frame
        if message.is_error_frame or message.is_remote_frame or len(message.data) > 8:
            return
        can_id = message.arbitration_id | EXTENDED * message.is_extended_id
        frame = (self._clock(), can_id, bytes(message.data))
        if self._poller:
            self._send(bus, self._poller.hear(frame))
        if self._can_ids is None or can_id in self._can_ids:
            self.dropped += len(self._frames) == BACKLOG_FRAMES
            self.last_frame_s = frame[0]
            self._frames.append(frame)

    def drain(self) -> Frames:
        """The frames that have come since the last call."""
        return Frames.of([self._frames.popleft() for _ in range(len(self._frames))])

    def stop(self) -> None:
        """Asks the thread to end."""
        self._stopping.set()
