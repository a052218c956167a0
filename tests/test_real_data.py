"""Real captures and vehicles. These skip where the data is absent."""

import csv
import json

import pytest

from soh_gateway import Plugins
from soh_gateway.core.times import parse_time
from soh_gateway.sources.formats import FORMATS
from support.cli import payloads, replay


def test_every_capture_gives_its_charges(real_data):
    expected = json.loads((real_data / "can" / "expected.json").read_text())
    protocols, formats = Plugins().all("protocol"), {known.name for known in FORMATS}
    cases = {
        name: case
        for name, case in expected.items()
        if case["protocol"] in protocols and case["format"] in formats and case["charge_sessions"] is not None
    }
    assert len(cases) >= 6
    for name, case in cases.items():
        pack = ("--protocol", case["protocol"], "--nominal-ah", case["nominal_ah"] or 100)
        sessions = payloads(replay(real_data / "can" / name, *pack), "session")
        assert [session["charge_ah"] for session in sessions] == pytest.approx(case["charge_ah"], rel=0.04), name


@pytest.mark.parametrize(("vehicle", "nominal_ah", "charges"), [("car01", 150, 37), ("bus08", 645, 33)])
def test_a_vehicle_charges_only_when_its_own_flag_says_so(real_data, vehicle, nominal_ah, charges):
    with (real_data / "fleet" / "charge_flag_intervals.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["vehicle"] == vehicle]
    flagged = [(parse_time(row["start"]), parse_time(row["end"])) for row in rows]
    sessions = payloads(replay(real_data / "fleet" / f"{vehicle}.csv.gz", "--nominal-ah", nominal_ah), "session")
    assert len(sessions) >= charges
    for session in sessions:
        assert any(
            start <= parse_time(session["end"]) and parse_time(session["start"]) <= end for start, end in flagged
        )
