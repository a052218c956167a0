"""The same frames give the same samples, whether they come from a bus in batches or from a log in blocks."""

import random

import can
import cantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Frames
from soh_gateway.api.samples import join, possible
from soh_gateway.can.sampler import Sampler
from soh_gateway.sources.description import described_protocol
from soh_gateway.sources.live.adapter import AdapterPort
from soh_gateway.sources.logs.logfile import open_file
from soh_gateway.sources.logs.text_formats import candump_lines
from support.frames import PROTOCOLS
from support.logs import START_S, message

DBC = """BO_ 256 Pack: 8 BMS
 SG_ Page M : 0|1@1+ (1,0) [0|0] "" X
 SG_ Volts m1 : 15|12@0+ (0.1,0) [0|1000] "V" X
 SG_ Amps : 35|13@1- (0.5,-3) [0|0] "A" X
BO_ 2566848768 Level: 2 BMS
 SG_ Soc : 3|7@1+ (1,0) [0|100] "%" X
"""
SIGNALS = {"voltage_v": "Volts", "current_a": "Amps", "soc_pct": "Soc"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tmp_path_factory.mktemp("paths")
    (made / "pack.dbc").write_text(DBC)
    return made


def traffic(protocol, rng):
    """Random payloads under the protocol's ids and others, with silences in which values go stale."""
    can_ids, time_s, frames = [*rng.choices(sorted(protocol.can_ids), k=12), 0x7FF, 0x001], START_S, []
    for _ in range(250):
        time_s += rng.choice([1 / 64] * 30 + [0, 4, 20])
        data = rng.randbytes(rng.choice([8] * 9 + [rng.randrange(9)]))
        frames.append((time_s, rng.choice(can_ids), data))
    return frames


def live(protocol, frames, rng):
    sampler, blocks = Sampler(protocol, every_reading=True), []
    settings = {"interface": "virtual", "channel": "live and replay"}
    with can.Bus(**settings) as sender, can.Bus(**settings) as bus:
        port = AdapterPort(bus, settings, lambda: frame[0], alarm=-1)
        for frame in frames:
            sender.send(message(*frame))
            port.wait(1, 0)
            if rng.random() < 0.1 or frame is frames[-1]:
                blocks.append(sampler.feed(port.take()[0]))
    return join(blocks), sampler.identity()


def replayed(protocol, frames, path):
    path.write_text("".join(candump_lines(Frames.of(frames))))
    sampler = Sampler(protocol, every_reading=True)
    return join(sampler.feed(block.frames) for block in open_file(path).blocks(protocol.can_ids)), sampler.identity()


@given(seed=st.integers(0, 2**32))
def test_live_and_replayed_samples_are_equal(folder, seed):
    rng = random.Random(seed)
    by_dbc = described_protocol("own", {"dbc": "pack.dbc", "signals": SIGNALS}, "own.toml", folder)
    for protocol in (by_dbc, *rng.sample([PROTOCOLS[name] for name in sorted(PROTOCOLS)], 3)):
        frames = traffic(protocol, rng)
        heard, identity = live(protocol, frames, rng)
        read, same_identity = replayed(protocol, frames, folder / "log")
        assert identity == same_identity
        np.testing.assert_array_equal(heard.time_s, read.time_s)
        for name in {*heard.columns, *read.columns}:
            np.testing.assert_array_equal(heard[name], read[name])


@given(seed=st.integers(0, 2**32))
def test_a_dbc_file_in_blocks_gives_what_cantools_gives_frame_by_frame(folder, seed):
    protocol = described_protocol("own", {"dbc": "pack.dbc", "signals": SIGNALS}, "own.toml", folder)
    frames = [frame for frame in traffic(protocol, random.Random(seed)) if frame[1] == 256 and len(frame[2]) == 8]
    frames = [(time_s, can_id, bytes([data[0] | 1]) + data[1:]) for time_s, can_id, data in frames]
    if frames:
        pack = cantools.database.load_string(DBC).get_message_by_name("Pack")
        decoded = [pack.decode(data) for _, _, data in frames]
        rows, _ = replayed(protocol, frames, folder / "log")
        for name in ("voltage_v", "current_a"):
            expected = possible(name, np.array([one[SIGNALS[name]] for one in decoded], float))
            np.testing.assert_allclose(rows[name], expected, rtol=1e-12)
