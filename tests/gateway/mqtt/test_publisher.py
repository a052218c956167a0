"""The link and the publisher in this process, for faults on the gateway's own side."""

import socket
import threading
from contextlib import closing
from dataclasses import replace

import pytest

from soh_gateway.api.values import Message
from soh_gateway.config.address import Address
from soh_gateway.mqtt import link
from soh_gateway.mqtt.connection import Presence, Received
from soh_gateway.mqtt.publisher import Publisher
from soh_gateway.store.database import open_database
from soh_gateway.store.outbox import Outbox
from support.line import Line
from support.mosquitto import until


def test_a_database_that_cannot_be_written_neither_stops_nor_doubles_messages(tmp_path, broker):
    received = broker.start().subscribe()
    with open_database(tmp_path / "state") as db:
        outbox = Outbox(db)
        for number in range(25):
            outbox.add(Message("soh/van/test", {"number": number}))
        db.commit()
        db.execute("pragma query_only = on")
        publisher = Publisher(outbox, link.Link(Address.parse(broker.url), "van", None, lambda: None), republish=False)
        publisher.link.start()
        publisher.settle(60)
        assert outbox.backlog() == 25
        publisher.rewind()
        publisher.send(last := Message("soh/van/test", {"number": 25}))
        publisher.settle(60)
        db.execute("pragma query_only = off")
        publisher.deliver_all(60)
        publisher.link.stop()
    until(lambda: (last.topic, last.payload) in received)
    assert [payload["number"] for _, payload in received] == list(range(26))


def test_a_thread_that_hangs_in_the_resolver_is_noticed(monkeypatch, broker):
    freed = threading.Event()
    hanging = link.Link(Address.parse(broker.url), "van", None, lambda: None)
    assert not hanging.is_stuck()
    monkeypatch.setattr(link, "STUCK_S", 0.1)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: freed.wait() and [])
    hanging.start()
    until(hanging.is_stuck)
    assert hanging.is_alive()
    freed.set()
    hanging.stop()


@pytest.mark.parametrize(("version_5", "repeats"), [(False, 2), (True, 0)])
def test_a_retained_message_that_is_acknowledged_late_is_repeated_under_mqtt_3(
    tmp_path, broker, monkeypatch, version_5, repeats
):
    received = broker.start().subscribe()
    monkeypatch.setattr("soh_gateway.mqtt.publisher.LATE_S", -1)
    monkeypatch.setattr("soh_gateway.mqtt.publisher.MOST_REPEATS", 2)
    with open_database(tmp_path / "state") as db:
        outbox = Outbox(db)
        for number, level in enumerate(["state", "event", "state"]):
            outbox.add(Message(f"soh/van/{level}", {"number": number}, retained=level == "state"))
        db.commit()
        address = replace(Address.parse(broker.url), try_version_5=version_5)
        publisher = Publisher(outbox, link.Link(address, "van", None, lambda: None), republish=False)
        publisher.link.start()
        publisher.settle(60)
        publisher.send(last := Message("soh/van/event", {"number": 3}))
        publisher.deliver_all(60)
        publisher.link.stop()
    until(lambda: (last.topic, last.payload) in received)
    assert [payload["number"] for _, payload in received] == [0, 1, 2, *[2] * repeats, 3]


def test_a_retained_message_that_has_not_come_is_asked_for_again_and_one_that_has_is_not(broker, monkeypatch):
    monkeypatch.setattr(link, "FIRST_ASK_AGAIN_S", 0)
    asked = []
    with closing(Line(broker.start().port, lambda data, _: asked.extend([1] * data.count(b"soh/chunk")))) as line:
        fetcher = link.Link(
            Address.parse(line.url), "van", Presence(Message("soh/van/status", {}), "soh/van/cmd"), lambda: None
        )
        fetcher.start()
        until(lambda: fetcher.fetch("soh/chunk") or len(asked) >= 3)
        broker.publish("soh/chunk", "1", "-r")
        until(lambda: isinstance(fetcher.events.get(timeout=60), Received))
        times = len(asked)
        for _ in range(5):
            fetcher.fetch("soh/chunk")
        fetcher.fetch(None)  # its UNSUBSCRIBE comes after all that was asked
        until(lambda: len(asked) > times)
        fetcher.stop()
    assert len(asked) == times + 1
