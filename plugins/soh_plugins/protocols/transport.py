"""J1939 transport, addressed or broadcast (BAM), put together from frames overheard. Nothing is sent."""

CONTROL, DATA = 0xEC, 0xEB  # the PDU formats of its two kinds of frame
_REQUEST_TO_SEND, _BROADCAST, _ABORT = 0x10, 0x20, 0xFF
_PATIENCE_S = 1.25  # the standard's longest limit between two frames


class Transport:
    """Takes the frames from one sender to one destination. A message that lacks a packet is dropped."""

    def __init__(self) -> None:
        self._message = b""
        self._size = 0  # of the message under way; 0 if there is none
        self._pgn = 0
        self._last_s = 0.0

    def add(self, time_s: float, can_id: int, frame: bytes) -> tuple[int, bytes] | None:
        """The PGN and the message that this frame completes."""
        in_time, self._last_s = abs(time_s - self._last_s) <= _PATIENCE_S, time_s
        if can_id >> 16 & 0xFF == CONTROL:
            if len(frame) == 8 and frame[0] in (_REQUEST_TO_SEND, _BROADCAST):
                size, self._pgn = int.from_bytes(frame[1:3], "little"), int.from_bytes(frame[5:], "little")
                self._message, self._size = b"", size if frame[3] == (size + 6) // 7 else 0
            elif not in_time or len(frame) < 8 or frame[0] == _ABORT:
                self._size = 0
            return None
        # The receiver may ask for packets again, so a number may go back. It may not skip one.
        if not (self._size and in_time and frame and 0 <= 7 * (frame[0] - 1) <= len(self._message)):
            self._size = 0
            return None
        self._message = self._message[: 7 * (frame[0] - 1)] + frame[1:]
        if len(self._message) < self._size:
            return None
        message, self._size = self._message[: self._size], 0
        return self._pgn, message
