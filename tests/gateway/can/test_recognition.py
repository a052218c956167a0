"""Which protocol made-up frames are in. The real captures are in test_real_data.py."""

from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Bits, Broadcast, Frames, Samples, Signal
from soh_gateway.can.recognition import recognise
from soh_gateway.can.sampler import Sampler
from support.frames import PROTOCOLS, block, transported, with_crc

ENCODING = sorted(set(PROTOCOLS) - {"chademo", "gbt27930", "ingo"})
BANK = [(0x351, "3002e803e803b001"), (0x355, "43006300"), (0x356, "be14f6ffd200")]
ORION = [(0x351, "800ce803e8036009"), (0x355, "32006300f901"), (0x356, "b80b6400d200"), (0x6B1, "00000000191400e6")]


def names(frames, *extra):
    return [protocol.name for protocol in recognise(frames, [*PROTOCOLS.values(), *extra])]


def charging():
    values = {"voltage_v": 300, "current_a": 20, "soc_pct": 50, "temp_max_c": 25, "temp_min_c": 25, "bms_limit_v": 320}
    return Samples(np.arange(6.0), {name: np.full(6, float(value)) for name, value in values.items()})


@pytest.mark.parametrize("name", ENCODING)
def test_a_protocols_own_frames_are_recognised_with_no_clock_and_read_back(name):
    frames = PROTOCOLS[name].encode(charging())
    assert names(replace(frames, time_s=np.full(len(frames), np.nan))) == [name]
    rows = Sampler(PROTOCOLS[name]).feed(frames)
    assert [set(rows[column]) for column in ("voltage_v", "current_a", "soc_pct")] == [{300}, {20}, {50}]


def test_the_protocols_that_do_not_encode():
    chademo = [(0x100, "00000000b3016400"), (0x101, "00" * 8), (0x102, "029a017d00014800"), (0x108, "00" * 8)]
    assert names(block(*chademo, (0x109, "027c01200005ff10"))) == ["chademo"]
    assert names(block(*[(0x105, "80bb"), (0x106, "800943"), (0x108, "b80b641e")] * 3)) == ["ingo"]
    assert names(block(*transported(0x1100, bytes.fromhex("dd0e360e51514d1e00")) * 3)) == ["gbt27930"]


def test_the_charge_limit_tells_protocols_with_the_same_ids_apart():
    assert names(block(*BANK)) == names(block(*BANK, ORION[-1])) == ["pylontech"]
    assert names(block(*ORION)) == ["orion"]


def test_another_maker_with_orions_scale_is_not_taken_for_either():
    assert names(block(*ORION[:-1] * 10)) == []


def test_both_are_named_where_nothing_tells_them_apart():
    assert names(block(*[(0x351, "00" * 8), *ORION[1:]] * 10)) == ["orion", "pylontech"]


def test_cells_that_do_not_add_up_to_the_pack_rule_a_protocol_out():
    assert names(block(*BANK, (0x373, "f80c020d25012801"))) == ["pylontech"]
    assert names(block(*BANK, (0x373, "d0076810"))) == []


@pytest.mark.parametrize("name", PROTOCOLS)
def test_random_frames_are_no_protocol(name):
    protocol, random = PROTOCOLS[name], np.random.default_rng(0)
    lengths = dict.fromkeys(getattr(protocol, "table", protocol).can_ids, 8) | dict(*protocol.marks[:1])
    for rounds in (1, 2, 3, 5, 20, 300) * 3:
        frames = [(0, can_id, random.bytes(n or 8)) for _ in range(rounds) for can_id, n in sorted(lengths.items())]
        assert names(Frames.of(frames)) == []


def test_an_outside_plugin_is_recognised_beside_a_broken_one(caplog):
    signals = [Signal("voltage_v", 0x50, Bits(0, 2), 0.1), Signal("current_a", 0x50, Bits(2, 2), 0.1)]
    outside, broken = Broadcast("outside", signals), Broadcast("broken", signals)
    broken.decoder = lambda: 1 / 0
    assert names(outside.encode(charging()), broken, outside) == ["outside"]
    assert "broken failed" in caplog.text
    assert names(Frames.of([]), outside) == []


def test_a_voltage_that_stays_unavailable_hides_no_protocol():
    frames = [(0x55B, with_crc("4b000000000000")), (0x1DB, with_crc("1400ffe0000000"))] * 6
    assert names(block(*frames)) == ["leaf"]
    assert names(block(*[(0x55B, with_crc("00" * 7)), (0x1DB, with_crc("00" * 7))] * 6)) == []
