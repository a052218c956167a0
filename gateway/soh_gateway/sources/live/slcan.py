"""Opens a serial adapter's CAN channel in the way that its firmware understands.

Most firmware opens with `O`, or with `L` to listen only, and answers each command with a carriage return or a bell.
A CANable's has no `L`. It takes the mode from `M1` or `M0`, and answers only `V`; early versions answer nothing.
"""

import logging
import time
from typing import Any

ANSWER_S = 0.15
_REFUSAL = b"\a"
_NEVER_SILENT = b"normaldotcom/canable2-fw"  # it accepts M1, but opens in normal mode all the same

log = logging.getLogger(__name__)


def open_channel(line: Any, *, listen_only: bool) -> None:
    """`line` is the adapter's pyserial port. Raises OSError, with the channel closed, if it cannot listen only."""
    own_timeout_s, line.timeout = line.timeout, ANSWER_S
    line.write(b"C\r")
    time.sleep(ANSWER_S)
    line.reset_input_buffer()
    line.write(b"C\rV\r")
    version = line.read(200).lower()
    if version and b"canable" not in version:
        line.write(b"L\r" if listen_only else b"O\r")
        can_open = not listen_only or _REFUSAL not in line.read_until(b"\r")
    elif can_open := not listen_only or _NEVER_SILENT not in version:
        line.write(b"M1\rL\rO\r" if listen_only else b"M0\rO\r")
        if listen_only:
            log.warning("%s is opened as a CANable. Some of its firmware acknowledges frames in silent mode", line.port)
    line.timeout = own_timeout_s
    if not can_open:
        raise OSError(
            "the adapter's firmware cannot listen without acknowledging frames. Flash one that can, such as "
            "candleLight for SocketCAN, or set listen_only = false once the bit rate is known to be right"
        )
