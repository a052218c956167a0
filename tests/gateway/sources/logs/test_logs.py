import csv
import gzip

import pytest

from support.cli import payloads, refused, replay, run

START_S = 1_700_000_000
POWER = ["BE", "14", "F4", "01", "D2", "00"]  # Pylontech: 53.1 V, 50 A, 21 degrees
HEADERS = {
    "savvycan-csv": "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
    "crtd": "0.0 CXX a comment\n",
    "semicolon-csv": "Time_stamp;Type;ID;DLC;Data0\n",
}
LINES = {
    "candump-log": lambda t, data=POWER, bus=0: f"({t:.6f}) can{bus} 356#{''.join(data)}\n",
    "savvycan-csv": lambda t: f"{t * 1e6:.0f},00000356,false,Rx,0,6,{','.join(POWER)},00,00\n",
    "crtd": lambda t: f"{t:.3f} 1R11 356 {' '.join(POWER).lower()}\n",
    "semicolon-csv": lambda t: f"{t % 4294.967296:.6f};RX;0x356;6;{';'.join('0x' + byte for byte in POWER)};;;\n",
}
candump = LINES["candump-log"]
PACK = ("--protocol", "pylontech", "--nominal-ah", 100)


def write(tmp_path, *lines, name="capture"):
    (tmp_path / name).write_text("".join(lines))
    return tmp_path / name


def decode(path, *options):
    done = run("decode", path, "--protocol", "pylontech", *options)
    return list(csv.DictReader(done.stdout.splitlines())), done.stderr


@pytest.mark.parametrize("log_format", LINES)
def test_each_format_gives_the_charge_across_the_wrap_of_a_clock(tmp_path, log_format):
    log = write(tmp_path, HEADERS.get(log_format, ""), *(LINES[log_format](4000 + t) for t in range(721)))
    (session,) = payloads(replay(log, *PACK, "--start", "2025-03-01T12:00:00+01:00"), "session")
    assert (session["charge_ah"], session["start"], session["end"]) == (
        10,
        "2025-03-01T11:00:00Z",
        "2025-03-01T11:12:00Z",
    )


def test_decode_is_unthinned_and_replays_alike(tmp_path):
    log = write(tmp_path, *(candump(START_S + t / 10) for t in range(2001)))
    text = run("decode", log, "--protocol", "pylontech").stdout
    assert len(text.splitlines()) == 2002
    assert text.splitlines()[1].startswith("2023-11-14T22:13:20.000000Z,53.1,50,,,,21,21,")
    (from_table,), (from_log,) = (payloads(replay(f, *PACK), "session") for f in (write(tmp_path, text, name="t"), log))
    assert from_table["charge_ah"] == from_log["charge_ah"] == pytest.approx(50 * 200 / 3600, abs=1e-4)


def test_files_are_put_in_order_and_a_charge_spans_them(tmp_path):
    first = write(tmp_path, *(candump(START_S + t) for t in range(360)))
    second = tmp_path / "second"
    second.write_bytes(gzip.compress("".join(candump(START_S + t) for t in range(300, 721)).encode()))
    assert [session["charge_ah"] for session in payloads(replay(second, first, *PACK), "session")] == [10]


def test_logs_whose_clocks_both_start_anew_are_not_spliced(tmp_path):
    logs = [write(tmp_path, *map(candump, range(length)), name=str(length)) for length in (300, 400)]
    assert "overlaps another log's" in refused("replay", *logs, *PACK)


def test_damaged_lines_are_counted_and_other_frames_passed_over(tmp_path):
    others = [f"({START_S}.5) can0 {frame}\n" for frame in ("356#R", "356##1AABB", "00000356#BE14F401D200")]
    log = write(
        tmp_path, candump(START_S), *others, "garbage\n", candump(START_S + 1), f"({START_S + 2}.0) can0 356#BE1"
    )
    rows, warnings = decode(log)
    assert [row["current_a"] for row in rows] == ["50", "50"]
    assert "skipped 2 lines" in warnings
    assert "line 5" in warnings


def test_the_bus_with_the_battery_is_found(tmp_path):
    log = write(tmp_path, *(candump(START_S + t, ["00"] * 6, 0) + candump(START_S + t, POWER, 1) for t in range(3)))
    assert [row["voltage_v"] for row in decode(log)[0]] == ["53.1"] * 3


def test_a_log_without_a_clock_decodes_but_does_not_replay(tmp_path):
    log = write(tmp_path, *[candump(START_S)] * 5)
    assert [row["timestamp"] for row in decode(log)[0]] == [""] * 5
    assert "stand still" in refused("replay", log, *PACK)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("", PACK, "the file is empty"),
        ("hello\nworld\n", PACK, "neither a telemetry table"),
        (candump(1) + candump(2), PACK[2:], "name its --protocol"),
        (candump(1) + candump(2), ("--protocol", "leaf", *PACK[2:]), "in the leaf protocol"),
        (candump(1) + candump(2), ("--protocol", "laef", *PACK[2:]), "Did you mean 'leaf'?"),
        (candump(1) + candump(2), PACK[:2], "--nominal-ah"),
        (candump(START_S) + candump(START_S + 99) + candump(START_S + 9), PACK, "line 3: the clock goes back"),
        (candump(START_S) + candump(START_S + 1), (*PACK, "--start", "2025-01-01"), "has its own dates"),
    ],
)
def test_bad_input_is_named(tmp_path, text, options, cause):
    assert cause in refused("replay", write(tmp_path, text), *options)
