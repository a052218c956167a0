"""Signed bundles, from `fleet` through a real Mosquitto under the shipped access rules to a daemon. Simulated packs."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest

from soh_gateway import Bundle
from soh_gateway.api.times import DAY_S
from soh_gateway.fleet.signing_keys import read_key
from soh_gateway.messages.orders import Order, Release, chunk_topic, split
from soh_gateway.simulation.pack import Pack
from support.packs import MODEL, START_S
from support.rig import DiedError
from support.rollouts import Operator

ORDER = "_types/van-60/order"
BATTERY = 'cells_in_series = 96\nchemistry = "nmc"\nmodels = []\npack_type = "van-60"'


@pytest.fixture
def operator(broker, tmp_path, capsys):
    return Operator(broker, tmp_path, capsys, ["van"])


@pytest.fixture
def van(rig, operator):
    """A running gateway with one charge."""
    rig.configure(more=operator.tables("van"), battery=BATTERY)
    rig.start()
    samples = Pack(100, 96).charge(90, (0.1, 0.98), 10, np.random.default_rng(0))
    samples.time_s[:] += START_S + 100
    rig.play(samples, step_s=DAY_S)
    return rig


def variant(folder, **card):
    model = Bundle.read(MODEL)
    Bundle({**model.card, **card}, model.files).write(folder)
    return folder


def settled(van, operator, state):
    """What the van says of the trained model, once it has dealt with the order that the broker has."""
    issued = json.loads(operator.get(ORDER))["issued"]

    def report():
        last = van.sent("bundle")[-1]
        offer = last["offers"].get("model", {"state": "none"})
        return (last["order"], offer["state"]) == (issued, state) and offer | {"in_use": last["in_use"].get("model")}

    found = van.until(report, state)
    van.ask({"id": "wait", "command": "none"})  # it is answered after the analysis
    van.until(lambda: not van.status()["backlog"])
    return found


def standing(van):
    return [name for (name,) in van.query("select name from installs where not rolled_back order by id")]


def by_model(van):
    return van.query("select count(*) from estimates where estimator = 'random-forest' and soh_percent")[0][0]


def test_a_few_go_first_then_all_and_one_command_rolls_back(van, operator, broker, tmp_path):
    heard, before = broker.subscribe(), van.sent("health")[-1]["soh_percent"]
    assert "is offered to bus, van/other." in operator.signed("rollout", "van-60", MODEL, "--only", "bus,van/other")
    assert settled(van, operator, "none")["in_use"] is None
    operator.signed("rollout", "van-60")
    first = settled(van, operator, "installed")["in_use"]
    assert by_model(van) == 1
    assert f"batteries that run {first}: 1" in operator.fleet(user="viewer")
    assert first in operator.fleet("--csv")
    assert first in operator.fleet("--html")

    operator.signed("rollout", "van-60", variant(tmp_path / "second", note="2"), "--only", "van")
    second = settled(van, operator, "installed")["in_use"]
    (tmp_path / "list").write_text("van")
    assert operator.rows("--gateways", tmp_path / "list")[0]["bundles"]["model"] == second > first
    assert f"{second} is rolled back. {first} is offered to all" in operator.signed("rollback", "van-60")
    assert (settled(van, operator, "installed")["in_use"], standing(van)) == (first, [first])
    operator.signed("rollback", "van-60")
    assert settled(van, operator, "none")["in_use"] is None
    assert (by_model(van), van.sent("health")[-1]["soh_percent"]) == (0, before)
    assert len([topic for topic, payload in heard if "/chunk/" in topic and payload]) >= 4
    assert list(broker.retained("soh/_types/#")) == [f"soh/{ORDER}"]
    assert "has no bundle of van-60" in operator.signed("rollback", "van-60", status=2)
    assert "cryptography" not in Path(f"/proc/{van.pid}/maps").read_text()


def test_forged_and_stale_orders_are_refused_and_a_repeated_one_changes_nothing(van, operator, tmp_path):
    operator.signed("rollout", "van-60", MODEL)
    old = operator.get(ORDER)
    operator.signed("rollout", "van-60", variant(tmp_path / "second", note="2"))
    settled(van, operator, "installed")
    present, report = operator.get(ORDER), van.sent("bundle")[-1]
    installs, healths = van.query("select * from installs"), van.sent("health")
    operator.public_key(tmp_path / "stranger")
    ours, theirs, future = read_key(operator.key), read_key(tmp_path / "stranger"), "29990101T000000Z"
    altered = json.dumps(json.loads(old) | {"issued": future}).encode()
    van.stop()
    van.start()
    for payload, cause in [
        (old, "is older"),
        (Order("van-60", future, ()).encode([theirs.sign]), "not signed"),
        (Order("bus-300", future, ()).encode([ours.sign]), "another pack type"),
        (altered, "not signed"),
        (b"[" * 100_000, "not a JSON object"),
        (old.replace(b'"only": null', b'"only": [1]'), "not valid"),
    ]:
        operator.put(ORDER, payload)
        van.until(lambda cause=cause: cause in van.problems().get("order_refused", ""), cause)
    assert "Give its key too" in operator.signed("rollback", "van-60", status=2)
    operator.put(ORDER, present)
    van.until(lambda: not van.problems())
    assert (van.query("select * from installs"), van.sent("health")) == (installs, healths)
    assert van.sent("bundle")[-1] == report


def test_an_older_order_that_is_only_delivered_late_is_no_problem(van, operator, broker):
    key, healths = read_key(operator.key), van.sent("health")
    old, last = (Order("van-60", f"2025010{day}T000000Z", ()).encode([key.sign]) for day in (1, 2))
    operator.put(ORDER, last)
    settled(van, operator, "none")
    broker.publish(f"soh/{ORDER}", old.decode())
    operator.signed("rollout", "van-60", MODEL, "--only", "other")
    settled(van, operator, "none")
    assert ("is older" in van.log(), van.sent("health")) == (False, healths)


def test_a_rollout_warns_of_whom_it_cannot_reach(rig, operator, caplog):
    def warnings(*arguments):
        caplog.clear()
        operator.signed("rollout", *arguments)
        return caplog.text

    rig.configure(more=operator.tables("van"), battery=BATTERY)
    rig.start()
    rig.until(lambda: operator.get("van/status"))
    rig.stop()
    assert "is known as vna, van/rear. Check" in warnings("van-60", MODEL, "--only", "vna,van/traction,van/rear")
    assert warnings("van-60") == ""
    assert "no gateway has a battery of the type van60" in warnings("van60", MODEL)
    status = json.loads(operator.get("van/status"))
    del status["takes_bundles"]
    operator.put("van/status", json.dumps(status).encode())
    assert "will not reach van, whose configuration has no keys" in warnings("van-60")
    assert "No such file" in operator.fleet("learn", "--signing-key", "missing", status=2)


def test_a_damaged_bundle_is_refused_until_it_is_sent_again(van, operator):
    van.stop()
    operator.signed("rollout", "van-60", MODEL)
    (_, other), (checksum, _) = split((MODEL / "model.onnx").read_bytes())
    operator.put(chunk_topic("van-60", checksum), other)
    van.start()
    version = settled(van, operator, "damaged")["version"]
    assert standing(van) == []
    assert "does not match its checksum" in operator.fleet()
    operator.signed("rollout", "van-60", MODEL)
    assert settled(van, operator, "installed")["version"] == version


def test_a_bundle_that_fails_its_trial_or_is_code_is_refused_with_the_reason(van, operator, tmp_path):
    domain = Bundle.read(MODEL).card["domain"] | {"chemistry": "lfp"}
    operator.signed("rollout", "van-60", variant(tmp_path / "lfp", domain=domain))
    assert "answers none of the charges" in settled(van, operator, "refused")["reason"]
    assert "bundle_refused" in [note["kind"] for note in operator.rows()[0]["attention"]]
    for day, (name, cause) in enumerate([("model.pkl", "a pickle can run code"), ("../up", "not a plain name")], 1):
        ((checksum, chunk),) = split(json.dumps({"method": "x", "runtime": "x"}).encode())
        issued = f"2999010{day}T000000Z"
        order = Order("van-60", issued, (Release(issued, "model", {"card.json": (checksum,), name: (checksum,)}),))
        operator.put(chunk_topic("van-60", checksum), chunk)
        operator.put(ORDER, order.encode([read_key(operator.key).sign]))
        assert cause in settled(van, operator, "refused")["reason"]
    assert van.query("select * from installs") == []


def test_a_van_that_slept_through_rollouts_and_a_change_of_keys_gets_the_last(van, operator, tmp_path):
    operator.signed("rollout", "van-60", MODEL)
    settled(van, operator, "installed")
    van.stop()
    operator.signed("rollback", "van-60")
    operator.public_key(new := tmp_path / "new-key")
    for number in range(5):
        operator.signed("rollout", "van-60", variant(tmp_path / "next", note=number), "--signing-key", new)
    van.times[0] += 31 * DAY_S
    van.reboot()
    van.start()
    assert settled(van, operator, "installed")["in_use"] == standing(van)[0]
    assert van.query("select json_extract(card, '$.note') from installs where not rolled_back") == [(4,)]

    van.stop()
    van.config.write_text(van.config.read_text().replace('id = "van"', 'id = "renamed"'))
    van.start()
    van.until(lambda: van.sent("bundle")[-1]["gateway"] == "renamed")
    assert len(standing(van)) == 1
    van.stop()
    van.config.write_text(van.config.read_text().replace("van-60", "van-80"))
    van.start()
    van.until(lambda: van.sent("bundle")[-1]["pack_type"] == "van-80")
    assert standing(van) == []


@pytest.mark.parametrize(
    "statement",
    [
        "insert into installs",
        *(pytest.param(one, marks=pytest.mark.slow) for one in ("insert into audit", "delete from trend")),
    ],
)
def test_a_kill_during_a_rollout_loses_nothing(van, operator, statement):
    van.stop()
    van.start(kill_at=[statement, 1e-5])
    operator.signed("rollout", "van-60", MODEL)
    with pytest.raises(DiedError):
        van.until(lambda: False)
    assert van.wait() == -signal.SIGALRM
    van.start()
    settled(van, operator, "installed")
    assert (len(van.query("select * from installs")), len(van.sent("session")), by_model(van)) == (1, 1, 1)


def test_only_the_user_rollout_may_write_and_keys_are_kept_private(operator, tmp_path):
    public = operator.public_key(operator.key)
    assert (operator.key.stat().st_mode & 0o777, operator.public_key(operator.key)) == (0o600, public)
    for user in ("van", "operator", "viewer"):
        assert "Not authorized" in operator.signed("rollout", "van-60", MODEL, user=user, status=1)
    Bundle({"method": "x", "runtime": "x"}, {"large": bytes(9_000_000)}).write(tmp_path / "large")
    assert "too large for a rollout" in operator.signed("rollout", "van-60", tmp_path / "large", status=2)
    assert "cannot be part of a topic" in operator.signed("rollout", "van/#", MODEL, status=2)

    operator.signed("rollout", "van-60", MODEL)
    operator.public_key(other := tmp_path / "other")
    arguments = ("rollout", "van-60", MODEL, "--signing-key", other)
    assert "not signed by this key" in operator.fleet(*arguments, status=2)
    operator.fleet(*arguments, "--start-over")
    other.chmod(0o644)
    assert "chmod 600" in operator.fleet(*arguments, status=2)
    (tmp_path / "config.toml").write_text(
        '[gateway]\nid = "van"\n[fleet]\nkeys = ["secret"]\n[depot]\ngateways = ["a"]\n[mqtt]\nurl = "mqtt://127.0.0.1"'
    )
    told = operator.run("status", "--config", tmp_path / "config.toml", status=2)
    assert "must be public keys" in told and "secret" not in told
    assert "not a private Ed25519 key" in operator.run("fleet", "key", tmp_path / "password", status=2)
