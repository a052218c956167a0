"""What a user would write: prints the ampere-hours on a bus once it is stopped. Only the battery's frames are decoded.

With --filters, the kernel drops the others.
"""

import contextlib
import sys
from pathlib import Path
from typing import Any

import can
import cantools


def main(channel: str, *, has_filters: bool) -> None:
    database: Any = cantools.database.load_file(Path(__file__).with_name("leaf.dbc"))
    messages = {message.frame_id: message for message in database.messages}
    filters: Any = [{"can_id": can_id, "can_mask": 0x7FF, "extended": False} for can_id in messages]
    charge_as, last_s = 0.0, None
    with can.Bus(channel, "socketcan", can_filters=filters if has_filters else None) as bus:
        print("listening", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            while message := bus.recv():
                if message.arbitration_id in messages:
                    signals = messages[message.arbitration_id].decode(message.data, decode_choices=False)
                    if "Current" in signals:
                        if last_s is not None:
                            charge_as += signals["Current"] * (message.timestamp - last_s)
                        last_s = message.timestamp
    print(charge_as / 3600)


if __name__ == "__main__":
    main(sys.argv[1], has_filters="--filters" in sys.argv)
