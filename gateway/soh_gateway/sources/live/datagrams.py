"""Many frames from a socket in one system call, with the kernel's time stamps and its count of drops."""

import ctypes
import errno
import os
import socket
import struct
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
