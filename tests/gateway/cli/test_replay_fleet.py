"""`replay --vehicles`, on a simulated fleet and on real cars."""

import csv
import gzip
import json
from datetime import datetime

import numpy as np
import openpyxl
import pytest

from soh_gateway.api.samples import join
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.cli.main import main
from soh_gateway.simulation.pack import Pack
from soh_gateway.sources.tables import by_vehicle
from soh_gateway.sources.tables.telemetry import telemetry_lines
from support.cli import replay, run
from support.packs import START_S

HEADER = "vehicle,timestamp,voltage_v,current_a,soc_pct\n"
PACKS = {"a": Pack(100, 96, 95), "b": Pack(100, 96, 75), "c": Pack(60, 96, 88)}
LIST = "id,nominal_ah\n" + "".join(f"{name},{pack.nominal_ah}\n" for name, pack in PACKS.items())
TESTS = f"vehicle,time,capacity_ah\nb,{iso(START_S + DAY_S / 2)},74\n"
# These count through a gateway, or are made from a number that does.
NUMBERED = ("id", "seq", "session", "last_session", "request", "pending_calibrations")


def rows_of(name, seed):
    samples = join(
        charge.samples for charge in PACKS[name].life(2, START_S + seed, DAY_S, 60, np.random.default_rng(seed))
    )
    return [f"{name},{line}" for line in telemetry_lines(samples, HEADER.strip().split(",")[2:], with_time=True)]


ROWS = {name: rows_of(name, seed) for seed, name in enumerate(PACKS)}
BY_VEHICLE = [row for rows in ROWS.values() for row in rows]
BY_TIME = sorted(BY_VEHICLE, key=lambda row: row.split(",")[1])


def by_battery(messages):
    found = {}
    for topic, payload in messages:
        _, _, battery, level, *_ = topic.split("/")
        found.setdefault(battery, []).append(
            (level, payload and {k: v for k, v in payload.items() if k not in NUMBERED})
        )
    return found


class Fleet:
    """Runs the command in this process, in a folder with the list and the rows sorted by time."""

    def __init__(self, folder, capsys, caplog):
        self.folder, self._capsys, self._caplog = folder, capsys, caplog
        self.write("list.csv", LIST)
        self.write("fleet.csv", HEADER, *BY_TIME)

    def write(self, name, *lines):
        (self.folder / name).write_text("".join(lines))

    def run(self, words, status=0):
        self._caplog.clear()
        assert main(["replay", *words.split(), "--model", "none"]) == status
        printed = self._capsys.readouterr()
        self.said = printed.err + "\n".join(self._caplog.messages)
        return printed.out

    def messages(self, words="fleet.csv --vehicles list.csv"):
        lines = self.run(f"{words} --json").splitlines()
        return by_battery((line["topic"], line["payload"]) for line in map(json.loads, lines))

    def table(self, words="fleet.csv --vehicles list.csv"):
        return {row["battery"]: row for row in csv.DictReader(self.run(f"{words} --csv").splitlines())}


@pytest.fixture
def fleet(tmp_path, capsys, caplog, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Fleet(tmp_path, capsys, caplog)


def test_each_vehicle_gets_the_messages_of_its_separate_replay(fleet, monkeypatch):
    fleet.write("tests.csv", TESTS)
    alone = {}
    for name, pack in PACKS.items():
        fleet.write("one.csv", HEADER, *ROWS[name])
        tests = "--calibrations tests.csv" * (name == "b")
        alone |= fleet.messages(f"one.csv --battery {name} --nominal-ah {pack.nominal_ah} {tests}")
    assert [one["basis"]["kind"] for level, one in alone["b"] if level == "health"][-1] == "calibrated"
    fleet.write("by-vehicle.csv", HEADER, *BY_VEHICLE)
    fleet.write("early.csv", HEADER, *BY_TIME[:400])
    fleet.write("late.csv", HEADER, *BY_TIME[390:])
    fleet.write("ab.csv", HEADER, *ROWS["b"], *ROWS["a"])
    fleet.write("c.csv", HEADER, *ROWS["c"])
    monkeypatch.setattr("soh_gateway.sources.tables.reader.BLOCK_CELLS", 900)
    monkeypatch.setattr(by_vehicle, "_HELD_BYTES", 10_000)
    for files in ("fleet.csv", "by-vehicle.csv", "late.csv early.csv", "c.csv ab.csv"):
        assert fleet.messages(f"{files} --vehicles list.csv --calibrations tests.csv") == alone


def test_the_table_the_page_and_the_reports(fleet):
    lines = fleet.run("fleet.csv --vehicles list.csv --csv out.csv --html out.html --report reports").splitlines()
    assert [line.split()[1] for line in lines[1:4]] == ["b", "c", "a"]
    assert "vehicle 3 of 3: c" in fleet.said
    for row in csv.DictReader((fleet.folder / "out.csv").read_text().splitlines()):
        assert float(row["soh_percent"]) == pytest.approx(PACKS[row["battery"]].soh_percent, abs=3)
        assert f"{float(row['soh_percent']):.1f}" in (fleet.folder / f"reports/{row['battery']}.html").read_text()
    assert "below 80 %" in lines[1]
    assert "below 80 %" in (fleet.folder / "out.html").read_text()
    fleet.run("fleet.csv --vehicles list.csv --csv out.csv --html out.html --report reports")  # over its own files


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,2025-01-01T00:00:30Z,high,40,50\n", "fleet.csv: line 2: voltage_v is 'high'"),
        ("b,yesterday,350,40,50\n", "fleet.csv: line 2: timestamp 'yesterday'"),
        ("b,2025-01-01T00:00:30Z,350,5,40,50\n", "fleet.csv: line 2: 6 cells"),
        ("b,2025-01-01T00:00:30Z\n", "fleet.csv: line 2: 2 cells"),
    ],
)
def test_a_vehicle_with_a_bad_row_is_named_and_stops_no_other(fleet, row, cause):
    fleet.write("fleet.csv", HEADER, row, *BY_TIME)
    table = fleet.table("fleet.csv --vehicles list.csv --report reports")
    assert f"b: left out: {cause}" in fleet.said
    assert table["b"]["attention"].startswith(f"left out: {cause}")
    assert [name for name, row in table.items() if row["soh_percent"]] == ["c", "a"]
    assert sorted(path.name for path in (fleet.folder / "reports").iterdir()) == ["a.html", "c.html"]


def test_a_fault_in_a_later_file_or_in_a_test_leaves_no_part_of_a_history(fleet):
    fleet.write("more.csv", HEADER, "a,2025-02-01T00:00:00Z,350,0,50\n", "a,2025-02-01T00:01:00Z,350,x,50\n")
    fleet.write("tests.csv", TESTS.replace(",74", ",74000"))
    assert list(fleet.messages("fleet.csv more.csv --vehicles list.csv --calibrations tests.csv")) == ["c"]
    assert "a: left out: more.csv: line 3" in fleet.said
    assert "b: left out: tests.csv: line 2" in fleet.said


def test_vehicles_that_are_not_on_the_list_are_named_and_stay_text(fleet):
    names = ["=1+1", "<script>x</script>", "../up", "a/#", "\x1b[2J"]
    strangers = [f"{name},2025-01-01T00:00:00Z,350,0,50\n" for name in (*names, "")]
    fleet.write("fleet.csv", HEADER, *strangers, *ROWS["a"], "z,1\n", *ROWS["b"])
    fleet.write("tests.csv", TESTS.replace("\nb,", "\nghost,"))
    table = fleet.table("fleet.csv --vehicles list.csv --calibrations tests.csv --html out.html --report reports")
    assert set(table) == {*PACKS, "'=1+1", *names[1:4], " [2J"}
    assert table["../up"]["attention"] == "not on the list; left out: 1 row"
    assert table["c"]["attention"] == "the files have no rows of it"
    for text in ("'ghost' is not in list.csv; left out: 1 capacity test", "1 rows name no vehicle", "skipped 1 lines"):
        assert text in fleet.said
    assert "<script>" not in (fleet.folder / "out.html").read_text()
    assert sorted(path.name for path in fleet.folder.rglob("*.html")) == ["a.html", "b.html", "out.html"]


def test_an_export_as_a_spreadsheet_saves_it(fleet):
    """Only the last vehicle's date shows that the day comes first, and each passes through the end of summer time."""
    hours = [f"{hour:02}:{minute:02}" for hour in (1, 2, 2, 3) for minute in range(0, 60, 2)]
    rows = [f"{name};07/04/2024 {hour};350,5;20,0\r\n" for name in ("VAN 1", "WVWZZZ1KZAW000002") for hour in hours]
    fleet.write("fleet.csv", "\ufeffExport\r\n\r\nFzg;Time;Voltage;Current\r\n", *rows, "x;13/04/2024 00:00;1;1\r\n")
    fleet.write("list.csv", "Vehicle;VIN;Chemistry\n;-;(kind)\nVan 1;;NCM\nvan2;WVWZZZ1KZAW000002;\n")
    fleet.write("tests.csv", "Fzg;time;capacity_ah\nvan2;2024-04-06;90\n")
    options = "--nominal-ah 100 --by Fzg --timezone Australia/Sydney --calibrations tests.csv"
    found = fleet.messages(f"fleet.csv --vehicles list.csv {options}")
    for name, soh in (("Van-1", None), ("van2", pytest.approx(90, abs=0.5))):
        (session,) = (one for level, one in found[name] if level == "session")
        assert (session["start"], session["end"]) == ("2024-04-06T14:00:00Z", "2024-04-06T17:58:00Z")
        assert [one for level, one in found[name] if level == "health"][-1]["soh_percent"] == soh


def test_a_workbook_whose_vehicles_are_numbers(fleet):
    book = openpyxl.Workbook()
    book.active.append(HEADER.strip().split(","))
    for name, time, *values in csv.reader(BY_TIME):
        book.active.append([ord(name), datetime.fromisoformat(time.rstrip("Z")), *map(float, values)])
    book.save(fleet.folder / "fleet.xlsx")
    expected = {str(ord(name)): row["soh_percent"] for name, row in fleet.table().items()}
    fleet.write("list.csv", "id,nominal_ah\n97,100\n98,100\n99,60\n")
    assert {name: row["soh_percent"] for name, row in fleet.table("fleet.xlsx --vehicles list.csv").items()} == expected


def test_a_later_export_adds_to_the_state_directory(fleet):
    whole = {name: row["soh_percent"] for name, row in fleet.table().items()}
    fleet.write("first.csv", HEADER, *(row for row in BY_TIME if "2025-01-01" in row))
    fleet.write("second.csv", HEADER, *(row for row in BY_TIME if row[0] != "c"))
    fleet.write("third.csv", HEADER, *ROWS["c"])
    for name in ("first", "second", "third"):
        table = fleet.table(f"{name}.csv --vehicles list.csv --state-dir state")
    assert {name: row["soh_percent"] for name, row in table.items()} == whole


@pytest.mark.parametrize(
    ("words", "listed", "message"),
    [
        ("", "id,nominal_ah\n../a,100\n", "line 2: the id '../a' cannot be part of a topic"),
        ("", "id,nominal_ah\nstatus,100\n", "one of the gateway's own topics"),
        ("", "id,nominal_ah\na,100\nA,100\n", "line 3: 'A' is there twice"),
        ("", "id,nominal_ah,pack_type\na,100,+/#\n", "line 2: pack_type is '+/#'"),
        ("", "id,nominal_ah\n", "no vehicles"),
        ("", "id,nominal_ah\nother,100\n", "no row is of a vehicle in list.csv"),
        ("--by driver", LIST, "no column 'driver'"),
        ("--by voltage_v", LIST, "voltage_v"),
        ("--csv fleet.csv", LIST, "fleet.csv is there already"),
        ("--html list.csv", LIST, "list.csv is there already"),
        ("--report fleet.csv", LIST, "--report names a folder"),
        ("--json --csv", LIST, "only one of"),
        ("--speed 2", LIST, "--speed is for the replay of one battery"),
    ],
)
def test_what_concerns_the_whole_fleet_is_refused(fleet, words, listed, message):
    fleet.write("list.csv", listed)
    assert not fleet.run(f"fleet.csv --vehicles list.csv {words}", status=2)
    assert message in fleet.said


def test_a_table_that_is_no_fleets_is_refused(fleet, monkeypatch):
    fleet.run("fleet.csv --nominal-ah 100", status=2)
    assert "use 'replay --vehicles'" in fleet.said
    fleet.write("one.csv", HEADER.replace("vehicle", "who"), *ROWS["a"])
    fleet.run("one.csv --vehicles list.csv", status=2)
    assert "Give --by TITLE" in fleet.said
    fleet.write("bad.csv", HEADER, "a,2025-01-01T00:00:00Z,x,0,50\n")
    fleet.run("bad.csv --vehicles list.csv", status=2)
    assert "no vehicle could be replayed. a: bad.csv: line 2" in fleet.said
    monkeypatch.setattr(by_vehicle, "MOST_VEHICLES", 2)
    fleet.run("fleet.csv --vehicles list.csv", status=2)
    assert "it names over 2 vehicles" in fleet.said


def test_the_fleet_is_published(fleet, broker):
    broker.start()
    run("replay", "fleet.csv", "--vehicles", "list.csv", "--model", "none", "--mqtt", broker.url)
    shown = json.loads(run("fleet", "--mqtt", broker.url, "--json").stdout)
    assert [(row["gateway"], row["battery"]) for row in shown] == [("replay", name) for name in "bca"]


@pytest.mark.slow
def test_real_vehicles_get_the_messages_of_their_separate_replays(real_data, tmp_path):
    rows, alone, listed = [], {}, real_data / "fleet/vehicles.csv"
    for one in csv.DictReader(listed.read_text().splitlines()):
        name, path = one["vehicle"], real_data / f"fleet/{one['vehicle']}.csv.gz"
        pack = ["--nominal-ah", one["nominal_ah"], "--chemistry", one["chemistry"].replace("NCM", "nmc")]
        cells = ["--cells-in-series", one["cells_in_series"]] * bool(one["cells_in_series"])
        alone |= by_battery(replay(path, "--battery", name, *pack, *cells))
        header, *lines = gzip.decompress(path.read_bytes()).decode().splitlines()
        rows += [f"{line},{name}\n" for line in lines]
    (table := tmp_path / "fleet.csv").write_text(
        f"{header},vehicle\n" + "".join(sorted(rows, key=lambda row: row[:20]))
    )
    assert by_battery(replay(table, "--vehicles", listed)) == alone


def test_a_test_serves_its_type_and_the_table_names_a_wrong_one_and_the_next_to_make(tmp_path):
    rows = []
    for soh in (95, 92, 90, 87):
        life = Pack(100, 96, soh, 0, soc_bias=1.05).life(4, START_S, DAY_S, 60, np.random.default_rng(soh))
        lines = telemetry_lines(join(one.samples for one in life), HEADER.strip().split(",")[2:], with_time=True)
        rows += [f"v{soh},{line}" for line in lines]
    export, listed, tests, day = *(tmp_path / f"{name}.csv" for name in "abc"), iso(START_S + 2.5 * DAY_S)
    export.write_text(HEADER + "".join(rows))
    listed.write_text("id\nv95\nv92\nv90\nv87\n")
    tests.write_text(f"vehicle,time,capacity_ah\nv95,{day},95\nv87,{day},87\nv90,{day},70\n")
    given = "--nominal-ah", 100, "--pack-type", "van", "--model", "none", "--report", tmp_path / "reports"
    table = run("replay", export, "--vehicles", listed, "--calibrations", tests, *given).stdout
    line = {line.split()[1]: line for line in table.splitlines()[1:5]}
    assert "tests of other packs" in line["v92"] and float(line["v92"].split()[2]) == pytest.approx(92, abs=2)
    assert "left out of van: its capacity test gives an SOH of 70.0 %" in line["v90"]
    assert "best test for van, no. 1: replay/v9" in table
    assert "capacity tests of 2 other packs" in (tmp_path / "reports/v92.html").read_text()
