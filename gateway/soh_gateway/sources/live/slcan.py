"""Opens a serial adapter's CAN channel in the way that its firmware understands.

Most firmware opens with `O`, or with `L` to listen only, and answers each command with a carriage return or a bell.
A CANable's has no `L`. It takes the mode from `M1` or `M0`, and answers only `V`; early versions answer nothing.
"""

import logging
import time

from can.interfaces.slcan import slcanBus

ANSWER_S = 0.15
_REFUSAL = b"\a"
_NEVER_SILENT = b"normaldotcom/canable2-fw"  # it accepts M1, but opens in normal mode all the same

log = logging.getLogger(__name__)


class SerialAdapter(slcanBus):
    """python-can's bus, which asks for the firmware's version before it opens the channel."""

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
