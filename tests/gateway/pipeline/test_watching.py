"""Reference charges, reasons to ask for a test, and alerts, from telemetry to messages."""

import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from soh_gateway import Estimate
from soh_gateway.api.samples import join
from soh_gateway.api.times import DAY_S
from soh_gateway.health.disagreement import Disagreement
from support.cli import payloads, replay, run
from support.packs import START_S, daily_charges, drive_cycle, write_config, write_table

DESCRIBED = 'cells_in_series = 96\nchemistry = "nmc"\nmodels = []'


def play(tmp_path, *parts, battery="", options=()):
    table = write_table(tmp_path / "t.csv", join(parts))
    return replay(table, "--config", write_config(tmp_path, battery=battery), *options)


def alerts(messages):
    return [(alert["time"][:10], alert["kind"]) for alert in payloads(messages, "alert")]


def requests(messages):
    return [(request["reason"], request["state"]) for request in payloads(messages, "calibration")]


def deep_charge(rest_s=700, empty_v=3.2, full_v=4.19, last_a=5, celsius=22.0, day=5):
    """It takes in 80 Ah and the taper's. Its SOC is missing."""
    rows = drive_cycle((rest_s, 0), (7200, 40), (360, last_a), (60, 0), step_s=10, start_s=START_S + day * DAY_S)
    volts = 96 * np.interp(rows.time_s - rows.time_s[0] - rest_s, [0, 7000], [empty_v, full_v])
    warmth = np.full(len(rows), celsius)
    return replace(rows, columns={"voltage_v": volts, "current_a": rows["current_a"], "temp_min_c": warmth})


def test_a_charge_from_rested_and_empty_to_full_fulfils_the_request(tmp_path):
    messages = play(tmp_path, daily_charges([0]), deep_charge(), battery=DESCRIBED)
    assert "A driver can do this" in payloads(messages, "calibration")[0]["procedure"]
    assert requests(messages) == [("first_reference", "pending"), ("first_reference", "fulfilled")]
    health = payloads(messages, "health")[-1]
    assert health["basis"]["kind"] == "reference_charge"
    counted, by_soc = 80.5 / 0.975, 90
    assert health["interval_percent"][0] < counted <= health["soh_percent"] < (counted + by_soc) / 2
    assert np.ptp(health["interval_percent"]) > 6


def test_many_reference_charges_do_not_average_the_sensors_error_away(tmp_path):
    messages = play(tmp_path, *(deep_charge(day=day) for day in range(0, 700, 20)), battery=DESCRIBED)
    assert min(np.ptp(health["interval_percent"]) for health in payloads(messages, "health")) > 6


@pytest.mark.parametrize("fault", [{"rest_s": 200}, {"empty_v": 3.5}, {"full_v": 4.1}, {"last_a": 30}])
def test_other_charges_are_no_reference(tmp_path, fault):
    assert requests(play(tmp_path, deep_charge(**fault), battery=DESCRIBED)) == [("first_reference", "pending")]


def test_a_test_in_the_cold_or_at_a_high_rate_is_flagged_and_counts_for_less(tmp_path):
    def soh_after(*conditions):
        folder = tmp_path / str(len(conditions))
        folder.mkdir()
        play(folder, daily_charges(range(3)), options=("--state-dir", folder / "state"))
        test = ("traction", "--capacity-ah", 84, "--time", "2025-01-04", "--config", folder / "config.toml")
        done = run("calibrate", *test, *conditions)
        return float(done.stdout.split("SOH ")[1].split()[0]), done.stderr

    (fair, silence), (flawed, warning) = soh_after(), soh_after("--temperature-c", 2, "--c-rate", 1)
    assert fair < 84.5 < 87 < flawed
    assert silence == ""
    assert "in the cold, at 2 °C and at a high rate, 1 C" in warning


def test_retention_is_against_the_baseline(tmp_path):
    (health,) = payloads(play(tmp_path, daily_charges([0]), battery="baseline_ah = 96"), "health")
    assert health["retention_percent"] == pytest.approx(100 * 90 / 96, abs=0.1)
    assert health["retention_interval_percent"] == pytest.approx(np.array(health["interval_percent"]) / 0.96, abs=0.01)


def test_a_new_pack_starts_afresh_and_wants_a_test(tmp_path):
    (tmp_path / "tests.csv").write_text("time,capacity_ah\n2025-01-02T12:00:00,72\n")
    lives = daily_charges(range(8), capacity_ah=72), daily_charges(range(8, 12), capacity_ah=99)
    messages = play(tmp_path, *lives, options=("--calibrations", tmp_path / "tests.csv"))
    assert requests(messages)[-1] == ("battery_changed", "pending")
    health = payloads(messages, "health")[-1]
    assert health["soh_percent"] == pytest.approx(99, abs=0.5)
    assert health["basis"]["kind"] != "calibrated"


def test_a_sudden_loss_and_the_end_of_life_are_each_told_once(tmp_path):
    lives = daily_charges(range(10), capacity_ah=90), daily_charges(range(10, 20), capacity_ah=78)
    state = ("--state-dir", tmp_path / "state")
    told = alerts(play(tmp_path, *lives, battery="end_of_life_percent = 85", options=state))
    assert sorted(kind for _, kind in told) == ["sudden_loss", "threshold_crossed"]
    assert all("2025-01-11" <= day <= "2025-01-14" for day, _ in told)
    assert alerts(play(tmp_path, *lives, battery="end_of_life_percent = 84", options=state)) == []


def ageing(days, spread_v=0.01, ohms=0.1, celsius=22.0):
    rows = daily_charges(days)
    volts, ones = rows["voltage_v"] + ohms * rows["current_a"], np.ones(len(rows))
    return rows.with_columns(
        voltage_v=volts, cell_min_v=volts / 96, cell_max_v=volts / 96 + spread_v, temp_min_c=celsius * ones
    )


@pytest.mark.parametrize(
    ("later", "kinds"),
    [
        ({}, []),
        ({"spread_v": 0.05}, ["cell_imbalance"]),
        ({"ohms": 0.16}, ["resistance_rising"]),
        ({"ohms": 0.2, "spread_v": 0.05, "celsius": 2.0}, []),
    ],
)
def test_imbalance_and_resistance_are_judged_at_one_temperature(tmp_path, later, kinds):
    assert [kind for _, kind in alerts(play(tmp_path, ageing(range(8)), ageing(range(8, 24), **later)))] == kinds


def test_disagreement_must_last_and_a_test_settles_it():
    def verdicts(*by_voltage):
        by_soc = Estimate(100, 3.3, 3, ("soc",))
        return [state.add({"a": by_soc, "b": Estimate(soh, 1, 0.7, ("voltage",))}) for soh in by_voltage]

    state = Disagreement()
    assert not any(verdicts(*[97] * 7, 70, 70, *[97] * 7))
    assert verdicts(*[90] * 4) == [False, False, False, True]
    assert all(verdicts(*[95] * 7))  # nearer than it took to raise it, but not yet near
    state = Disagreement(is_after_test=True)
    assert not any(verdicts(*[90] * 20))
    assert verdicts(*[80] * 4)[-1]


def measured(tmp_path, *rows):
    (tmp_path / "tests.csv").write_text("\n".join(["time,capacity_ah", *rows]))
    return "--calibrations", tmp_path / "tests.csv"


def test_two_tests_that_contradict_each_other_are_both_in_the_interval(tmp_path):
    tests = measured(tmp_path, "2025-01-03T12:00:00,90", "2025-01-03T12:15:00,82")
    messages = play(tmp_path, daily_charges(range(8)), options=tests)
    low, high = payloads(messages, "health")[-1]["interval_percent"]
    assert low < 82 < 90 < high
    assert ("2025-01-03", "calibration_flagged") in alerts(messages)


def test_a_test_entered_twice_counts_once(tmp_path):
    tests = measured(tmp_path, "2025-01-01T12:00:00,88", "2025-01-01T12:01:00,88")
    _, once, twice, _ = payloads(play(tmp_path, daily_charges(range(2)), options=tests), "health")
    assert twice["interval_percent"] == once["interval_percent"]


@pytest.mark.parametrize("capacity_ah", [76, 110])
def test_a_test_just_after_a_loss_or_a_new_pack_is_kept_and_counts_once(tmp_path, capacity_ah):
    lives = daily_charges(range(8), capacity_ah=92), daily_charges(range(10, 20), capacity_ah=capacity_ah)
    messages = play(tmp_path, *lives, options=measured(tmp_path, f"2025-01-08T20:00:00,{capacity_ah}"))
    assert requests(messages)[-1] == ("first_reference", "fulfilled")
    for estimate in payloads(messages, "session")[-1]["estimates"] + payloads(messages, "health")[-1:]:
        assert estimate["soh_percent"] == pytest.approx(capacity_ah, abs=1.5)


def test_a_late_test_can_cross_the_threshold_and_status_dates_the_figure(tmp_path):
    play(tmp_path, daily_charges(range(4)), options=("--state-dir", tmp_path / "state"))
    config = ("--config", tmp_path / "config.toml")
    run("calibrate", "traction", "--capacity-ah", 76, "--time", "2025-01-03T12:00:00", *config)
    with closing(sqlite3.connect(tmp_path / "state" / "gateway.db")) as db:
        assert db.execute("select count(*) from outbox where payload like '%threshold_crossed%'").fetchone() == (1,)
    assert "as of 2025-01-04" in run("status", *config).stdout


def test_an_old_packs_charges_do_not_get_the_new_packs_label(tmp_path):
    lives = daily_charges(range(4), capacity_ah=75), daily_charges(range(5, 8), capacity_ah=100)
    options = (*measured(tmp_path, "2025-01-05T12:00:00,100"), "--state-dir", tmp_path / "state")
    play(tmp_path, *lives, battery=DESCRIBED, options=options)
    run("export", "--dataset", tmp_path / "out", "--config", tmp_path / "config.toml")
    assert (tmp_path / "out" / "rejected.csv").read_text().count("other_capacity") == 4
    assert len((tmp_path / "out" / "labels.csv").read_text().splitlines()) == 1 + 3
