"""Evidence that a tracker or an estimator failed on is tried again."""

import json
from contextlib import contextmanager

import pytest

from soh_gateway import Plugins
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.config import load_config
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.store.database import open_database
from support.packs import START_S, daily_charges, write_config
from support.schemas import check_message


@contextmanager
def started(folder):
    config = load_config(write_config(folder))
    with open_database(config.state_dir) as db:
        gateway = Gateway(db, config, Plugins())
        gateway.listener = lambda message: check_message(message.topic, message.payload)
        gateway.catch_up(START_S)
        yield gateway


def enter_test(gateway, day, capacity_ah):
    time_s = START_S + day * DAY_S
    test = {"id": f"day-{day}", "command": "calibrate", "battery": "traction", "time": iso(time_s)}
    assert gateway.command(json.dumps(test | {"capacity_ah": capacity_ah}).encode(), time_s).ok


def play(gateway, *days):
    Replay(gateway, None).play([daily_charges(days)])


def health(gateway):
    return gateway.updaters["traction"].history.saved().health


def dossier(gateway):
    return BatteryView(gateway.db, gateway.updaters["traction"].battery)


def history(gateway):
    play(gateway, 0, 1)
    enter_test(gateway, 2, 95)
    enter_test(gateway, 400, 80)
    play(gateway, 401, 402)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    with started(tmp_path_factory.mktemp("sound")) as gateway:
        history(gateway)
        return health(gateway)


def break_method(monkeypatch, kind, name, method, fails):
    """Has a built-in plugin raise whenever `fails` holds for the call's first argument."""
    plugin = type(Plugins().get(kind, name))
    sound = getattr(plugin, method)

    def broken(self, *given):
        return 1 / 0 if self.name == name and fails(given[0]) else sound(self, *given)

    monkeypatch.setattr(plugin, method, broken)


def is_second_test(evidence):
    return evidence.calibration and evidence.calibration.capacity_ah == 80


def test_one_exception_in_the_tracker_changes_nothing(tmp_path, monkeypatch, expected):
    faults = [True]
    break_method(
        monkeypatch, "tracker", "kalman", "update", lambda one: is_second_test(one) and faults and faults.pop()
    )
    with started(tmp_path) as gateway:
        history(gateway)
        assert (faults, health(gateway)) == ([], expected)


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("fault", "has_soh"),
    [
        (("tracker", "kalman", "update", is_second_test), False),
        (("tracker", "kalman", "update", lambda evidence: evidence.estimates), False),
        (("tracker", "kalman", "update", lambda evidence: evidence.time_s < START_S + DAY_S), True),
        (("estimator", "coulomb", "estimate", lambda features: True), True),
        (("estimator", "coulomb", "learn", lambda features: True), True),
    ],
)
def test_the_health_is_behind_until_the_plugin_works_again(tmp_path, monkeypatch, expected, fault, has_soh, restart):
    break_method(monkeypatch, *fault)
    with started(tmp_path) as gateway:
        history(gateway)
        behind = health(gateway)
        assert (behind["behind"], behind["soh_percent"] is not None) == (True, has_soh)
        assert f"The health is behind: {fault[1]} " in behind["basis"]["text"]
        assert dossier(gateway).is_behind
        monkeypatch.undo()
        if not restart:
            gateway.catch_up(START_S + 403 * DAY_S)
            assert health(gateway) == expected
    with started(tmp_path) as gateway:
        assert health(gateway) == expected
        assert not dossier(gateway).is_behind


def test_a_plugin_that_stays_broken_does_not_have_the_history_recomputed_at_each_charge(tmp_path, monkeypatch):
    calls = []
    break_method(monkeypatch, "estimator", "coulomb", "estimate", lambda features: not calls.append(features))
    with started(tmp_path) as gateway:
        play(gateway, *range(20))
    assert 20 < len(calls) < 5 * 20
