"""A history that is recomputed from a kept checkpoint is the same as one that is recomputed from its beginning."""

import json
import math
import random
import shutil
from contextlib import contextmanager

import pytest

from soh_gateway import Plugins
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.config import load_config
from soh_gateway.health.checked_fold import CheckedFold
from soh_gateway.health.checkpoint import Checkpoint
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.report.battery_view import BatteryView
from soh_gateway.store import retention
from soh_gateway.store.database import open_database
from soh_gateway.store.history import Progress
from soh_gateway.store.integrity import find_damage
from soh_gateway.store.recovery import recover
from soh_gateway.store.results import KEEP_EVERY, Result, Results
from support.packs import START_S, daily_charges, write_config

CHARGES = 52
NOW_S = START_S + 200 * DAY_S


@contextmanager
def opened(folder, battery=""):
    config = load_config(write_config(folder, battery=battery))
    with open_database(config.state_dir) as db:
        yield Gateway(db, config, Plugins())


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    with opened(folder) as gateway:
        Replay(gateway, None).play([daily_charges(range(CHARGES))])
    return folder


@pytest.fixture
def folder(recorded, tmp_path):
    return shutil.copytree(recorded, tmp_path / "copy")


@pytest.fixture
def folded(monkeypatch):
    """The sessions that the fold has taken."""
    sessions, add = [], CheckedFold.add_charge
    monkeypatch.setattr(CheckedFold, "add_charge", lambda *given: sessions.append(given[1]) or add(*given))
    return sessions


def send(gateway, name, command, day=None, **fields):
    fields |= {} if day is None else {"time": iso(START_S + day * DAY_S)}
    outcome = gateway.command(
        json.dumps({"id": name, "command": command, "battery": "traction"} | fields).encode(), NOW_S
    )
    assert outcome.ok, outcome


def results(gateway):
    tables = {"trend": "rowid", "estimates": "1, 2", "checkpoints": "1", "kept_checkpoints": "2 desc limit 1"}
    return {name: gateway.db.execute(f"select * from {name} order by {by}").fetchall() for name, by in tables.items()}


def assert_same_as_a_full_run(gateway):
    found = results(gateway)
    gateway.db.execute("delete from kept_checkpoints")
    gateway.updaters["traction"].history.distrust_checkpoint()
    gateway.catch_up(NOW_S)
    assert found == results(gateway)


@pytest.mark.parametrize("seed", range(4))
def test_any_changes_give_the_results_of_a_full_run(folder, seed):
    rng, tests, last_day = random.Random(seed), [], CHARGES
    changes = ["test", "test", "test", "correct", "withdraw", "charge", ["replace", "thin", "clock", "leave"][seed]]
    with opened(folder) as gateway:
        for number, change in enumerate(["test", "test", *rng.sample(changes, len(changes)), "test"]):
            name, day = f"c{number}", rng.uniform(12, last_day)
            entry = {"capacity_ah": rng.choice([89, 90, 91, 76]), "confirm": rng.random() < 0.3}
            if change in ("test", "correct"):
                entry |= {"replaces": tests.pop(rng.randrange(len(tests)))} if change == "correct" else {}
                send(gateway, name, "calibrate", day, **entry)
                tests.append(name)
            elif change == "withdraw":
                send(gateway, name, "withdraw", calibration=tests.pop(rng.randrange(len(tests))))
            elif change == "charge":
                Replay(gateway, None).play([daily_charges([last_day := last_day + 1])])
            elif change == "replace":
                send(gateway, name, "replace", day)
            elif change == "thin":
                while retention.thin_some(gateway.db, 0):
                    pass
            elif change == "clock":
                gateway.db.execute("update clocks set utc_offset_s = 30")
            else:
                gateway.db.execute("update assignments set battery = null where charge = 5")
        gateway.updaters["traction"].history.distrust_checkpoint()
        gateway.catch_up(NOW_S)
        assert_same_as_a_full_run(gateway)


def test_a_late_test_and_its_correction_recompute_only_the_latest_charges(folder, folded):
    with opened(folder) as gateway:
        send(gateway, "late", "calibrate", CHARGES - 2.5, capacity_ah=89)
        assert len(folded) == CHARGES % KEEP_EVERY
        send(gateway, "right", "calibrate", capacity_ah=91, replaces="late")
        assert len(folded) == 2 * (CHARGES % KEEP_EVERY)
        assert_same_as_a_full_run(gateway)


def test_a_full_run_goes_on_after_a_restart(folder, folded):
    changed = "end_of_life_percent = 70"
    with opened(folder, changed) as gateway:
        for work in gateway.analysis(NOW_S):
            work()
            if len(folded) == 2 * KEEP_EVERY + 3:
                break
        assert BatteryView(gateway.db, gateway.updaters["traction"].battery).is_behind
    folded.clear()
    with opened(folder, changed) as gateway:
        gateway.catch_up(NOW_S)
        assert len(folded) == CHARGES - 2 * KEEP_EVERY
        assert_same_as_a_full_run(gateway)


def test_each_corrected_message_is_sent_once_although_the_run_is_interrupted(folder, folded):
    with opened(folder) as gateway:
        seq = gateway.outbox.last_seq()
        gateway.db.execute("update charges set redated = true where id > 2")
        gateway.updaters["traction"].history.distrust_checkpoint()
        for work in gateway.analysis(NOW_S):
            work()
            if len(folded) == KEEP_EVERY + 3:
                break
        gateway.catch_up(NOW_S)
        sent = [one.payload["session"] for _, one in gateway.outbox.after(seq) if one.topic.endswith("/session")]
        assert sent == sorted(set(folded))[2:]


def test_a_checkpoint_is_not_used_if_a_plugin_had_failed_before_it(folder, monkeypatch):
    with opened(folder, "end_of_life_percent = 70") as gateway:
        monkeypatch.setattr(type(gateway.plugins.get("estimator", "coulomb")), "estimate", lambda *_: 1 / 0)
        gateway.catch_up(NOW_S)
        monkeypatch.undo()
        gateway.catch_up(NOW_S)
        assert not gateway.updaters["traction"].history.saved().health["behind"]
        assert_same_as_a_full_run(gateway)


def test_a_damaged_kept_checkpoint_is_found_and_recomputed(folder):
    with opened(folder) as gateway:
        sound = results(gateway)
        gateway.db.execute("update kept_checkpoints set fold = substr(fold, 2)")
    assert "kept_checkpoints" in find_damage(folder / "state" / "gateway.db")
    recover(folder / "state", "a test", NOW_S)
    with opened(folder) as gateway:
        gateway.catch_up(NOW_S)
        assert results(gateway) == sound


def test_few_checkpoints_are_kept_and_one_is_always_near(folder):
    with opened(folder) as gateway:
        store, test = Results(gateway.db, "other"), gateway.updaters["traction"].history.charges(analysed=True)[0]
        gateway.db.execute("pragma synchronous = off")
        for end in range(KEEP_EVERY, 3651, KEEP_EVERY):
            store.save([Result(test, None, {}, False)], Progress(end, ""), Checkpoint())
            kept = [at for (at,) in gateway.db.execute("select position from kept_checkpoints where battery = 'other'")]
            assert len(kept) <= 2 * math.log2(end / KEEP_EVERY) + 2
            for age in range(1, end, 37):
                assert end - max(at for at in [0, *kept] if at <= end - age) <= 2 * age + KEEP_EVERY
