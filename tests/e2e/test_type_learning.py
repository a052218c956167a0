"""Summaries, `fleet learn` and a depot that learns, with real daemons and Mosquitto. All packs are simulated."""

import json
import re
import shlex
import signal
from contextlib import ExitStack, closing

import numpy as np
import pytest

from soh_gateway import Bundle
from soh_gateway.api.samples import join
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.simulation.pack import Pack
from soh_gateway.store.installs import Installs
from soh_gateway.store.snapshot import open_snapshot
from support.cli import ROOT
from support.packs import MODEL, START_S, write_table
from support.rig import Launcher, Rig
from support.rollouts import Operator

PACK = 'cells_in_series = 96\nchemistry = "nmc"\nmodels = []\npack_type = "van-60"'
SOH = {f"van-{number}": soh for number, soh in enumerate([95, 91, 93, 90, 96, 92, 94, 97, 90.5, 93.5])}
FEW = list(SOH)[:3]
CHARGES = 8
TESTED = iso(START_S + (CHARGES - 1.5) * DAY_S)


@pytest.fixture
def operator(broker, tmp_path, capsys):
    return Operator(broker, tmp_path, capsys, SOH)


@pytest.fixture
def rigs():
    """Those that still run at the end are killed."""
    rigs = {}
    yield rigs
    kill(rigs)


def kill(rigs):
    for rig in rigs.values():
        if rig.pid:
            rig.stop(signal.SIGKILL)


def table(folder, name):
    """The charges of a van whose SOC, as in its whole type, moves 6 % too far."""
    rng = np.random.default_rng(int(name[-1]))
    life = Pack(100, 96, SOH[name], 0, soc_bias=1.06).life(CHARGES, START_S, DAY_S, 30, rng)
    return write_table(folder / f"{name}.csv", join([charge.samples for charge in life]))


def stopped_van(launcher, operator, folder, name):
    van = Rig(launcher, folder / name)
    van.configure(more=operator.tables(name, "share_summaries = true"), battery=PACK)
    van.config.write_text(van.config.read_text().replace('id = "van"', f'id = "{name}"'))
    operator.run("replay", table(folder, name), "--config", van.config, "--state-dir", van.state)
    van.times[0] += (CHARGES + 1) * DAY_S
    return van


def until_sent(van, level, condition=bool):
    van.until(lambda: any(map(condition, van.sent(level)[-1:])), level)
    van.ask({"id": "wait", "command": "none"})  # it is answered after the analysis
    van.until(lambda: not van.status()["backlog"])


def until_taught(van):
    until_sent(van, "bundle", lambda report: "type" in report["in_use"])
    return van.sent("health")[-1]


def installed(rig, battery):
    with open_snapshot(rig.state) as db:
        installs = Installs(db, battery)
        return [installs.bundle(install) for install in installs.stack()]


def learn_over_mqtt(launcher, operator, rigs, folder):
    """Each van is awake for a while, and the first is tested."""
    for name in FEW:
        van = rigs[name] = stopped_van(launcher, operator, folder, name)
        van.start()
        if name == FEW[0]:
            assert van.calibrate("test", SOH[name], time=TESTED)["ok"]
        until_sent(van, "summary", lambda sent, name=name: name != FEW[0] or sent["summary"]["test"])
        van.stop()
    return operator.signed("learn", "--out", folder / "learnt")


def test_a_fleet_a_depot_and_a_replay_learn_the_same_bundle(launcher, operator, rigs, tmp_path, monkeypatch):
    assert "is offered to all" in learn_over_mqtt(launcher, operator, rigs, tmp_path)
    bundle = Bundle.read(tmp_path / "learnt/van-60")
    (van := rigs[FEW[1]]).start()
    health = until_taught(van)
    assert (health["basis"]["kind"], installed(van, "traction")) == ("pack_type", [bundle])
    assert len(van.sent("summary")) == 1
    van.stop()

    used = []
    monkeypatch.setattr(Gateway, "use_type", lambda _, learnt: used.append(learnt))
    lines = {name: (tmp_path / f"{name}.csv").read_text().splitlines() for name in FEW}
    rows = [f"{name},{line}" for name in FEW for line in lines[name][1:]]
    (export := tmp_path / "export.csv").write_text("\n".join([f"vehicle,{lines[FEW[0]][0]}", *rows]))
    (listed := tmp_path / "list.csv").write_text("id,nominal_ah\n" + "".join(f"{name},100\n" for name in FEW))
    (tests := tmp_path / "tests.csv").write_text(f"vehicle,time,capacity_ah\n{FEW[0]},{TESTED},{SOH[FEW[0]]}\n")
    pack = ("--cells-in-series", 96, "--chemistry", "nmc", "--pack-type", "van-60", "--model", "none")
    operator.run("replay", export, "--vehicles", listed, "--calibrations", tests, *pack)
    assert used == [bundle]

    depot = rigs["depot"] = Rig(launcher, tmp_path / "depot")
    vehicles = "".join(f'[[vehicle]]\nid = "{name}"\nnominal_ah = 100\n{PACK}\n' for name in FEW)
    depot.config.write_text(f'[gateway]\nid = "depot"\nstate_dir = "state"\n{vehicles}')
    for name in FEW:
        arguments = ("--config", depot.config, "--battery", name, "--state-dir", depot.state)
        operator.run("replay", tmp_path / f"{name}.csv", *arguments)
    depot.times[0] += (CHARGES + 1) * DAY_S
    depot.start()
    assert depot.calibrate("test", SOH[FEW[0]], battery=FEW[0], time=TESTED)["ok"]
    depot.until(lambda: all(installed(depot, name) == [bundle] for name in FEW), "the depot to learn")
    installs = depot.query("select * from installs")
    depot.stop()
    depot.start()
    assert depot.status()["batteries"][1]["health"]["interval_percent"] == health["interval_percent"]
    assert depot.sent("summary") == []
    assert depot.ask({"id": "w", "command": "withdraw", "battery": FEW[0], "calibration": "test"})["outcome"]["ok"]
    depot.until(lambda: not any(installed(depot, name) for name in FEW), "the depot to forget the test")
    assert len(depot.query("select * from installs")) == len(installs) == len(FEW)


@pytest.mark.slow
def test_the_timer_undoes_no_rollback_and_keeps_a_model(launcher, operator, broker, rigs, tmp_path, monkeypatch):
    assert "no summary" in operator.fleet("learn", status=1)
    operator.signed("rollout", "van-60", MODEL)
    learn_over_mqtt(launcher, operator, rigs, tmp_path)
    (van := rigs[FEW[1]]).start()
    until_sent(van, "bundle", lambda report: report["in_use"].keys() == {"model", "type"})
    assert "of the pack type 'van-60'" in operator.signed("rollout", "bus", tmp_path / "learnt/van-60", status=2)

    (credentials := tmp_path / "credentials").mkdir()
    (credentials / "fleet-signing-key").symlink_to(operator.key)
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(credentials))
    unit = (ROOT / "systemd/soh-fleet-learn.service").read_text()
    timer = shlex.split(re.search(r"ExecStart=\S+ fleet (.*) \$OPTIONS", unit)[1])
    assert "it is offered already" in operator.fleet(*timer)
    operator.signed("rollback", "van-60")
    until_sent(van, "bundle", lambda report: report["in_use"].keys() == {"model"})
    assert "the last change was a rollback" in operator.fleet(*timer)
    assert "is offered to van-2" in operator.fleet(*timer, "--force", "--only", "van-2")
    assert "still trying" in operator.fleet(*timer)
    operator.put("_types/van-60/order", b"")
    assert "has lost the last order" in operator.fleet(*timer)

    message = json.loads(operator.get("van-2/traction/summary"))
    operator.put("van-2/traction/summary", json.dumps(message | {"summary": {"format": 1}}).encode())
    assert "van-2/traction is left out" in operator.fleet("learn")
    assert "left out of van-60" in operator.fleet()
    van.stop()
    van.config.write_text(van.config.read_text().replace("share_summaries = true", ""))
    van.start()
    van.until(lambda: not van.sent("summary") and not van.status()["backlog"])
    assert f"soh/{FEW[1]}/traction/summary" not in broker.retained("soh/+/+/summary")


@pytest.mark.slow
def test_one_test_serves_ten_vans_and_one_of_them_sleeps_through_it(operator, tmp_path):
    with ExitStack() as stack:
        launchers = {name: stack.enter_context(closing(Launcher())) for name in SOH}
        vans = {name: stopped_van(launchers[name], operator, tmp_path, name) for name in SOH}
        stack.callback(kill, vans)
        for van in vans.values():
            van.start()
            until_sent(van, "summary")
        before = {row["gateway"]: row for row in operator.rows()}
        assert all(row["requests"] for row in before.values())
        best, killed, *_, asleep = sorted(before, key=lambda name: before[name]["test_rank"])
        assert f"no. 1: {best}/traction" in operator.fleet(user="viewer")
        vans[asleep].stop()
        vans[killed].stop()
        vans[killed].start(kill_at=["insert into installs", 1e-5])

        operator.fleet("calibrate", best, "traction", "--capacity-ah", SOH[best], "--time", TESTED, user="operator")
        until_sent(vans[best], "summary", lambda sent: sent["summary"]["test"])
        assert "is offered to all" in operator.signed("learn")
        assert vans[killed].wait() == -signal.SIGALRM
        vans[killed].start()
        for name in SOH.keys() - {asleep}:
            until_taught(vans[name])
        vans[asleep].times[0] += 31 * DAY_S
        vans[asleep].reboot()
        vans[asleep].start()
        until_taught(vans[asleep])

        after = {row["gateway"]: row for row in operator.rows()}
        assert len({row["bundles"]["type"] for row in after.values()}) == 1
        assert after[best]["basis"]["kind"] == "calibrated"
        for name in SOH.keys() - {best}:
            old, new = before[name], after[name]
            assert abs(new["soh_percent"] - SOH[name]) < abs(old["soh_percent"] - SOH[name])
            # One test gives the type about 8.4 points, which one van's own deep charges have already given it.
            assert np.ptp(new["interval_percent"]) < max(np.ptp(old["interval_percent"]), 8.4)
            assert new["interval_percent"][0] < SOH[name] < new["interval_percent"][1]
            assert (new["basis"]["kind"], new["requests"]) == ("pack_type", [])
            assert len(vans[name].sent("session")) == CHARGES
