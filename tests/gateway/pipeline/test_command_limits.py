"""What commands may be, how they are paced, and what they leave behind."""

import json
import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from soh_gateway import Plugins
from soh_gateway.api.times import DAY_S
from soh_gateway.api.values import Message
from soh_gateway.config import load_config
from soh_gateway.daemon.mqtt_session import Inbox
from soh_gateway.mqtt.connection import Received
from soh_gateway.pipeline.commands import COMMANDS
from soh_gateway.pipeline.gateway import Gateway
from soh_gateway.pipeline.replay import Replay
from soh_gateway.store import audit, outbox
from soh_gateway.store.database import open_database
from support.packs import START_S, daily_charges, write_config

NOW_S = START_S + 10 * DAY_S
HOSTILE = "../+/#'); drop table outbox; --"


@pytest.fixture
def gateway(tmp_path):
    config = load_config(write_config(tmp_path))
    with open_database(config.state_dir) as db:
        gateway = Gateway(db, config, Plugins())
        Replay(gateway, None, identity=lambda: {"vin": HOSTILE, "serial": HOSTILE}).play([daily_charges(range(3))])
        gateway.outbox.mark_sent(range(1, gateway.outbox.last_seq() + 1))
        yield gateway


def send(gateway, **fields):
    return gateway.command(json.dumps({"id": "c1", **fields}).encode(), NOW_S)


def test_text_from_the_bus_or_a_command_reaches_no_topic_path_or_query(gateway, tmp_path):
    assert send(gateway, id=HOSTILE, command="calibrate", battery="traction", capacity_ah=88, note=HOSTILE).ok
    assert send(gateway, command="withdraw", battery="traction", calibration=HOSTILE).ok
    assert "control character" in send(gateway, id="a\nb", command="replace", battery="traction").error
    assert HOSTILE in gateway.db.execute("select lookout from sources").fetchone()[0]
    topics = {"/".join(message.topic.split("/")[:4]) for _, message in gateway.outbox.after(0)}
    assert topics == {f"soh/van/traction/{level}" for level in ("session", "health", "calibration")}
    assert not any(set(message.topic) & set("+#'.") for _, message in gateway.outbox.after(0))
    assert {path.name for path in tmp_path.iterdir()} == {"config.toml", "state"}


@pytest.mark.slow
def test_no_command_raises(gateway):
    """One that did would come again after each restart."""
    words = st.sampled_from(["traction", "2025-01-02", "0001-01-01T00:00+23:59", "9999-12-31T23:59-23:59", "\0", ""])
    values = words | st.text() | st.floats() | st.integers(-(10**400), 10**400) | st.booleans() | st.just([{}])

    @given(st.data())
    def check(data):
        for name, kind in COMMANDS.items():
            arguments = [key.name for key in kind.keys().values() if key.name not in ("id", "command")]
            fields = data.draw(st.dictionaries(st.sampled_from(arguments), values, max_size=2))
            usual = {"calibrate": {"capacity_ah": 88}, "history": {"from": "2025-01-01"}}.get(name, {})
            command = {"id": data.draw(st.text()), "command": name, "battery": "traction"} | usual | fields
            outcome = send(gateway, **command)
            assert outcome.ok == (outcome.error is None)

    check()


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "from is missing"),
        ({"from": "March"}, "from 'March' is not an ISO 8601 time"),
        ({"from": "2025-01-02", "to": "2025-01-01"}, "is before from"),
        ({"from": "2025-02-01"}, "no message in that period"),
        ({"from": "2025-01-01", "battery": "tracton"}, "Did you mean 'traction'?"),
    ],
)
def test_a_history_that_is_refused_queues_nothing(gateway, fields, cause):
    assert cause in send(gateway, command="history", **fields).error
    assert gateway.outbox.backlog() == 0


def test_models_are_changed_from_the_command_line_alone_and_a_refusal_is_audited(gateway):
    payload = json.dumps({"id": "m1", "command": "models rollback", "batteries": ["traction"]}).encode()
    assert "no installed model" in gateway.command(payload, NOW_S).error
    assert "no installed model" in audit.read_audit(gateway.db)[-1]["error"]
    for origin in ("mqtt soh/van/cmd", "page"):
        flat = b'{"id": "m1", "command": "models rollback"}'
        assert "there is no command" in gateway.command(flat, NOW_S, origin=origin).error


def test_history_retains_only_the_present(gateway):
    assert send(gateway, command="history", battery="traction", to="2025-01-02T12:00Z", **{"from": "2025-01-02"}).ok
    queued = [message for _, message in gateway.outbox.unsent_after(0, 99)]
    assert [(one.topic.split("/")[3], one.payload["time"][:10], one.retained) for one in queued] == [
        ("session", "2025-01-02", False),
        ("health", "2025-01-02", False),
        ("health", "2025-01-03", True),
    ]


def test_a_message_that_was_held_back_does_not_replace_a_later_one(gateway):
    for soh in (90, 80):
        gateway.outbox.add(Message("soh/van/traction/health", {"soh_percent": soh}, retained=True))
    gateway.outbox.mark_sent([gateway.outbox.last_seq()])
    assert [message.retained for _, message in gateway.outbox.unsent_after(0, 9)] == [False]


def test_a_flood_leaves_little_behind_and_hides_no_accepted_command(gateway, monkeypatch):
    monkeypatch.setattr(audit, "KEPT", 3)
    monkeypatch.setattr(outbox, "KEPT_REPLIES", 4)
    assert send(gateway, command="dismiss", battery="traction").ok
    before = len(gateway.outbox.after(0))
    for number in range(9):
        topic = f"soh/van/cmd/{number}"
        outcome = gateway.apply_mqtt(topic, b"\xff" * 9000, NOW_S, retained=True, has_waited=False)
        gateway.reply(topic, outcome, NOW_S, retained=True)
        gateway.outbox.mark_sent(range(gateway.outbox.last_seq() + 1))
        gateway.outbox.forget_old_replies("van")
    entries = audit.read_audit(gateway.db)
    assert [entry["origin"] for entry in entries] == ["local", *(f"mqtt soh/van/cmd/{n}" for n in (6, 7, 8))]
    assert entries[-1]["command"] == "\\xff" * 1024 + "…"
    assert len(gateway.outbox.after(0)) == before + 4


def test_a_command_is_acknowledged_only_once_it_is_stored():
    acknowledged, failures = [], [sqlite3.OperationalError("database or disk is full")]

    def apply(_command):
        if failures:
            raise failures.pop()

    inbox = Inbox(2, apply)
    inbox.waiting.extend(Received("t", b"{}", False, lambda n=n: acknowledged.append(n)) for n in range(3))
    steps = [inbox.step(now_s) for now_s in (0, 9, 10, 11, 12, 39, 41)]
    assert steps == [False, False, True, True, False, False, True]
    assert acknowledged == [0, 1, 2]
