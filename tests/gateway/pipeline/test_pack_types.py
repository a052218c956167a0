"""Learning a pack type from gateways' databases, and using it. All packs are simulated."""

import json
from contextlib import ExitStack

import numpy as np
import pytest

from soh_gateway import Battery, Bundle, Calibration, Plugins
from soh_gateway.api.times import DAY_S
from soh_gateway.config import BatteryConfig, Config
from soh_gateway.pipeline import pack_types
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.models import methods_in_use
from soh_gateway.pipeline.replay import Replay
from soh_gateway.simulation.pack import Pack
from soh_gateway.store.database import open_database, transaction
from soh_gateway.store.installs import Installs
from support.packs import MODEL, START_S

PLUGINS = Plugins()
ENTRY = BatteryConfig(Battery("traction", 100, 96, "nmc", pack_type="van"), models=())
SOH = {"tested": 95, "also-tested": 88, "sound": 92, "weak": 76}


class Van:
    """A gateway whose pack's SOC moves 6 % too far."""

    def __init__(self, db, soh, *, tested):
        self.db, self.gateway = db, Gateway(db, Config("van", None, (ENTRY,)), PLUGINS)
        self.updater = self.gateway.updaters["traction"]
        life = Pack(100, 96, soh, 0, soc_bias=1.06).life(10, START_S, DAY_S, 30, np.random.default_rng(soh))
        tests = [Calibration("test", START_S + 7.9 * DAY_S, soh)] * tested
        Replay(self.gateway, None, tests).play(charge.samples for charge in life)

    def summary(self):
        return json.loads(json.dumps(pack_types.summarise(self.db, PLUGINS, ENTRY.battery)))

    def install(self, name, bundle):
        with transaction(self.db):
            Installs(self.db, "traction").add(name, bundle, START_S)
        self.updater.use(methods_in_use(self.db, PLUGINS, ENTRY))
        self.gateway.catch_up(START_S + 10 * DAY_S)
        return self.updater.history.saved().health


@pytest.fixture(scope="module")
def vans(tmp_path_factory):
    with ExitStack() as stack:
        opened = {name: stack.enter_context(open_database(tmp_path_factory.mktemp(name))) for name in SOH}
        yield {name: Van(db, SOH[name], tested="tested" in name) for name, db in opened.items()}


@pytest.fixture(scope="module")
def summaries(vans):
    return {name: van.summary() for name, van in vans.items()}


@pytest.fixture(scope="module")
def bundle(summaries):
    return pack_types.learn(PLUGINS, "van", summaries).bundle


def test_two_tests_serve_the_other_packs_and_a_weak_one_still_asks(vans, summaries, bundle):
    for name, asks in (("sound", False), ("weak", True)):
        van = vans[name]
        assert van.updater.requests.pending().reason == "first_reference"
        health = van.install("van-1", bundle)
        low, high = health["interval_percent"]
        assert health["soh_percent"] == pytest.approx(SOH[name], abs=1.5) and 3 < high - low < 7
        assert health["basis"]["kind"] == "pack_type" and "2 other packs" in health["basis"]["text"]
        assert bool(van.updater.requests.pending()) == asks
        assert van.summary() == summaries[name]
    assert vans["tested"].install("van-1", bundle)["basis"]["kind"] == "calibrated"


def test_a_type_is_used_beside_a_model(vans, bundle):
    van = vans["also-tested"]
    van.install("van-1", bundle)
    van.install("model", Bundle.read(MODEL))
    assert van.updater.methods.models == ("random-forest", "pack-type")


def test_the_bundle_does_not_depend_on_the_order_or_the_names(summaries, bundle, tmp_path):
    renamed = {f"van-{number}": summary for number, summary in enumerate(summaries.values())}
    assert pack_types.learn(PLUGINS, "van", renamed).bundle == bundle
    bundle.write(tmp_path)
    assert Bundle.read(tmp_path) == bundle
    assert max(len(json.dumps(summary)) for summary in summaries.values()) < 4000


def test_without_a_test_there_is_a_ranking_and_no_bundle(summaries):
    learnt = pack_types.learn(PLUGINS, "van", {name: summaries[name] for name in ("sound", "weak")})
    assert learnt.bundle is None and {rank.name for rank in learnt.ranking} == {"sound", "weak"}
    assert all(rank.narrows_points > 0 for rank in learnt.ranking)


def test_a_bad_summary_is_named_and_changes_nothing(summaries, bundle):
    sound = summaries["sound"]
    changes = [{"format": 2}, {"pack_type": "bus"}, {"nominal_ah": "x"}, {"time_s": float("nan")}, {"profile": {}}]
    changes += [{"test": {"id": "x"}}, {"chemistry": "x" * 20_000}, {"nominal_ah": 10**400}, {"nominal_ah": 50}]
    bad = {f"bad-{number}": sound | change for number, change in enumerate(changes)} | {"none": None, "list": [1]}
    learnt = pack_types.learn(PLUGINS, "van", summaries | bad)
    assert learnt.bundle == bundle and {one.name for one in learnt.left_out} == bad.keys()
    assert [one.name for one in learnt.left_out if one.code == "other_type"] == ["bad-8"]


def test_a_test_without_charges_near_it_does_not_hide_an_earlier_one(tmp_path):
    with open_database(tmp_path) as db:
        van = Van(db, 95, tested=True)
        before = van.summary()
        van.updater.history.add_calibration(Calibration("late", START_S + 200 * DAY_S, 93))
        van.gateway.catch_up(START_S + 201 * DAY_S)
        assert van.updater.history.saved().health["soh_percent"] == pytest.approx(93, abs=0.5)
        assert van.summary() == before
