"""Any bus that python-can can open, read frame by frame."""

import contextlib
import select
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import can

from soh_gateway.api.frames import EXTENDED, Frame, Frames
from soh_gateway.can.polling import Outgoing
from soh_gateway.sources.live.port import ERROR, Loss

SEND_S, GATHER_S = 0.05, 1.0
RECEIVE_S = 4.0  # the longest wait in a driver, which nothing can end early


class AdapterPort:
    """A `Port` on a bus that was opened with `settings`. Waiting ends once the descriptor `alarm` can be read."""

    def __init__(self, bus: can.BusABC, settings: Mapping[str, Any], clock: Callable[[], float], alarm: int) -> None:
        self._bus, self._clock, self._alarm = bus, clock, alarm
        self._tells_errors_apart = settings["interface"] == "socketcan"
        self._line = None  # python-can polls a serial line, so the waiting is done here
        if settings["interface"] == "slcan":
            with contextlib.suppress(NotImplementedError):
                self._line = bus.fileno()
        self._frames: deque[Frame] = deque()
        self._losses: deque[Loss] = deque()

    def wait(self, patience_s: float, gather_s: float) -> None:
        self._receive(patience_s)
        until_s = self._clock() + min(gather_s, GATHER_S)
        while self._frames and (left_s := until_s - self._clock()) > 0 and self._receive(left_s):
            pass

    def _receive(self, patience_s: float) -> bool:
        """Returns whether anything came."""
        if self._line is not None:
            if select.select([self._line, self._alarm], [], [], patience_s)[0] != [self._line]:
                return False
            patience_s = 0
        try:
            message = self._bus.recv(min(patience_s, RECEIVE_S))
        except UnicodeDecodeError:
            raise  # python-can keeps the bad bytes, so only opening it again helps
        except (ValueError, IndexError):  # a serial adapter's line was damaged
            self._losses.append((self._clock(), 1))
            return True
        if message is None:
            return self._line is not None
        if message.is_error_frame:
            kind = message.arbitration_id * self._tells_errors_apart
            self._frames.append((self._clock(), ERROR | kind, bytes(message.data[:8])))
        elif not message.is_remote_frame and len(message.data) <= 8:
            can_id = message.arbitration_id & 0x1FFF_FFFF | EXTENDED * message.is_extended_id
            self._frames.append((self._clock(), can_id, bytes(message.data)))
        return True

    def take(self) -> tuple[Frames, list[Loss]]:
        losses = [self._losses.popleft() for _ in range(len(self._losses))]
        return Frames.of([self._frames.popleft() for _ in range(len(self._frames))]), losses

    def send(self, frame: Outgoing) -> None:
        can_id, is_extended = frame.can_id & ~EXTENDED, bool(frame.can_id & EXTENDED)
        try:
            self._bus.send(can.Message(arbitration_id=can_id, is_extended_id=is_extended, data=frame.data), SEND_S)
        except can.CanError as error:
            raise OSError(str(error)) from None

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the device may be gone
            self._bus.shutdown()
