"""Reads a SocketCAN interface. The kernel filters, stamps and queues its frames, and Python sees only blocks."""

import contextlib
import errno
import select
import socket
import struct
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from soh_gateway.api.frames import EXTENDED, Frames
from soh_gateway.api.samples import Floats
from soh_gateway.can.polling import Outgoing
from soh_gateway.sources.live.datagrams import Datagrams
from soh_gateway.sources.live.port import Loss, filters

_STEP_S = 0.002  # a smaller change of the offset between the clocks is noise
SATURATED_PER_S = 9000  # frames of 8 bytes at 1 Mbit/s
_REMOTE = 0x4000_0000
_CAN_RAW_ERR_FILTER = 2
_KEPT_BYTES = np.tri(9, 8, -1, dtype=np.uint8)  # row n has n ones
_CAUSES = {
    errno.ENODEV: "there is no such interface",
    errno.ENETDOWN: "the interface is down",
    errno.EAFNOSUPPORT: "this kernel has no SocketCAN",
}


class Stamps:
    """Converts the kernel's time stamps, whose wall clock may be set at any moment, to gateway time."""

    def __init__(self, clock: Callable[[], float], wall_clock: Callable[[], float] = time.time) -> None:
        self._clock, self._wall_clock = clock, wall_clock
        self._read_s, self._offset_s = self._compare()
        self._latest_s = self._read_s

    def convert(self, wall_s: Floats) -> Floats:
        """Gateway times, in order, for the frames that have come since the last call."""
        before_s, old_offset_s = self._read_s, self._offset_s
        self._read_s, self._offset_s = self._compare()
        if not len(wall_s):
            return wall_s
        time_s = wall_s + self._offset_s
        if abs(self._offset_s - old_offset_s) > _STEP_S:
            # A frame came before the step if only the old offset puts it between the two calls.
            middle_s, old_s = (before_s + self._read_s) / 2, wall_s + old_offset_s
            time_s = np.where(np.abs(old_s - middle_s) < np.abs(time_s - middle_s), old_s, time_s)
        time_s = np.maximum.accumulate(np.minimum(np.maximum(time_s, self._latest_s), self._read_s))
        self._latest_s = float(time_s[-1])
        return time_s

    def _compare(self) -> tuple[float, float]:
        """Gateway time, and its lead over the wall clock. A reading that was interrupted is taken again."""
        for _ in range(5):
            start_s, wall_s, end_s = self._clock(), self._wall_clock(), self._clock()
            if end_s - start_s < _STEP_S / 10:
                break
        return end_s, end_s - wall_s


def open_socket(channel: str, can_ids: frozenset[int] | None) -> socket.socket:
    """A raw socket for these ids and for error frames."""
    with contextlib.ExitStack() as undo:
        try:
            raw = undo.enter_context(socket.socket(socket.AF_CAN, socket.SOCK_RAW, socket.CAN_RAW))
            # With both flags in its mask, the kernel finds a filter in a table instead of trying each.
            if wanted := b"".join(struct.pack("II", one, mask | EXTENDED | _REMOTE) for one, mask in filters(can_ids)):
                raw.setsockopt(socket.SOL_CAN_RAW, socket.CAN_RAW_FILTER, wanted)
            raw.setsockopt(socket.SOL_CAN_RAW, _CAN_RAW_ERR_FILTER, socket.CAN_ERR_MASK)
            raw.bind((channel,))
        except OSError as error:
            raise _explained(error) from None
        undo.pop_all()
    return raw


def _explained(error: OSError) -> OSError:
    return OSError(_CAUSES.get(error.errno or 0, error.strerror or str(error)))


class RawPort:
    """A `Port` on a socket of `open_socket`. Waiting ends once the descriptor `alarm` can be read."""

    def __init__(self, raw: socket.socket, channel: str, clock: Callable[[], float], alarm: int) -> None:
        self._socket, self._alarm = raw, alarm
        self._carrier = Path("/sys/class/net", channel, "carrier")
        self._stamps = Stamps(clock)
        self._datagrams = Datagrams(raw)
        self._safe_pause_s = self._datagrams.capacity / SATURATED_PER_S / 2
        self._drops = 0

    def wait(self, patience_s: float, gather_s: float) -> None:
        self._check()
        if select.select([self._socket.fileno(), self._alarm], [], [], patience_s)[0]:
            # A look at the buffer costs far less than a block of frames, however small.
            until_s = time.monotonic() + gather_s
            self._check()
            while (left_s := until_s - time.monotonic()) > 0 and self._datagrams.fullness() < 1 / 4:
                if select.select([self._alarm], [], [], min(left_s, self._safe_pause_s))[0]:
                    break
                self._check()
        elif self._is_bus_off():
            raise OSError("the controller is bus-off")

    def _check(self) -> None:
        if self._datagrams.failure:
            raise _explained(self._datagrams.failure)
        if number := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise _explained(OSError(number, errno.errorcode[number]))

    def _is_bus_off(self) -> bool:
        try:
            return self._carrier.read_bytes() == b"0\n"
        except OSError:  # it is down or gone, which the socket tells
            return False

    def take(self) -> tuple[Frames, list[Loss]]:
        records = self._datagrams.read()
        time_s = self._stamps.convert(records["s"] + 1e-9 * records["ns"])
        losses: list[Loss] = []
        if len(records) and records["drops"][-1] != self._drops:
            lost = np.diff(records["drops"], prepend=np.uint32(self._drops))
            losses = list(zip(time_s[lost > 0].tolist(), lost[lost > 0].tolist(), strict=True))
            self._drops = int(records["drops"][-1])
        length = np.minimum(records["length"], 8)
        frames = Frames(time_s, records["can_id"].copy(), length, records["data"] * _KEPT_BYTES.take(length, axis=0))
        is_remote = frames.can_id & _REMOTE
        return frames.take(is_remote == 0) if is_remote.any() else frames, losses

    def send(self, frame: Outgoing) -> None:
        self._socket.send(struct.pack("IB3x8s", frame.can_id, len(frame.data), frame.data), socket.MSG_DONTWAIT)

    def close(self) -> None:
        self._socket.close()
