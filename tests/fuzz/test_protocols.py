"""No frames, description or DBC file make a decoder or a reader fail with anything but an InputError."""

import copy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import soh_plugins.protocols
from soh_gateway import Frames, InputError
from soh_gateway.api.samples import join
from soh_gateway.can.recognition import recognise
from soh_gateway.can.sampler import Sampler
from soh_gateway.sources.description import described_protocol
from support.frames import PROTOCOLS, block, iso_tp, polled_reply, transported
from support.packs import blocks

LONG = block(
    *polled_reply(), *iso_tp(b"\x61\x01" + bytes(range(51)), 0x7BB), *iso_tp(b"\x61\x02" + b"\x0e" * 196, 0x7BB),
    *transported(0x200, bytes(range(48, 97))), *transported(0x1100, bytes(range(1, 10))),
    (0x18F09100, "00" * 8), *transported(0xFC5E, bytes(range(1, 20)), 0xFF, 0),
)  # fmt: skip
DESCRIPTIONS = [
    tomllib.loads(path.read_text()) for path in sorted(Path(soh_plugins.protocols.__file__).parent.glob("*.toml"))
]
DBC = """BO_ 256 Pack: 8 BMS
 SG_ Page M : 0|2@1+ (1,0) [0|0] "" X
 SG_ Part m1M : 2|2@1+ (1,0) [0|0] "" X
 SG_ Volts m2 : 15|16@0+ (0.1,0) [0|1000] "V" X
 SG_ Amps : 32|32@1- (0.5,-3) [0|0] "A" X
SIG_VALTYPE_ 256 Amps : 1;
SG_MUL_VAL_ 256 Volts Part 2-3;
SG_MUL_VAL_ 256 Part Page 1-1;
"""
BY_DBC = {"dbc": "any.dbc", "signals": {"voltage_v": "Volts", "current_a": "Amps"}}
ODD_WORDS = ["", "0", "-1", "64", "9" * 30, "1e999", "nan", "M", "m1M", "Part", "Volts", "\n", '"', "\0", "\u0663"]
ANYTHING = st.recursive(
    st.booleans() | st.integers() | st.integers(-1, 65) | st.floats() | st.text(max_size=4) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "byte", "signal", "x"]), inner),
    max_leaves=4,
)


def frames_of(can_ids):
    return st.lists(st.tuples(st.sampled_from(can_ids), st.binary(max_size=8)), max_size=30)


IDS = {
    # Where the lowest byte is an address, a few of them are enough to meet again.
    name: sorted(one for one in protocol.can_ids if len(protocol.can_ids) < 1000 or one & 0xFF < 2)
    for name, protocol in PROTOCOLS.items()
}


@pytest.mark.parametrize("name", PROTOCOLS)
@given(data=st.data(), cuts=st.lists(st.floats(0, 1), max_size=4))
def test_any_frames_decode_alike_however_they_are_cut(name, data, cuts):
    drawn = [(int(LONG.can_id[row]), LONG.payload(row)) for row in range(len(LONG)) if LONG.can_id[row] in IDS[name]]
    for frame in data.draw(frames_of(IDS[name])):
        drawn.insert(data.draw(st.integers(0, len(drawn))), frame)
    frames = Frames.of([(0.5 * place, *frame) for place, frame in enumerate(drawn)])
    at_once, in_parts = (Sampler(PROTOCOLS[name], every_reading=True) for _ in range(2))
    whole, cut = at_once.feed(frames), join(map(in_parts.feed, blocks(frames, cuts)))
    for column in {*whole.columns, *cut.columns}:
        np.testing.assert_array_equal(cut[column], whole[column])
    assert at_once.identity() == in_parts.identity()
    assert all(text.isprintable() for text in at_once.identity().values())
    assert recognise(frames, [PROTOCOLS[name]]) in ([], [PROTOCOLS[name]])


def reads_or_is_refused(description, folder):
    """The rows that it decodes, or None. Only the description may be refused, never a frame."""
    try:
        protocol = described_protocol("any", description, "any.toml", folder)
    except InputError:
        return None
    payloads = (bytes(8), b"\xff" * 8, b"\x09" * 8, b"\x09", b"")
    sampler = Sampler(protocol, every_reading=True)
    rows = sampler.feed(Frames.of([(0, can_id, data) for can_id in protocol.can_ids for data in payloads]))
    assert not any(np.isinf(values).any() for values in rows.columns.values())
    assert all(text.isprintable() for text in sampler.identity().values())
    return rows


def test_the_descriptions_are_read_before_they_are_damaged(tmp_path):
    (tmp_path / "any.dbc").write_text(DBC)
    assert DESCRIPTIONS
    assert all(reads_or_is_refused(description, tmp_path) is not None for description in DESCRIPTIONS)
    assert len(reads_or_is_refused(BY_DBC, tmp_path))


def tables(value):
    """Every table in a description."""
    if isinstance(value, dict):
        yield value
    for inner in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from tables(inner)


@given(data=st.data(), description=st.sampled_from(DESCRIPTIONS), value=ANYTHING)
def test_a_description_with_any_value_anywhere(tmp_path, data, description, value):
    description = copy.deepcopy(description)
    table = data.draw(st.sampled_from(list(tables(description))))
    table[data.draw(st.sampled_from([*table, "dbc", "when", "range", "missing", "bit", "identity", "marks"]))] = value
    reads_or_is_refused(description, tmp_path)


@given(changes=st.lists(st.tuples(st.integers(0, len(DBC)), st.integers(0, 3), st.sampled_from(ODD_WORDS)), max_size=3))
def test_a_damaged_dbc_file(tmp_path, changes):
    text = DBC
    for place, count, word in changes:
        text = text[:place] + word + text[place + count :]
    (tmp_path / "any.dbc").write_text(text)
    reads_or_is_refused(BY_DBC, tmp_path)
