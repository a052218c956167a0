"""Serial adapters with different firmware, each simulated at the other end of a pty."""

import os
import pty
import select
import threading
import time
import tty

import pytest

from soh_gateway.sources.live.bus import BusReader
from support.mosquitto import until


class Adapter(threading.Thread):
    """Passes a frame on every 20 ms while it is open. `modes` has each mode in which it has been on the bus."""

    def __init__(self):
        super().__init__(daemon=True)
        self.mode, self.modes, self.is_plugged_in = None, set(), True
        self.ends = pty.openpty()
        tty.setraw(self.ends[1])

    def run(self):
        pending = b""
        while self.is_plugged_in:
            if select.select(self.ends[:1], [], [], 0.02)[0]:
                *commands, pending = (pending + os.read(self.ends[0], 4096)).split(b"\r")
                for command in commands:
                    os.write(self.ends[0], self.obey(command.decode()))
                    self.modes |= {self.mode} - {None}
            elif self.mode:
                os.write(self.ends[0], b"t1DB101\r")


class Lawicel(Adapter):
    """`opens` has the mode that each of its commands for opening gives."""

    def __init__(self, **opens):
        super().__init__()
        self.opens = opens

    def obey(self, command):
        if command in self.opens and not self.mode:
            self.mode = self.opens[command]
        elif command == "C" and self.mode:
            self.mode = None
        elif command[:1] not in ("", "S", "M"):  # M sets an acceptance filter here
            return b"V1013\r" if command == "V" else b"\a"
        return b"\r"


class Canable(Adapter):
    """It remembers its mode for as long as it has power."""

    def __init__(self, firmware=None):
        super().__init__()
        self.firmware, self.chosen = firmware, "normal"

    def obey(self, command):
        if command == "C":
            self.mode = None
        elif command == "O":
            self.mode = self.mode or ("normal" if self.firmware == "canable2-fw" else self.chosen)
        elif command[:1] == "M" and not self.mode:
            self.chosen = "silent" if command == "M1" else "normal"
        elif command == "V" and self.firmware:
            return f"0123abc github.com/normaldotcom/{self.firmware}.git\r".encode()
        return b""


@pytest.fixture
def adapter(request):
    adapter = request.param()
    adapter.start()
    yield adapter
    adapter.is_plugged_in = False
    adapter.join()
    for end in adapter.ends:
        os.close(end)


def listen(adapter, **settings):
    """The reader's error, or None once it has heard a frame."""
    line = {"interface": "slcan", "channel": os.ttyname(adapter.ends[1]), "bitrate": 500_000, "sleep_after_open": 0}
    reader = BusReader(line | settings, None, time.monotonic)
    reader.start()
    try:
        until(lambda: reader.error or len(reader.drain()), "a frame or an error")
        return reader.error
    finally:
        reader.stop()
        reader.join()


@pytest.mark.parametrize(
    "adapter",
    [lambda: Lawicel(O="normal", L="silent"), lambda: Canable("canable-fw"), Canable],
    ids=["lawicel", "canable", "early canable"],
    indirect=True,
)
def test_an_adapter_is_heard_and_stays_silent_until_it_is_told_otherwise(adapter):
    assert (listen(adapter), adapter.modes) == (None, {"silent"})
    adapter.modes.clear()
    assert listen(adapter, listen_only=False) is None
    assert "normal" in adapter.modes


@pytest.mark.parametrize(
    "adapter", [lambda: Lawicel(O="normal"), lambda: Canable("canable2-fw")], ids=["no L", "canable 2"], indirect=True
)
def test_an_adapter_that_cannot_be_silent_stays_closed_and_the_error_says_why(adapter):
    assert "listen_only = false" in listen(adapter)
    assert adapter.modes == set()
    assert listen(adapter, listen_only=False) is None
