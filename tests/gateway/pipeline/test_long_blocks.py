"""No charge is lost when many come in one block, and a replay fills the holes in a database."""

import pytest

from soh_gateway import Plugins
from soh_gateway.api.times import DAY_S
from soh_gateway.config import load_config
from soh_gateway.pipeline import recorder
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.store.clocks import recorded_clock
from soh_gateway.store.database import open_database
from support.depots import Yard, gbt, vin, write_depot
from support.packs import START_S, daily_charges, write_config


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    monkeypatch.setattr(recorder, "MOST_WAITING", 2)


def replayed(folder, rows):
    """The ends of the charges that were published, and the health afterwards."""
    folder.mkdir(exist_ok=True)
    config = load_config(write_config(folder))
    with open_database(config.state_dir) as db:
        gateway, messages = Gateway(db, config, Plugins()), []
        gateway.listener = messages.append
        Replay(gateway, None).play([rows])
        health = gateway.updaters["traction"].history.saved().health
    ends = {one.payload["session"]: one.payload["end"] for one in messages if one.topic.endswith("/session")}
    return sorted(ends.values()), health


def test_a_block_may_hold_more_charges_than_wait_for_a_failed_disk(tmp_path):
    assert len(replayed(tmp_path, daily_charges(range(7)))[0]) == 7


def test_so_may_a_bays(tmp_path):
    path = write_depot(tmp_path, bays={"left": 'protocol = "gbt27930"'}, vehicles=1)
    with open_database(tmp_path / "state") as db:
        yard = Yard(db, path)
        yard.hear("left", [frame for day in range(5) for frame in gbt(START_S + day * DAY_S, vin(0))])
        assert yard.owners() == ["bus-0"] * 5


def test_only_the_latest_charges_wait_for_a_failed_disk(tmp_path):
    config = load_config(write_config(tmp_path))
    with open_database(config.state_dir) as db:
        one = recorder.Recorder(db, config.batteries[0].battery, config.sessions, None, recorded_clock(db))
        one.feed([(daily_charges(range(5)), {})], START_S + 5 * DAY_S)
        one.limit_memory()
        one.save()
        assert (one.lost, db.table("charges").count) == (3, 2)


@pytest.mark.parametrize("stored", [[0, 1, 7], [5, 6, 7], [1, 4]])
def test_a_replay_adds_the_charges_that_a_database_lacks(tmp_path, stored):
    whole = daily_charges(range(8))
    ends, health = replayed(tmp_path / "clean", whole)
    before, with_holes = replayed(tmp_path / "holes", daily_charges(stored))
    added, mended = replayed(tmp_path / "holes", whole)
    assert sorted(before + added) == ends
    for key in ("soh_percent", "interval_percent", "basis"):
        assert mended[key] == health[key]
    assert 7 not in stored or mended["session"] == with_holes["session"]
    assert replayed(tmp_path / "holes", whole) == ([], mended)


def test_a_charge_that_was_stored_in_part_is_not_added_again(tmp_path):
    whole = daily_charges(range(3))
    assert len(replayed(tmp_path, whole.take(whole.time_s < START_S + DAY_S + 1800))[0]) == 2
    assert len(replayed(tmp_path, whole)[0]) == 2  # the rest of that charge, and the next
