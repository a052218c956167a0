"""The frames here are written by hand from the layouts, so that they check the tables and not the encoder."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Frames, Plugins
from soh_gateway.core.sampler import Sampler
from soh_gateway.core.samples import join
from support.packs import blocks, drive_cycle

PROTOCOLS = Plugins().all("protocol")


def decode(protocol, *frames):
    """The known values after the last frame. A frame is (id, hex), or (time, id, hex)."""
    timed = [frame if len(frame) == 3 else (0.01 * place, *frame) for place, frame in enumerate(frames)]
    block = Frames.of([(time_s, can_id, bytes.fromhex(text)) for time_s, can_id, text in timed])
    rows = Sampler(PROTOCOLS[protocol], every_reading=True).feed(block)
    return {name: values[-1] for name, values in rows.columns.items() if len(rows) and np.isfinite(values[-1])}


def with_crc(text):
    crc = 0
    for byte in bytes.fromhex(text):
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ (0x85 if crc & 0x80 else 0)) & 0xFF
    return f"{text}{crc:02x}"


def iso_tp(reply):
    first, rest = f"10{len(reply):02x}{reply[:6].hex()}", reply[6:]
    pieces = [rest[start : start + 7].ljust(7, b"\xaa") for start in range(0, len(rest), 7)]
    return [(0x7EC, first), *((0x7EC, f"2{(n + 1) % 16:x}{piece.hex()}") for n, piece in enumerate(pieces))]


def polled_reply():
    reply = bytearray(62)
    reply[:3], reply[7], reply[17:19] = b"\x62\x01\x01", 101, b"\x19\xfe"
    reply[13:17] = (-1234).to_bytes(2, signed=True) + (7501).to_bytes(2)
    reply[26], reply[28] = 195, 194
    reply[33:41] = (123_456).to_bytes(4) + (120_000).to_bytes(4)
    return iso_tp(bytes(reply))


def test_leaf():
    frames = (0x1DB, with_crc("fd80c380370000")), (0x55B, with_crc("8ac00000000000")), (0x5BC, "00000000b8000000")
    values = decode("leaf", *frames, (0x5C0, "4000820000000000"), (0x5C0, "c0007a0000000000"))
    assert values == {
        "current_a": -10, "voltage_v": 391, "soc_display_pct": 55, "soc_pct": 55.5, "bms_soh_percent": 92,
        "temp_max_c": 25, "temp_min_c": 21,
    }  # fmt: skip


def test_leaf_wake_up_sentinels_and_bad_checksums_give_nothing():
    assert decode("leaf", (0x1DB, with_crc("7fe0ffc07f0000")), (0x55B, with_crc("ffc00000000000"))) == {}
    assert decode("leaf", (0x1DB, "fd80c38037000000")) == {}


def test_a_sentinel_ends_the_value_before_it():
    assert decode("leaf", (0x55B, with_crc("8ac00000000000")), (0x55B, with_crc("ffc00000000000"))) == {}


@pytest.mark.parametrize(("later_s", "is_held"), [(4, True), (6, False)])
def test_a_signal_goes_stale(later_s, is_held):
    values = decode("leaf", (0, 0x55B, with_crc("8ac00000000000")), (later_s, 0x1DB, with_crc("fd80c380370000")))
    assert ("soc_pct" in values) == is_held


def test_hyundai_broadcasts():
    values = decode("hyundai-kia", (0x595, "000000009cff100e"), (0x594, "0000000000650000"))
    assert values == {"current_a": 10, "voltage_v": 360, "soc_pct": 50.5}


def test_hyundai_replies_overheard():
    assert decode("hyundai-kia", *polled_reply()) == {
        "soc_pct": 50.5, "current_a": 123.4, "voltage_v": 750.1, "temp_max_c": 25, "temp_min_c": -2,
        "cell_max_v": 3.9, "cell_min_v": 3.88, "bms_in_ah": 12345.6, "bms_out_ah": 12000,
    }  # fmt: skip


def test_a_reply_that_lost_a_frame_is_dropped_and_the_next_is_read():
    broken = polled_reply()[:3] + polled_reply()[4:]
    assert decode("hyundai-kia", *broken) == {}
    assert decode("hyundai-kia", *broken, *polled_reply())["current_a"] == 123.4


def test_a_broadcast_beats_a_reply():
    assert decode("hyundai-kia", (0x595, "000000009cff100e"), *polled_reply())["current_a"] == 10


@pytest.mark.parametrize(("letter", "amperes"), [("43", 2.432), ("44", -2.432), ("4e", 0)])
def test_ingo(letter, amperes):
    cells = [(0x109, "100e" * 4), (0x10A, "100e740e100e100e"), (0x10B, "100e" * 4), (0x10C, "ac0d")]
    values = decode("ingo", (0x105, "80bb"), (0x106, f"8009{letter}"), (0x108, "b80b641e"), *cells)
    assert values == {
        "voltage_v": 48, "current_a": amperes, "bms_remaining_ah": 3, "bms_soh_percent": 100, "soc_pct": 30,
        "cell_max_v": 3.7, "cell_min_v": 3.5,
    }  # fmt: skip


def test_pylontech():
    values = decode("pylontech", (0x356, "be14f6ffd200"), (0x355, "43006300"), (0x373, "f80c020d25012801"))
    assert values == {
        "voltage_v": 53.1, "current_a": -1, "soc_pct": 67, "bms_soh_percent": 99, "cell_min_v": 3.32,
        "cell_max_v": 3.33, "temp_min_c": 19.85, "temp_max_c": 22.85,
    }  # fmt: skip


def test_a_short_frame_gives_only_what_it_holds():
    assert decode("pylontech", (0x356, "be14f6")) == {"voltage_v": 53.1}


@pytest.mark.parametrize("name", ["leaf", "hyundai-kia", "pylontech"])
def test_encoding_and_decoding_agree(name):
    samples = drive_cycle((20, 50), (20, -20))
    samples = samples.with_columns(voltage_v=np.full(len(samples), 300.0))
    rows = Sampler(PROTOCOLS[name]).feed(PROTOCOLS[name].encode(samples))
    for column in samples.columns:
        np.testing.assert_array_equal(rows[column], samples[column])


@pytest.mark.parametrize("name", PROTOCOLS)
@given(data=st.data(), cuts=st.lists(st.floats(0, 1), max_size=6))
def test_any_frames_decode_alike_however_they_are_cut(name, data, cuts):
    any_frame = st.tuples(st.sampled_from(sorted(PROTOCOLS[name].can_ids)), st.binary(max_size=8))
    reply = [(can_id, bytes.fromhex(text)) for can_id, text in polled_reply()]
    drawn = [*data.draw(st.lists(any_frame, max_size=20)), *reply, *data.draw(st.lists(any_frame, max_size=20))]
    frames = Frames.of([(0.5 * place, *frame) for place, frame in enumerate(drawn)])
    whole = Sampler(PROTOCOLS[name], every_reading=True).feed(frames)
    cut = join(map(Sampler(PROTOCOLS[name], every_reading=True).feed, blocks(frames, cuts)))
    for column in {*whole.columns, *cut.columns}:
        np.testing.assert_array_equal(cut[column], whole[column])
