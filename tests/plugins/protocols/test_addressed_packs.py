"""JK, Pylontech high voltage and J1939, from frames written by hand. Several packs may share their bus."""

import struct

import pytest

from soh_gateway.can.sampler import Sampler
from support.frames import PROTOCOLS, block, decode, transported


def jk(address, amperes):
    return 0x2F4 + address, struct.pack("<HHB3x", 531, 4000 + 10 * amperes, 55).hex()


def pylontech_hv(address, amperes):
    return 0x4210 + address, struct.pack("<HHHBB", 3805, 30_000 + 10 * amperes, 1250, 55, 98).hex()


def j1939(address, amperes):
    return 0x0CF09000 + address, struct.pack("<4xHH", 13_000, 32_000 + 20 * amperes).hex()


PACKS = {"jk": jk, "pylontech-hv": pylontech_hv, "j1939": j1939}


def test_jk():
    others = (0x4F5, "020d03f80c07"), (0x5F5, "4b014602"), (0x18F128F5, "2602e80300000000")
    assert decode("jk", jk(1, 10), jk(1, 10), *others) == {
        "voltage_v": 53.1, "current_a": 10, "soc_pct": 55, "cell_max_v": 3.33, "cell_min_v": 3.32, "temp_max_c": 25,
        "temp_min_c": 20, "bms_remaining_ah": 55, "bms_capacity_ah": 100,
    }  # fmt: skip


def test_pylontech_hv():
    others = (0x4230, "020df80c"), (0x4240, struct.pack("<HH", 1075, 980).hex()), (0x7320, "0000000000003200")
    assert "temp_max_c" not in decode("pylontech-hv", pylontech_hv(0, -10))  # that frame has the controller's
    assert decode("pylontech-hv", pylontech_hv(0, -10), *others) == {
        "voltage_v": 380.5, "current_a": -10, "temp_max_c": 7.5, "temp_min_c": -2, "soc_pct": 55,
        "bms_soh_percent": 98, "cell_max_v": 3.33, "cell_min_v": 3.32, "bms_rated_ah": 50,
    }  # fmt: skip


def test_j1939_at_any_priority():
    others = (0x18F0915B, "007d740e100effff"), (0x04F0925B, "4025a024ffffffff"), (0x18F0935B, "1027ffff")
    assert decode("j1939", j1939(0x5B, 10), j1939(0x5B, 10), *others) == {
        "voltage_v": 650, "current_a": 10, "soc_pct": 50, "cell_max_v": 3.7, "cell_min_v": 3.6, "temp_max_c": 25,
        "temp_min_c": 20, "bms_remaining_ah": 100,
    }  # fmt: skip


@pytest.mark.parametrize("word", ["00fb", "00fe", "ffff"])
def test_j1939_errors_are_missing(word):
    assert decode("j1939", *((0x18F09000 + 256 * group, word * 4) for group in range(4))) == {}


@pytest.mark.parametrize("to", [0xFF, 0xF9])
def test_j1939_soh_comes_by_transport_from_our_pack_alone(to):
    ours, theirs = (transported(0xFC5E, bytes([raw]) + bytes(20), to, at) for raw, at in ((230, 0x5B), (100, 0x5C)))
    interleaved = [frame for pair in zip(ours, theirs, strict=True) for frame in pair]
    assert decode("j1939", j1939(0x5B, 0), j1939(0x5B, 0), *interleaved)["bms_soh_percent"] == 92


@pytest.mark.parametrize("name", PACKS)
@pytest.mark.parametrize("order", [(1, 2), (2, 1), (3, 0)])
def test_only_the_lowest_address_is_read_even_when_it_falls_silent(name, order, caplog):
    pack = PACKS[name]
    frames = [(second, *pack(at, 10 + at)) for second in range(5) for at in order]
    frames += [(second, *pack(max(order), 99)) for second in range(5, 100)]
    amperes = Sampler(PROTOCOLS[name]).feed(block(*frames))["current_a"]
    assert len(amperes) >= 4 and set(amperes) == {10 + min(order)}
    assert caplog.text.count("several packs") == 1
