"""The database is damaged, lost, or moved to another gateway."""

import random
import shutil
import sqlite3
from contextlib import closing

import pytest

from soh_gateway.store import recovery
from soh_gateway.store.database import PAGE_BYTES
from soh_gateway.store.integrity import find_damage
from soh_gateway.store.state_dir import FORMAT
from support.cli import refused, run
from support.packs import START_S
from support.rig import Rig

CHARGES = 5  # of which the backup has three


@pytest.fixture(scope="module")
def history(launcher, tmp_path_factory):
    rig = Rig(launcher, tmp_path_factory.mktemp("history"))
    rig.start()
    try:
        rig.charge(0, 1, 2)
        assert rig.calibrate("workshop", 88)["ok"]
        rig.until(lambda: (rig.state / "backup-2.db").exists() and (rig.state / "backup-1.db").exists())
        rig.charge(3, 4)
    finally:
        rig.stop()
    return rig


@pytest.fixture
def used(rig, history):
    shutil.copytree(history.state, rig.state)
    rig.times[:] = history.times
    rig.reboot()
    return rig


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def spoil_samples(rig, charge):
    (data,) = rig.query(f"select data from samples where charge = {charge}")[0]
    with closing(sqlite3.connect(rig.state / "gateway.db")) as db, db:
        db.execute("update samples set data = ? where charge = ?", [data[:900] + bytes(50) + data[950:], charge])


def spoil_table(rig, table):
    (page,) = rig.query(f"select rootpage from sqlite_master where name = '{table}'")[0]
    overwrite(rig.state / "gateway.db", (page - 1) * PAGE_BYTES, b"\xff" * PAGE_BYTES)


def spoil_json(rig):
    with closing(sqlite3.connect(rig.state / "gateway.db")) as db, db:
        db.execute("update sources set meter = replace(meter, 'last_row', 'last_rov')")


DAMAGE = {
    "header": (
        lambda rig: overwrite(rig.state / "gateway.db", 0, bytes(100)),
        3,
        "from after the backup of 2025-01-03",
    ),
    "emptied": (lambda rig: (rig.state / "gateway.db").write_bytes(b""), 3, "may be missing"),
    "index": (lambda rig: spoil_table(rig, "outbox_unsent"), 5, "No charge or capacity test is lost"),
    "calibrations": (lambda rig: spoil_table(rig, "calibrations"), 5, "Lost: capacity tests from after"),
    "outbox": (lambda rig: spoil_table(rig, "outbox"), 5, "Lost: messages from after"),
    "old samples": (lambda rig: spoil_samples(rig, 1), 5, "No charge or capacity test is lost"),
    "new samples": (lambda rig: spoil_samples(rig, 5), 5, "1 charges have lost their samples"),
    "json": (spoil_json, 5, "running totals"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_what_can_be_read_is_recovered_and_the_rest_is_told(used, history, kind):
    spoil, left, told = DAMAGE[kind]
    spoil(used)
    damaged = (used.state / "gateway.db").read_bytes()
    used.start()
    assert told in used.until(lambda: used.problems().get("database_damaged"), "the recovery")
    used.charge(5)
    (alert,) = used.alerts("database_damaged")
    assert f"{left} charges and 1 capacity tests were recovered" in alert
    assert len({one["session"] for one in used.sent("session")}) == left + 1
    health, before = used.sent("health")[-1], history.sent("health")[-1]
    assert health["soh_percent"] == pytest.approx(before["soh_percent"], abs=0.5)
    assert health["seq"] > before["seq"]
    used.stop()
    assert find_damage(used.state / "gateway.db") is None
    assert len((used.state / "gateway.db.damaged-1").read_bytes()) >= len(damaged)


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 200), marks=pytest.mark.slow)], ids=["few", "many"])
def test_any_damage_leaves_a_gateway_that_runs(used, history, seeds):
    for seed in seeds:
        chance, path = random.Random(seed), used.state / "gateway.db"
        shutil.rmtree(used.state)
        shutil.copytree(history.state, used.state)
        used.times[:] = history.times
        size = path.stat().st_size
        if seed % 4 == 0:
            path.write_bytes(path.read_bytes()[: chance.randrange(size)])
        else:
            overwrite(
                path,
                chance.randrange(size // 512) * 512,
                chance.choice([bytes, chance.randbytes])(512 * 4 ** (seed % 3)),
            )
        is_damaged = find_damage(path)
        used.start()
        used.until(lambda: not is_damaged or "database_damaged" in used.problems(), f"the recovery of {seed}")  # noqa: B023
        used.charge(5)
        used.stop()
        assert find_damage(path) is None, seed
        assert used.query("select capacity_ah from calibrations") == [(88,)], seed
        assert 4 <= used.query("select count(*) from charges where analysed")[0][0] <= CHARGES + 1, seed


def test_a_recovery_that_was_killed_before_its_last_step_is_finished(used, monkeypatch):
    spoil_table(used, "outbox_unsent")
    monkeypatch.setattr(
        recovery, "finish_swap", lambda state: (state / "gateway.db").rename(state / "gateway.db.damaged-1")
    )
    recovery.recover(used.state, "a test", START_S)
    assert not (used.state / "gateway.db").exists()
    used.start()
    assert used.status()["batteries"][0]["charges"] == CHARGES


def test_a_newer_format_is_left_untouched_with_its_log(used):
    with closing(sqlite3.connect(used.state / "gateway.db")) as db:
        db.execute(f"pragma user_version = {FORMAT + 1}")
        before = {name: (used.state / name).read_bytes() for name in ("gateway.db", "gateway.db-wal")}
    for name, content in before.items():
        (used.state / name).write_bytes(content)
    used.launch()
    assert used.wait() == 1
    assert "upgrade soh-gateway" in used.log()
    assert {name: (used.state / name).read_bytes() for name in before} == before


def test_a_history_moves_to_a_new_gateway(used, history, launcher, tmp_path):
    used.start()
    run("export", "--backup", tmp_path / "van.db", "--config", used.config)
    used.stop()
    assert "With --replace" in refused("restore", tmp_path / "van.db", "--config", used.config)
    (tmp_path / "half.db").write_bytes((tmp_path / "van.db").read_bytes()[:30_000])
    assert "cut short" in refused("restore", tmp_path / "half.db", "--config", used.config)
    run("restore", used.state / "backup-1.db", "--replace", "--config", used.config)
    assert used.query("select count(*) from charges") == [(3,)]
    assert len(list(used.state.glob("gateway.db.replaced-1*.db"))) == 2

    new = Rig(launcher, tmp_path / "new")
    new.config.write_text(new.config.read_text().replace('"van"', '"van-2"'))
    assert "5 charges and 1 capacity tests" in run("restore", tmp_path / "van.db", "--config", new.config).stdout
    new.times[:] = history.times
    new.reboot()
    new.start()
    try:
        health, before = new.sent("health")[-1], history.sent("health")[-1]
        assert (health["gateway"], health["soh_percent"]) == ("van-2", before["soh_percent"])
        assert health["seq"] > before["seq"]
        assert new.query("select count(*) from outbox where topic like 'soh/van/%'") == [(0,)]
        new.charge(5)
        assert len(new.sent("session")) == CHARGES + 1
    finally:
        new.stop()
