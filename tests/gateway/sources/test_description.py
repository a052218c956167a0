"""Protocols that users describe: by a DBC file, or field by field."""

import re
import struct
import tomllib

import can
import cantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Frames, InputError, read_protocol
from soh_gateway.can.sampler import Sampler
from soh_gateway.sources.dbc import Dbc
from support.cli import ROOT, declined, payloads, refused, replay, run
from support.packs import START_S

DBC = """VERSION ""
BU_: BMS

BO_ 256 Pack: 8 BMS
 SG_ Volts : 7|16@0+ (0.1,0) [0|1000] "V" Vector__XXX
 SG_ Amps : 16|12@1- (0.5,0) [0|0] "A" Vector__XXX
 SG_ Overlapping : 0|32@1+ (1,0) [0|0] "\xb0C" Vector__XXX
 SG_ Broken : 40|@1+ (1 [0|0]

BO_ 2566848756 Cells: 8 BMS
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Soc m1 : 8|8@1+ (0.5,0) [0|0] "%" Vector__XXX
 SG_ Part m2M : 8|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Warmest m7 : 32|32@1- (1,0) [0|0] "" Vector__XXX
 SG_ Twice m3 : 8|8@1+ (1,0) [0|0] "" Vector__XXX

BO_ 300 Wide: 64 BMS
 SG_ Far : 100|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Twice : 0|8@1+ (1,0) [0|0] "" Vector__XXX

BO_ what is this
BA_ "Unclosed 12;
SIG_VALTYPE_ 2566848756 Warmest : 1;
SG_MUL_VAL_ 2566848756 Warmest Part 7-8;
SG_MUL_VAL_ 2566848756 Part Page 2-2;
SG_MUL_VAL_ 2566848756 Soc Page 1-1;
"""
CELLS = 2566848756
MAPPED = """dbc = "bms.dbc"
[signals]
voltage_v = { signal = "Volts", range = [200, 450] }
current_a = { signal = "Pack.Amps", scale = -1, missing = [-2048] }
soc_pct = "Soc"
temp_max_c = "Warmest"
"""
PLAIN = """checksums = [{ id = 0x100, kind = "sum", start = 9 }]
[signals]
voltage_v = { id = 0x100, byte = 0, size = 2, order = "big", scale = 0.1 }
current_a = { id = 0x100, bit = 16, width = 12, signed = true, scale = -0.5 }
soc_pct = { id = 0x18FF00F4, byte = 1, scale = 0.5, when = { byte = 0, equals = 1 } }
"""
NAMED = PLAIN + "[identity]\nserial = [{ id = 0x200, byte = 1 }, { id = 0x201 }]\n"


def described(folder, text):
    (folder / "bms.dbc").write_bytes(DBC.replace("\n", "\r\n").encode("cp1252"))
    (folder / "bms.toml").write_text(text)
    return read_protocol(folder / "bms.toml")


def pack(volts, amps):
    data = struct.pack(">H", round(10 * volts)) + struct.pack("<H", round(-2 * amps) & 0xFFF) + bytes(3)
    return data + bytes([(sum(data) + 9) & 0xFF])


def decoded(protocol, *frames):
    rows = Sampler(protocol).feed(Frames.of([(0.1 * n, *frame) for n, frame in enumerate(frames)]))
    return {name: [None if np.isnan(value) else value for value in values] for name, values in rows.columns.items()}


def test_a_flawed_dbc_file_gives_the_signals_that_are_sound(tmp_path):
    frames = [
        (CELLS, bytes([1, 101])),
        (CELLS, bytes([2, 8, 0, 0]) + struct.pack("<f", 21.5)),
        (CELLS, bytes([2, 9, 0, 0]) + struct.pack("<f", 99)),  # multiplexer values that the file does not know
        (CELLS, bytes([77, 1])),
        (0x100, pack(350.1, 20.5)),
        (0x100, b"\x01"),
        (0x100, pack(6553.5, 1024)),
    ]
    assert decoded(described(tmp_path, MAPPED), *frames) == {
        "voltage_v": [350.1, None], "current_a": [20.5, None], "soc_pct": [50.5, 50.5], "temp_max_c": [21.5, 21.5],
    }  # fmt: skip


def test_fields_and_a_checksum_need_no_dbc_file(tmp_path):
    frames = [(CELLS, bytes([1, 101])), (0x100, pack(350.1, -7)), (0x100, pack(350.1, 9)[:7] + b"\0")]
    assert decoded(described(tmp_path, PLAIN), *frames) == {"voltage_v": [350.1], "current_a": [-7], "soc_pct": [50.5]}


def test_a_text_is_joined_from_its_parts(tmp_path):
    decoder = described(tmp_path, NAMED).decoder()
    decoder.decode(Frames.of([(0, 0x201, b"42  ")]))
    assert decoder.identity() == {}
    decoder.decode(Frames.of([(0, 0x200, b"\x01PACK-00")]))
    assert decoder.identity() == {"serial": "PACK-0042"}


def test_the_manuals_examples_work(tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/protocols.md").read_text(), re.DOTALL)
    addressed, with_dbc, by_field = examples
    values = decoded(described(tmp_path, by_field), (CELLS, bytes([1, 101])), (0x100, pack(350.1, -7)))
    assert values == {"voltage_v": [350.1], "current_a": [-7], "soc_pct": [50.5]}

    (tmp_path / "c.toml").write_text(f'[gateway]\nid = "van"\n{with_dbc}')
    (tmp_path / "pack.log").write_text(
        "".join(f"({START_S + n:.6f}) can0 100#{pack(350, 45).hex()}\n" for n in range(401))
    )
    (session,) = payloads(replay(tmp_path / "pack.log", "--config", tmp_path / "c.toml"), "session")
    assert session["charge_ah"] == pytest.approx(5)

    settings = tomllib.loads(addressed)["battery"][0]["can"] | {"interface": "virtual", "channel": "manual"}
    with can.Bus(**settings) as gateway, can.Bus("manual", "virtual") as packs:
        for address in (0x5B, 0x5C):
            packs.send(can.Message(arbitration_id=0x0CF09000 + address))
        assert gateway.recv(1).arbitration_id == 0x0CF0905C


@pytest.mark.parametrize(
    ("old", "new"),
    [("BO_ 2566848756 ", "BO_\t2566848756\t"), (DBC[DBC.index("SG_MUL_VAL_") :], "")],
    ids=["tab", "plain"],
)
def test_a_signal_keeps_its_message_and_its_multiplexer(tmp_path, old, new):
    (tmp_path / "one.dbc").write_text(DBC.replace(old, new))
    (signal,) = Dbc(tmp_path / "one.dbc").signals("soc_pct", "Soc")
    assert (signal.can_id, [value for _, value in signal.when]) == (CELLS, [1])


@pytest.mark.parametrize("line", ["Page-Id M :", "Page m :"])
def test_a_signal_whose_multiplexer_is_unreadable_is_refused(tmp_path, line):
    (tmp_path / "one.dbc").write_text(DBC.replace("Page M :", line))
    with pytest.raises(InputError, match="Soc cannot be used"):
        Dbc(tmp_path / "one.dbc").signals("soc_pct", "Soc")


def test_signals_may_share_a_field_or_take_turns_in_it(tmp_path):
    soh = "{ id = 0x18FF00F4, byte = 1, when = { bit = 0, width = 8, equals = 9 } }"
    more = f'temp_min_c = "Warmest"\nbms_soh_percent = {soh}'
    assert {"temp_min_c", "bms_soh_percent"} < set(described(tmp_path, MAPPED + more).columns)


J1939 = 'BA_ "ProtocolType" "J1939";'
FORMATS = 'BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";\nBA_ "VFrameFormat" BO_ '


def j1939_amperes(folder, sent, attributes=J1939, listed=0x98FF10F4):
    """The currents that are read when each id in `sent` carries its source address as its current."""
    signals = ' SG_ V : 0|16@1+ (0.1,0) [0|0] "" X\n SG_ A : 16|16@1+ (0.05,0) [0|0] "" X'
    (folder / "j.dbc").write_text(f"BO_ {listed} Pack: 8 X\n{signals}\n{attributes}\n")
    (folder / "j.toml").write_text('dbc = "j.dbc"\n[signals]\nvoltage_v = "V"\ncurrent_a = "A"')
    protocol = read_protocol(folder / "j.toml")
    frames = [(one, struct.pack("<HH", 3500, 20 * (one & 0xFF) or 0xFFFF)) for one in sent if one in protocol.can_ids]
    return decoded(protocol, *frames).get("current_a", [])


@pytest.mark.parametrize(
    ("attributes", "amperes"),
    [
        (J1939, [3, 3]),
        (f"{FORMATS}{0x98FF10F4} 3;", [3, 3]),
        (f"{J1939}\n{FORMATS}{0x98FF10F4} 1;", []),
        (f'BO_ {0x98FF1003} Other: 8 X\n SG_ B : 0|8@1+ (1,0) [0|0] "" X\n{J1939}', []),
        ("", []),
    ],
    ids=["J1939 file", "J1939 message", "plain message", "the file tells the senders apart", "plain file"],
)
def test_a_j1939_message_matches_by_pgn(tmp_path, attributes, amperes):
    assert j1939_amperes(tmp_path, [0x8CFF1003, 0x8CFF1103] * 3, attributes) == amperes


def test_a_j1939_destination_is_no_part_of_the_pgn_and_all_ones_is_no_value(tmp_path):
    assert j1939_amperes(tmp_path, [0x98EF2703, 0x98EF2703, 0x8CEFFF03], listed=0x98EFFEFE) == [3, 3]
    assert j1939_amperes(tmp_path, [0x98FF1000] * 2) == [None]


@pytest.mark.parametrize(("sources", "read"), [((7, 3), 3), ((3, 7), 3), ((3, 0xF4), 0xF4)])
def test_two_j1939_senders_are_never_mixed(tmp_path, sources, read, caplog):
    assert set(j1939_amperes(tmp_path, [0x98FF1000 + source for source in sources] * 4)) == {read}
    assert caplog.text.count("several source addresses") == 1


def test_a_list_of_cells_gives_the_highest_and_the_lowest(tmp_path):
    cells = ", ".join(f"{{ id = {can_id}, byte = 0, scale = 0.1 }}" for can_id in (1, 2, 3))
    protocol = described(tmp_path, f"{PLAIN}cell_max_v = [{cells}]\ncell_min_v = [{cells}]")
    values = decoded(protocol, (1, bytes([41])), (2, bytes([35])), (3, bytes([37])), (0x100, pack(350, 1)))
    assert (values["cell_max_v"], values["cell_min_v"]) == ([4.1], [3.5])


@given(data=st.data(), payload=st.binary(min_size=8, max_size=8), is_little=st.booleans(), sign=st.sampled_from("+-"))
def test_any_layout_reads_as_cantools_reads_it(tmp_path, data, payload, is_little, sign):
    place = data.draw(st.integers(0, 63))
    length = data.draw(st.integers(1, 64 - place))
    start = place if is_little else place // 8 * 8 + 7 - place % 8
    text = f'BO_ 1 M: 8 X\n SG_ S : {start}|{length}@{int(is_little)}{sign} (0.5,3) [0|0] "" X\n'
    (tmp_path / "one.dbc").write_text(text)
    (signal,) = Dbc(tmp_path / "one.dbc").signals("x", "S")
    expected = cantools.database.load_string(text).decode_message(1, payload)["S"]
    assert signal.values(Frames.of([(0, 1, payload)]).data)[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (MAPPED, '"Soc"', '"SOC"', "no signal 'SOC'. Did you mean 'Soc'?"),
        (MAPPED, '"Soc"', '"Twice"', "Name one of: Cells.Twice, Wide.Twice"),
        (MAPPED, '"Soc"', '"Broken"', "line 8: Broken cannot be used"),
        (MAPPED, '"Soc"', '"Far"', "8 bytes of a classic CAN frame"),
        (MAPPED, '"Soc"', '"Overlapping"', "voltage_v (Volts) and soc_pct (Overlapping) overlap in the frame 0x100"),
        (MAPPED, '"Pack.Amps"', '"Volts"', "voltage_v (Volts) and current_a (Volts) overlap"),
        (PLAIN, "bit = 16", "bit = 15", "voltage_v and current_a overlap"),
        (MAPPED, "soc_pct", "soc", "unknown key 'soc'"),
        (MAPPED, "voltage_v", "cell_max_v", "voltage_v is missing"),
        (MAPPED, 'dbc = "bms.dbc"', "", "no DBC file"),
        (MAPPED, "bms.dbc", "bms.toml", "Is it a DBC file?"),
        (MAPPED, "-2048", "0xFFFF", "fit 12 bits"),
        (MAPPED, "[200, 450]", "[450, 200]", "range must be"),
        (PLAIN, ', order = "big"', "", "needs order"),
        (PLAIN, "byte = 0, size", "byte = 7, size", "size is 2, but must lie between 1 and 1"),
        (PLAIN, "bit = 16", "bit = 16, byte = 2", "give either bit"),
        (PLAIN, '"sum"', '"xor"', 'must be "crc8" or "sum"'),
        (NAMED, "serial", "name", "unknown key 'name'"),
        (NAMED, "byte = 1 }", "byte = 1, size = 8 }", "size is 8, but must lie between 1 and 7"),
    ],
)
def test_a_fault_is_named(tmp_path, text, old, new, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        described(tmp_path, text.replace(old, new))


def test_a_config_with_a_dbc_file_replays_a_log(tmp_path):
    described(tmp_path, MAPPED)
    lines = (
        f"({START_S + second:.6f}) can0 {frame}\n"
        for second in range(0, 3600, 2)
        for frame in (f"18FF00F4#01{40 + second // 36:02X}", f"100#{pack(350, 45).hex()}")
    )
    (tmp_path / "pack.log").write_text("".join(lines))
    head = '[gateway]\nid = "van"\n[[battery]]\nid = "b"\nnominal_ah = 100\n'
    (tmp_path / "c.toml").write_text(head + MAPPED.replace("[signals]", "[battery.signals]"))
    (session,) = payloads(replay(tmp_path / "pack.log", "--config", tmp_path / "c.toml"), "session")
    assert [session["charge_ah"], session["soh_percent"]] == pytest.approx([45, 90], abs=0.2)

    (tmp_path / "counted.toml").write_text(f'soc_scale = "counted"\n{MAPPED}')
    (tmp_path / "t.csv").write_text(
        run("decode", tmp_path / "pack.log", "--protocol", tmp_path / "counted.toml").stdout
    )
    (session,) = payloads(replay(tmp_path / "t.csv", "--nominal-ah", 100), "session")
    assert declined(session) == {"coulomb": "soc_not_evidence"}

    (tmp_path / "c.toml").write_text(head + 'protocol = "bms.toml"\nflip_current = true')
    assert payloads(replay(tmp_path / "pack.log", "--config", tmp_path / "c.toml"), "session") == []

    (tmp_path / "c.toml").write_text(head + 'protocol = "leaf"\ndbc = "bms.dbc"')
    assert "Remove one" in refused("replay", tmp_path / "pack.log", "--config", tmp_path / "c.toml")
