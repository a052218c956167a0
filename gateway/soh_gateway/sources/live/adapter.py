"""Any bus that python-can can open, read frame by frame."""

import contextlib
import logging
import select
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import can
from can.interfaces.slcan import slcanBus

from soh_gateway.api.frames import EXTENDED, Frame, Frames
from soh_gateway.can.polling import Outgoing
from soh_gateway.sources.live.port import ERROR, Loss, filters

SEND_S, GATHER_S = 0.05, 1.0
RECEIVE_S = 4.0  # the longest wait in a driver, which nothing can end early
ANSWER_S = 0.15  # for a serial adapter's answer
_REFUSAL = b"\a"
_NEVER_SILENT = b"normaldotcom/canable2-fw"  # it accepts M1, but opens in normal mode all the same

log = logging.getLogger(__name__)


def open_bus(settings: Mapping[str, Any], can_ids: frozenset[int] | None = None) -> can.BusABC:
    """A python-can bus for these ids or all, from these settings alone, whatever python-can's own files say."""
    pairs = filters(can_ids)
    wanted = [{"can_id": one & ~EXTENDED, "can_mask": mask, "extended": one >= EXTENDED} for one, mask in pairs]
    settings = {"can_filters": wanted or None, **settings}
    if settings["interface"] == "slcan":  # it should not even acknowledge, and should sleep between frames, not poll
        return SerialAdapter(**{"listen_only": True, "timeout": 0.25, **settings})
    return can.Bus(**{**settings, "ignore_config": True})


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


class SerialAdapter(slcanBus):
    """python-can's serial bus, which opens the channel in the way that the adapter's firmware understands.

    Most firmware opens with `O`, or with `L` to listen only, and answers each command with a carriage return or a bell.
    A CANable's has no `L`. It takes the mode from `M1` or `M0`, and answers only `V`; early versions answer nothing.
    """

    _is_open = False

    def open(self) -> None:
        """Raises OSError, with the channel closed, if the adapter should listen only and cannot."""
        if self._is_open:  # python-can calls this again after it has set the bit rate
            return
        line = self.serialPortOrig
        own_timeout_s, line.timeout = line.timeout, ANSWER_S
        self._is_open = self._try_to_open()
        line.timeout = own_timeout_s
        if not self._is_open:
            line.close()
            raise OSError(
                "the adapter's firmware cannot listen without acknowledging frames. Flash one that can, such as "
                "candleLight for SocketCAN, or set listen_only = false once the bit rate is known to be right"
            )

    def _try_to_open(self) -> bool:
        line = self.serialPortOrig
        line.write(b"C\r")
        time.sleep(ANSWER_S)
        line.reset_input_buffer()
        line.write(b"C\rV\r")
        version = line.read(200).lower()
        if version and b"canable" not in version:
            super().open()
            return not self._listen_only or _REFUSAL not in line.read_until(b"\r")
        if not self._listen_only:
            line.write(b"M0\rO\r")
        elif _NEVER_SILENT in version:
            return False
        else:
            line.write(b"M1\rL\rO\r")
            log.warning("%s is opened as a CANable. Some of its firmware acknowledges frames in silent mode", line.port)
        return True
