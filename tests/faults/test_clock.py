"""The wall clock starts wrong, or is set while the daemon runs."""

import os

import pytest

from soh_gateway.api.times import DAY_S, parse_time
from support.packs import START_S
from support.rig import short_charge

YEAR_S = 365 * DAY_S


def latest_sessions(rig):
    """Each charge as its last message has it."""
    return list({one["session"]: one for one in rig.sent("session")}.values())


def assert_true_to_life(rig, *days):
    sessions = latest_sessions(rig)
    assert [one["charge_ah"] for one in sessions] == pytest.approx([50] * len(days), abs=0.01)
    assert [one["gaps"] for one in sessions] == [0] * len(days)
    ends = [short_charge(day).time_s[-1] - 60 for day in days]
    assert [parse_time(one["end"]) for one in sessions] == pytest.approx(ends, abs=5)


def reasons(rig):
    return [(one["reason"], one["state"]) for one in rig.sent("calibration") if one["reason"] != "first_reference"]


def calibrated(rig):
    """A gateway that would ask for the next test in six months, however narrow its interval."""
    rig.configure("[calibration]\nnarrow_points = 0\nwide_points = 0")
    rig.start()
    rig.charge(0)
    assert rig.calibrate("first")["ok"]


def set_clock(rig, error_s):
    rig.call("set_wall_error", error_s)
    rig.pass_time(1)


@pytest.mark.parametrize("step_s", [-START_S, -3600, 3600, 2 * YEAR_S], ids=["1970", "back", "ahead", "years"])
def test_a_step_in_mid_charge_changes_no_ampere_hour_and_raises_no_request(rig, step_s):
    calibrated(rig)
    samples = short_charge(1)
    rig.play(samples.take(slice(500)), then_s=0)
    rig.call("set_wall_error", step_s)
    rig.play(samples.take(slice(500, None)), then_s=7200)
    assert [one["charge_ah"] for one in latest_sessions(rig)] == pytest.approx([50, 50], abs=0.01)
    set_clock(rig, 0)
    assert_true_to_life(rig, 0, 1)
    assert reasons(rig) == []
    assert rig.query("select time_s from calibrations")[0][0] == pytest.approx(short_charge(0).time_s[-1] + 1000, abs=2)


def test_what_was_recorded_in_1970_is_dated_once_the_clock_is_set_even_a_boot_later(rig):
    rig.configure("[calibration]\nnarrow_points = 0\nwide_points = 0")
    rig.start(wall_error_s=-START_S)
    rig.charge(0)
    assert rig.calibrate("first")["ok"]
    assert "has not been set" in rig.problems()["clock_behind"]
    assert rig.sent("session")[0]["end"].startswith("1970")
    rig.stop()
    rig.times[0] = short_charge(0).time_s[-1]  # how long the power was off, nobody can know
    rig.reboot()
    rig.start(wall_error_s=-START_S)
    rig.charge(1)
    set_clock(rig, 0)
    assert_true_to_life(rig, 0, 1)
    assert rig.problems() == {}
    rig.pass_time(2 * DAY_S)
    assert reasons(rig) == []
    rig.pass_time(YEAR_S / 2)
    assert reasons(rig) == [("due_time", "pending")]


def test_a_boot_whose_clock_is_behind_the_record_keeps_the_order(rig):
    calibrated(rig)
    rig.stop()
    rig.times[0] += 10 * DAY_S
    rig.reboot()
    rig.start(wall_error_s=-100 * DAY_S)
    rig.charge(11)
    first, second = rig.sent("session")
    assert first["end"] < second["start"]
    assert "behind the last charge" in rig.problems()["clock_behind"]
    set_clock(rig, 0)
    assert_true_to_life(rig, 0, 11)


def test_a_boot_in_the_future_is_undone_once_a_time_server_answers(rig):
    calibrated(rig)
    rig.stop()
    rig.reboot()
    rig.start(wall_error_s=9 * YEAR_S)
    rig.charge(1)
    rig.stop()
    rig.times[0] = short_charge(1).time_s[-1]
    rig.reboot()
    rig.start()
    rig.charge(2)
    (rig.folder / "synchronised").touch()
    os.utime(rig.folder / "synchronised", (rig.times[0], rig.times[0]))
    rig.pass_time(1)
    assert_true_to_life(rig, 0, 1, 2)
    assert reasons(rig) == [("due_time", "pending"), ("due_time", "superseded")]
