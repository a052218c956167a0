import csv
import re
import sqlite3
from contextlib import closing

import pytest

from support.cli import payloads, refused, replay, run
from support.packs import MODEL, START_S, daily_charges, write_config, write_table

PACK = ("--nominal-ah", 100)


def requests(messages):
    return [
        (request["time"][:10], request["reason"], request["state"]) for request in payloads(messages, "calibration")
    ]


def calibrations(tmp_path, *rows, header="time,capacity_ah"):
    (tmp_path / "tests.csv").write_text("\n".join([header, *rows]))
    return "--calibrations", tmp_path / "tests.csv"


def test_one_charge_gives_a_session_a_health_and_a_request(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges([0]))
    messages = replay(table, *PACK)
    session, health, request = (payload for _, payload in messages)
    levels = ("session", "health", f"calibration/{request['request']}")
    assert [topic for topic, _ in messages] == [f"soh/replay/battery/{level}" for level in levels]
    for seq, payload in enumerate((session, health, request), 1):
        head = {"schema": 1, "gateway": "replay", "battery": "battery", "time": "2025-01-01T01:01:00Z", "seq": seq}
        assert payload.items() >= head.items()
    assert (session["charge_ah"], session["soc_start_percent"], session["soc_end_percent"]) == (50, 10, 65)
    assert [session["soh_percent"], health["capacity_ah"]] == pytest.approx([90, 90], abs=0.1)
    assert health["interval_percent"][0] < 90 < health["interval_percent"][1]
    assert (health["session"], health["pending_calibrations"]) == (session["session"], [request["request"]])
    assert replay(table, *PACK) == messages
    assert "SOH 90.0 %" in run("replay", table, *PACK).stdout


def summary(*arguments):
    return " ".join(run("replay", *arguments).stdout.split())


def test_a_replay_ends_with_the_soh_its_uncertainty_its_basis_and_the_next_step(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges([0, 1]))
    given = table, "--nominal-ah", 100, "--state-dir", tmp_path / "state"
    text = run("replay", *given).stdout
    assert text.startswith("SOH 90.0 %: 90")
    assert re.findall(r"^  (\w+)", text, re.MULTILINE) == ["Uncertainty", "Data", "Basis", "Next"]
    assert "Give --cells-in-series and --chemistry" in text and "Make a capacity test" in text
    assert "declined" not in text.lower() and max(map(len, text.splitlines())) <= 100
    assert run("replay", *given).stdout == text  # though no charge is new


@pytest.mark.parametrize(("chemistry", "is_shown"), [("lfp", True), ("nmc", False)])
def test_the_details_leave_out_an_estimator_for_another_chemistry(tmp_path, chemistry, is_shown):
    given = write_table(tmp_path / "t.csv", daily_charges([0])), "--nominal-ah", 100, "--chemistry", chemistry
    text = summary(*given, "--verbose")
    assert "10 to 65 90.0" in text and "self-alignment, 1 charge (" in text
    assert ("running-count" in text) == is_shown
    assert "running-count" in [one["estimator"] for one in replay(*given)[0][1]["declined"]]


def test_a_replay_without_an_soh_says_why(tmp_path):
    rows = daily_charges([0])
    short = summary(write_table(tmp_path / "short.csv", rows.take(rows.time_s < rows.time_s[0] + 150)), *PACK)
    assert short.startswith("SOH unknown Data No charge was found. In ") and "--flip-current" not in short
    stuck = summary(write_table(tmp_path / "stuck.csv", rows.with_columns(soc_pct=0 * rows["soc_pct"] + 50)), *PACK)
    assert "none gave an estimate" in stuck and "Charge counted against SOC: SOC stood at 50 %" in stuck


def test_the_table_prints_on_an_ascii_terminal(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges([0]))
    assert "and 30 ?C" in run("replay", table, *PACK, "--verbose", env={"PYTHONIOENCODING": "ascii"}).stdout


def test_unknown_health_is_null_with_a_reason(tmp_path):
    (health,) = payloads(replay(write_table(tmp_path / "t.csv", daily_charges([0]).take(slice(50))), *PACK), "health")
    assert (health["soh_percent"], health["interval_percent"], health["basis"]["kind"]) == (None, None, "none")


def test_soh_above_100_is_not_clipped(tmp_path):
    messages = replay(write_table(tmp_path / "t.csv", daily_charges([0], capacity_ah=108)), *PACK)
    assert payloads(messages, "health")[0]["soh_percent"] == pytest.approx(108, abs=0.2)


def test_requests_over_a_year(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges(range(0, 330, 20), km_a_day=90))
    messages = replay(table, *PACK, *calibrations(tmp_path, "2025-01-10,87", "2025-08-10,86"))
    assert requests(messages) == [
        ("2025-01-01", "first_reference", "pending"),
        ("2025-01-10", "first_reference", "fulfilled"),
        ("2025-05-01", "due_distance", "pending"),
        ("2025-07-20", "due_distance", "superseded"),
        ("2025-07-20", "due_time", "pending"),
        ("2025-08-10", "due_time", "fulfilled"),
    ]
    assert sum(payload is None for _, payload in messages) == 3
    before, after = payloads(messages, "health")[:2]
    assert (before["soh_percent"], after["soh_percent"]) == pytest.approx((90, 87), abs=0.3)


def test_a_calibration_changes_nothing_before_its_time(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges(range(5)))
    assert replay(table, *PACK, *calibrations(tmp_path, "2025-01-03T12:00:00,80"))[:7] == replay(table, *PACK)[:7]


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("temperature_c,c_rate,uncertainty_percent,note", "-5,1.5,3,in the yard"),
        ("Temperature (°F),C-rate,Uncertainty (%),Comment", "23,1.5,3 %, in the yard"),
    ],
)
def test_a_file_of_tests_gives_their_conditions(tmp_path, titles, cells):
    table, state = write_table(tmp_path / "t.csv", daily_charges(range(4))), tmp_path / "state"
    rows = (f"2025-01-02T12:00:00,80,{cells}", "2025-01-03T12:00:00,89,,,,")
    tests = calibrations(tmp_path, *rows, header=f"time,capacity_ah,{titles}")
    messages = replay(table, *PACK, *tests, "--state-dir", state)
    assert "in the cold, at -5 °C and at a high rate, 1.5 C" in payloads(messages, "alert")[0]["message"]
    with closing(sqlite3.connect(state / "gateway.db")) as db:
        stored = db.execute("select temperature_c, c_rate, uncertainty_percent, note from calibrations").fetchall()
    assert stored == [(pytest.approx(-5), 1.5, 3, "in the yard"), (None, None, 1.5, None)]


def test_conditions_that_a_file_gains_are_heeded_by_the_next_replay(tmp_path):
    given = (write_table(tmp_path / "t.csv", daily_charges(range(3))), *PACK)
    state, test = ("--state-dir", tmp_path / "state"), "2025-01-02T12:00:00,86"
    warm = payloads(replay(*given, *state, *calibrations(tmp_path, test)), "health")[-1]
    cold = calibrations(tmp_path, f"{test},-5", header="time,capacity_ah,temperature_c")
    (again,), fresh = payloads(replay(*given, *state, *cold), "health"), payloads(replay(*given, *cold), "health")[-1]
    assert again["soh_percent"] == fresh["soh_percent"] > warm["soh_percent"] + 1
    impossible = calibrations(tmp_path, f"{test},268", header="time,capacity_ah,temperature_c")
    assert "line 2: temperature_c is 268" in refused("replay", *given, *impossible)


def test_the_telemetrys_temperature_column_is_not_sought_among_the_tests(tmp_path):
    (table := tmp_path / "t.csv").write_text("timestamp,voltage_v,current_a,probe\n2025-01-03T00:00:00,350,0,20\n")
    tests = calibrations(tmp_path, "2025-01-02,86")
    assert payloads(replay(table, *PACK, *tests, "--column", "temperature_c=probe"), "health")[0]["capacity_ah"] == 86


def test_a_record_grows_by_what_is_new_only(tmp_path):
    rows = daily_charges(range(4))
    early = write_table(tmp_path / "early.csv", rows.take(rows.time_s < START_S + 1.5 * 86_400))
    whole = write_table(tmp_path / "whole.csv", rows)
    kept = (*PACK, "--state-dir", tmp_path / "state")
    assert replay(early, *kept) + replay(whole, *kept) == replay(whole, *PACK)
    assert replay(whole, *kept) == []


def test_a_replay_that_fails_midway_can_be_run_again(tmp_path):
    whole = write_table(tmp_path / "whole.csv", daily_charges(range(60)))
    first = write_table(tmp_path / "first.csv", daily_charges(range(30)))
    (tmp_path / "broken.csv").write_text(whole.read_text() + "later,1,1,1\n")
    kept = (*PACK, "--state-dir", tmp_path / "state")
    assert "'later' is not an ISO 8601 time" in refused("replay", first, tmp_path / "broken.csv", *kept)
    resumed = replay(whole, *kept)
    assert 0 < len(payloads(resumed, "session")) < 60
    assert resumed == replay(whole, *PACK)[-len(resumed) :]


def test_files_that_fill_each_others_gaps_are_refused(tmp_path):
    outer, inner = (write_table(tmp_path / f"{len(days)}.csv", daily_charges(days)) for days in ([0, 4], [2]))
    assert "1.csv has rows from after 2025-01-01T01:01" in refused("replay", outer, inner, *PACK)
    assert "a file is in the way" in refused("replay", outer, *PACK, "--state-dir", inner)


def test_a_calibration_that_looks_like_kwh_is_warned_of(tmp_path):
    table = write_table(tmp_path / "t.csv", daily_charges(range(2)))
    assert "Is it in kWh?" in run("replay", table, *PACK, *calibrations(tmp_path, "2025-01-01T12:00:00,36")).stderr


def test_a_corrected_rating_works_the_history_out_again(tmp_path):
    table, state = write_table(tmp_path / "t.csv", daily_charges(range(3))), ("--state-dir", tmp_path / "state")
    replay(table, *PACK, *state)
    (health,) = payloads(replay(table, "--nominal-ah", 120, *state), "health")
    assert health["soh_percent"] == pytest.approx(75, abs=0.2)


def test_a_config_gives_settings_but_not_its_state_or_broker(tmp_path):
    config = write_config(tmp_path, more='[mqtt]\nurl = "mqtt://127.0.0.1:1"')
    messages = replay(write_table(tmp_path / "t.csv", daily_charges([0])), "--config", config)
    assert messages[0][0] == "soh/van/traction/session"
    assert not (tmp_path / "state").exists()


def test_a_simulated_pack_is_measured_by_soc_and_by_two_bundles(tmp_path):
    truth = list(csv.DictReader(run("simulate", "--out", tmp_path / "log.gz", "--soh-percent", 88).stdout.splitlines()))
    pack = ("--protocol", "leaf", "--nominal-ah", 115, "--cells-in-series", 96, "--chemistry", "nmc")
    messages = replay(tmp_path / "log.gz", *pack, "--model", MODEL, "--model", MODEL, "--state-dir", tmp_path / "state")
    assert len(payloads(messages, "session")) == len(truth) == 20
    assert payloads(messages, "health")[-1]["soh_percent"] == pytest.approx(float(truth[-1]["soh_percent"]), abs=1)
    with closing(sqlite3.connect(tmp_path / "state" / "gateway.db")) as db:
        answered = {name for (name,) in db.execute("select estimator from estimates where soh_percent > 0")}
    assert answered == {"coulomb", "self-alignment", "random-forest", "random-forest:simulated-model"}
    assert "may be a real recording" in refused("simulate", "--out", tmp_path / "log.gz")


@pytest.mark.parametrize("cut", [3, 11])
def test_a_replay_cut_short_gives_the_same_messages_up_to_the_cut(tmp_path, cut):
    def messages(days, *tests):
        table = write_table(tmp_path / "t.csv", daily_charges(days, km_a_day=90))
        return replay(table, *PACK, *calibrations(tmp_path, *tests))

    days, tests = range(0, 330, 20), ("2025-01-10,87", "2025-08-10,86")
    short = messages(days[:cut], *tests[:1])
    assert len(short) > 2 * cut
    assert messages(days, *tests)[: len(short)] == short
