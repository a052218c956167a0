"""The table options and settings of the commands, and real exports as their owners saved them."""

import csv
import json

import pytest

from soh_gateway.api.times import parse_time
from soh_gateway.cli.main import main
from support.cli import refused, run

TABLE = "when;U;Ix\n01/02/2025 10:00;350,5;-1500\n"
CONFIG = """
[gateway]
id = "van"
[[battery]]
id = "pack"
nominal_ah = 100
flip_current = true
[battery.table]
columns = { timestamp = "when", current_a = "Ix" }
units = { current_a = "mA" }
date_order = "dmy"
timezone = "Europe/Berlin"
"""
# All three count discharging as positive, and the bus's dates have no year.
FLEET = {
    "deng_taxi.csv": "--nominal-ah 145 --flip-current",
    "scut_bus08.xlsx": "--nominal-ah 645 --flip-current --year 2020",
    "shanghai_bev.xlsx": "--nominal-ah 76 --flip-current",
}


@pytest.fixture
def output(capsys):
    def output(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out.splitlines()

    return output


def sessions(lines):
    return [message["payload"] for message in map(json.loads, lines) if message["topic"].endswith("/session")]


def test_options_and_the_configuration_say_the_same(tmp_path, output):
    (table := tmp_path / "t.csv").write_text(TABLE)
    (config := tmp_path / "c.toml").write_text(CONFIG)
    options = "--column timestamp=when --column current_a=Ix --unit current_a=mA --date-order dmy --timezone UTC+1"
    lines = run("decode", table, *options.split(), "--flip-current").stdout.splitlines()
    assert lines[1].startswith("2025-02-01T09:00:00.000000Z,350.5,1.5,")
    assert output("decode", table, "--config", config) == lines
    assert output("decode", table, "--config", config, "--date-order", "mdy")[1].startswith("2025-01-02")
    config.write_text(CONFIG.replace("date_order", "dateorder"))
    assert "[battery.table]: unknown key 'dateorder'. Did you mean" in refused("replay", table, "--config", config)


@pytest.mark.parametrize("protocol", [(), ("--protocol", "pylontech")])
def test_flipping_reaches_a_log(tmp_path, output, protocol):
    frames = ("351#1402F401F401C201", "355#32006400", "356#BE14F401D200", "359#0000000001504E", "35C#C000")
    (log := tmp_path / "a.log").write_text(
        "".join(f"({1700000000 + n}.0) can0 {f}\n" for n in range(30) for f in frames)
    )
    currents = [output("decode", log, *protocol, *flip)[-1].split(",")[2] for flip in ((), ("--flip-current",))]
    assert currents == ["50", "-50"]


@pytest.mark.parametrize("name", FLEET)
def test_real_fleet_exports(real_data, output, name):
    folder = real_data / "exports/fleet"
    expected = json.loads((folder / "expected.json").read_text())["files"][name]["charges"]
    found = sessions(output("replay", folder / name, *FLEET[name].split(), "--json"))
    # The expected charges begin and end by the vehicle's flag, and ours by the current.
    assert [one["charge_ah"] for one in found] == pytest.approx([one["ah"] for one in expected], rel=0.012)
    for end in ("start", "end"):
        times = [parse_time(one[end]) for one in expected]
        assert [parse_time(one[end]) for one in found] == pytest.approx(times, abs=120, rel=0)


def test_real_cycler_exports(real_data, output, tmp_path):
    folder = real_data / "exports/cyclers"
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        found = sessions(output("replay", folder / name, "--nominal-ah", 1.1, "--json"))
        assert [one["charge_ah"] for one in found] == pytest.approx(expected["charge_ah"], rel=0.003)
    files = sorted(folder.glob("CS2_35*.xlsx"))
    output("dataset", "import", *files, "--battery", "a", "--nominal-ah", 1.1, "--chemistry", "lco", "--out", tmp_path)
    labels = [float(row["capacity_ah"]) for row in csv.DictReader((tmp_path / "labels.csv").read_text().splitlines())]
    assert labels == pytest.approx([1.1385, 1.1377], abs=0.0002)  # the cycler's own count of each discharge
