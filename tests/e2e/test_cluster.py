"""Daemons, `fleet` and rollouts on a real cluster of three NATS servers, whose nodes are killed. Simulated packs."""

import json
import signal
import socket
import subprocess
from contextlib import ExitStack, closing

import numpy as np
import pytest

from soh_gateway import Bundle
from soh_gateway.api.times import DAY_S, iso
from soh_gateway.simulation.pack import Pack
from support.mosquitto import until
from support.nats import NODES, Cluster, name_service
from support.packs import MODEL, START_S
from support.rig import Launcher, Rig
from support.rollouts import Operator

pytestmark = pytest.mark.slow
BATTERY = 'cells_in_series = 96\nchemistry = "nmc"\nmodels = []\npack_type = "van-60"'
HOMES = {"van-1": NODES[0], "van-2": NODES[1], "van-3": NODES[2], "asleep": NODES[0]}  # the node that each tries first


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", name_service(NODES[0]))
    cluster = Cluster(tmp_path)
    try:
        cluster.start(*NODES)
        yield cluster
    finally:
        cluster.kill()


@pytest.fixture
def operator(cluster, tmp_path, capsys):
    return Operator(cluster, tmp_path, capsys)


@pytest.fixture
def vans(operator, tmp_path):
    with ExitStack() as stack:
        vans = {name: Rig(stack.enter_context(closing(Launcher())), tmp_path / name) for name in HOMES}
        for name, van in vans.items():
            stack.callback(lambda van=van: van.pid and van.stop(signal.SIGKILL))
            van.configure(more=operator.tables(name), battery=BATTERY)
            van.config.write_text(van.config.read_text().replace('id = "van"', f'id = "{name}"'))
        yield vans


def start(van, node):
    van.start(first=f"import socket, support.nats\nsocket.getaddrinfo = support.nats.name_service({node!r})")


def charge(van, day):
    samples = Pack(100, 96).charge(90, (0.1, 0.98), 10, np.random.default_rng(day))
    samples.time_s[:] += START_S + day * DAY_S + 100
    van.send(samples, step_s=DAY_S)


def repeated(operator, *arguments):
    """What `fleet` prints, for an operator who tries again when told to."""

    def attempt():
        try:
            return operator.fleet(*arguments)
        except AssertionError as failure:
            assert "try again" in str(failure).lower()

    return until(attempt, "the cluster to answer")


def heard(cluster, node):
    """What has waited for a subscriber with a lasting session since it last came."""
    address = ["-h", node, "-p", str(cluster.port), "-q", "1", "-c", "-i", "back-office", "-t", "soh/+/traction/#"]
    done = subprocess.run(["mosquitto_sub", *address, "-W", "3"], capture_output=True, text=True, check=False)
    return {(one["gateway"], one.get("seq")) for one in map(json.loads, done.stdout.splitlines())}


def until_shown(operator, vans, charges, version):
    """Waits until each van has these charges and runs this bundle, and `fleet` shows its latest health."""
    for van in vans.values():
        van.until(lambda van=van: len(van.sent("session")) == charges, "the charges")
        van.until(lambda van=van: van.sent("bundle")[-1]["in_use"].get("model") == version, version)

    def is_shown():
        rows = {row["gateway"]: row for row in json.loads(repeated(operator, "--json"))}
        shown = {name: (row["time"], row["soh_percent"], row["bundles"].get("model")) for name, row in rows.items()}
        healths = {name: van.sent("health")[-1] for name, van in vans.items() if not van.status()["backlog"]}
        latest = {name: (health["time"], health["soh_percent"], version) for name, health in healths.items()}
        return len(latest) == len(vans) and latest.items() <= shown.items()

    until(is_shown, "the fleet's table")


def test_nothing_is_lost_when_one_node_after_the_other_is_killed(cluster, operator, vans, tmp_path, monkeypatch):
    signed = ("--signing-key", operator.key)
    first = repeated(operator, "rollout", "van-60", MODEL, *signed).split()[0]
    got = heard(cluster, NODES[0])
    for name, van in vans.items():
        start(van, HOMES[name])
        charge(van, 0)
    until_shown(operator, vans, 1, first)
    (asleep := vans.pop("asleep")).stop()
    test = ("calibrate", "asleep", "traction", "--capacity-ah", 90, "--time", iso(START_S + 4 * 3600), "--id", "kept")
    assert "repeat this with --id kept" in operator.fleet(*test, status=1)

    # The first to die leads the retained messages. It has a van and `fleet`, and each other node has a van.
    leader = cluster.leaders()["$MQTT_rmsgs"]
    model, version = Bundle.read(MODEL), first
    for day, victim in enumerate(sorted(NODES, key=lambda node: node != leader), 1):
        assert any(f"soh-gateway-{name}" in cluster.clients(victim) for name in vans)
        monkeypatch.setattr(socket, "getaddrinfo", name_service(victim))
        Bundle({**model.card, "note": day}, model.files).write(tmp_path / "next")
        for van in vans.values():
            charge(van, day)
        cluster.kill(victim)
        if day == 1:
            until_shown(operator, vans, 2, first)
        earlier, version = version, repeated(operator, "rollout", "van-60", tmp_path / "next", *signed).split()[0]
        until_shown(operator, vans, day + 1, version)
        cluster.start(victim)
        until_shown(operator, vans, day + 1, version)  # as the node that has returned knows it

    repeated(operator, "rollback", "van-60", version, *signed)
    until_shown(operator, vans, 4, earlier)
    asleep.times[0] += 31 * DAY_S
    start(asleep, leader)
    until_shown(operator, {"asleep": asleep}, 1, earlier)
    assert "has applied kept" in repeated(operator, *test)  # as `fleet` has advised: NATS may lose a waiting command
    asleep.until(lambda: asleep.sent("health")[-1]["basis"]["kind"] == "calibrated", "the command")
    assert len(asleep.query("select * from calibrations")) == 1
    until_shown(operator, {"asleep": asleep}, 1, earlier)

    assert [van.problems().get("order_refused") for van in vans.values()] == [None] * len(vans)

    numbered = "select json_extract(payload, '$.seq') from outbox where topic like 'soh/%/traction/%'"
    sent = {(name, seq) for name, van in {**vans, "asleep": asleep}.items() for (seq,) in van.query(numbered) if seq}
    until(lambda: got.update(heard(cluster, leader)) or sent <= got, "every message")
