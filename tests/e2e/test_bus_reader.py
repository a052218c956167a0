"""The reader of a live bus. A UDP socket on loopback stands in for a CAN socket: the kernel queues, stamps and drops
their datagrams alike. tests/vm has the same faults on SocketCAN itself."""

import os
import pty
import socket
import struct
import time
import tty

import numpy as np
import pytest

from soh_gateway.api.frames import EXTENDED
from soh_gateway.sources.live import buffer as backlog
from soh_gateway.sources.live import bus, socketcan
from soh_gateway.sources.live.port import ERROR, filters
from soh_gateway.sources.live.socketcan import Stamps
from support.mosquitto import until

WANTED = frozenset({0x1DB, EXTENDED | 0x1DB})


class Wire:
    def __init__(self):
        self.is_there, self.address = True, None
        self._sender = socket.socket(type=socket.SOCK_DGRAM)

    def open(self, channel, can_ids):
        if not self.is_there:
            raise OSError("there is no such interface")
        raw = socket.socket(type=socket.SOCK_DGRAM)
        raw.bind(("127.0.0.1", 0))
        self.address = raw.getsockname()
        return raw

    def send(self, can_id, data=b"", length=None):
        self._sender.sendto(struct.pack("IB3x8s", can_id, len(data) if length is None else length, data), self.address)


@pytest.fixture
def wire(monkeypatch):
    wire = Wire()
    monkeypatch.setattr(socketcan, "open_socket", wire.open)
    return wire


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(bus, "REOPEN_S", 0.02)
    monkeypatch.setattr(bus, "GATHER_S", 0.02)
    readers = []

    def start(**settings):
        readers.append(bus.BusReader({"interface": "socketcan", "channel": "x", **settings}, WANTED, time.monotonic))
        readers[-1].start()
        return readers[-1]

    yield start
    for reader in readers:
        reader.stop()
        reader.join(60)
        assert "has ended" in reader.fault()


def collect(reader, count):
    """That many frames as (id, payload), and the gaps beside them."""
    found, gaps = [], []

    def have_come():
        frames = reader.drain()
        found.extend((can_id, frames.payload(row)) for row, can_id in enumerate(frames.can_id.tolist()))
        gaps.extend(reader.gaps)
        return len(found) >= count

    until(have_come, "the frames")
    return found, gaps


def test_an_interface_that_is_missing_at_the_start_is_picked_up(wire, start):
    wire.is_there = False
    reader = start()
    assert until(lambda: reader.error) == "there is no such interface"
    assert reader.fault() is None
    wire.is_there = True
    until(lambda: reader.error is None)
    assert reader.last_frame_s is None  # silent, but not failed
    for can_id in (0x1DA, 0x1DB, 0x4000_01DB, EXTENDED | 0x1DB):  # unwanted, wanted, a remote request, wanted
        wire.send(can_id, b"abc")
    assert collect(reader, 2) == ([(0x1DB, b"abc"), (EXTENDED | 0x1DB, b"abc")], [])


def test_frames_keep_the_time_at_which_they_came_and_no_stale_bytes(wire):
    port = socketcan.RawPort(wire.open("x", None), "x", time.monotonic, -1)
    # The kernel begins to stamp a moment after it is first asked to.
    until(lambda: wire.send(0) or time.monotonic() > port.take()[0].time_s[0])
    wire.send(1, b"12345678", length=2)
    time.sleep(0.1)
    between_s = time.monotonic()
    time.sleep(0.1)
    wire.send(2, b"12345678", length=15)
    frames, _ = port.take()
    assert frames.time_s[0] < between_s < frames.time_s[1] <= time.monotonic()
    assert frames.data.tobytes() == b"12\0\0\0\0\0\0" + b"12345678"


def test_what_the_kernel_drops_is_counted_and_placed(wire, monkeypatch):
    monkeypatch.setattr(socketcan, "BUFFER_BYTES", 20_000)
    port = socketcan.RawPort(wire.open("x", None), "x", time.monotonic, -1)
    for _ in range(1000):
        wire.send(1)
    kept, losses = port.take()
    assert (len(kept) < 1000, losses) == (True, [])
    for expected in ([1000 - len(kept)], []):
        wire.send(2)
        after, losses = port.take()
        assert losses == [(after.time_s[0], count) for count in expected]


def test_a_buffer_that_fills_is_emptied_without_waiting(wire, start, monkeypatch):
    monkeypatch.setattr(socketcan, "BUFFER_BYTES", 20_000)
    monkeypatch.setattr(bus, "GATHER_S", 3600)
    reader = start()
    until(lambda: reader._port)
    until(lambda: wire.send(0x1DB) or reader.last_frame_s)
    assert reader.dropped == 0


def test_a_full_backlog_keeps_the_oldest_frames_and_marks_the_gap(wire, start, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_FRAMES", 1)
    reader = start()
    until(lambda: reader._port)
    wire.send(0x1DB, b"kept")
    until(lambda: reader.last_frame_s)
    wire.send(0x1DB, b"lost")
    until(lambda: reader.dropped == 1)
    frames, gaps = collect(reader, 1)
    assert (frames, len(gaps)) == ([(0x1DB, b"kept")], 1)


def test_bus_off_is_a_failure_and_a_gap_until_frames_come_again(wire, start):
    reader = start()
    until(lambda: reader._port)
    wire.send(ERROR | 0x040, bytes(8))
    assert "bus-off" in until(lambda: reader.error)
    wire.send(ERROR | 0x100, bytes(8))  # restarted
    wire.send(0x1DB, b"again")
    frames, gaps = collect(reader, 1)
    assert (frames, bool(gaps), reader.error_frames) == ([(0x1DB, b"again")], True, 2)
    until(lambda: wire.send(0x1DB) or reader.error is None)


def test_a_serial_adapter_is_replugged_and_its_line_is_noisy(start, tmp_path):
    def plug_in():
        far, near = pty.openpty()
        tty.setraw(near)
        device.unlink(missing_ok=True)
        device.symlink_to(os.ttyname(near))
        until(lambda: reader._port and not reader.error, "the adapter to be opened")
        return far, near

    device = tmp_path / "adapter"
    reader = start(interface="slcan", channel=str(device), bitrate=500000, sleep_after_open=0)
    until(lambda: reader.error)
    ends = plug_in()
    os.write(ends[0], b"t1DB101\rt1DA102\rt1DB1zz\rt1DB103\r")
    frames, gaps = collect(reader, 2)
    assert (frames, len(gaps), reader.dropped) == ([(0x1DB, b"\1"), (0x1DB, b"\3")], 1, 1)
    time.sleep(backlog.GAP_EVERY_S)
    device.unlink()
    for end in ends:
        os.close(end)
    until(lambda: reader.error)
    ends = plug_in()
    os.write(ends[0], b"T000001DB104\r")
    frames, gaps = collect(reader, 1)
    assert (frames, len(gaps)) == ([(EXTENDED | 0x1DB, b"\4")], 1)
    os.write(ends[0], b"\xff\xfe\r")
    until(lambda: os.write(ends[0], b"t1DB105\r") and len(reader.drain()), "frames after the noise")


@pytest.mark.parametrize("step_s", [-3e8, -5, 5, 3e8])
def test_a_step_of_the_wall_clock_moves_no_frame(step_s):
    now = {"gateway": 100.0, "wall": 1e9}
    stamps = Stamps(lambda: now["gateway"], lambda: now["wall"])
    now.update(gateway=101.0, wall=1e9 + 1 + step_s)
    stamped = 1e9 + np.array([0.1, 0.4, 0.6 + step_s, 0.9 + step_s])
    assert stamps.convert(stamped) == pytest.approx([100.1, 100.4, 100.6, 100.9], abs=1e-5)


def test_too_many_ids_for_the_kernel_share_filters():
    ids = frozenset(EXTENDED | group << 8 | source for group in (0x18F090, 0x18F091) for source in range(254))
    assert filters(ids) == [(EXTENDED | 0x18F09000, 0x1FFF_FF00), (EXTENDED | 0x18F09100, 0x1FFF_FF00)]
    assert filters(None) == filters(frozenset(number << 8 for number in range(300))) == []
