"""Reads a SocketCAN interface. The kernel filters, stamps and queues its frames, and Python sees only blocks."""

import contextlib
import ctypes
import errno
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from soh_gateway.api.frames import EXTENDED, Frames
from soh_gateway.api.samples import Floats
from soh_gateway.can.polling import Outgoing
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
BATCH = 1024  # the most that recvmmsg gives
BUFFER_BYTES = 8 << 20  # granted up to net.core.rmem_max, and then doubled
_BYTES_A_FRAME = 1024  # what the kernel charges the buffer, at most
_SO_RCVBUFFORCE, _SO_RXQ_OVFL, _SO_MEMINFO = 33, 40, 55
_SO_TIMESTAMPNS = 35 if sys.maxsize > 2**32 else 64  # either way, the one with 64-bit seconds

_CMSGHDR = [("length", np.uintp), ("level", "i4"), ("type", "i4")]
_FRAME = [("can_id", "u4"), ("length", "u1"), ("reserved", "u1", 3), ("data", "u1", 8)]
# The second message comes only once a frame has been dropped. It counts from the opening of the socket.
_CONTROL = [("first", _CMSGHDR), ("s", "i8"), ("ns", "i8"), ("second", _CMSGHDR), ("drops", "u4"), ("padding", "u4")]
_FRAME_BYTES, _CONTROL_BYTES = np.dtype(_FRAME).itemsize, np.dtype(_CONTROL).itemsize
_MSGHDR = np.dtype(
    [("name", np.uintp), ("namelen", "u4")]
    + [(name, np.uintp) for name in ("iov", "iovlen", "control", "controllen")]
    + [("flags", "i4")],
    align=True,
)
_MMSGHDR = np.dtype([("header", _MSGHDR), ("received", "u4")], align=True)

_recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg
_recvmmsg.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_uint, ctypes.c_int, ctypes.c_void_p)


class Datagrams:
    """Reads a socket whose datagrams are each a `struct can_frame`. Its buffer holds `capacity` of them."""

    def __init__(self, channel: socket.socket) -> None:
        self._socket = channel
        channel.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        channel.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        try:
            channel.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, BUFFER_BYTES)
        except PermissionError:
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        self.capacity = channel.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _BYTES_A_FRAME
        self.failure: OSError | None = None

        self._slots = np.zeros(BATCH, [*_FRAME, *_CONTROL])
        self._bytes = self._slots.view(np.uint8).reshape(BATCH, -1)  # far quicker to copy than records
        self._vectors = np.full((BATCH, 2), _FRAME_BYTES, np.uintp)
        self._vectors[:, 0] = _addresses(self._slots)
        self._messages = np.zeros(BATCH, _MMSGHDR)
        headers = self._messages["header"]
        headers["iov"], headers["iovlen"] = _addresses(self._vectors), 1
        headers["control"], headers["controllen"] = _addresses(self._slots) + _FRAME_BYTES, _CONTROL_BYTES
        self._room, self._address = headers["controllen"], self._messages.ctypes.data

    def fullness(self) -> float:
        """The share of the buffer that is in use."""
        used, size = struct.unpack("II", self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 8))
        return float(used / size)

    def read(self) -> NDArray[Any]:
        """All that is queued, as records with `can_id`, `length`, `data`, `s`, `ns` and `drops`.

        An error is kept in `failure`. The kernel reports it ahead of the frames that came before it.
        """
        blocks = [self._bytes[:0]]
        for _ in range(self.capacity // BATCH + 2):
            count = _recvmmsg(self._socket.fileno(), self._address, BATCH, socket.MSG_DONTWAIT, None)
            if count >= 0:
                self._room[:count] = _CONTROL_BYTES
                blocks.append(self._bytes[:count].copy())
                if count < BATCH:
                    break
            elif (number := ctypes.get_errno()) == errno.EAGAIN:
                break
            elif number != errno.EINTR:
                self.failure = OSError(number, os.strerror(number))
        return np.concatenate(blocks).reshape(-1).view(self._slots.dtype)


def _addresses(rows: NDArray[Any]) -> NDArray[np.uintp]:
    return np.arange(len(rows), dtype=np.uintp) * np.uintp(rows.strides[0]) + np.uintp(rows.ctypes.data)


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
