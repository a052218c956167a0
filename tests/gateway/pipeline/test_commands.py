import json

import pytest

from soh_gateway import Plugins
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.config import load_config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.store.database import open_database
from support.cli import refused, run
from support.packs import START_S, daily_charges, write_config, write_table

NOW_S = START_S + 10 * DAY_S


@pytest.fixture
def gateway(tmp_path):
    config = load_config(write_config(tmp_path))
    with open_database(config.state_dir) as db:
        gateway = Gateway(db, config, Plugins())
        Replay(gateway, None).play([daily_charges(range(6))])
        yield gateway


def send(gateway, retained=False, **fields):
    command = {"id": "c1", "command": "calibrate", "battery": "traction", **fields}
    return gateway.command(json.dumps(command).encode(), NOW_S, retained=retained)


def health(gateway):
    return gateway.updaters["traction"].history.saved().health


def pending(gateway):
    request = gateway.updaters["traction"].requests.pending()
    return request and request.reason


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "capacity_ah is missing"),
        ({"capacity_ah": "88"}, "capacity_ah must be a number"),
        ({"capacity_ah": True}, "capacity_ah must be a number"),
        ({"capacity_ah": float("nan")}, "capacity_ah must be a number"),
        ({"capacity_ah": 880}, "880 % of the nominal 100 Ah, which is implausible"),
        ({"capacity_ah": -88}, "implausible"),
        ({"capacity_ah": 32}, "in Ah, not kWh"),
        ({"capacity_ah": 88, "uncertainty_percent": 0}, "uncertainty_percent is 0"),
        ({"capacity_ah": 88, "time": "2031-01-01"}, "is in the future"),
        ({"capacity_ah": 88, "time": "yesterday"}, "not an ISO 8601 time"),
        ({"capacity_ah": 88, "retained": True}, "needs the time of the measurement"),
        ({"capacity_ah": 88, "replaces": "c0"}, "has no calibration 'c0'"),
        ({"capacity_ah": 88, "battery": "tracton"}, "Did you mean 'traction'?"),
        ({"capacity_ah": 88, "note": "x" * 9000}, "at most 8192"),
        ({"capacity": 88}, "Did you mean 'capacity_ah'?"),
        ({"command": "calibarte"}, "Did you mean 'calibrate'?"),
        ({"command": "dismiss", "request": "r9"}, "not open"),
        ({"id": 7}, 'with an "id"'),
    ],
)
def test_a_refusal_gives_the_cause_and_changes_nothing(gateway, fields, cause):
    before = gateway.outbox.last_seq()
    assert cause in send(gateway, **fields).error
    assert gateway.outbox.last_seq() == before
    assert send(gateway, capacity_ah=88).ok


def test_a_very_low_capacity_is_taken_when_confirmed(gateway):
    assert send(gateway, capacity_ah=32, confirm=True).ok
    assert health(gateway)["soh_percent"] == pytest.approx(32, abs=0.5)


def test_an_id_is_for_one_command(gateway):
    assert send(gateway, capacity_ah=88).ok
    assert "belongs to another command" in send(gateway, capacity_ah=80).error


def test_withdrawing_a_calibration_undoes_it(gateway):
    before = health(gateway)
    send(gateway, capacity_ah=70, note="'); drop table calibrations; --")
    assert pending(gateway) is None
    assert send(gateway, id="c2", command="withdraw", calibration="c1").ok
    assert health(gateway)["interval_percent"] == before["interval_percent"]
    assert pending(gateway) == "first_reference"


def test_replacing_a_calibration_forgets_it(gateway):
    send(gateway, capacity_ah=70)
    send(gateway, id="c2", capacity_ah=90, replaces="c1")
    assert health(gateway)["soh_percent"] == pytest.approx(90, abs=0.1)


def test_a_late_calibration_counts_as_if_it_had_come_in_time(gateway, tmp_path):
    measured = iso(START_S + 2.5 * DAY_S)
    send(gateway, capacity_ah=85, time=measured)
    (tmp_path / "tests.csv").write_text(f"time,capacity_ah\n{measured},85\n")
    table = write_table(tmp_path / "t.csv", daily_charges(range(6)))
    lines = run("replay", table, "--nominal-ah", 100, "--calibrations", tmp_path / "tests.csv", "--json").stdout
    assert health(gateway)["interval_percent"] == json.loads(lines.splitlines()[-1])["payload"]["interval_percent"]


def test_a_dismissed_request_returns_after_six_months_without_any_charge(gateway):
    assert send(gateway, command="dismiss").ok
    gateway.catch_up(NOW_S + 180 * DAY_S, review=True)
    assert (pending(gateway), health(gateway)["pending_calibrations"]) == (None, [])
    gateway.catch_up(NOW_S + 184 * DAY_S, review=True)
    assert pending(gateway) == "first_reference"


def test_calibrate_and_status_while_the_daemon_is_stopped(tmp_path):
    config = ("--config", write_config(tmp_path))
    assert "SOH unknown" in run("status", *config).stdout
    assert not (tmp_path / "state").exists()
    assert "implausible" in refused("calibrate", "traction", "--capacity-ah", 9, *config)
    assert "SOH 91.0 %" in run("calibrate", "traction", "--capacity-ah", 91, *config).stdout
    status = run("status", *config).stdout
    assert all(text in status for text in ("not running", "backlog   1 ", "SOH 91.0 %"))
